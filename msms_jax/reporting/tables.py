"""The report's tables: measures beside the ensemble, and a compared plan's districts."""

from collections.abc import Sequence

import numpy as np

from msms_jax.maps.plans import Plan
from msms_jax.reporting.compared import FLAG
from msms_jax.reporting.description import direction
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.reporting.parts import MANY_DISTRICTS, Cell, Section, Table
from msms_jax.reporting.placement import Standing
from msms_jax.statistics.measures import RANKED, Measurer, Topic, effective_label
from msms_jax.words.names import Names
from msms_jax.words.wording import middle, shown

_SPACED_ROWS = 9
_MOST_COLUMNS = 9  # that a printed page holds


def row(
    ensemble: Ensemble,
    title: str,
    topic: Topic,
    label: str,
    part: int | None = None,
    rung: int | None = None,
    brief: bool = False,
) -> list[str | Cell]:
    position, key = ensemble.rung if rung is None else rung, topic.key(label)
    values, is_mixed = ensemble.on_rungs[position][key], ensemble.diagnosis.rungs[position].mixed
    values, is_settled = values if part is None else values[..., part], ensemble.is_settled(key, rung)
    cells: list[str | Cell] = [title + ", not settled" * (part is None and not is_settled), *middle(values, label)]
    for plan, place in enumerate(ensemble.placements(key, part, rung)):
        value = shown(ensemble.marked[key][plan if part is None else (plan, part)], values, label)
        text, stands_out = value + ensemble.compared[plan].flag, False
        if label == RANKED and part is not None:
            text += f" in district {ensemble.ranked_districts(topic, plan)[part]}"
        if place and is_mixed and place.standing == Standing.OUTSIDE:
            text, stands_out = f"{text}, {'low' if place.is_low else 'high'}", True
            if topic.is_partisan and part is None:
                text += f": unusually {direction(ensemble, topic, place.is_low)}"
        detail = str(place) if place else "cannot be placed" if is_settled else "not settled"
        cells.append(Cell(text, detail.partition("\n")[0] if brief else detail, stands_out))
    return cells


def beside_ensembles(
    ensembles: Sequence[Ensemble], title: str, rows: Sequence[Sequence[str | Cell]], caption: str = ""
) -> Table:
    flagged = f" {FLAG} This plan breaks the rules." * any(own.faults for each in ensembles for own in each.compared)
    plans = [each.name if len(ensembles) == 1 else each.title for each in ensembles[0].compared]
    return Table([[title, "Median", "Middle 95%", *plans], *rows], (caption + flagged).strip())


def shares(ensemble: Ensemble, title: str, topic: Topic, label: str, names: Sequence[str], caption: str) -> Table:
    """Of many districts, only some evenly spaced ones and those that stand out."""
    key, parts, is_long = topic.key(label), list(range(len(names))), len(names) > MANY_DISTRICTS
    if is_long:
        spaced = np.linspace(0, len(names) - 1, _SPACED_ROWS).round()
        parts = [
            part
            for part in parts
            if part in spaced
            or (ensemble.mixed and any(p and p.standing == Standing.OUTSIDE for p in ensemble.placements(key, part)))
        ]
        caption += f" Of the {len(names)} rows, these are {_SPACED_ROWS} evenly spaced ones"
        caption += ", and all in which a plan is outside the middle 95%" * bool(ensemble.compared and ensemble.mixed)
        caption += ". The figure's CSV file has every one."
    caption += " These have not settled." * (not ensemble.is_settled(key))
    rows = [row(ensemble, names[part], topic, label, part, brief=is_long) for part in parts]
    return beside_ensembles([ensemble], title, rows, caption)


def measures(measurer: Measurer, names: Names, plan: Plan, name: str) -> Section:
    """Of one plan, with no ensemble beside it."""
    rows = [
        [names.measure(topic, label), shown(values[0], values, label)]
        for topic, own in measurer.by_topic(plan.districts[None])[0].items()
        for label, values in own.items()
    ]
    return Section(f"The measures of {name}", [], [Table([["Measure", "Value"], *rows], is_numeric=True)])


def districts(measurer: Measurer, names: Names, plan: Plan, name: str) -> Section:
    found = measurer.by_district(plan.districts)
    forms = {"seats": ("Seats", "d"), "population": ("Population", ",d"), "people": ("Off ideal", "+z,.0f")}
    forms["deviation"] = ("Deviation", "+z.2%")
    found["people"] = found["population"] - measurer.seats * found["population"].sum() / measurer.seats.sum()
    forms |= {f"share_{topic.whose}": (names.share(topic), ".1%") for topic in measurer.groups}
    forms |= {f"share_{each.name}": (f"{names.whose(each)}, {names.topic(each)}", ".1%") for each in measurer.elections}
    for asked in measurer.effective:
        title = effective_label(asked).replace(" districts", f" for {names(asked.group)}")
        forms[f"effective_{asked.name}"] = (title, "")
    forms |= {"polsby_popper": ("Polsby-Popper", ".3f"), "reock": ("Reock", ".3f")}

    def text(value: np.generic, form: str) -> str:
        return ("yes" if value else "no") if not form else "no votes" if np.isnan(value) else format(value, form)

    keys = [key for key in forms if key in found]
    tables = []
    for some in np.array_split(keys, -(-len(keys) // _MOST_COLUMNS)):
        rows = [
            [label, *(text(found[key][district], forms[key][1]) for key in some)]
            for district, label in enumerate(plan.labels)
        ]
        tables.append(Table([["District", *(forms[key][0] for key in some)], *rows], is_numeric=True))
    ideal, deviation = found["population"].sum() / measurer.seats.sum(), found["deviation"]
    summary = (
        f"The ideal population is {ideal:,.1f} for each {'seat' if 'seats' in found else 'district'}. Deviations run "
        f"from {deviation.min():+z.2%} to {deviation.max():+z.2%}, an overall range of {np.ptp(deviation):.2%}."
    )
    summary += " Vote shares are of the two parties' votes." * bool(measurer.elections)
    return Section(f"The districts of {name}", [summary], tables)
