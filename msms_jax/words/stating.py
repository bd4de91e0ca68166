"""The rules and the target as pages state them: exactly, and in plain words for a reader who knows no term of ours."""

import re
from pathlib import Path
from typing import Any

from msms_jax.phrases import percent, sentence_case, series
from msms_jax.results.run import Run
from msms_jax.words import target_text, wording
from msms_jax.words.names import Names
from msms_jax.words.target_text import StatedTarget

_CLUSTERS = {
    "built": (
        "The computer grouped the map into small clusters of its own, and each district is in one piece inside every "
        "cluster."
    ),
    "dynamic": (
        "The computer kept regrouping the map into small clusters of its own, and plans that follow many such "
        "groupings are drawn more often."
    ),
}
_MATCHED = {"gamma": "shape", "crossing": "splits", "tolerance": "balance"}
_TECHNICAL = re.compile(r"(?<![\w-])--[a-z]|\b(gamma|spanning trees?|planar|levels?|chains?)\b")
# From the messages of the checks on a plan or a map, which are written for the analyst. {places} are the top units.
_PLAINER = {
    r"^it splits (\d+) units, above --\S+ (\d+)": r"it splits \1 {places}, where the most allowed is \2",
    r"has more districts than --\S+ (\d+)": r"is in more than \1 districts",
    r"^it has .*, against --limits .*": "it is beyond a limit that the rules set",
    r"against --\S+.*": "against the rules",
    r"as in --freeze": "as the rules require",
    r", so it has no hierarchical forest| \(--\S+ allows that\)": "",
    r"(pieces of|several) units": r"\1 places",
    r"in different units": "on different scales",
    r"\bnode(s?)\b": r"area\1",
}


def rules(run: Run | StatedTarget, names: Names) -> list[str]:
    limits = [wording.limit(limit, names, run.config["levels"]) for limit in run.config["limits"]]
    return [*target_text.rules(run, names.column), *limits]


def _scores(run: Run | StatedTarget, rung: int) -> list[dict[str, Any]]:
    scores = run.config["scores"]
    if isinstance(run, StatedTarget):
        return scores
    return [score | {"weight": weight} for score, weight in zip(scores, run.weights[rung].tolist(), strict=True)]


def target(run: Run | StatedTarget, names: Names, rung: int = 0) -> list[str]:
    gamma, link_gamma, beta = (values[rung] for values in (run.gammas, run.link_gammas, run.betas))
    if gamma == 1:
        weight = "No plan is favoured for being compact" if link_gamma == 1 else "Plans are weighted by links alone"
    else:
        strength = "" if gamma == 0 else ", but less than at gamma 0"
        weight = f"Plans with more spanning trees are drawn more often, which favours compact districts{strength}"
    terms = [wording.score(score, names, run.config["levels"]) for score in _scores(run, rung)]
    scale = "Each point of penalty, times beta, divides a plan's chance by e, about 2.72."
    score = " ".join([*terms, scale]) if terms else "There is no score."
    return [
        f"Plans are drawn at gamma {gamma:g}, link_gamma {link_gamma:g} and beta {beta:g}. {weight}. "
        f"{score} Other rules or weights could give another answer.",
        *target_text.hierarchy_notes(run),
        *target_text.crossing_notes(run, names.column),
    ]


def plainly(message: str, places: str = "places") -> str:
    """A fault or a caution, without the sentences that cannot be put in plain words. It may be left empty."""
    for pattern, plain in _PLAINER.items():
        message = re.sub(pattern, plain, message)
    sentences = re.split(r"(?<=\.) (?=[A-Z])", message)
    return " ".join(each for each in sentences if not _TECHNICAL.search(each)).replace("{places}", places)


def _boundaries(run: Run, names: Names) -> list[str]:
    config, levels, found = run.config, run.config["levels"], []
    if within := config["within"]:
        found.append(f"No district crosses from one region of {names.plan(Path(within).name)} to another.")
    if together := config["keep_together"]:
        found.append(f"No {names.place(together)} is split.")
    if levels:
        top, each = names.place(levels[0]), series(map(names.place, levels))
        found.append(f"Inside each {each}, a district is in one piece.")
        if not config["share_several_units"]:
            found.append(f"Two districts share at most {series(f'one {names.place(level)}' for level in levels)}.")
        if subdivide := config["subdivide"]:
            found.append(f"A {top} too large for one district counts as its separate {names.places(subdivide)}.")
        if (most := config["max_split_units"]) is not None:
            found.append(f"The number of {names.places(levels[0])} that are split is at most {most}.")
        if (most := config["max_districts_per_unit"]) is not None:
            found.append(f"The number of districts in any one {top} is at most {most}.")
    return found + [text for kind, text in _CLUSTERS.items() if kind == config["hierarchy"]]


def _compactness(run: Run, rung: int) -> list[str]:
    strength, by_borders, links = 1 - run.gammas[rung], 1 - run.link_gammas[rung], run.config["links"]
    found = [
        f"Plans with compact districts are drawn more often, at a strength of {strength:.3g} on a scale from 0 to 1."
        if strength
        else "No plan is favoured for being compact."
    ]
    if by_borders:
        pairs = {"adjacent": "neighbouring districts", "split": "districts that share a place"}.get(links)
        found.append(
            f"There is also a preference, of strength {by_borders:.3g}, for plans in which "
            f"{pairs or f'{links} pairs of districts'} touch at more points."
        )
    return found


def _preferences(run: Run, names: Names, rung: int) -> list[str]:
    weighed = [score | {"weight": float(run.betas[rung]) * score["weight"]} for score in _scores(run, rung)]
    found = [wording.score(score, names, run.config["levels"]) for score in weighed if score["weight"]]
    return found + ["Each point of penalty makes a plan about 2.7 times less likely to be drawn."] * bool(found)


def _likeness(run: Run, names: Names) -> list[str]:
    if not (like := run.record["like"]):
        return []
    aspects = series([word for key, word in _MATCHED.items() if key in like["chosen"]] or ["its number of districts"])
    return [
        f"The rules were chosen so that the sampled plans resemble {names.plan(Path(like['plan']).name)} in {aspects}, "
        "without looking at votes or groups."
    ]


def in_plain_words(run: Run, names: Names, rung: int) -> dict[str, str]:
    """All that decides which plans are drawn and how often, by subject. A subject with nothing to say is empty."""
    config, size = run.config, target_text.rules(run)[0]
    if config["tolerance"] is not None and not config["seats"]:
        size += f", which is within {percent(config['tolerance'])} of the ideal"
    splits = [
        f"Plans that split {names.places(column)} are drawn {'less' if weight < 1 else 'more'} often, by a weight of "
        f"{weight:.3g} where 1 is no preference."
        for column, weight in config["crossing"].items()
        if weight != 1 and run.gammas[rung] != 1
    ]
    others = [f"{sentence_case(wording.limit(each, names, config['levels']))}." for each in config["limits"]]
    others += [f"Each plan passes the analyst's own check {name.strip('<>')}." for name in config["constraints"]]
    if freeze := config["freeze"]:
        kept = "a given plan" if freeze["plan"] == "<plan>" else names.plan(Path(freeze["plan"]).name)
        others.append(f"These districts of {kept} are kept as they are: {series(freeze['labels'])}.")
    found = {
        "Choice of rules": _likeness(run, names),
        "Population": [f"Each plan has {size}."],
        "Boundaries": [*_boundaries(run, names), *splits],
        "Compactness": _compactness(run, rung),
        "Other rules": others,
        "Other preferences": _preferences(run, names, rung),
    }
    return {subject: " ".join(sentences) for subject, sentences in found.items()}
