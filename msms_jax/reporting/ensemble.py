"""Everything that a report measures, on evenly spaced draws and on the compared plans."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from msms_jax.diagnostics.convergence import diagnose_with
from msms_jax.diagnostics.evidence import Evidence, later_evidence
from msms_jax.diagnostics.reading import blocks, evenly, gathered, group_count, read_spaced
from msms_jax.exporting.districts import measurer_of
from msms_jax.exporting.numbering import Numbering, plans_to_compare
from msms_jax.reporting.compared import checked_plans
from msms_jax.reporting.names import Names
from msms_jax.reporting.placement import Placement
from msms_jax.run.measures import AVERAGE, RANKED, SHAPES, Measures, Topic
from msms_jax.run.recorded import Recorded
from msms_jax.run.tallies import DECIMALS, ByDistrict, Group, Plans
from msms_jax.store.result import Run

# Measuring a plan takes time in proportion to its nodes, and far longer with Reock, so those maps use fewer.
_MOST_PLANS, _FEWEST_PLANS, _MOST_CELLS = 20_000, 4000, 60_000_000
_WATCHED_NODES = 32
NUMBERED, LOCAL = "Shares by district", "Shares by node"


class Ensemble:
    def __init__(self, run: Run, rung: int, recorded: Recorded, number_like: Any = None) -> None:
        self.run, self.rung, self.recorded, self._starts = run, rung, recorded, group_count(run)
        self.names, self.measurer = Names(recorded), measurer_of(run, recorded)
        self.topics = self.measurer.topics
        # The average stands for its elections.
        self.leading = [topic for topic in self.topics if not (self.measurer.average and topic.kind == "election")]
        plans = plans_to_compare(run, recorded.compare)
        self.numbering = None if number_like is None else Numbering.of(run, number_like)
        self.compared = checked_plans(run, plans, self.names)
        room = int(np.clip(_MOST_CELLS // len(run.map.ids), _FEWEST_PLANS, _MOST_PLANS))
        room = _FEWEST_PLANS if self.measurer.compactness.reock else room
        self.draws = evenly(run.draws, max(1 if self._starts else 32, room // run.chains))
        self.count = run.chains * len(self.draws)
        self.labels: dict[Topic, list[str]] = {}
        # Over the plans, the sum of the share in each node's district, and how many plans gave it one.
        self._local = {topic: np.zeros((2, len(run.map.ids))) for topic in self.leading if topic != SHAPES}
        self._watched = np.unique(np.linspace(0, len(run.map.ids) - 1, _WATCHED_NODES).astype(int))
        self.measures = gathered(blocks(run, "plans", self.draws, rung), run.chains, len(self.draws), self._sampled)
        with np.errstate(invalid="ignore"):
            self.typical = {topic: total / count for topic, (total, count) in self._local.items()}
        self.marked: Measures = dict.fromkeys(self.measures, np.zeros(0))
        self.marked_by_node: dict[Topic, Float[np.ndarray, "plan node"]] = {}
        if self.compared:
            districts = np.array([each.plan.districts for each in self.compared])
            self.marked, shares = self._measured(districts)
            self.marked_by_node = {topic: np.take_along_axis(own, districts, -1) for topic, own in shares.items()}
        self.on_rungs: dict[int, Measures] = {}
        self.diagnosis = diagnose_with(run, self._later_evidence())
        self.placements = functools.cache(self._placements)

    def _measured(self, plans: Plans) -> tuple[Measures, dict[Topic, ByDistrict]]:
        found, shares = self.measurer.by_topic(plans)
        self.labels = {topic: list(own) for topic, own in found.items()}
        if self.numbering:
            numbered = self.numbering.districts(plans)
            for topic, own in shares.items():
                found[topic][NUMBERED] = np.take_along_axis(own, numbered, -1)
        return self.measurer.keyed(found, shares), shares

    def _sampled(self, plans: Plans) -> Measures:
        found, shares = self._measured(plans)
        for topic, (total, count) in self._local.items():
            for plan, own in zip(*(x.reshape(-1, x.shape[-1]) for x in (plans, shares[topic])), strict=True):
                is_known = np.isfinite(own)
                total += np.where(is_known, own, 0)[plan]
                count += 1 if is_known.all() else is_known[plan]
            found[topic.key(LOCAL)] = np.take_along_axis(shares[topic], plans[..., self._watched], -1).round(DECIMALS)
        return found

    def _stored_names(self) -> dict[Topic, str]:
        """The run's own statistics that give a topic's headline, unless the report has redefined the topic."""
        config, recorded, found = self.run.config, self.recorded, {}
        for topic in self.measurer.elections:
            if tuple(config["elections"].get(topic.name, ())) == recorded.elections[topic.name]:
                found[topic] = f"seats_{topic.name}"
        for topic in self.measurer.groups:
            if tuple(config.get("groups", {}).get(topic.whose, ())) == recorded.groups[topic.whose]:
                found[topic] = f"shares_{topic.whose}"
        return found | {SHAPES: "cut_edges"}

    @functools.cached_property
    def _already_judged(self) -> dict[str, str]:
        """By their keys, the measures that are the run's own statistics. Its verdict on all their draws stands."""
        found = {}
        for topic, name in self._stored_names().items():
            if topic.kind != "group":
                found[topic.key(topic.headline)] = name
            if topic != SHAPES:
                found[topic.key(RANKED)] = name if topic.kind == "group" else f"shares_{topic.name}"
        return {key: name for key, name in found.items() if name in self.run.statistics}

    def _headlines(self, rung: int) -> Measures:
        """Another rung's leading measures, as they were recorded or else from its plans, if it kept them."""
        run, elections, wanted = self.run, self.measurer.elections, list(self._local)
        known = {topic: read_spaced(run, name, self.draws, rung) for topic, name in self._stored_names().items()}
        known |= {topic: Group.majorities(known[topic]) for topic in self.measurer.groups if topic in known}
        if self.measurer.average and known.keys() >= elections.keys():
            known[AVERAGE] = np.mean([known[topic] for topic in elections], axis=0).round(DECIMALS)
        found = {topic.key(topic.headline): known[topic] for topic in self.leading if topic in known}

        def measured(plans: Plans) -> Measures:
            own = self.measurer.by_share(plans)[0]
            return {topic.key(topic.headline): own[topic][topic.headline].round(DECIMALS) for topic in wanted}

        if rung in run.kept_rungs and not known.keys() >= set(wanted):
            found |= gathered(blocks(run, "plans", self.draws, rung), run.chains, len(self.draws), measured)
        return found

    def _later_evidence(self) -> list[Evidence]:
        run, parts = self.run, {}
        for topic in self.topics:
            parts[topic.key(LOCAL)] = [f"node {run.map.ids[node]!r}" for node in self._watched]
            if self.numbering:
                parts[topic.key(NUMBERED)] = [f"district {label!r}" for label in self.numbering.like.labels]
        evidence = []
        for rung in range(len(run.gammas)):
            self.on_rungs[rung] = self.measures if rung == self.rung else self._headlines(rung)
            # Every vector is of shares, and a district that has none is no fault of the run.
            judged = {
                key: np.nan_to_num(values) if values.ndim > 2 else values
                for key, values in self.on_rungs[rung].items()
                if key not in self._already_judged
            }
            evidence += later_evidence(run, rung, judged, parts)
        return evidence

    @property
    def mixed(self) -> bool:
        return self.diagnosis.rungs[self.rung].mixed

    def is_settled(self, key: str, rung: int | None = None) -> bool:
        """Whether a measure passes the verdict's tests on its own."""
        estimates = self.diagnosis.rungs[self.rung if rung is None else rung].estimates
        return estimates[self._already_judged.get(key, key)].passed

    def _placements(self, key: str, part: int | None = None, rung: int | None = None) -> list[Placement | None]:
        """One for each compared plan. None stands for a measure that has not settled, or is not finite."""
        if not self.compared:
            return []
        measures = self.measures if rung is None else self.on_rungs[rung]
        values, marked = (x if part is None else x[..., part] for x in (measures[key], self.marked[key]))
        if not self.is_settled(key, rung) or not np.isfinite(values).all():
            return [None] * len(marked)
        return Placement.of_each(marked, values, self._starts)
