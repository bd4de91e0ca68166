"""The `msms-jax` command. The flags of `sample` and `check` are made from the settings' fields."""

import atexit
import gc
import itertools
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

import msms_jax
from msms_jax.errors import InputError
from msms_jax.run.config import resolve
from msms_jax.run.settings import MACHINE_KEYS, Settings

Command = Callable[..., None]
_PYTHON_ONLY = ("constraints", "statistics")
_SPECIAL: dict[str, dict[str, Any]] = {
    "bounds": {"nargs": 2, "metavar": "LOW HIGH"},
    "scores": {"multiple": True},
    "elections": {"multiple": True},
    # A repeated list adds to itself, as if joined by a comma.
    **{
        key: {"multiple": True, "callback": lambda _context, _flag, values: ",".join(values) if values else None}
        for key in ("add_edges", "levels", "initial", "compare", "keep_plans")
    },
}


def _flags(keys: Iterable[str]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for key in reversed([key for key in keys if key not in _PYTHON_ONLY]):
            field, name = Settings.model_fields[key], key.replace("_", "-")
            default = ",".join(f"{x:g}" for x in field.default) if isinstance(field.default, list) else field.default
            shown = (
                "" if field.is_required() or default in (None, "", {}) or default is False else f" Default: {default}."
            )
            options: dict[str, Any] = {"default": None, "help": f"{field.description}{shown}"}
            if field.annotation is bool:
                command = click.option(f"--{name}/--no-{name}", **options)(command)
            else:
                command = click.option(f"--{name}", **{"metavar": "VALUE", **options, **_SPECIAL.get(key, {})})(command)
        return command

    return decorate


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in flags.items() if value is not None and value != ()}


def _start_quickly() -> None:
    import jax

    from msms_jax.run import shelf

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "msms-jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]:
        shelf.open_in(Path(folder))
    jax.config.update("jax_traceback_in_locations_limit", 0)  # lowering would write one for each operation


def _close(run: "msms_jax.Run") -> None:
    import jax

    from msms_jax.analysis.summary import summarise

    if jax.process_index() == 0:
        click.echo(summarise(run, msms_jax.diagnose(run)))


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="msms-jax")
def commands() -> None:
    """Sample redistricting plans by Multi-Scale Merge-Split MCMC."""


@commands.command()
@click.argument("config", required=False)
@_flags(Settings.model_fields)
def sample(config: str | None, **flags: Any) -> None:
    """Sample plans into a new folder. Flags override the TOML file CONFIG."""
    resolve(config, _given(flags))  # before JAX loads, for a quick refusal
    _start_quickly()
    _close(msms_jax.sample(config, **_given(flags)))


@commands.command()
@click.argument("config", required=False)
@_flags(Settings.model_fields)
def check(config: str | None, **flags: Any) -> None:
    """Check inputs and plans without sampling. Takes the flags of sample."""
    resolve(config, _given(flags))
    click.echo("\n".join([*msms_jax.check(config, **_given(flags)), "No problem found."]))


@commands.command()
@click.argument("folder")
@click.option("--steps", type=int, metavar="MORE", help="Extend the run by this many proposals a chain.")
@_flags(MACHINE_KEYS)
def resume(folder: str, **flags: Any) -> None:
    """Finish or extend a run."""
    _start_quickly()
    _close(msms_jax.resume(folder, **_given(flags)))


@commands.command()
@click.argument("folder")
def summary(folder: str) -> None:
    """Print a run's diagnostics, finished or not."""
    _close(msms_jax.load(folder))


def _rung_flags(command: Command) -> Command:
    command = click.option("--rung", type=int, help="Which rung of a ladder, by its position from 0.")(command)
    return click.option("--gamma", type=float, help="Which rung of a ladder.")(command)


@commands.command()
@click.argument("folder")
@click.option("--out", help="The page. Default: report.html in the run's folder.")
@_rung_flags
@_flags(["elections", "compare"])
def report(folder: str, **flags: Any) -> None:
    """Write an HTML report. Elections and plans add to those of the run."""
    click.echo(f"Report: {msms_jax.report(msms_jax.load(folder), **_given(flags))}")


@commands.command()
@click.argument("folder")
@click.option("--format", type=click.Choice(["csv", "ben", "atlas", "parquet"], case_sensitive=False), required=True)
@click.option("--out", help="The new file. Default: in export/ in the run's folder.")
@_rung_flags
def export(folder: str, **flags: Any) -> None:
    """Write a run's plans in another format."""
    click.echo(f"Exported: {msms_jax.export(msms_jax.load(folder), **_given(flags))}")


@commands.command()
@click.option("--out", help="The run's folder. Default: the first free one of runs/demo, runs/demo-2 and so on.")
@click.option("--tempered", is_flag=True, help="Sweep gamma from 0 to 0.1 on a ladder. Takes a few minutes.")
@click.option("--chains", type=int, help="How many chains, or ladders.")
@click.option("--steps", type=int, help="Proposals a chain after warm-up.")
@click.option("--seed", type=int, help="The same seed gives the same run.")
def demo(out: str | None, tempered: bool, **flags: Any) -> None:
    """Sample a made-up state the size of North Carolina, and write its report."""
    from msms_jax.demo import demo_settings

    _start_quickly()
    names = itertools.chain(["runs/demo"], (f"runs/demo-{number}" for number in itertools.count(2)))
    folder = out or next(name for name in names if not Path(name).exists())
    run = msms_jax.sample(**{**demo_settings(tempered), **_given(flags)}, out=folder)
    _close(run)
    click.echo(f"Report: {msms_jax.report(run)}")


def main() -> None:
    warnings.showwarning = lambda message, *_: click.echo(f"Warning: {message}", err=True)  # type: ignore[assignment,misc]
    # Imports and tracing make millions of lasting objects, which the collector would scan again and again.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        commands(standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (InputError, OSError) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)
    except MemoryError:
        click.echo("Error: out of memory. Use fewer chains. Committed draws are safe.", err=True)
        sys.exit(2)
    except (click.Abort, KeyboardInterrupt):
        click.echo("Stopped. If sampling had begun, `msms-jax resume` continues from the last commit.", err=True)
        sys.exit(130)
