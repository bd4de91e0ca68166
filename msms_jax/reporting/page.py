"""One self-contained HTML page about a run."""

import base64
import dataclasses
import io
import json
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from msms_jax.diagnostics import summary
from msms_jax.diagnostics.convergence import Diagnosis, diagnose_with, thinned_plans
from msms_jax.diagnostics.mixing import share_bins, variation_curve
from msms_jax.diagnostics.sweep import Sweep
from msms_jax.errors import InputError, writing_to
from msms_jax.maps.plans import distinct_names, read_plan, require_comparable
from msms_jax.maps.units import read_levels
from msms_jax.problem.target import Strict, validated
from msms_jax.reporting import figures
from msms_jax.reporting.measures import Placement, partisan_measures, shape_measures
from msms_jax.run.settings import Elections, Plans
from msms_jax.run.statistics import Election
from msms_jax.store.result import Run

_MOST_PLANS, _MOST_CELLS = 50_000, 1.5e8


class _Additions(Strict):
    elections: Elections = {}
    compare: Plans = []


@dataclasses.dataclass
class _Section:
    title: str
    paragraphs: list[str] = dataclasses.field(default_factory=list)
    tables: list[list[list[str]]] = dataclasses.field(default_factory=list)
    figures: list[tuple[str, bytes]] = dataclasses.field(default_factory=list)
    is_result: bool = False

    def add(self, caption: str, figure: Figure | None) -> None:
        if figure is not None:
            image = io.BytesIO()
            figure.savefig(image, format="png")
            self.figures.append((caption, image.getvalue()))


class _Page:
    def __init__(self, run: Run, rung: int, additions: _Additions) -> None:
        self.run, self.rung = run, rung
        added = [read_plan(run.map, source, run.config["encoding"]) for source in additions.compare]
        require_comparable(added, run.districts)
        added = [plan for plan in added if not np.array_equal(plan.districts, run.comparisons.get(plan.name, []))]
        names = distinct_names([*run.comparisons, *(plan.name for plan in added)])
        self.compared = dict(zip(names, [*run.comparisons.values(), *(plan.districts for plan in added)], strict=True))
        self._marked = np.array(list(self.compared.values()), int).reshape(-1, len(run.map.ids))
        self.elections = {
            name: Election(run.map, parties)
            for name, parties in (run.config["elections"] | additions.elections).items()
        }
        self.plans, draws = thinned_plans(run, rung, min(_MOST_CELLS, _MOST_PLANS * len(run.map.ids)))
        self.spacing = draws.step * run.config["thin"]
        self.partisan = {name: partisan_measures(e, self.plans, run.districts) for name, e in self.elections.items()}
        extra = {f"seats_{name}": self.partisan[name][0]["Seats"] for name in additions.elections}
        extra |= {f"shares_{name}": self.partisan[name][1] for name in additions.elections}
        self.diagnosis: Diagnosis = diagnose_with(run, {rung: extra})

    def _placed(self, section: _Section, ensemble: Mapping[str, np.ndarray], marked: Mapping[str, np.ndarray]) -> None:
        rows = [["Measure", "Ensemble median", "Middle 95%", *self.compared]]
        for name, values in ensemble.items():
            low, median, high = np.quantile(values, [0.025, 0.5, 0.975], method="inverted_cdf")
            spec = "d" if values.dtype.kind == "i" else ".3f"
            places = [(format(value, spec), Placement.of(value, values)) for value in marked[name]]
            cells = [
                f"{text}: percentile {place.percentile:.1f}"
                + (f"\n{place.below:.1%} lower, {place.equal:.1%} equal" if place.equal else "")
                for text, place in places
            ]
            rows.append([name, format(median, spec), f"{low:{spec}} to {high:{spec}}", *cells])
        section.tables.append(rows)

    def _histogram(self, section: _Section, label: str, values: np.ndarray, marked: np.ndarray) -> None:
        section.add(label, figures.histogram(values, dict(zip(self.compared, marked, strict=True)), label))

    def election(self, name: str) -> _Section:
        (first, second), (measures, shares) = self.elections[name].parties, self.partisan[name]
        marked, marked_shares = partisan_measures(self.elections[name], self._marked, self.run.districts)
        section = _Section(f"Election {name}", is_result=True)
        section.paragraphs.append(
            f"Seats are districts in which {first} has more votes than {second}. A positive efficiency gap or "
            f"mean-median favours {first}. A percentile counts half of the equal plans as lower."
        )
        self._placed(section, measures, marked)
        self._histogram(section, f"Seats won by {first}", measures["Seats"], marked["Seats"])
        by_name = dict(zip(self.compared, marked_shares, strict=True))
        section.add(
            "Vote shares by rank. Boxes span the middle 50% of plans, and lines 98%",
            figures.ranked_shares(shares, by_name, first),
        )
        for measure in ("Efficiency gap", "Mean-median"):
            self._histogram(section, measure, measures[measure], marked[measure])
        if by_name:
            rows = [["Rank", "Median share", *by_name]]
            for rank, values in enumerate(np.moveaxis(shares, -1, 0)):
                places = (Placement.of(row[rank], values) for row in marked_shares)
                cells = (f"{place.value:.1%}: percentile {place.percentile:.1f}" for place in places)
                rows.append([str(rank + 1), f"{np.median(values):.1%}", *cells])
            section.tables.append(rows)
        return section

    def shapes(self) -> _Section:
        run, section = self.run, _Section("Compactness and splits", is_result=True)
        levels = read_levels(run.map, run.config["levels"])
        ensemble = shape_measures(run.map, levels, self.plans, run.districts)
        marked = (
            shape_measures(run.map, levels, self._marked, run.districts)
            if self.compared
            else dict.fromkeys(ensemble, np.zeros(0))
        )
        self._placed(section, ensemble, marked)
        for name, values in ensemble.items():
            self._histogram(section, name, values, marked[name])
        return section

    def maps(self) -> _Section:
        section = _Section("Maps")
        samples = {f"A late draw of chain {chain}": plans[-1] for chain, plans in enumerate(self.plans[:4])}
        for name, plan in (samples | self.compared).items():
            section.add(name, figures.plan_map(self.run.map, plan))
        if not section.figures:
            section.paragraphs.append(
                "The map has no polygons, and no columns lon and lat or x and y, so it cannot be drawn."
            )
        return section

    def convergence(self) -> _Section:
        run, section = self.run, _Section("Convergence")
        section.paragraphs += summary.describe_moves(run, self.rung)
        rows = [["Statistic", "Mean", "Error", "R-hat", "ESS"]]
        for name, found in self.diagnosis.rungs[self.rung].estimates.items():
            cells = zip((found.mean, found.error, found.rhat, found.ess), (".6g", ".2g", ".3f", ",.0f"), strict=True)
            rows.append([name, *(summary.number(*cell) for cell in cells)])
        section.tables.append(rows)
        for name in [name for name in ("cut_edges", "log_trees") if name in run.statistics]:
            section.add(
                f"Traces of {name}, for up to six chains",
                figures.traces(run.statistic(name, rung=self.rung), run.config["thin"], name),
            )
        for name, (measures, shares) in self.partisan.items() if run.chains > 1 else ():
            binned = {"seats": measures["Seats"][..., None], "vote shares": share_bins(shares)}
            curves = {label: variation_curve(bins, self.spacing) for label, bins in binned.items()}
            section.add(f"How the chains' histograms for {name} approach each other", figures.variation_curves(curves))
        return section

    def ladder(self) -> _Section:
        run = self.run
        section = _Section(
            "Sweep over gamma", [summary.describe_ladder(run)], [summary.ladder_rows(run, self.diagnosis)]
        )
        try:
            sweep = Sweep(run)
        except InputError as error:
            section.paragraphs.append(f"No sweep is shown. {error}")
        else:
            for name in summary.headline_statistics(run):
                section.add(
                    f"Mean {name} over the rungs that mixed, with two standard errors", figures.sweep_curve(sweep, name)
                )
        section.add("Swap rates", figures.swap_rates(run.swap_rates))
        return section

    def settings(self) -> _Section:
        record = self.run.record
        facts = {**self.run.config, **{key: record[key] for key in ("map_sha256", "versions", "device", "created")}}
        rows = [
            [key, json.dumps(value, ensure_ascii=False)] for key, value in facts.items() if value not in (None, [], {})
        ]
        return _Section("Measure and settings", summary.describe_target(self.run), [[["Setting", "Value"], *rows]])

    def sections(self) -> list[_Section]:
        ladder = [self.ladder()] if len(self.run.gammas) > 1 else []
        return [
            *map(self.election, self.elections),
            self.shapes(),
            self.maps(),
            self.convergence(),
            *ladder,
            self.settings(),
        ]


def report(
    run: Run,
    out: str | Path | None = None,
    *,
    gamma: float | None = None,
    rung: int | None = None,
    elections: Mapping[str, Any] | Any = None,
    compare: Any = None,
) -> Path:
    """Write the page, with its figures in a folder beside it. Elections and plans add to the run's own."""
    if run.draws < 4:
        raise InputError(f"{run.path} has {run.draws} draws a chain, and a report needs 4. Resume it with more steps.")
    position = run.kept_rungs[0] if gamma is None and rung is None else run.kept_rung(gamma, rung)
    additions = {"elections": elections, "compare": compare}
    page = _Page(
        run, position, validated(_Additions, {key: value for key, value in additions.items() if value is not None})
    )
    with figures.style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text still shows it
        sections = page.sections()
    environment = jinja2.Environment(loader=jinja2.PackageLoader("msms_jax.reporting", "."), autoescape=True)
    environment.filters["base64"] = lambda image: base64.b64encode(image).decode()
    html = environment.get_template("report.html").render(
        run=run,
        title=Path(run.map.name).name,
        gamma=run.gammas[position],
        diagnosis=page.diagnosis,
        shown_rung_mixed=page.diagnosis.rungs[position].mixed,
        remarks=summary.remarks(page.diagnosis),
        plans_used=page.plans.shape[0] * page.plans.shape[1],
        sections=sections,
    )
    path = Path(out or run.path / "report.html")
    folder = path.with_name(f"{path.stem}.figures")
    with writing_to(path):
        folder.mkdir(parents=True, exist_ok=True)
        for stale in folder.glob("[0-9][0-9]_*.png"):
            stale.unlink()
        for number, (caption, image) in enumerate(figure for section in sections for figure in section.figures):
            stem = re.sub("[^a-z0-9]+", "_", caption.lower().split(".")[0])[:40]
            (folder / f"{number:02}_{stem}.png").write_bytes(image)
        path.write_text(html, encoding="utf-8")
    return path
