"""Mixing on North Carolina against gamma, link scheme and tolerance, with and without flips, bursts and swaps."""

import common

import msms_jax

NAMES = ("seats_PRES12", "cut_edges")
LADDER = [0, 0.04, 0.08, 0.12, 0.16, 0.2]
VARIANTS = {
    "gamma 0": {},
    "gamma 0, split links": {"links": "split"},
    "gamma 0, 13 links": {"links": 13},
    "gamma 0, tolerance 0.5%": {"tolerance": 0.005},
    "gamma 0, tolerance 5%": {"tolerance": 0.05},
    "gamma 0.1": {"gamma": 0.1},
    "gamma 0.2": {"gamma": 0.2},
    "gamma 0.2, half flips": {"gamma": 0.2, "flips": 0.5},
    "gamma 0.2, six rungs, half flips": {"gamma": LADDER},
    "gamma 0.5, half flips": {"gamma": 0.5, "flips": 0.5},
    "gamma 0.5, flips and bursts": {"gamma": 0.5, "flips": 0.425, "bursts": 0.15},
}

if __name__ == "__main__":
    arguments = common.parser(__doc__, "mixing")
    arguments.add_argument("--steps", type=int, default=80_000)
    options = arguments.parse_args()
    common.describe_machine()
    lengths = {"chains": 4, "warmup": 8000, "steps": options.steps, "thin": 100, "cores": options.cores}
    per_statistic = [f"{what}: {name}" for what in ("proposals a sample", "samples a CPU-second") for name in NAMES]
    common.header(["run", "plan changed", *per_statistic, "verdict"])
    for number, (name, variant) in enumerate(VARIANTS.items()):
        run = common.sample_or_resume(
            options.out / str(number), **common.north_carolina(options.data) | lengths | variant
        )
        top = msms_jax.diagnose(run).rungs[-1]
        sizes = [top.estimates[statistic].ess for statistic in NAMES]
        # A ladder is charged for the work of all its rungs.
        per_sample = (f"{common.proposals(run) / size:,.0f}" for size in sizes)
        per_second = (f"{size / run.cpu_seconds:.2f}" for size in sizes)
        changed = run.plan_changes(rung=-1).mean() / run.steps
        common.row(name, f"{changed:.1%}", *per_sample, *per_second, "ok" if top.mixed else "not mixed")
