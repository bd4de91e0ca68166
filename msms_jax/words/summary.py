"""The text that ends a run: what was sampled, how it went, and whether to trust it."""

from msms_jax.diagnostics.convergence import Diagnosis, can_be_judged
from msms_jax.results.run import Run
from msms_jax.words.activity import (
    describe_detours,
    describe_ladder,
    describe_moves,
    describe_rates,
    describe_shares,
)
from msms_jax.words.advice import next_steps, remarks
from msms_jax.words.tables import ladder_rows, statistics_table
from msms_jax.words.target_text import describe_target


def summarise(run: Run, diagnosis: Diagnosis) -> str:
    proposals, config = run.chains * len(run.gammas) * run.steps, run.config
    lines = [
        f"{run.path}: {run.chains} {'chains' if len(run.gammas) == 1 else 'ladders'}, {run.draws:,} draws each, "
        f"{proposals / max(run.cpu_seconds, 1e-9):,.0f} proposals a CPU-second.",
        *[f"It chose --warmup {config['warmup']} --steps {config['steps']} --thin {config['thin']}."]
        * config["until_mixed"],
        *describe_target(run),
        *describe_shares(run),
        "",
    ]
    if len(run.gammas) > 1:
        rows = ladder_rows(run, diagnosis)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["  ".join(map(str.rjust, row, widths)) for row in rows] + [
            "",
            describe_ladder(run),
            *describe_detours(run),
            "",
        ]
    elif can_be_judged(run):
        lines += [
            *statistics_table(run, diagnosis.rungs[0]),
            "",
            *describe_moves(run, 0),
            *describe_detours(run),
            *describe_rates(run),
            "",
        ]
    closing = [*remarks(diagnosis), *next_steps(run, diagnosis, str(run.path))]
    return "\n".join([*lines, diagnosis.verdict, *(f"  {line}" for line in closing)])
