"""The commands that turn a run into other files."""

from typing import Any

import click

import msms_jax
from msms_jax.cli.flags import Command, given, setting_flags


def _shared_flags(command: Command) -> Command:
    numbering = "Number districts to match this plan: a column, a file, or one that the run compares."
    command = click.option("--number-like", metavar="PLAN", help=numbering)(command)
    command = click.option("--rung", type=int, help="Which rung of a ladder, by its position from 0.")(command)
    return click.option("--gamma", type=float, help="Which rung of a ladder.")(command)


@click.command()
@click.argument("folder")
@click.option("--out", help="The page. Default: report.html in the run's folder.")
@click.option(
    "--beside", metavar="RUN", multiple=True, help="Another run of the same map, to show too. May be repeated."
)
@_shared_flags
@setting_flags(["elections", "groups", "effective", "splits", "compare", "primary", "title", "names"])
def report(folder: str, **flags: Any) -> None:
    """Write an HTML report. Elections, groups, splits and plans add to those of the run."""
    from msms_jax.outliers.result import holds_outlier_test, load_outlier_test

    source = load_outlier_test(folder) if holds_outlier_test(folder) else msms_jax.load(folder)
    click.echo(f"Report: {msms_jax.report(source, **given(flags))}")


@click.command()
@click.argument("folder")
@click.option(
    "--format",
    type=click.Choice(
        ["csv", "ben", "atlas", "parquet", "districts", "assignment", "blocks", "geojson"], case_sensitive=False
    ),
    required=True,
    help="districts has a row for each draw and district. The last three hold one plan.",
)
@click.option("--chain", type=int, help="Only this chain, from 0. Default for one plan: 0.")
@click.option("--draw", type=int, help="Only this draw, from 0. Default for one plan: the last.")
@click.option("--unmixed", is_flag=True, help="Export many draws although the verdict failed.")
@click.option("--out", help="The new file. Default: in export/ in the run's folder.")
@_shared_flags
@setting_flags(["elections", "groups", "effective", "compare"])
def export(folder: str, **flags: Any) -> None:
    """Write a run's plans, or one of them, in another format. Groups and the like add to a table of districts."""
    click.echo(f"Exported: {msms_jax.export(msms_jax.load(folder), **given(flags))}")
