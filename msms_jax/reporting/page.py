"""One self-contained HTML page about a run, or about several side by side."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from msms_jax.errors import InputError
from msms_jax.outliers.result import OutlierTest
from msms_jax.phrases import as_text
from msms_jax.reporting import answer, exhibits
from msms_jax.reporting.beside import Runs, measured
from msms_jax.reporting.cautions import cautions_and_notes
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.reporting.opening import opening
from msms_jax.reporting.outlier_page import report_outlier_test
from msms_jax.reporting.rendering import drawing, rendered
from msms_jax.reporting.sections import all_sections
from msms_jax.results.districts import DistrictTable
from msms_jax.results.run import Run
from msms_jax.words.stating import plainly


def _write_measures(ensembles: Sequence[Ensemble], path: Path) -> None:
    """The numbers behind the tables: a row for each compared plan, and then for each draw that was used."""
    first, is_numbered = ensembles[0], len(ensembles) > 1
    keys = [topic.key(label) for topic, labels in first.labels.items() for label in labels]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["plan", "chain", "draw", *keys, *["ensemble"] * is_numbered])
        for place, plan in enumerate(first.compared):
            name = as_text(plan.plan.name + plan.flag * (not is_numbered))
            writer.writerow([name, "", "", *(first.marked[key][place] for key in keys), *[""] * is_numbered])
        for each in ensembles:
            for chain, place in np.ndindex(each.run.chains, len(each.draws)):
                values = (each.measures[key][chain, place] for key in keys)
                writer.writerow(["", chain, each.draws[place], *values, *[each.number] * is_numbered])


def _answers(ensembles: Sequence[Ensemble]) -> pd.DataFrame:
    if len(ensembles) == 1:
        return answer.table(ensembles[0])
    return pd.concat([answer.table(each).assign(ensemble=each.number) for each in ensembles])


def report(
    run: Run | OutlierTest,
    out: str | Path | None = None,
    *,
    beside: Runs | None = None,
    gamma: float | None = None,
    rung: int | None = None,
    elections: Mapping[str, Any] | Any = None,
    compare: Any = None,
    groups: Mapping[str, Any] | Any = None,
    effective: Any = None,
    splits: Any = None,
    primary: str | None = None,
    number_like: Any = None,
    title: str | None = None,
    names: Mapping[str, str] | Any = None,
) -> Path:
    """Write the page, with its figures and numbers in a folder beside it. See docs/guides/reports.md.

    `beside` has further runs of the same map, or their folders, to show on the same page.
    """
    added = {"elections": elections, "compare": compare, "groups": groups, "effective": effective, "splits": splits}
    added |= {"primary": primary, "title": title, "names": names}
    if isinstance(run, OutlierTest):
        if any(value is not None for value in (beside, gamma, rung, number_like, *added.values())):
            raise InputError("An outlier test's report takes only --out. Give the rest to `msms-jax outlier`.")
        return report_outlier_test(run, out)
    ensembles, later_notes = measured(run, beside, gamma, rung, number_like, added)
    cautions, notes = cautions_and_notes(ensembles, later_notes)
    notes += [text for text in cautions if plainly(text) != text]  # in full, as the first page has them in part
    path, first, facts = Path(out or run.path / "report.html"), ensembles[0], opening(ensembles, cautions)
    with drawing(), exhibits.publishing("report", path) as (page, folder):
        sections = all_sections(ensembles, notes)
        images = exhibits.write_exhibits(sections, folder)
        exhibits.write_answers(_answers(ensembles), folder / "answers.csv")
        _write_measures(ensembles, folder / "measures.csv")
        if plans := [each.plan for each in first.compared]:
            DistrictTable.write(DistrictTable(run, first.measurer, plans).compared(), folder / "districts.csv")
        page.write_text(rendered("report.html", sections, images, **facts), encoding="utf-8")
    return path


def figures(
    run: Run,
    *,
    beside: Runs | None = None,
    gamma: float | None = None,
    rung: int | None = None,
    number_like: Any = None,
    **added: Any,
) -> dict[str, Figure]:
    """The report's figures as Matplotlib figures, by the names of their files. Takes the arguments of `report`."""
    ensembles, _ = measured(run, beside, gamma, rung, number_like, added)
    with drawing():
        return {name: each.drawn.figure for name, each in exhibits.named_pictures(all_sections(ensembles)).items()}
