"""What a reader should know about the input before trusting a number."""

from collections.abc import Iterable, Sequence

import numpy as np

from msms_jax.errors import CAUTION, counted
from msms_jax.maps.cautions import about_shapes
from msms_jax.phrases import series
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.statistics.tallies import MANY_UNCONTESTED


def _of_compared_plans(ensemble: Ensemble) -> Iterable[str]:
    for each in ensemble.compared:
        for topic, election in ensemble.measurer.elections.items():
            first, second = election.totals(each.plan.districts, ensemble.run.districts)
            where = f"In the election {ensemble.names.topic(topic)}"
            if empty := [each.plan.labels[district] for district in np.flatnonzero(first + second == 0)]:
                yield (
                    f"{where}, {each.title} has no votes in district{'s' * (len(empty) > 1)} {series(empty)}. "
                    "The partisan measures leave out a district with no votes."
                )
            if (is_uncontested := (first == 0) != (second == 0)).mean() >= MANY_UNCONTESTED:
                yield (
                    f"{where}, one party has no votes in {counted(is_uncontested.sum(), 'district')} of "
                    f"{each.title}, as if uncontested. That distorts every partisan measure."
                )


def cautions_and_notes(ensembles: Sequence[Ensemble], later_notes: Iterable[str]) -> tuple[list[str], list[str]]:
    """`later_notes` arose as the report read its own input. Runs from before a caution existed get it too."""
    first, runs = ensembles[0], [each.run for each in ensembles]
    notes = dict.fromkeys([*(note for run in runs for note in run.record.get("notes", ())), *later_notes])
    cautions = [note.removeprefix(CAUTION) for note in notes if note.startswith(CAUTION)]
    fewest_people = min(run.record["population_bounds"][0] for run in runs)
    for topic, election in first.measurer.elections.items():
        cautions += election.cautions(topic.name, first.run.map, fewest_people)
    cautions += [*_of_compared_plans(first), *about_shapes(first.run.map), *first.measurer.compactness.cautions]
    return list(dict.fromkeys(cautions)), [note for note in notes if not note.startswith(CAUTION)]
