"""The rules and the target, as every page states them."""

from msms_jax.results.run import Run
from msms_jax.words import target_text, wording
from msms_jax.words.names import Names
from msms_jax.words.target_text import StatedTarget


def rules(run: Run | StatedTarget, names: Names) -> list[str]:
    limits = [wording.limit(limit, names, run.config["levels"]) for limit in run.config.get("limits", ())]
    return [*target_text.rules(run, names.column), *limits]


def target(run: Run | StatedTarget, names: Names, rung: int = 0) -> list[str]:
    gamma, link_gamma, beta = (values[rung] for values in (run.gammas, run.link_gammas, run.betas))
    if gamma == 1:
        weight = "No plan is favoured for being compact" if link_gamma == 1 else "Plans are weighted by links alone"
    else:
        strength = "" if gamma == 0 else ", but less than at gamma 0"
        weight = f"Plans with more spanning trees are drawn more often, which favours compact districts{strength}"
    terms = [wording.score(score, names, run.config["levels"]) for score in run.config["scores"]]
    scale = "Each point of penalty, times beta, divides a plan's chance by e, about 2.72."
    score = " ".join([*terms, scale]) if terms else "There is no score."
    return [
        f"Plans are drawn at gamma {gamma:g}, link_gamma {link_gamma:g} and beta {beta:g}. {weight}. "
        f"{score} Other rules or weights could give another answer.",
        *target_text.hierarchy_notes(run),
        *target_text.crossing_notes(run, names.column),
    ]
