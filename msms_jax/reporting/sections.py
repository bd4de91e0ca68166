"""The report's tables and figures, section by section."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from msms_jax.diagnostics.convergence import CONSTANT
from msms_jax.diagnostics.mixing import share_bins, variation_curve
from msms_jax.diagnostics.reading import evenly, read_spaced
from msms_jax.diagnostics.sweep import Sweep
from msms_jax.errors import InputError
from msms_jax.outliers.answers import subject
from msms_jax.phrases import percent, sentence_case, series
from msms_jax.problem.kinds import wins_in
from msms_jax.reporting import charts, tables
from msms_jax.reporting.answer import how_many, is_close, standing
from msms_jax.reporting.description import first_party, share_title
from msms_jax.reporting.ensemble import NUMBERED, Ensemble
from msms_jax.reporting.map_sections import map_sections
from msms_jax.reporting.parts import Cell, Section, Table
from msms_jax.results.numbering import plain_labels
from msms_jax.settings.places import without_folders
from msms_jax.statistics.measures import RANKED, SHAPES, Topic, effective_label
from msms_jax.words import activity, target_text
from msms_jax.words.tables import estimate_rows, headline_statistics, ladder_rows

_TRACED = {"cut_edges": "Cut edges", "log_trees": "Log of the number of trees"}


def _group_meanings(ensemble: Ensemble, topic: Topic) -> list[str]:
    group, names = ensemble.measurer.groups[topic], ensemble.names
    part, total = names.column(group.part), names.column(group.total)
    return [
        f"A district's share is the group's part of its total ({part} over {total}). A majority is more than half.",
        *(
            f"{effective_label(asked)} are those in which the share is over {percent(asked.target)}, and "
            f"{first_party(ensemble, asked.elections)} won {wins_in(asked.elections, asked.wins, names)}."
            for asked in ensemble.recorded.effective
            if asked.group == topic.whose
        ),
    ]


def _opening(ensemble: Ensemble, topic: Topic) -> tuple[str, list[str]]:
    names, measurer = ensemble.names, ensemble.measurer
    if topic.kind == "election":
        first, second = map(names.column, measurer.elections[topic].parties)
        wins = f"A seat goes to {first} where there are more votes for {first} than for {second}."
        return f"Election {names.topic(topic)}", [f"{wins} Positive values of the other measures favour {first}."]
    if topic.kind == "average":
        elections = series(map(names.topic, measurer.elections))
        means = f"Each measure, and each district's share, is worked out for {elections}, and then averaged."
        return "Average over elections", [f"{means} Positive values favour {first_party(ensemble)}."]
    if topic.kind == "group":
        return f"Group {names.topic(topic)}", [" ".join(_group_meanings(ensemble, topic))]
    meanings = (
        "Cut edges count the pairs of neighbouring nodes in different districts, so fewer is more compact. "
        "Polsby-Popper and Reock score a district from 0 to 1, which is a circle. "
        "A piece is the part of a unit inside one district."
    )
    return "Compactness and splits", [" ".join([meanings, *measurer.compactness.gaps])]


def _marked(ensemble: Ensemble, key: str) -> dict[str, np.ndarray]:
    return dict(zip((each.name for each in ensemble.compared), ensemble.marked[key], strict=True))


def _add_shares(section: Section, ensemble: Ensemble, topic: Topic) -> None:
    orders = {RANKED: ("Rank", "from lowest to highest share", plain_labels(ensemble.run))}
    if ensemble.numbering:
        like = ensemble.numbering.like
        orders[NUMBERED] = ("District", f"numbered to match {ensemble.names.plan(like.name)}", like.labels)
    share = share_title(ensemble, topic)
    for label, (title, order, parts) in orders.items():
        key, caption = topic.key(label), f"The {share} in each district, {order}."
        drawn = charts.share_boxes(
            ensemble.measures[key], _marked(ensemble, key), sentence_case(share), (title, order), parts
        )
        lower = " The lower panel shows the same about the median." * (len(drawn.figure.axes) > 1)
        section.add(key, f"{caption} Boxes span the middle 50% of plans, and lines 98%.{lower}", drawn)
        section.tables.append(tables.shares(ensemble, title, key, parts, caption))


def topic_section(ensemble: Ensemble, topic: Topic) -> Section:
    section = Section(*_opening(ensemble, topic), is_result=True)
    rows = [tables.row(ensemble, ensemble.names.label(label), topic.key(label)) for label in ensemble.labels[topic]]
    section.tables.append(tables.beside_ensemble(ensemble, "Measure", rows))
    if topic == SHAPES:
        section.cautions = ensemble.measurer.compactness.cautions
    else:
        _add_shares(section, ensemble, topic)
    for label in ensemble.labels[topic] if topic in ensemble.leading else [topic.headline]:
        key = topic.key(label)
        if len(np.union1d(ensemble.measures[key], ensemble.marked[key])) > 1:
            drawn = charts.histogram(ensemble.measures[key], _marked(ensemble, key), ensemble.names.label(label))
            section.add(key, ensemble.names.measure(topic, label), drawn)
    return section


def _answers_by_rung(ensemble: Ensemble, asked: int, targets: Mapping[int, str]) -> Table:
    def cell(plan: int, rung: int) -> str | Cell:
        if not (found := ensemble.answer(plan, asked, rung)):
            return "no answer"
        text = standing(found[0]) + ensemble.compared[plan].flag + ", a close call" * is_close(*found)
        return Cell(text, f"{how_many(found[1])} go as far", found[0].is_outlier)

    rows = [[target, *(cell(plan, rung) for plan in range(len(ensemble.compared)))] for rung, target in targets.items()]
    caption = f"The answer {subject(ensemble.questions[asked], ensemble.names)}."
    return Table([["Gamma, beta", *(each.name for each in ensemble.compared)], *rows], caption)


def conclusion_by_rung(ensemble: Ensemble) -> Section:
    run, rungs = ensemble.run, ensemble.diagnosis.rungs
    name, along = ("gamma", run.gammas) if np.ptp(run.gammas) else ("beta", run.betas)
    what = "The run sampled several targets, called rungs. Those that have not mixed are left out."
    section = Section(f"How the answer moves with {name}", [what])
    mixed = [rung for rung in np.argsort(along).tolist() if rungs[rung].mixed]
    targets = {rung: f"{run.gammas[rung]:.3g}, {run.betas[rung]:.3g}" for rung in mixed}
    if ensemble.compared and mixed:
        section.tables += [_answers_by_rung(ensemble, asked, targets) for asked in range(len(ensemble.questions))]
    for topic in ensemble.leading:
        key, title = topic.key(topic.headline), ensemble.names.measure(topic, topic.headline)
        usable = [rung for rung in mixed if key in ensemble.on_rungs[rung]]
        if any(key not in measures for measures in ensemble.on_rungs.values()):
            section.paragraphs.append(f"{title} was not recorded, so it is known only on rungs that kept their plans.")
        if not usable:
            continue
        rows = [tables.row(ensemble, targets[rung], key, None, rung) for rung in usable]
        section.tables.append(tables.beside_ensemble(ensemble, "Gamma, beta", rows, f"{title}."))
        places = zip(*(ensemble.placements(key, None, rung) for rung in usable), strict=True)
        by_plan = dict(zip((each.name for each in ensemble.compared), places, strict=True))
        caption = f"{title}: each plan's percentile, with a 95% interval. The outer 2.5% are shaded."
        section.add(f"percentile by {name} {key}", caption, charts.percentile_curves(along[usable], by_plan, name))
    try:
        sweep = Sweep(run)
    except InputError as error:
        section.paragraphs.append(f"No mean is shown between the rungs. {error}")
    else:
        for statistic in headline_statistics(run):
            election = ensemble.names(statistic.removeprefix("seats_"))
            label = "Mean cut edges" if statistic == "cut_edges" else f"Mean seats ({election})"
            caption = f"{label} over the rungs that mixed, with a 95% band"
            section.add(f"mean {statistic} by gamma", caption, charts.sweep_curve(sweep, statistic, label))
    return section


def convergence(ensemble: Ensemble) -> Section:
    run, rung = ensemble.run, ensemble.rung
    meanings = (
        f"Each chain made {run.steps:,} proposals after warm-up. R-hat compares the chains, and is near 1 when they "
        "agree. ESS is the number of independent plans that the draws are worth."
    )
    moves = [*activity.describe_shares(run), *activity.describe_moves(run, rung), *activity.describe_detours(run)]
    section = Section("Convergence", [meanings, *moves], [Table(estimate_rows(ensemble.diagnosis.rungs[rung]))])
    section.paragraphs += [note for note in ensemble.diagnosis.rungs[rung].notes if note.startswith(CONSTANT)]
    draws = evenly(run.draws, 800)
    for name in [name for name in _TRACED if name in run.statistics]:
        values = read_spaced(run, name, draws, rung, min(run.chains, 6))
        drawn = charts.traces(values, (np.array(draws) + 1) * run.config["thin"], _TRACED[name])
        section.add(f"traces {name}", f"{_TRACED[name]} as the run went on, for up to six chains", drawn)
    for topic in list(ensemble.measurer.elections)[:1] if run.chains > 1 else ():
        seats, shares = (ensemble.measures[topic.key(label)] for label in ("Seats", RANKED))
        binned, spacing = {"seats": seats[..., None], "vote shares": share_bins(shares)}, ensemble.draws.step
        curves = {label: variation_curve(bins, spacing * run.config["thin"]) for label, bins in binned.items()}
        caption = f"How the chains' histograms for {ensemble.names.topic(topic)} approach each other"
        section.add(f"variation between chains {topic.name}", caption, charts.variation_curves(curves))
    if len(run.gammas) > 1:
        section.paragraphs.append(activity.describe_ladder(run))
        section.tables.append(Table(ladder_rows(run, ensemble.diagnosis)))
        section.add("swap rates", "Swap rates", charts.swap_rates(run.swap_rates))
    return section


def settings(ensemble: Ensemble) -> Section:
    run, record = ensemble.run, ensemble.run.record
    hashes = {Path(path).name: digest for path, digest in (record["input_sha256"] | record["plan_sha256"]).items()}
    made = ("map_sha256", "versions", "source_sha256", "platform", "device", "created")
    own = ensemble.recorded.model_dump(exclude={"compare", "statistics"})
    facts = {**without_folders(run.config), **own, "input_sha256": hashes, **{key: record.get(key) for key in made}}
    rows = [[key, json.dumps(value, ensure_ascii=False)] for key, value in facts.items() if value not in (None, [], {})]
    source = f"The map is {Path(run.map.name).name}, with {len(run.map.ids):,} nodes."
    paragraphs = [source, target_text.describe_target(run)[0]]
    return Section("Measure and settings", paragraphs, [Table([["Setting", "Value"], *rows])])


def all_sections(ensemble: Ensemble) -> list[Section]:
    return [
        *map_sections(ensemble),
        *(topic_section(ensemble, topic) for topic in ensemble.topics),
        *([conclusion_by_rung(ensemble)] if len(ensemble.run.gammas) > 1 else []),
        *(tables.districts(ensemble.measurer, ensemble.names, each.plan, each.name) for each in ensemble.compared),
        convergence(ensemble),
        settings(ensemble),
    ]
