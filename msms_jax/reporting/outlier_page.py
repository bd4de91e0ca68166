"""One self-contained HTML page about an outlier test."""

import json
from pathlib import Path

import numpy as np

from msms_jax.errors import InputError
from msms_jax.outliers.result import OutlierTest
from msms_jax.reporting import charts, exhibits
from msms_jax.reporting import outlier_text as text
from msms_jax.reporting.parts import Section, Table
from msms_jax.reporting.rendering import drawing, rendered


def _sections(test: OutlierTest) -> list[Section]:
    singles = text.single_valued(test)
    whole = Section(
        "Measures of the whole plan", text.description(test), [Table(text.rows(test, singles), is_numeric=True)]
    )
    for name in singles:
        values, title = test.values[name], test.titles[name]
        if np.isfinite(values).all() and np.ptp(values):
            whole.add(
                name, f"{title}, at the spokes' ends.", charts.histogram(values[1:], {test.plan: values[0]}, title)
            )
    by_part = [
        Section(title, tables=[Table(text.rows(test, [name]), is_numeric=True)])
        for name, title in test.titles.items()
        if name not in singles
    ]
    facts = test.record["config"] | {key: value for key, value in test.record.items() if key not in ("config", "notes")}
    rows = [[key, json.dumps(value, ensure_ascii=False)] for key, value in facts.items() if value not in (None, [], {})]
    return [whole, *by_part, Section("Settings", tables=[Table([["Setting", "Value"], *rows])])]


def report_outlier_test(test: OutlierTest, out: str | Path | None = None) -> Path:
    if out is None and test.path is None:
        raise InputError("This outlier test has no folder. Give `out`, the path of the page.")
    path = Path(out or Path(test.path or "", "report.html"))
    facts = {
        "title": test.record["config"].get("title") or f"Outlier test of {test.plan}",
        "findings": text.findings(test),
        "distance": text.distance(test),
        "meaning": text.meaning(test),
        "target": test.target,
        "notes": test.record["notes"],
    }
    with drawing(), exhibits.publishing("outlier", path) as (page, folder):
        sections = _sections(test)
        images = exhibits.write_exhibits(sections, folder)
        exhibits.write_answers(test.answers, folder / "answers.csv")
        page.write_text(rendered("outlier.html", sections, images, **facts), encoding="utf-8")
    return path
