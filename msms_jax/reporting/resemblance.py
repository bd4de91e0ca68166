"""How far the sampled plans resemble a compared plan in compactness, splits and population balance."""

from collections.abc import Sequence

from msms_jax.phrases import series
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.reporting.parts import Cell, Table
from msms_jax.reporting.placement import Placement, Standing
from msms_jax.statistics.measures import DEVIATION, SHAPES
from msms_jax.words.wording import shown, typical


def _meaning(label: str) -> tuple[str, str, str]:
    """What a measure is of, and what a plan does that is low on it, or high."""
    if label == DEVIATION:
        return "population balance", "is more evenly balanced", "is less evenly balanced"
    if label.startswith(("Split ", "Pieces of ")):
        return "splits", "splits fewer places", "splits more places"
    ends = ("is more compact", "is less compact")
    low, high = ends if label == SHAPES.headline else ends[::-1]
    return "compactness", low, high


def aspects(ensemble: Ensemble, plan: int) -> tuple[list[str], list[str]]:
    """Those in which the plan is like the sampled plans, and unlike. One with an unsettled measure is not alike."""
    places: dict[str, list[Placement | None]] = {}
    for label in ensemble.labels[SHAPES]:
        places.setdefault(_meaning(label)[0], []).append(ensemble.placements(label)[plan])
    unlike = [aspect for aspect, own in places.items() if any(p and p.standing == Standing.OUTSIDE for p in own)]
    return [aspect for aspect, own in places.items() if all(own) and aspect not in unlike], unlike


def in_words(ensemble: Ensemble, plan: int) -> list[str]:
    alike, unlike = aspects(ensemble, plan)
    clauses = [f"{verb} it in {series(own)}" for verb, own in (("resemble", alike), ("differ from", unlike)) if own]
    why = " That can move its other measures too, so plans that are more like it may be a fairer standard."
    return [f"The sampled plans {', but '.join(clauses)}.{why * bool(unlike)}"] * bool(clauses)


def _cell(ensemble: Ensemble, label: str, plan: int) -> str | Cell:
    if not ensemble.mixed:
        return "no answer"
    if not (place := ensemble.placements(label)[plan]):
        return "cannot be placed" if ensemble.is_settled(label) else "not settled"
    text = {
        Standing.INSIDE: "Alike",
        Standing.EDGE: "The plan is at the edge",
        Standing.OUTSIDE: f"The plan {_meaning(label)[1 if place.is_low else 2]}",
    }[place.standing]
    return Cell(text, typical(ensemble.measures[label], label), place.standing == Standing.OUTSIDE)


def table(ensembles: Sequence[Ensemble], plan: int) -> Table:
    first = ensembles[0]
    rows = [
        [
            first.names.label(label),
            shown(first.marked[label][plan], first.measures[label], label),
            *(_cell(each, label, plan) for each in ensembles),
        ]
        for label in first.labels[SHAPES]
    ]
    titles = [each.title if each.number else "Sampled plans" for each in ensembles]
    uncounted = "Splits of counties or other places were not counted." * (not first.measurer.splits and not plan)
    return Table([["Measure", first.compared[plan].title, *titles], *rows], uncounted)
