"""The `msms-jax` command."""

import atexit
import gc
import sys
import warnings

import click

from msms_jax.cli import counting, endings, interrupts, machine, outliers, output, sampling, searching
from msms_jax.errors import InputError


@click.group(
    commands=[
        sampling.sample,
        sampling.check,
        sampling.resume,
        sampling.repeat,
        sampling.summary,
        sampling.demo,
        outliers.outlier,
        searching.search,
        counting.count,
        output.report,
        output.export,
        machine.benchmark,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="msms-jax")
def commands() -> None:
    """Sample redistricting plans by Multi-Scale Merge-Split MCMC."""
    endings.running = click.get_current_context().invoked_subcommand or ""


def main() -> None:
    interrupts.watch()
    warnings.showwarning = lambda message, *_: click.echo(f"Warning: {message}", err=True)  # type: ignore[assignment,misc]
    # Imports and tracing make millions of lasting objects, which the collector would scan again and again.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        if status := commands(standalone_mode=False):
            sys.exit(status)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (InputError, OSError) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)
    except MemoryError:
        click.echo(f"Error: {endings.out_of_memory()}", err=True)
        sys.exit(2)
    except (click.Abort, KeyboardInterrupt):
        interrupts.end_now()
    except Exception:
        if interrupts.was_interrupted():  # a library turned it into another error, as imports do
            interrupts.end_now()
        raise
