"""A search's files for people: its plans, and a page with their maps."""

import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from msms_jax.errors import CAUTION
from msms_jax.exporting.single import write_assignment
from msms_jax.maps.plans import Plan
from msms_jax.phrases import sentence_case
from msms_jax.problem.posing import Problem
from msms_jax.reporting import charts, exhibits, tables
from msms_jax.reporting.cartography import Cartographer
from msms_jax.reporting.map_sections import NO_MAP, add_plan
from msms_jax.reporting.parts import Drawn, Section, Table
from msms_jax.reporting.rendering import drawing, rendered
from msms_jax.run.checking import measurer_for
from msms_jax.run.record import sources
from msms_jax.searching.result import WARNINGS, Search, shown
from msms_jax.settings.places import without_places
from msms_jax.settings.sampling import Settings
from msms_jax.store.writer import own_files
from msms_jax.words import stating, wording
from msms_jax.words.names import Names
from msms_jax.words.target_text import StatedTarget

_RESULTS = ("report.figures", "plans", "plans.csv", "best.csv", "report.html")


def objectives_in_words(config: Mapping[str, Any], names: Names) -> list[str]:
    return [
        f"{'maximise' if score['weight'] < 0 else 'minimise'} {wording.quantity(score, names, config['levels'])}"
        for score in config["scores"]
    ]


def _titles(found: Search) -> list[str]:
    return [sentence_case(text.partition(" ")[2].removeprefix("the ")) for text in found.objectives]


def _trade_off(found: Search, table: pd.DataFrame) -> Drawn:
    figure, axes = charts.canvas(4.2)
    axes.plot(*found.values.T, color=charts.ENSEMBLE, marker="o", markerfacecolor="#28425e", drawstyle="steps-post")
    for name, values in found.compared.items():
        axes.plot(*values, color="#c23b22", marker="s")
        axes.annotate(name, values, (0, 6), textcoords="offset points", ha="center")
    for axis, title, values in zip((axes.xaxis, axes.yaxis), _titles(found), found.values.T, strict=True):
        axis.set_label_text(textwrap.fill(title, 55))
        axis.set_major_locator(MaxNLocator(7, integer=not (values % 1).any(), min_n_ticks=1))
    return Drawn(figure, table)


def _write_plans(found: Search, problem: Problem, folder: Path) -> tuple[list[Plan], pd.DataFrame]:
    labels = [str(number + 1) for number in range(problem.rules.districts)]
    plans = [Plan(f"Plan {number}", plan, labels) for number, plan in enumerate(found.plans, start=1)]
    files = [f"plans/plan_{number}.csv" for number in range(1, len(plans) + 1)]
    (folder / "plans").mkdir()
    for plan, name in [(plans[0], "best.csv"), *zip(plans, files, strict=True)]:
        write_assignment(problem.map, plan, folder / name)
    values = dict(zip(("value", "second_value"), found.values.T, strict=False))
    table = pd.DataFrame({"plan": range(1, len(plans) + 1), "file": files, **values})
    exhibits.write_table(table, folder / "plans.csv")
    return plans, table


def _maps(found: Search, plans: list[Plan], problem: Problem) -> Section:
    target = problem.target
    if (cartographer := Cartographer.with_top_level(problem.map, target.levels, target.districts)) is None:
        return Section("Maps", [NO_MAP])
    section = Section("Maps")
    for place in sorted({0, len(plans) // 2, len(plans) - 1}) if len(found.objectives) == 2 else [0]:
        caption = f"{plans[place].name}, which has {' with '.join(map(shown, found.values[place]))}"
        add_plan(section, cartographer, plans[place].name, Plan(caption, plans[place].districts, plans[place].labels))
    return section


def _write(found: Search, problem: Problem, settings: Settings, record: Mapping[str, Any], folder: Path) -> None:
    config, names = record["config"], Names(settings)
    plans, table = _write_plans(found, problem, folder)
    rows = [[str(number), *map(shown, values)] for number, values in enumerate(found.values, start=1)]
    where = "Each is in the folder plans, and was checked against the rules apart from the search."
    listed = Section("The plans", [where], [Table([["Plan", *_titles(found)], *rows], is_numeric=True)])
    measurer = measurer_for(settings, problem.map)
    stated = StatedTarget(config, dict(record), settings.districts, problem.units, *np.zeros((3, 1)))
    with drawing():
        if len(found.objectives) == 2:
            listed.add("trade off", "The best plans found, on the two objectives", _trade_off(found, table))
        sections = [listed, _maps(found, plans, problem), tables.districts(measurer, names, plans[0], "plan 1")]
        sections.append(tables.measures(measurer, names, plans[0], "plan 1"))
        images = exhibits.write_exhibits(sections, folder / "report.figures")
    cautions = [text.removeprefix(CAUTION) for text in record["notes"] if text.startswith(CAUTION)]
    facts = {
        "title": settings.title or f"A search among plans of {settings.districts} districts",
        "findings": found.findings,
        "warnings": WARNINGS,
        "rules": map(sentence_case, stating.rules(stated, names)),
        "cautions": [*cautions, *without_places(measurer.compactness.cautions, sources(settings, problem.map))],
        "notes": [text for text in record["notes"] if not text.startswith(CAUTION)],
    }
    (folder / "report.html").write_text(rendered("search.html", sections, images, **facts), encoding="utf-8")


def write_results(found: Search, problem: Problem, settings: Settings, record: Mapping[str, Any], folder: Path) -> None:
    def unlisted() -> list[Path]:
        table = (folder / "plans.csv").read_bytes() if (folder / "plans.csv").is_file() else b""
        plans = [folder / name.decode() for name in re.findall(rb"plans/plan_\d+\.csv", table)]
        return [*plans, *(folder / name for name in _RESULTS), *exhibits.indexed(folder / _RESULTS[0])]

    with own_files("search", folder, _RESULTS, unlisted) as staging:
        _write(found, problem, settings, record, staging)
