"""The commands that make a run and judge it."""

import itertools
from pathlib import Path
from typing import Any

import click

import msms_jax
from msms_jax.cli.flags import given, setting_flags
from msms_jax.cli.startup import start_quickly
from msms_jax.errors import CAUTION
from msms_jax.settings.config import resolve_run
from msms_jax.settings.machine import MACHINE_KEYS
from msms_jax.settings.sampling import Settings

_UNMIXED_STATUS = 3


def _summarise(run: "msms_jax.Run") -> int:
    """Returns the exit status of the command that made the run."""
    import jax

    from msms_jax.words.summary import summarise

    if jax.process_index() > 0:
        return 0
    click.echo(summarise(run, diagnosis := msms_jax.diagnose(run)))
    return _UNMIXED_STATUS if run.config["until_mixed"] and not diagnosis.mixed else 0


@click.command()
@click.argument("config", required=False)
@setting_flags(Settings.model_fields)
def sample(config: str | None, **flags: Any) -> None:
    """Sample plans into a new folder. Flags override the TOML file CONFIG.

    Without --steps it goes on until it has mixed, and exits with status 3 if it ends without a pass.
    """
    resolve_run(config, given(flags))  # before JAX loads, for a quick refusal
    start_quickly()
    click.get_current_context().exit(_summarise(msms_jax.sample(config, **given(flags))))


@click.command()
@click.argument("config", required=False)
@setting_flags(Settings.model_fields)
def check(config: str | None, **flags: Any) -> None:
    """Check inputs and plans without sampling. Takes the flags of sample."""
    resolve_run(config, given(flags))
    findings = msms_jax.check(config, **given(flags))
    has_cautions = any(finding.startswith(CAUTION) for finding in findings)
    click.echo(
        "\n".join(
            [*findings, "It can be sampled, but see the cautions above." if has_cautions else "No problem found."]
        )
    )


@click.command()
@click.argument("folder")
@click.option("--steps", type=int, metavar="MORE", help="Extend the run by this many proposals a chain.")
@setting_flags(["until_mixed", *MACHINE_KEYS])
def resume(folder: str, **flags: Any) -> None:
    """Finish or extend a run, or a search."""
    start_quickly()
    result = msms_jax.resume(folder, **given(flags))
    if isinstance(result, msms_jax.Run):
        click.get_current_context().exit(_summarise(result))
    click.echo(result)


@click.command()
@click.argument("folder")
@click.option("--out", required=True, help="A new folder for the draws that are made again.")
@setting_flags(["device", "cores", "max_minutes", "progress"])
def repeat(folder: str, **flags: Any) -> None:
    """Sample a run again from its folder alone. Exits with status 1 unless the draws are the same."""
    start_quickly()
    click.echo(found := msms_jax.repeat(folder, **given(flags)))
    click.get_current_context().exit(0 if found.same else 1)


@click.command()
@click.argument("folder")
def summary(folder: str) -> None:
    """Print a run's diagnostics, finished or not."""
    _summarise(msms_jax.load(folder))


@click.command()
@click.option("--out", help="The run's folder. Default: the first free one of runs/demo, runs/demo-2 and so on.")
@click.option("--tempered", is_flag=True, help="Sweep gamma from 0 to 1, on a smaller state, until it has mixed.")
@click.option("--chains", type=int, help="How many chains, or ladders.")
@click.option("--steps", type=int, help="Proposals a chain after warm-up.")
@click.option("--seed", type=int, help="The same seed gives the same run.")
@setting_flags(["device"])
def demo(out: str | None, tempered: bool, **flags: Any) -> None:
    """Sample a made-up state the size of North Carolina, and write its report."""
    from msms_jax.demo import demo_settings

    start_quickly()
    names = itertools.chain(["runs/demo"], (f"runs/demo-{number}" for number in itertools.count(2)))
    folder = out or next(name for name in names if not Path(name).exists())
    exact_length = (
        {"until_mixed": False, "warmup": 10_000, "thin": min(flags["steps"], 100)}
        if tempered and flags["steps"]
        else {}
    )
    run = msms_jax.sample(**{**demo_settings(tempered), **exact_length, **given(flags)}, out=folder)
    status = _summarise(run)
    click.echo(f"Report: {msms_jax.report(run)}")
    click.get_current_context().exit(status)
