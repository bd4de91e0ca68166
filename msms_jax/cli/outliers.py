"""The command that tests one plan."""

from typing import Any

import click

import msms_jax
from msms_jax.cli.flags import given, setting_flags
from msms_jax.cli.startup import start_quickly
from msms_jax.errors import collecting_notes
from msms_jax.outliers.settings import SAMPLING_KEYS, Spokes, outlier_settings
from msms_jax.settings.sampling import Settings

_SPOKES, _STEPS = Spokes.model_fields.values()
_OWN_FLAGS = ("compare", "out", *Spokes.model_fields)


@click.command()
@click.argument("config", required=False)
@click.option("--compare", metavar="PLAN", multiple=True, help="The plan to test: a column or a file.")
@click.option("--spokes", metavar="VALUE", help=f"{_SPOKES.description} Default: {_SPOKES.default}.")
@click.option("--steps", metavar="VALUE", help=_STEPS.description)
@click.option("--out", help="A new folder for the result and its report. Without it, the result is only printed.")
@setting_flags(key for key in Settings.model_fields if key not in (*SAMPLING_KEYS, *_OWN_FLAGS))
def outlier(config: str | None, **flags: Any) -> None:
    """Test whether a plan is an outlier. The p-values hold even if the chain has not mixed."""
    with collecting_notes():
        outlier_settings(config, given(flags))  # before JAX loads, for a quick refusal
    start_quickly()
    from msms_jax.reporting.outlier_text import summarise

    test = msms_jax.outlier(config, **given(flags))
    click.echo(summarise(test))
    if test.path:
        from msms_jax.reporting.outlier_page import report_outlier_test

        click.echo(f"Report: {report_outlier_test(test)}")
