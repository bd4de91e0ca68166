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
from msms_jax.diagnostics.convergence import Diagnosis, can_be_judged, diagnose_with, estimate
from msms_jax.diagnostics.mixing import share_bins, variation_curve
from msms_jax.diagnostics.reading import blocks, evenly, gathered, group_count, read_spaced
from msms_jax.diagnostics.sweep import Sweep
from msms_jax.errors import InputError, writing_to
from msms_jax.maps.plans import distinct_names, read_plan, require_comparable
from msms_jax.maps.units import read_levels
from msms_jax.problem.target import Strict, validated
from msms_jax.reporting import figures
from msms_jax.reporting.measures import Placement, partisan_measures, shape_measures
from msms_jax.run.config import without_folders
from msms_jax.run.recorded import Elections, Plans
from msms_jax.run.statistics import Election
from msms_jax.store.result import Run

# Measuring a plan takes time in proportion to its nodes, so a large map is compared through fewer.
_MOST_PLANS, _FEWEST_PLANS, _MOST_CELLS = 50_000, 4000, 150_000_000
_PARTISAN, _SHARES = ("Seats", "Efficiency gap", "Mean-median"), "Vote shares"


def _under(election: str, label: str) -> str:
    return f"{label}, {election}"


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
        self._levels, self._groups = read_levels(run.map, run.config["levels"]), group_count(run)
        room = int(np.clip(_MOST_CELLS // len(run.map.ids), _FEWEST_PLANS, _MOST_PLANS))
        self.draws = evenly(run.draws, max(1 if self._groups else 32, room // run.chains))
        self.spacing = self.draws.step * run.config["thin"]
        self.measures = gathered(blocks(run, "plans", self.draws, rung), run.chains, len(self.draws), self._measured)
        self.marked = self._measured(self._marked) if self.compared else dict.fromkeys(self.measures, np.zeros(0))
        self.diagnosis: Diagnosis = diagnose_with(run, {rung: self.measures})

    def _measured(self, plans: np.ndarray) -> dict[str, np.ndarray]:
        """Every measure that the page shows. The verdict judges them all, and names any that is not finite."""
        with np.errstate(divide="ignore", invalid="ignore"):
            found = shape_measures(self.run.map, self._levels, plans, self.run.districts)
            for name, election in self.elections.items():
                measures, shares = partisan_measures(election, plans, self.run.districts)
                found |= {_under(name, label): values for label, values in (measures | {_SHARES: shares}).items()}
        return found

    def _placements(self, values: np.ndarray, marked: np.ndarray, spec: str) -> list[str]:
        ess = estimate(values, self._groups).ess if len(marked) else np.nan
        return [
            f"{value:{spec}}: {Placement.of(value, values, self._groups, ess)}"
            if np.isfinite(value) and np.isfinite(values).all()
            else f"{value:{spec}}: cannot be placed"
            for value in marked
        ]

    def _placed(self, section: _Section, keys: Mapping[str, str]) -> None:
        rows = [["Measure", "Ensemble median", "Middle 95%", *self.compared]]
        for label, key in keys.items():
            values = self.measures[key]
            low, median, high = np.quantile(values, [0.025, 0.5, 0.975], method="inverted_cdf")
            spec = "d" if values.dtype.kind == "i" else ".3f"
            cells = self._placements(values, self.marked[key], spec)
            rows.append([label, format(median, spec), f"{low:{spec}} to {high:{spec}}", *cells])
        section.tables.append(rows)

    def _histogram(self, section: _Section, label: str, key: str) -> None:
        marked = dict(zip(self.compared, self.marked[key], strict=True))
        section.add(label, figures.histogram(self.measures[key], marked, label))

    def election(self, name: str) -> _Section:
        (first, second), keys = self.elections[name].parties, {label: _under(name, label) for label in _PARTISAN}
        shares, marked_shares = self.measures[_under(name, _SHARES)], self.marked[_under(name, _SHARES)]
        section = _Section(f"Election {name}", is_result=True)
        section.paragraphs.append(
            f"Seats are districts in which {first} has more votes than {second}. A positive efficiency gap or "
            f"mean-median favours {first}."
        )
        self._placed(section, keys)
        self._histogram(section, f"Seats won by {first}", keys["Seats"])
        by_name: dict[str, Any] = dict(zip(self.compared, marked_shares, strict=True))
        section.add(
            "Vote shares by rank. Boxes span the middle 50% of plans, and lines 98%",
            figures.ranked_shares(shares, by_name, first),
        )
        for label in _PARTISAN[1:]:
            self._histogram(section, label, keys[label])
        if by_name:
            rows = [["Rank", "Median share", *by_name]]
            for rank, values in enumerate(np.moveaxis(shares, -1, 0)):
                cells = self._placements(values, marked_shares[:, rank], ".1%")
                rows.append([str(rank + 1), f"{np.median(values):.1%}", *cells])
            section.tables.append(rows)
        return section

    def shapes(self) -> _Section:
        section = _Section("Compactness and splits", is_result=True)
        partisan = {_under(name, label) for name in self.elections for label in (*_PARTISAN, _SHARES)}
        keys = {key: key for key in self.measures if key not in partisan}
        self._placed(section, keys)
        for key in keys:
            self._histogram(section, key, key)
        return section

    def maps(self) -> _Section:
        section = _Section("Maps")
        last = self.run.plans(rung=self.rung, chains=slice(4), draws=slice(-1, None))
        samples = {f"A late draw of chain {chain}": plans[0] for chain, plans in enumerate(last)}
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
        draws = evenly(run.draws, 800)
        for name in [name for name in ("cut_edges", "log_trees") if name in run.statistics]:
            values = read_spaced(run, name, draws, self.rung, min(run.chains, 6))
            proposals = (np.array(draws) + 1) * run.config["thin"]
            section.add(f"Traces of {name}, for up to six chains", figures.traces(values, proposals, name))
        for name in self.elections if run.chains > 1 else ():
            seats, shares = (self.measures[_under(name, label)] for label in ("Seats", _SHARES))
            binned = {"seats": seats[..., None], "vote shares": share_bins(shares)}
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
                section.add(f"Mean {name} over the rungs that mixed, with a 95% band", figures.sweep_curve(sweep, name))
        section.add("Swap rates", figures.swap_rates(run.swap_rates))
        return section

    def settings(self) -> _Section:
        record = self.run.record
        hashes = {Path(path).name: digest for path, digest in (record["input_sha256"] | record["plan_sha256"]).items()}
        made = ("map_sha256", "versions", "source_sha256", "platform", "device", "created")
        facts = {**without_folders(self.run.config), "input_sha256": hashes, **{key: record.get(key) for key in made}}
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
    if not can_be_judged(run):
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
        remarks=[*summary.remarks(page.diagnosis), *summary.next_steps(run, page.diagnosis, run.path.name)],
        has_comparisons=bool(page.compared),
        plans_used=run.chains * len(page.draws),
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
