"""Exact answers for small maps: every legal plan, its probability, and the chain's transition matrix."""

import dataclasses
import functools
import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Float, Int

from msms_jax.errors import InputError, counted
from msms_jax.exact import spectrum
from msms_jax.exact.cut_counts import CutCounts
from msms_jax.exact.small_graph import Region, SmallGraph, Weight, masks, members
from msms_jax.exponents import link_gamma_for
from msms_jax.maps.plans import read_plan
from msms_jax.maps.units import components
from msms_jax.measure.scores import by_first_appearance
from msms_jax.problem.posing import Problem, edge_weights, pose
from msms_jax.problem.reading import read_target_map
from msms_jax.problem.target import Target, validated
from msms_jax.starts.starter import Starter

MAX_NODES = 64
MAX_SEARCH = 2_000_000
MAX_COUNTING = 5_000_000
MAX_TRANSITIONS = 25_000_000

Partition = tuple[Region, ...]
Seated = tuple[tuple[int, Region], ...]  # districts, each after its seats


def _too_large(what: str) -> InputError:
    return InputError(f"This map is too large for exact answers: {what}. Use a smaller one, or tighter bounds.")


def _budget(most_steps: int, work: str) -> Callable[[int], None]:
    """A function that counts steps, and refuses the map once they are too many."""
    spent = 0

    def spend(steps: int) -> None:
        nonlocal spent
        spent += steps
        if spent > most_steps:
            raise _too_large(f"{work} passed {most_steps:,} steps")

    return spend


def _partitions(graph: SmallGraph, problem: Problem, most_steps: int) -> Iterator[Partition]:
    """With the districts in the order of `seats`, and those of equal seats by first appearance."""
    rules = problem.rules
    least, most = (dict(zip(rules.seats.tolist(), own, strict=True)) for own in rules.district_bounds.tolist())
    low, high = min(least.values()), max(most.values())
    spend = _budget(most_steps, "the search")

    @functools.cache
    def has_trees(region: Region) -> bool:
        spend(region.bit_count() ** 3 // 32)  # a determinant
        return graph.trees(region) > 0

    @functools.cache
    def first_districts(rest: Region) -> list[Region]:
        return list(filter(has_trees, graph.around_first(rest, low, high, spend)))

    def fits(region: Region, seats: list[int]) -> bool:
        return sum(least[own] for own in seats) <= graph.people(region) <= sum(most[own] for own in seats)

    def divided(rest: Region, seats: list[int]) -> Iterator[Seated]:
        spend(1)
        if not fits(rest, seats):
            return
        if len(seats) == 1:
            yield from [((seats[0], rest),)] if has_trees(rest) else []
            return
        for district, own in itertools.product(first_districts(rest), sorted(set(seats))):
            if fits(district, [own]):
                left = [*seats[: seats.index(own)], *seats[seats.index(own) + 1 :]]
                yield from (((own, district), *others) for others in divided(rest & ~district, left))

    def ways(region: Region, districts: Int[np.ndarray, " own"]) -> Iterator[Seated]:
        seats = rules.seats[districts].tolist()
        return iter([((seats[0], region),)]) if districts[0] in rules.regions.labels else divided(region, seats)

    place = rules.seats.argsort(kind="stable").argsort()
    regions = masks(problem.merging.merged(rules.regions.region))
    for parts in itertools.product(*map(ways, regions, rules.regions.districts)):
        spend(len(regions) - 1)
        ordered = sorted(itertools.chain(*parts), key=lambda seated: (seated[0], next(members(seated[1]))))
        yield tuple(ordered[own][1] for own in place)


class _Exchange(NamedTuple):
    """Plans that differ only in one linked pair. A row is for one plan, and one count of cuts in the pair's tree."""

    plans: Int[np.ndarray, " own"]
    chances: Float[np.ndarray, " own"]  # that the pair is chosen
    place: Int[np.ndarray, " row"]  # among `plans`
    cuts: Float[np.ndarray, " row"]
    forests: Float[np.ndarray, " row"]  # their weight, over that of all the pair's trees

    def flows(self, log_weights: Float[np.ndarray, " plan"]) -> Float[np.ndarray, "own own"]:
        """The chance that a step chooses the pair, proposes another of the plans, and accepts it."""
        totals = np.bincount(self.place, self.forests)
        level = (log_weights[self.plans] + np.log(self.chances / totals))[self.place] + np.log(self.cuts)
        proposed, flows = self.forests / self.cuts, np.zeros((len(self.plans),) * 2)
        for place, rows in enumerate(np.split(np.arange(len(level)), np.flatnonzero(np.diff(self.place)) + 1)):
            accepted = self.forests[rows] @ np.exp(np.minimum(level - level[rows, None], 0)) / totals[place]
            flows[place] = self.chances[place] * np.bincount(self.place, proposed * accepted)
        np.fill_diagonal(flows, 0)
        return flows


@dataclasses.dataclass(frozen=True, repr=False)
class Enumeration:
    """Made by `enumerate_plans`. Each of the `plans` has its tau in `trees`, its L in `links` and its J in `scores`.

    District i has `seats[i]`, and those of equal seats are in order of appearance.
    """

    plans: Int[np.ndarray, "plan node"]
    trees: list[Weight]  # fractions, if trees are weighted
    links: list[int]
    scores: Float[np.ndarray, " plan"]
    _partitions: list[Partition]
    _graph: SmallGraph
    _problem: Problem

    def __repr__(self) -> str:
        return f"Enumeration({len(self.plans):,} plans)"

    def index(self, plan: Any) -> int:
        """The position of a plan, however its districts are named."""
        rules = self._problem.rules
        districts = rules.seated(read_plan(rules.map, plan)).districts
        first = np.unique(districts, return_index=True)[1][districts]
        # Two plans with as many districts are the same if one is constant on each district of the other.
        is_same = (self.plans == self.plans[:, first]).all(axis=1) & (districts.max() + 1 == rules.districts)
        found = np.flatnonzero(
            is_same & (rules.seats[self.plans] == rules.seats.take(districts, mode="clip")).all(axis=1)
        )
        if not len(found):
            raise InputError("That plan is not legal here. Choose one of `plans`.")
        return int(found[0])

    @functools.cached_property
    def score_terms(self) -> Float[np.ndarray, "plan term"]:
        """The value of each term of the score, before its weight."""
        problem = self._problem
        if not problem.terms.scores:
            return np.zeros((len(self.plans), 0))
        plans = problem.merging.merged(self.plans).astype(np.int32)
        summaries = Starter(problem.model).survey(plans, None)[0].summary
        with jax.enable_x64(False):
            named = jax.vmap(lambda plan: by_first_appearance(plan, problem.rules.districts))(plans)
            values = [jax.vmap(term.value)(summaries, named) for term in problem.terms.scores]
        return np.stack(values, axis=1).astype(float)

    def _log_weights(
        self, gamma: float, link_gamma: float | None, beta: float, weights: Sequence[float] | None = None
    ) -> Float[np.ndarray, " plan"]:
        if weights is not None and np.shape(weights) != (terms := len(self._problem.terms.scores),):
            raise InputError(f"The score has {counted(terms, 'term')}. Give `weights` a list with a number for each.")
        scores = self.scores if weights is None else self.score_terms @ np.asarray(weights, float)
        log_trees, log_links = (
            np.array([math.log(count.numerator) - math.log(count.denominator) for count in counts])
            for counts in (self.trees, self.links)
        )
        return (1 - gamma) * log_trees + (1 - link_gamma_for(gamma, link_gamma)) * log_links - beta * scores

    def probabilities(
        self, gamma: float = 0, link_gamma: float | None = None, beta: float = 1, weights: Sequence[float] | None = None
    ) -> Float[np.ndarray, " plan"]:
        """The exact chance of each plan. `weights` has a number for each term of the score, in place of its own."""
        return scipy.special.softmax(self._log_weights(gamma, link_gamma, beta, weights))

    def log_z(
        self, gamma: float = 0, link_gamma: float | None = None, beta: float = 1, weights: Sequence[float] | None = None
    ) -> float:
        """The log of the total weight of the plans, with unnamed districts. At gamma 1 and beta 0, of their number."""
        return float(scipy.special.logsumexp(self._log_weights(gamma, link_gamma, beta, weights)))

    def _pair_chances(self, partition: Partition) -> dict[tuple[Region, Region], float]:
        graph, model = self._graph, self._problem.model
        pairs = _linked_pairs(graph, partition, self._problem.target)
        if model.edge_picks:
            return {pair: graph.link_choices(*pair) / len(graph.edges) for pair in pairs}
        weights = {pair: int(model.sharing_pair_weight) if graph.shared(*pair) else 1 for pair in pairs}
        return {pair: weight / sum(weights.values()) for pair, weight in weights.items()}

    @functools.cached_property
    def _merges(self) -> list[list[tuple[int, Region, Region, float]]]:
        """Plans that differ only in one linked pair, each with that pair and its chance of being chosen."""
        if isinstance(self._problem.target.links, int):
            raise InputError(
                "With a number of links the chain is not Markov on plans alone. Use adjacent or split links."
            )
        groups, seats = defaultdict(list), self._problem.rules.seats.tolist()
        for index, partition in enumerate(self._partitions):
            for pair, chance in self._pair_chances(partition).items():
                others = frozenset(own for own in zip(partition, seats, strict=True) if own[0] not in pair)
                groups[others].append((index, *pair, chance))
        return list(groups.values())

    def closed_classes(self) -> list[Int[np.ndarray, " plan"]]:
        """The sets of plans that merge-split alone never leaves, largest first."""
        ends = np.array([(group[0][0], other[0]) for group in self._merges for other in group], int).reshape(-1, 2)
        label = components(ends, np.zeros(len(self.plans), int))
        return sorted((np.flatnonzero(label == each) for each in np.unique(label)), key=len, reverse=True)

    def _cut_counts(self, others: Partition, region: Region, spend: Callable[[int], None]) -> CutCounts:
        graph, rules, target = self._graph, self._problem.rules, self._problem.target
        present = _districts_per_unit(graph, (*others, region))
        is_full = np.add(*rules.caps.excess_on_entering(present, (present > 1).sum())) > 0
        closed = sum(itertools.compress(graph.user_units, is_full)) if target.cut_choice == "feasible" else 0

        def is_allowed(side: Region, other: Region) -> bool:
            shared = graph.shared(side, other)
            is_open = not shared[0][0] & closed if shared else target.links != "split"
            return bool(is_open and graph.link_choices(side, other) and graph.trees(other) and graph.trees(side))

        people = graph.people(region)
        low, high = max(rules.low, people - rules.high), min(rules.high, people - rules.low)
        cuts = (
            (side, region & ~side)
            for side in graph.around_first(region, low, high, spend)
            if graph.people(side) <= high
        )
        return CutCounts(graph, region, [side for cut in cuts if is_allowed(*cut) for side in cut], spend)

    @functools.cached_property
    def _exchanges(self) -> list[_Exchange]:
        if self._problem.rules.seats.max() > 1:
            raise InputError("The transition matrix is worked out for districts of one seat. Leave out `seats`.")
        groups = [group for group in self._merges if len(group) > 1]
        if sum(len(group) ** 2 for group in groups) > MAX_TRANSITIONS:
            raise _too_large(f"it has more than {MAX_TRANSITIONS:,} transitions")
        spend, exchanges = _budget(MAX_COUNTING, "counting the trees' cuts"), []
        for group in groups:
            index, a, b, _ = group[0]
            counts = self._cut_counts(tuple(set(self._partitions[index]) - {a, b}), a | b, spend)
            rows = [(place, *each) for place, (_, side, *_) in enumerate(group) for each in counts.of(side).items()]
            place, cuts, forests = map(np.array, zip(*rows, strict=True))
            plans, *_, chances = zip(*group, strict=True)
            exchanges.append(
                _Exchange(np.array(plans), np.array(chances), place, cuts, forests / float(self._graph.trees(a | b)))
            )
        return exchanges

    def transition_matrix(
        self, gamma: float = 0, link_gamma: float | None = None, beta: float = 1
    ) -> scipy.sparse.csr_array:
        """The chance that one merge-split step leads from each plan to each other, as a sparse matrix of SciPy's."""
        log_weights, size = self._log_weights(gamma, link_gamma, beta), len(self.plans)
        # The first entry is empty, for a chain that cannot move.
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for each in self._exchanges:
            count = len(each.plans)
            entries.append((each.flows(log_weights).ravel(), each.plans.repeat(count), np.tile(each.plans, count)))
        flows, *ends = map(np.concatenate, zip(*entries, strict=True))
        matrix = scipy.sparse.csr_array((flows, tuple(ends)), shape=(size, size))
        pick = (matrix + scipy.sparse.diags_array(1 - matrix.sum(axis=1))).tocsr()
        return functools.reduce(operator.matmul, [pick] * max(self._problem.model.edge_picks, 1))

    def spectral_gap(self, gamma: float = 0, link_gamma: float | None = None, beta: float = 1) -> float:
        """One less the second largest eigenvalue of `transition_matrix`. It is 0 with several closed classes."""
        if len(self.closed_classes()) > 1:
            return 0.0
        return spectrum.spectral_gap(self.transition_matrix(gamma, link_gamma, beta))

    def autocorrelation_time(
        self, values: Any, gamma: float = 0, link_gamma: float | None = None, beta: float = 1
    ) -> float:
        """Merge-split steps for each effective sample of `values`, which has a number for each of `plans`.

        That is one plus twice the sum of the autocorrelations. It is infinite with several closed classes, and
        otherwise NaN for a constant.
        """
        values = np.asarray(values)
        if values.shape != (len(self.plans),) or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise InputError(f"`values` needs one finite number for each of the {len(self.plans):,} `plans`.")
        if len(self.closed_classes()) > 1:
            return math.inf
        if (values == values[0]).all():
            return math.nan
        matrix, target = self.transition_matrix(gamma, link_gamma, beta), self.probabilities(gamma, link_gamma, beta)
        return spectrum.autocorrelation_time(matrix, target, values.astype(float))

    def total_variation(
        self, start: Any, steps: int, gamma: float = 0, link_gamma: float | None = None, beta: float = 1
    ) -> Float[np.ndarray, " steps+1"]:
        """The distance from the target after 0 to `steps` merge-split proposals from the plan `start`."""
        matrix, target = self.transition_matrix(gamma, link_gamma, beta), self.probabilities(gamma, link_gamma, beta)
        law, distances = (np.arange(len(target)) == self.index(start)).astype(float), []
        for _ in range(steps + 1):
            distances.append(np.abs(law - target).sum() / 2)
            law = law @ matrix
        return np.array(distances)


def _districts_per_unit(graph: SmallGraph, partition: Partition) -> Int[np.ndarray, " user_unit"]:
    return np.array([sum(bool(unit & district) for district in partition) for unit in graph.user_units], int)


def _linked_pairs(graph: SmallGraph, partition: Partition, target: Target) -> list[tuple[Region, Region]]:
    linkable = [pair for pair in itertools.combinations(partition, 2) if graph.link_choices(*pair)]
    return [pair for pair in linkable if target.links != "split" or graph.shared(*pair)]


def _link_sets(graph: SmallGraph, partition: Partition, problem: Problem) -> int:
    """L, or 0 if the plan breaks a cap or shares too much."""
    target = problem.target
    if any(problem.rules.caps.excess_of(_districts_per_unit(graph, partition))):
        return 0
    shares = (units for pair in itertools.combinations(partition, 2) for units in graph.shared(*pair))
    if not target.share_several_units and any(len(units) > 1 for units in shares):
        return 0
    pairs = _linked_pairs(graph, partition, target)
    if not isinstance(target.links, int):
        return math.prod(graph.link_choices(*pair) for pair in pairs)
    by_degree = [1] + [0] * target.links
    for pair in pairs:
        is_optional = not graph.shared(*pair)
        by_degree = [
            is_optional * n + graph.link_choices(*pair) * m for n, m in zip(by_degree, [0, *by_degree], strict=False)
        ]
    return by_degree[-1]


def enumerate_plans(graph: Any, **settings: Any) -> Enumeration:
    """Every legal plan of a small map. Takes the settings for the map, the constraints, the links and the score."""
    target = validated(Target, {"graph": graph, **settings})
    map_ = read_target_map(target)
    if len(map_.ids) > MAX_NODES:
        raise _too_large(f"it has {len(map_.ids):,} nodes, and the limit is {MAX_NODES}")
    if target.hierarchy == "dynamic":
        raise InputError('Exact answers need a fixed hierarchy. Use hierarchy="columns" or "built".')
    return enumerated(pose(target, map_))


def enumerated(problem: Problem, most_steps: int | None = None) -> Enumeration:
    target, map_, rules, merging = problem.target, problem.map, problem.rules, problem.merging
    most_steps = most_steps or MAX_SEARCH
    units = (merging.merged(problem.units), merging.merged(rules.levels.units[:1]))
    weights = edge_weights(target, map_, merging)
    small = SmallGraph(
        merging.edges, merging.summed(rules.population), *units, None if weights is None else weights.tolist()
    )
    links = {
        p: count for p in list(_partitions(small, problem, most_steps)) if (count := _link_sets(small, p, problem))
    }
    partitions = list(links)
    plans = np.zeros((len(partitions), merging.nodes), int)
    for plan, partition in zip(plans, partitions, strict=True):
        for number, district in enumerate(partition):
            plan[list(members(district))] = number
    scores, allowed = np.zeros(len(plans)), np.ones(len(plans), bool)
    if len(plans) and (problem.model.terms or target.constraints):
        states, allowed = Starter(problem.model).survey(plans, None)
        scores = np.asarray(states.summary.score, float)
    if not allowed.any():
        raise InputError(f"{map_.name} has no legal plan. Widen the bounds, or relax a rule.")
    partitions = list(itertools.compress(partitions, allowed))
    trees = [math.prod(map(small.trees, partition)) for partition in partitions]
    return Enumeration(
        merging.on_map(plans[allowed]),
        trees,
        [links[p] for p in partitions],
        scores[allowed],
        partitions,
        small,
        problem,
    )
