"""The text that ends a run: what was sampled, how it went, and whether to trust it."""

from msms_jax.diagnostics.convergence import Diagnosis, can_be_judged
from msms_jax.results.run import Run
from msms_jax.words.activity import (
    describe_detours,
    describe_ladder,
    describe_like,
    describe_moves,
    describe_rates,
    describe_shares,
)
from msms_jax.words.advice import next_steps, remarks
from msms_jax.words.tables import aligned, ladder_rows, statistics_table, weight_rows
from msms_jax.words.target_text import describe_target


def summarise(run: Run, diagnosis: Diagnosis) -> str:
    proposals, config = run.chains * len(run.gammas) * run.steps, run.config
    lines = [
        f"{run.path}: {run.chains} {'chains' if len(run.gammas) == 1 else 'ladders'}, {run.draws:,} draws each, "
        f"{proposals / max(run.cpu_seconds, 1e-9):,.0f} proposals a CPU-second.",
        *[f"It chose --warmup {config['warmup']} --steps {config['steps']} --thin {config['thin']}."]
        * config["until_mixed"],
        *map(describe_like, filter(None, [run.record["like"]])),
        *describe_target(run),
        *describe_shares(run),
        "",
    ]
    if len(run.gammas) > 1:
        lines += [
            *aligned(ladder_rows(run, diagnosis)),
            *(["", *aligned(rows)] if (rows := weight_rows(run)) else []),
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
