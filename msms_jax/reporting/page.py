"""One self-contained HTML page about a run."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from msms_jax.diagnostics.convergence import CONSTANT, can_be_judged
from msms_jax.errors import InputError, collecting_notes, note
from msms_jax.outliers.result import OutlierTest
from msms_jax.phrases import as_text
from msms_jax.reporting import answer, exhibits
from msms_jax.reporting.cautions import cautions_and_notes
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.reporting.outlier_page import report_outlier_test
from msms_jax.reporting.rendering import drawing, rendered
from msms_jax.reporting.sections import all_sections
from msms_jax.results.districts import DistrictTable
from msms_jax.results.run import Run
from msms_jax.settings.places import without_places
from msms_jax.settings.recorded import Recorded
from msms_jax.words import advice, stating


def _facts(ensemble: Ensemble, later_notes: Sequence[str]) -> dict[str, Any]:
    run, diagnosis = ensemble.run, ensemble.diagnosis
    remarks = [remark for remark in advice.remarks(diagnosis) if not remark.startswith(CONSTANT)]
    cautions, notes = cautions_and_notes(ensemble, later_notes)
    return {
        "title": ensemble.recorded.title or f"Ensemble report: plans of {run.districts} districts",
        "diagnosis": diagnosis,
        "shown_rung_mixed": ensemble.mixed,
        "remarks": [*remarks, *advice.next_steps(run, diagnosis, "RUN")],
        "findings": answer.findings(ensemble) if ensemble.mixed else [],
        "progress": [] if ensemble.mixed else advice.measures_on_their_own(diagnosis.rungs[ensemble.rung]),
        "certainty": answer.certainty(ensemble),
        "target": answer.target(ensemble),
        "rules": stating.rules(run, ensemble.names),
        "cautions": cautions,
        "notes": notes,
    }


def _write_measures(ensemble: Ensemble, path: Path) -> None:
    """The numbers behind the tables: a row for each compared plan, and then for each draw that was used."""
    keys = [topic.key(label) for topic, labels in ensemble.labels.items() for label in labels]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["plan", "chain", "draw", *keys])
        for place, each in enumerate(ensemble.compared):
            name = as_text(each.plan.name + each.flag)
            writer.writerow([name, "", "", *(ensemble.marked[key][place] for key in keys)])
        for chain, place in np.ndindex(ensemble.run.chains, len(ensemble.draws)):
            writer.writerow(["", chain, ensemble.draws[place], *(ensemble.measures[key][chain, place] for key in keys)])


def _measured(
    run: Run, gamma: float | None, rung: int | None, number_like: Any, added: Mapping[str, Any]
) -> tuple[Ensemble, list[str]]:
    """With the notes on how the report's own input was taken."""
    if not can_be_judged(run):
        raise InputError(f"{run.path} has {run.draws} draws a chain, and a report needs 4. Resume it with more steps.")
    position = run.kept_rungs[0] if gamma is None and rung is None else run.kept_rung(gamma, rung)
    recorded = Recorded.of_run(run.config, added)
    files = [Path(source) for source in (*recorded.compare, number_like) if isinstance(source, str | Path)]
    plans = [*run.record["comparisons"], *(path.name for path in files), "the plan"]
    recorded.require_known_names(added.get("names"), run.map.columns, plans)
    with collecting_notes() as notes:
        ensemble = Ensemble(run, position, recorded, number_like)
    for text in notes:
        note(text)
    return ensemble, without_places(notes, [*recorded.compare, number_like])


def report(
    run: Run | OutlierTest,
    out: str | Path | None = None,
    *,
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
    """Write the page, with its figures and numbers in a folder beside it. See docs/guides/reports.md."""
    added = {"elections": elections, "compare": compare, "groups": groups, "effective": effective, "splits": splits}
    added |= {"primary": primary, "title": title, "names": names}
    if isinstance(run, OutlierTest):
        if any(value is not None for value in (gamma, rung, number_like, *added.values())):
            raise InputError("An outlier test's report takes only --out. Give the rest to `msms-jax outlier`.")
        return report_outlier_test(run, out)
    ensemble, notes = _measured(run, gamma, rung, number_like, added)
    path = Path(out or run.path / "report.html")
    facts = _facts(ensemble, notes)
    with drawing(), exhibits.publishing("report", path) as (page, folder):
        sections = all_sections(ensemble)
        images = exhibits.write_exhibits(sections, folder)
        exhibits.write_answers(answer.table(ensemble), folder / "answers.csv")
        _write_measures(ensemble, folder / "measures.csv")
        if plans := [each.plan for each in ensemble.compared]:
            DistrictTable.write(DistrictTable(run, ensemble.measurer, plans).compared(), folder / "districts.csv")
        page.write_text(rendered("report.html", sections, images, **facts), encoding="utf-8")
    return path


def figures(
    run: Run, *, gamma: float | None = None, rung: int | None = None, number_like: Any = None, **added: Any
) -> dict[str, Figure]:
    """The report's figures as Matplotlib figures, by the names of their files. Takes the arguments of `report`."""
    ensemble, _ = _measured(run, gamma, rung, number_like, added)
    with drawing():
        return {name: each.drawn.figure for name, each in exhibits.named_pictures(all_sections(ensemble)).items()}
