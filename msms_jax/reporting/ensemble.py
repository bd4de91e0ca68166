"""Everything that a report measures, on evenly spaced draws and on the compared plans."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from msms_jax.diagnostics.convergence import diagnose_with, estimate
from msms_jax.diagnostics.evidence import Evidence, later_evidence
from msms_jax.diagnostics.reading import blocks, evenly, gathered, group_count, read_spaced
from msms_jax.maps.plans import Plan
from msms_jax.outliers.answers import Answer, answer_to
from msms_jax.reporting.compared import checked_plans
from msms_jax.reporting.parts import Picture, Section
from msms_jax.reporting.placement import Placement, Share
from msms_jax.results.districts import measurer_of
from msms_jax.results.numbering import Numbering, plans_to_compare
from msms_jax.results.run import Run
from msms_jax.settings.recorded import Recorded
from msms_jax.statistics.measures import AVERAGE, RANKED, SHAPES, Measurer, Measures, Topic
from msms_jax.statistics.questions import Question, primary_question, questions
from msms_jax.statistics.tallies import DECIMALS, ByDistrict, Group, Plans
from msms_jax.words.names import Names

# Measuring a plan takes time in proportion to its nodes, and far longer with Reock, so those maps use fewer.
_MOST_PLANS, _FEWEST_PLANS, _MOST_CELLS = 20_000, 4000, 60_000_000
_WATCHED_NODES = 32
NUMBERED, LOCAL = "Shares by district", "Shares by node"


class Ensemble:
    """Ensembles on one page share their `measurer` and `plans`, and have a `number` from 1. One alone has none."""

    def __init__(
        self,
        run: Run,
        rung: int,
        recorded: Recorded,
        number_like: Any = None,
        measurer: Measurer | None = None,
        plans: Sequence[Plan] | None = None,
        number: int = 0,
    ) -> None:
        self.run, self.rung, self.recorded, self._starts = run, rung, recorded, group_count(run)
        self.names, self.measurer, self.number = Names(recorded), measurer or measurer_of(run, recorded), number
        self.topics = self.measurer.topics
        self.questions = questions(recorded, primary_question(self.measurer, recorded.primary))
        # The average stands for its elections.
        self.leading = [topic for topic in self.topics if not (self.measurer.average and topic.kind == "election")]
        plans = plans_to_compare(run, recorded.compare) if plans is None else plans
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
        self.marked_shares: dict[Topic, Float[np.ndarray, "plan district"]] = {}
        if self.compared:
            self.marked, self.marked_shares = self._measured(np.array([each.plan.districts for each in self.compared]))
        every = [(topic, label) for topic, labels in self.labels.items() for label in (*labels, RANKED)]
        self.named = {topic.statistic(label): (topic, label) for topic, label in every}
        self.on_rungs: dict[int, Measures] = {}
        self.diagnosis = diagnose_with(run, self._later_evidence())
        self.placements, self.answer = functools.cache(self._placements), functools.cache(self._answer)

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

    @functools.cached_property
    def _already_judged(self) -> dict[str, str]:
        """By their keys, the measures that are the run's own statistics. Its verdict on all their draws stands.

        A topic that the report has redefined has none.
        """
        config, recorded, found = self.run.config, self.recorded, {}
        for topic in self.measurer.elections:
            if tuple(config["elections"].get(topic.name, ())) == recorded.elections[topic.name]:
                found[topic.key(topic.headline)] = f"seats_{topic.name}"
                found[topic.key(RANKED)] = f"shares_{topic.name}"
        for topic in self.measurer.groups:
            if tuple(config["groups"].get(topic.whose, ())) == recorded.groups[topic.whose]:
                found[topic.key(RANKED)] = f"shares_{topic.whose}"
        found[SHAPES.key(SHAPES.headline)] = "cut_edges"
        return {key: name for key, name in found.items() if name in self.run.statistics}

    def _tested_keys(self, question: Question) -> dict[str, str]:
        return {name: Topic.key(*self.named[name]) for name in question.measures}

    def _headlines(self, rung: int) -> Measures:
        """Another rung's leading and tested measures, as they were recorded or else from its plans, if it kept them."""
        run, elections = self.run, self.measurer.elections
        wanted = [topic.key(topic.headline) for topic in self.leading]
        if self.compared:
            wanted += [key for question in self.questions for key in self._tested_keys(question).values()]
        found = {key: read_spaced(run, name, self.draws, rung) for key, name in self._already_judged.items()}
        for topic in self.measurer.groups:
            if topic.key(RANKED) in found:
                found[topic.key(topic.headline)] = Group.majorities(found[topic.key(RANKED)])
        seats = [topic.key(topic.headline) for topic in elections]
        if self.measurer.average and found.keys() >= set(seats):
            found[AVERAGE.key(AVERAGE.headline)] = np.mean([found[key] for key in seats], axis=0).round(DECIMALS)
        missing = [key for key in wanted if key not in found]
        measure = self.measurer.by_topic if set(missing) & set(self.labels[SHAPES]) else self.measurer.by_share

        def measured(plans: Plans) -> Measures:
            own = self.measurer.keyed(*measure(plans))
            return {key: own[key] for key in missing}

        if missing and rung in run.kept_rungs:
            found |= gathered(blocks(run, "plans", self.draws, rung), run.chains, len(self.draws), measured)
        return {key: found[key] for key in wanted if key in found}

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

    @property
    def title(self) -> str:
        return f"Ensemble {self.number}{' (not a result)' * (not self.mixed)}"

    @property
    def suffix(self) -> str:
        """For the names of figures and columns. The first ensemble's are the same with others as without."""
        return f"_ensemble_{self.number}" * (self.number > 1)

    @property
    def plan_names(self) -> list[str]:
        """Of the compared plans. Among several ensembles a plan keeps one name, whichever rules it breaks."""
        return [each.title if self.number else each.name for each in self.compared]

    def said(self, text: str) -> str:
        """A title or caption, with the ensemble that it is about if the page has several."""
        return f"{text.removesuffix('.')}, in {self.title.lower()}" if self.number else text

    def own(self, section: Section) -> Section:
        """A section that is about this ensemble alone, marked as such."""
        pictures = [Picture(each.name + self.suffix, self.said(each.caption), each.drawn) for each in section.pictures]
        return dataclasses.replace(section, title=self.said(section.title), pictures=pictures)

    def ranked_districts(self, topic: Topic, plan: int) -> list[str]:
        """A compared plan's districts, from the lowest share to the highest."""
        labels = self.compared[plan].plan.labels
        return [labels[district] for district in np.argsort(self.marked_shares[topic][plan], kind="stable")]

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

    def _answer(self, plan: int, asked: int, rung: int) -> tuple[Answer, Share] | None:
        """With the share of the draws that go as far. None if the rung or a tested measure has not settled."""
        question, measures = self.questions[asked], self.on_rungs[rung]
        keys = self._tested_keys(question)
        if not self.diagnosis.rungs[rung].mixed:
            return None
        if not all(key in measures and self.is_settled(key, rung) for key in keys.values()):
            return None
        pooled = {name: np.concatenate([self.marked[key][[plan]], *measures[key]]) for name, key in keys.items()}
        answer = answer_to(question, pooled)
        values, hits = (own[1:].reshape(self.run.chains, -1) for own in (answer.values, answer.goes_as_far))
        return answer, Share.of(hits, estimate(values, self._starts).ess, self._starts)

    def answers(self, plan: int) -> list[tuple[Answer, Share] | None]:
        """One for each question, on the rung that is shown."""
        return [self.answer(plan, asked, self.rung) for asked in range(len(self.questions))]
