"""The command that measures this machine."""

import click

from msms_jax.cli.startup import start_quickly


@click.command()
@click.option("--chains", type=click.IntRange(1, 2**24), help="Default: one a CPU core, or 16,384 a GPU.")
@click.option("--seconds", type=click.FloatRange(0.01, 600), default=3.0, help="About how long to time. Default: 3.")
def benchmark(chains: int | None, seconds: float) -> None:
    """Check the GPU, if there is one, and time it against one CPU core. Needs no data."""
    start_quickly()
    from msms_jax.run import benchmark as measured

    for line in measured.benchmark(chains, seconds):
        click.echo(line)
