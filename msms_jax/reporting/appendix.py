"""The report's technical appendix: convergence, the ladder, and the exact target and settings."""

import dataclasses
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from msms_jax.diagnostics.convergence import CONSTANT
from msms_jax.diagnostics.mixing import share_bins, variation_curve
from msms_jax.diagnostics.reading import evenly, read_spaced
from msms_jax.diagnostics.sweep import Sweep
from msms_jax.errors import InputError
from msms_jax.outliers.answers import method, subject
from msms_jax.reporting import answer, charts, tables
from msms_jax.reporting.compared import unchecked_rules
from msms_jax.reporting.ensemble import Ensemble
from msms_jax.reporting.parts import Section, Table
from msms_jax.settings.places import without_folders
from msms_jax.statistics.measures import RANKED
from msms_jax.words import activity, advice, stating, target_text
from msms_jax.words.tables import estimate_rows, headline_statistics, ladder_rows

_TRACED = {"cut_edges": "Cut edges", "log_trees": "Log of the number of trees"}


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _answers_by_rung(ensemble: Ensemble, asked: int, targets: Mapping[int, str]) -> Table:
    plans = range(len(ensemble.compared))
    rows = [[target, *(answer.cell(ensemble, plan, asked, rung) for plan in plans)] for rung, target in targets.items()]
    caption = f"The answer {subject(ensemble.questions[asked], ensemble.names)}."
    return Table([["Gamma, beta", *(each.name for each in ensemble.compared)], *rows], caption)


def _conclusion_by_rung(ensemble: Ensemble) -> Section:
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
        rows = [tables.row(ensemble, targets[rung], topic, topic.headline, None, rung) for rung in usable]
        section.tables.append(tables.beside_ensembles([ensemble], "Gamma, beta", rows, f"{title}."))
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


def _convergence(ensemble: Ensemble) -> Section:
    run, rung, diagnosis = ensemble.run, ensemble.rung, ensemble.diagnosis
    meanings = (
        "A chain is one of the separate sequences of plans. Chains have mixed when they have forgotten where they "
        "began, and agree with each other. A node is the smallest area of the map, and a unit is a group of them. "
        f"Each chain made {run.steps:,} proposals after warm-up. R-hat compares the chains, and is near 1 when they "
        "agree. ESS is the number of independent plans that the draws are worth."
    )
    moves = [*activity.describe_shares(run), *activity.describe_moves(run, rung), *activity.describe_detours(run)]
    section = Section("Convergence", [meanings, *moves], [Table(estimate_rows(diagnosis.rungs[rung]))])
    # Each rung has its own list of constants, and only the one that goes with the table is of use.
    remarks = [each for each in advice.remarks(diagnosis) if not each.startswith(CONSTANT)]
    remarks += [note for note in diagnosis.rungs[rung].notes if note.startswith(CONSTANT)]
    remarks += [] if ensemble.mixed else advice.measures_on_their_own(diagnosis.rungs[rung])
    section.points = [diagnosis.verdict, *remarks, *advice.next_steps(run, diagnosis, "RUN")]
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


def _settings(ensemble: Ensemble) -> Section:
    run, record = ensemble.run, ensemble.run.record
    hashes = {Path(path).name: digest for path, digest in (record["input_sha256"] | record["plan_sha256"]).items()}
    made = ("map_sha256", "versions", "source_sha256", "platform", "device", "created")
    own = ensemble.recorded.model_dump(exclude={"compare", "statistics"})
    facts = {**without_folders(run.config), **own, "input_sha256": hashes, **{key: record.get(key) for key in made}}
    rows = [[key, _as_json(value)] for key, value in facts.items() if value not in (None, [], {})]
    paragraphs = [
        f"The map is {Path(run.map.name).name}, with {len(run.map.ids):,} nodes.",
        target_text.describe_target(run)[0],
        *stating.target(run, ensemble.names, ensemble.rung),
        f"Legal plans: {'; '.join(stating.rules(run, ensemble.names))}.",
        *_of_compared_plans(ensemble),
        *ensemble.measurer.compactness.gaps,
    ]
    if like := record.get("like"):
        chosen = ", ".join(f"{key} = {_as_json(value)}" for key, value in like["chosen"].items())
        paragraphs.append(f"To resemble {ensemble.names.plan(Path(like['plan']).name)}, --like chose {chosen}.")
    return Section("Measure and settings", paragraphs, [Table([["Setting", "Value"], *rows])])


def _of_compared_plans(ensemble: Ensemble) -> Iterator[str]:
    for each in ensemble.compared:
        if each.faults:
            yield f"The rules that {each.title} breaks: {'; '.join(each.faults)}."
        if each.shaped:
            yield f"The target was built from {each.title}, by {' and '.join(each.shaped)}."
    if ensemble.compared:
        if unchecked := unchecked_rules(ensemble.run):
            yield f"Compared plans were not checked against {', or '.join(unchecked)}."
        yield from method(ensemble.questions)[1:]  # the first page says what makes an outlier


def _differing_settings(ensembles: Sequence[Ensemble]) -> Section:
    configs = [without_folders(each.run.config) for each in ensembles]
    by_key = {key: [_as_json(own.get(key)) for own in configs] for config in configs for key in config}
    rows = [[key, *values] for key, values in by_key.items() if len(set(values)) > 1]
    table = Table([["Setting", *(each.title for each in ensembles)], *rows])
    return Section("Settings that differ", ["There are none."] * (not rows), [table] * bool(rows))


def _of_ensemble(ensemble: Ensemble) -> list[Section]:
    ladder = [_conclusion_by_rung(ensemble)] if len(ensemble.run.gammas) > 1 else []
    return [ensemble.own(section) for section in (_convergence(ensemble), *ladder, _settings(ensemble))]


def appendix(ensembles: Sequence[Ensemble], notes: Sequence[str]) -> list[Section]:
    sections = [
        *([_differing_settings(ensembles)] if len(ensembles) > 1 else []),
        *(section for each in ensembles for section in _of_ensemble(each)),
        *([Section("How the input was read", points=list(notes))] if notes else []),
    ]
    return [dataclasses.replace(section, is_technical=True) for section in sections]
