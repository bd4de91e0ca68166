"""The report's tables and figures, section by section."""

import dataclasses
import io
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from msms_jax.diagnostics import summary
from msms_jax.diagnostics.convergence import CONSTANT
from msms_jax.diagnostics.mixing import share_bins, variation_curve
from msms_jax.diagnostics.reading import evenly, read_spaced
from msms_jax.diagnostics.sweep import Sweep
from msms_jax.errors import InputError
from msms_jax.exporting.numbering import Numbering, plain_labels
from msms_jax.maps.units import read_levels
from msms_jax.reporting import figures
from msms_jax.reporting.answer import middle, shown
from msms_jax.reporting.cartography import Cartographer, colour_scale
from msms_jax.reporting.compared import FLAG
from msms_jax.reporting.ensemble import NUMBERED, RANKED, SHAPES, Ensemble, Topic
from msms_jax.reporting.placement import Standing
from msms_jax.run.config import without_folders

_SAMPLED_MAPS = 3


@dataclasses.dataclass(frozen=True)
class Cell:
    text: str
    detail: str = ""
    stands_out: bool = False


@dataclasses.dataclass(frozen=True)
class Table:
    rows: Sequence[Sequence[str | Cell]]  # the first holds the titles
    caption: str = ""


@dataclasses.dataclass(frozen=True)
class Picture:
    caption: str
    png: bytes


@dataclasses.dataclass
class Section:
    title: str
    paragraphs: list[str] = dataclasses.field(default_factory=list)
    tables: list[Table] = dataclasses.field(default_factory=list)
    pictures: list[Picture] = dataclasses.field(default_factory=list)
    is_result: bool = False

    def add(self, caption: str, figure: Figure | None) -> None:
        if figure is not None:
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=max(figure.dpi, 150))
            self.pictures.append(Picture(caption, image.getvalue()))


def _row(
    ensemble: Ensemble, title: str, key: str, part: int | None = None, rung: int | None = None
) -> list[str | Cell]:
    position, label = ensemble.rung if rung is None else rung, key.partition(" (")[0]
    values, is_mixed = ensemble.on_rungs[position][key], ensemble.diagnosis.rungs[position].mixed
    values = values if part is None else values[..., part]
    row: list[str | Cell] = [title, *middle(values, label)]
    for plan, place in enumerate(ensemble.placements(key, part, rung)):
        value = shown(ensemble.marked[key][plan if part is None else (plan, part)], values, label)
        standing = place.standing if place and is_mixed else None
        remark = f", {standing.value}" if standing in (Standing.OUTLIER, Standing.UNSETTLED) else ""
        text = f"{value}{ensemble.compared[plan].flag}{remark}"
        row.append(Cell(text, str(place or "cannot be placed"), standing == Standing.OUTLIER))
    return row


def _table(ensemble: Ensemble, title: str, rows: Sequence[Sequence[str | Cell]], caption: str = "") -> Table:
    flagged = f" {FLAG} This plan breaks the run's rules." * any(each.faults for each in ensemble.compared)
    titles = [title, "Median", "Middle 95%", *(each.name for each in ensemble.compared)]
    return Table([titles, *rows], (caption + flagged).strip())


def _opening(ensemble: Ensemble, topic: Topic) -> tuple[str, list[str]]:
    if topic.kind == "election":
        first, second = ensemble.elections[topic].parties
        wins = f"{first} wins a district where it has more votes than {second}."
        return f"Election {topic.name}", [f"{wins} Positive values of the other measures favour {first}."]
    if topic.kind == "average":
        parties = ", ".join(f"{each.whose} in {each.name}" for each in ensemble.elections)
        means = "Each measure, and each district's share, is worked out for every election and then averaged."
        return "Average over elections", [f"{means} The first party is {parties}. Positive values favour it."]
    if topic.kind == "group":
        group = ensemble.groups[topic]
        share = f"A district's share is its {group.part} over its {group.total}. A majority is more than half."
        return f"Group {topic.whose}", [share]
    meanings = (
        "Cut edges count the pairs of neighbouring nodes in different districts, so fewer is more compact. "
        "Polsby-Popper and Reock score a district from 0 to 1, which is a circle. "
        "A piece is the part of a unit inside one district."
    )
    return "Compactness and splits", [" ".join([meanings, *ensemble.compactness.gaps])]


def _add_shares(section: Section, ensemble: Ensemble, topic: Topic) -> None:
    orders = {RANKED: ("Rank", "from lowest to highest share", plain_labels(ensemble.run))}
    if ensemble.numbering:
        like = ensemble.numbering.like
        orders[NUMBERED] = ("District", f"numbered to match {like.name}", like.labels)
    for label, (title, order, names) in orders.items():
        key, caption = topic.key(label), f"The share of {topic.whose} in each district, {order}."
        marked = dict(zip((each.name for each in ensemble.compared), ensemble.marked[key], strict=True))
        figure = figures.share_boxes(ensemble.measures[key], marked, topic.whose, f"Districts, {order}", names)
        section.add(f"{caption} Boxes span the middle 50% of plans, and lines 98%.", figure)
        rows = [_row(ensemble, name, key, part) for part, name in enumerate(names)]
        section.tables.append(_table(ensemble, title, rows, caption))


def topic_section(ensemble: Ensemble, topic: Topic) -> Section:
    section = Section(*_opening(ensemble, topic), is_result=True)
    rows = [_row(ensemble, label, topic.key(label)) for label in ensemble.labels[topic]]
    section.tables.append(_table(ensemble, "Measure", rows))
    if topic != SHAPES:
        _add_shares(section, ensemble, topic)
    for label in ensemble.labels[topic] if topic in ensemble.leading else [topic.headline]:
        key = topic.key(label)
        marked = dict(zip((each.name for each in ensemble.compared), ensemble.marked[key], strict=True))
        if len(np.union1d(ensemble.measures[key], ensemble.marked[key])) > 1:
            section.add(key, figures.histogram(ensemble.measures[key], marked, label))
    return section


def _plan_maps(ensemble: Ensemble, cartographer: Cartographer) -> Section:
    run, compared = ensemble.run, ensemble.compared
    numbering = ensemble.numbering or (Numbering(run.map, compared[0].plan) if compared else None)
    labels = numbering.like.labels if numbering else plain_labels(run)
    notes = {
        "Heavy lines are the borders of districts.": True,
        f"Light lines are those of {' '.join(run.config['levels'][:1])} units.": run.config["levels"],
        f"Districts are numbered and coloured to match {numbering and numbering.like.name}.": numbering,
        "The map has no polygons, so each node is drawn as the area nearest to its centre.": run.map.outlines is None,
    }
    section = Section("Maps", [" ".join(note for note, applies in notes.items() if applies)])
    last = run.plans(rung=ensemble.rung, chains=slice(_SAMPLED_MAPS + 1 - len(compared) % 2), draws=slice(-1, None))
    plans = {each.name: each.plan.districts for each in compared}
    plans |= {f"A late draw of chain {chain}": own[0] for chain, own in enumerate(last)}
    for name, plan in plans.items():
        numbered = numbering.renumbered(plan, numbering.districts(plan)) if numbering else plan
        section.add(name, cartographer.plan(numbered, labels))
    return section


def _share_maps(ensemble: Ensemble, cartographer: Cartographer) -> Section:
    what = (
        "Each node lies in some district of every plan. Its typical share is that district's share, averaged over the "
        "sampled plans. A compared plan departs from it where it packs or spreads people more than they do."
    )
    section = Section("Where the districts differ", [what], is_result=True)
    for topic, typical in ensemble.typical.items():
        is_contested = topic.kind != "group" and typical.min() < 0.5 < typical.max()
        scale = colour_scale(100 * typical, "PuOr", 50) if is_contested else colour_scale(100 * typical, "Purples")
        label = f"Share of {topic.whose} (%)"
        section.add(f"Typical share, {topic.name}", cartographer.shaded(100 * typical, scale, label))
        if ensemble.compared:
            changes = 100 * (ensemble.marked_by_node[topic] - typical[None])
            scale, label = colour_scale(changes, "BrBG", 0), f"Share of {topic.whose}, in points above the typical"
            for each, change in zip(ensemble.compared, changes, strict=True):
                figure = cartographer.shaded(change, scale, label, each.plan.districts)
                section.add(f"{each.name} against the typical share, {topic.name}", figure)
    return section


def map_sections(ensemble: Ensemble) -> list[Section]:
    run = ensemble.run
    units = read_levels(run.map, run.config["levels"][:1]).units
    if (cartographer := Cartographer.of(run.map, units[0] if len(units) else None)) is None:
        lack = "The map has no polygons, and no columns lon and lat or x and y, so it cannot be drawn."
        return [Section("Maps", [lack])]
    return [_plan_maps(ensemble, cartographer), *([_share_maps(ensemble, cartographer)] if ensemble.typical else [])]


def conclusion_by_rung(ensemble: Ensemble) -> Section:
    run, rungs = ensemble.run, ensemble.diagnosis.rungs
    name, along = ("gamma", run.gammas) if np.ptp(run.gammas) else ("beta", run.betas)
    what = "The run sampled several targets, called rungs. Those that have not mixed are left out."
    section = Section(f"How the answer moves with {name}", [what])
    for topic in ensemble.leading:
        key = topic.key(topic.headline)
        usable = [rung for rung in np.argsort(along).tolist() if rungs[rung].mixed and key in ensemble.on_rungs[rung]]
        if any(key not in measures for measures in ensemble.on_rungs.values()):
            section.paragraphs.append(f"{key} was not recorded, so it is known only on rungs that kept their plans.")
        if not usable:
            continue
        rows = [_row(ensemble, f"{run.gammas[rung]:.3g}, {run.betas[rung]:.3g}", key, None, rung) for rung in usable]
        section.tables.append(_table(ensemble, "Gamma, beta", rows, f"{key}."))
        places = zip(*(ensemble.placements(key, None, rung) for rung in usable), strict=True)
        if ensemble.compared:
            by_plan = dict(zip((each.name for each in ensemble.compared), places, strict=True))
            figure = figures.percentile_curves(along[usable], by_plan, name)
            section.add(f"{key}: each plan's percentile, with a 95% interval. The outer 2.5% are shaded.", figure)
    try:
        sweep = Sweep(run)
    except InputError as error:
        section.paragraphs.append(f"No mean is shown between the rungs. {error}")
    else:
        for name in summary.headline_statistics(run):
            section.add(f"Mean {name} over the rungs that mixed, with a 95% band", figures.sweep_curve(sweep, name))
    return section


def convergence(ensemble: Ensemble) -> Section:
    run, rung = ensemble.run, ensemble.rung
    meanings = (
        f"Each chain made {run.steps:,} proposals after warm-up. R-hat compares the chains, and is near 1 when they "
        "agree. ESS is the number of independent plans that the draws are worth."
    )
    section = Section("Convergence", [meanings, *summary.describe_moves(run, rung), *summary.describe_detours(run)])
    section.paragraphs += [note for note in ensemble.diagnosis.rungs[rung].notes if note.startswith(CONSTANT)]
    rows = [["Statistic", "Mean", "Error", "R-hat", "ESS"]]
    for name, found in ensemble.diagnosis.rungs[rung].estimates.items():
        cells = zip((found.mean, found.error, found.rhat, found.ess), (".6g", ".2g", ".3f", ",.0f"), strict=True)
        rows.append([name, *(summary.number(*cell) for cell in cells)])
    section.tables.append(Table(rows))
    draws = evenly(run.draws, 800)
    for name in [name for name in ("cut_edges", "log_trees") if name in run.statistics]:
        values = read_spaced(run, name, draws, rung, min(run.chains, 6))
        proposals = (np.array(draws) + 1) * run.config["thin"]
        section.add(f"Traces of {name}, for up to six chains", figures.traces(values, proposals, name))
    for topic in list(ensemble.elections)[:1] if run.chains > 1 else ():
        seats, shares = (ensemble.measures[topic.key(label)] for label in ("Seats", RANKED))
        binned, spacing = {"seats": seats[..., None], "vote shares": share_bins(shares)}, ensemble.draws.step
        curves = {label: variation_curve(bins, spacing * run.config["thin"]) for label, bins in binned.items()}
        section.add(
            f"How the chains' histograms for {topic.name} approach each other", figures.variation_curves(curves)
        )
    if len(run.gammas) > 1:
        section.paragraphs.append(summary.describe_ladder(run))
        section.tables.append(Table(summary.ladder_rows(run, ensemble.diagnosis)))
        section.add("Swap rates", figures.swap_rates(run.swap_rates))
    return section


def settings(ensemble: Ensemble) -> Section:
    run, record = ensemble.run, ensemble.run.record
    hashes = {Path(path).name: digest for path, digest in (record["input_sha256"] | record["plan_sha256"]).items()}
    made = ("map_sha256", "versions", "source_sha256", "platform", "device", "created")
    facts = {**without_folders(run.config), "input_sha256": hashes, **{key: record.get(key) for key in made}}
    rows = [[key, json.dumps(value, ensure_ascii=False)] for key, value in facts.items() if value not in (None, [], {})]
    paragraphs = [*summary.describe_target(run), *record.get("notes", ())]
    return Section("Measure and settings", paragraphs, [Table([["Setting", "Value"], *rows])])


def all_sections(ensemble: Ensemble) -> list[Section]:
    return [
        *map_sections(ensemble),
        *(topic_section(ensemble, topic) for topic in ensemble.topics),
        *([conclusion_by_rung(ensemble)] if len(ensemble.run.gammas) > 1 else []),
        convergence(ensemble),
        settings(ensemble),
    ]
