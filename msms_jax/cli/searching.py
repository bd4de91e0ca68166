"""The command that looks for extreme plans."""

from typing import Any

import click

from msms_jax.cli.flags import given, setting_flags
from msms_jax.cli.startup import start_quickly
from msms_jax.errors import collecting_notes
from msms_jax.searching.settings import SAMPLING_KEYS, Budget, Goals, search_settings
from msms_jax.settings.sampling import Settings

_OWN_FLAGS = ("out", "chains", *Budget.model_fields)


@click.command()
@click.argument("config", required=False)
@click.option("--maximize", metavar="TERM", multiple=True, help=Goals.model_fields["maximize"].description)
@click.option("--minimize", metavar="TERM", multiple=True, help=Goals.model_fields["minimize"].description)
@click.option("--max-minutes", metavar="VALUE", help=Budget.model_fields["max_minutes"].description)
@click.option("--steps", metavar="VALUE", help=Budget.model_fields["steps"].description)
@click.option("--chains", metavar="VALUE", help="How many chains search together. Default: one a core.")
@click.option("--out", help="A new folder for the plans and their report.")
@setting_flags(key for key in Settings.model_fields if key not in (*SAMPLING_KEYS, *_OWN_FLAGS))
def search(config: str | None, **flags: Any) -> None:
    """Look for the legal plans that are best on one or two objectives. They are no sample."""
    with collecting_notes():
        settings, _ = search_settings(config, given(flags))  # before JAX loads, for a quick refusal
    if settings.out is None:
        raise click.UsageError("--out is required. It names a new folder for the plans.")
    start_quickly()
    from msms_jax.searching import running

    click.echo(running.search(config, **given(flags)))
