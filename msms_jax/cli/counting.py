"""The command that counts plans."""

from typing import Any

import click

import msms_jax
from msms_jax.cli.flags import given, setting_flags
from msms_jax.cli.startup import start_quickly
from msms_jax.counting.settings import SAMPLING_KEYS, Effort, count_settings
from msms_jax.errors import collecting_notes
from msms_jax.settings.sampling import Settings

_MINUTES, _PRECISION = Effort.model_fields.values()


@click.command()
@click.argument("config", required=False)
@click.option("--max-minutes", metavar="VALUE", help=f"{_MINUTES.description} Default: {_MINUTES.default}.")
@click.option("--precision", metavar="VALUE", help=f"{_PRECISION.description} Default: {_PRECISION.default}.")
@setting_flags(key for key in Settings.model_fields if key not in (*SAMPLING_KEYS, *Effort.model_fields))
def count(config: str | None, **flags: Any) -> None:
    """Estimate the total weight of all legal plans. With --gamma 1 and no score, that is their number."""
    with collecting_notes():
        count_settings(config, given(flags))  # before JAX loads, for a quick refusal
    start_quickly()
    click.echo(msms_jax.count(config, **given(flags)))
