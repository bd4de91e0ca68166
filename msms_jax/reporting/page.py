"""One self-contained HTML page about a run."""

import base64
import csv
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from msms_jax.diagnostics import summary
from msms_jax.diagnostics.convergence import CONSTANT, can_be_judged
from msms_jax.errors import InputError, writing_to
from msms_jax.exporting.single import as_text
from msms_jax.problem.target import validated
from msms_jax.reporting import answer, figures
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.reporting.sections import Section, all_sections
from msms_jax.run.recorded import Recorded
from msms_jax.store.result import Run


def _html(ensemble: Ensemble, sections: Sequence[Section]) -> str:
    run, diagnosis = ensemble.run, ensemble.diagnosis
    remarks = [remark for remark in summary.remarks(diagnosis) if not remark.startswith(CONSTANT)]
    environment = jinja2.Environment(loader=jinja2.PackageLoader("msms_jax.reporting", "."), autoescape=True)
    environment.filters["base64"] = lambda image: base64.b64encode(image).decode()
    return environment.get_template("report.html").render(
        title=Path(run.map.name).name,
        diagnosis=diagnosis,
        shown_rung_mixed=ensemble.mixed,
        remarks=[*remarks, *summary.next_steps(run, diagnosis, run.path.name)],
        findings=answer.findings(ensemble) if ensemble.mixed else [],
        certainty=answer.certainty(ensemble),
        target=answer.target(ensemble),
        rules=summary.rules(run),
        sections=sections,
    )


def _write_measures(ensemble: Ensemble, path: Path) -> None:
    """The numbers behind the tables: a row for each compared plan, and then for each draw that was used."""
    keys = [topic.key(label) for topic, labels in ensemble.labels.items() for label in labels]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["plan", "chain", "draw", *keys])
        for place, each in enumerate(ensemble.compared):
            writer.writerow([as_text(each.name), "", "", *(ensemble.marked[key][place] for key in keys)])
        for chain, place in np.ndindex(ensemble.run.chains, len(ensemble.draws)):
            writer.writerow(["", chain, ensemble.draws[place], *(ensemble.measures[key][chain, place] for key in keys)])


def report(
    run: Run,
    out: str | Path | None = None,
    *,
    gamma: float | None = None,
    rung: int | None = None,
    elections: Mapping[str, Any] | Any = None,
    compare: Any = None,
    groups: Mapping[str, Any] | Any = None,
    splits: Any = None,
    number_like: Any = None,
) -> Path:
    """Write the page, with its figures and numbers in a folder beside it. See docs/reports.md."""
    if not can_be_judged(run):
        raise InputError(f"{run.path} has {run.draws} draws a chain, and a report needs 4. Resume it with more steps.")
    position = run.kept_rungs[0] if gamma is None and rung is None else run.kept_rung(gamma, rung)
    given = {"elections": elections, "compare": compare, "groups": groups, "splits": splits}
    added = validated(Recorded, {key: value for key, value in given.items() if value is not None})
    ensemble = Ensemble(run, position, added, number_like)
    with figures.style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text still shows it
        sections = all_sections(ensemble)
    html, path = _html(ensemble, sections), Path(out or run.path / "report.html")
    folder = path.with_name(f"{path.stem}.figures")
    with writing_to(path):
        folder.mkdir(parents=True, exist_ok=True)
        for stale in folder.glob("[0-9][0-9]*_*.png"):
            stale.unlink()
        for number, picture in enumerate(picture for section in sections for picture in section.pictures):
            stem = re.sub("[^a-z0-9]+", "_", picture.caption.lower().split(".")[0])[:40]
            (folder / f"{number:02}_{stem}.png").write_bytes(picture.png)
        _write_measures(ensemble, folder / "measures.csv")
        path.write_text(html, encoding="utf-8")
    return path
