"""Every registered move on every kind of target: it keeps the enumerated law, or it is refused."""

import dataclasses
import functools
import itertools

import networkx as nx
import pytest

import msms_jax
from msms_jax import kernel
from msms_jax.moves.registry import REGISTRY, SETTINGS, flag

from support.fits import CAPS, cut_edges
from support.invariance import kept_fit
from support.oracle import LEVEL, districts_of, plan_counts, weights
from support.small_maps import FLAT, FROZEN, PATCHWORK, TOWNS, WEIGHTED, Case

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

EXPONENTS = [(0, 0), (0, 1), (0.5, 0.5), (1, 1)]


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    """The oracle knows the `rules`. With `others` the law is from `enumerate_plans`, which tests/measure checks."""

    case: Case
    rules: dict = dataclasses.field(default_factory=dict)
    is_scored: bool = False
    others: dict = dataclasses.field(default_factory=dict)
    choices: dict = dataclasses.field(default_factory=dict)  # which leave the law alone

    @property
    def settings(self):
        scored = {"scores": ["cut_edges=0.3"], "limits": ["cut_edges,max=8"]} if self.is_scored else {}
        return self.case.settings | self.rules | scored | self.others | self.choices

    @functools.cached_property
    def model(self):
        return kernel.build_model(**self.settings)

    @functools.cache  # noqa: B019
    def target(self, gamma, link_gamma):
        if self.others:
            exact = msms_jax.enumerate_plans(**self.settings)
            return dict(zip(map(tuple, exact.plans.tolist()), exact.probabilities(gamma, link_gamma), strict=True))
        edges = functools.partial(cut_edges, case=self.case)
        table = self.case.table(**self.rules)
        if not self.is_scored:
            return weights(table, gamma, link_gamma)
        within = {plan: counts for plan, counts in table.items() if edges(plan) <= 8}
        assert len(within) < len(table)
        return weights(within, gamma, link_gamma, lambda plan: 0.3 * edges(plan))

    def name(self, plan):
        return frozenset(zip(districts_of(plan), self.others.get("seats", [1] * self.case.districts), strict=True))


# Kinds that differ in traced values alone share a compilation.
KINDS = {
    "one level": [Kind(PATCHWORK), Kind(PATCHWORK, CAPS), Kind(PATCHWORK, {"share_several_units": True})],
    "no levels": [Kind(FLAT, choices={"pair_choice": "edge"})],
    "weights": [Kind(WEIGHTED)],
    "weights and a level": [Kind(dataclasses.replace(WEIGHTED, levels=("county",)), choices={"pair_choice": "edge"})],
    "two levels": [Kind(TOWNS), Kind(TOWNS, {"share_several_units": True})],
    "split links, a score and a limit": [Kind(PATCHWORK, {"links": "split"}, is_scored=True)],
    "two links and seats": [
        Kind(dataclasses.replace(TOWNS, levels=("county",), bounds=(2, 4)), {"links": 2}, others={"seats": [2, 1, 1]})
    ],
    "frozen": [Kind(dataclasses.replace(FROZEN, bounds=(3, 6)), others={"freeze": "old:F"})],
}
WITHOUT_RECUTS = {"no levels", "weights", "two levels", "two links and seats"}  # and no kind is dynamic


@pytest.mark.slow
@pytest.mark.parametrize(("kinds", "move"), list(itertools.product(KINDS, REGISTRY)))
def test_a_move_keeps_the_target_or_is_refused(kinds, move):
    for kind in KINDS[kinds]:
        if move == "regroup" or (move == "recut" and kinds in WITHOUT_RECUTS):
            with pytest.raises(msms_jax.InputError, match=f"kernel.{move} needs"):
                getattr(kernel, move)(kind.model)
            with pytest.raises(msms_jax.InputError, match=f"{flag(move)} needs"):
                msms_jax.check(**kind.settings, **{SETTINGS[move]: 0.3})
            continue
        step = getattr(kernel, move)(kind.model)
        for exponents in EXPONENTS:
            fit = kept_fit(kind.model, step, kind.target(*exponents), kernel.Parameters(*exponents), kind.name)
            assert fit > LEVEL, (kind.rules, exponents)


SHARING = {"share_several_units": True}
# Rules whose combination changes the default moves, or what they can reach.
AWKWARD = {
    "sharing, split links": [Kind(PATCHWORK, SHARING | {"links": "split"})],
    "sharing, two links": [Kind(PATCHWORK, SHARING | {"links": 2})],
    "two links that stay": [Kind(PATCHWORK, {"links": 2}, choices={"redraw_links": False})],
    "sharing, seats": [Kind(dataclasses.replace(PATCHWORK, bounds=(2, 4)), SHARING, others={"seats": [2, 1, 1]})],
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kinds", "gamma"),
    [  # On so small a map a high gamma only adds detours to the moves, but it makes ragged plans as common as any.
        *itertools.product(KINDS | AWKWARD, [0]),
        *itertools.product(["one level", "two levels", "split links, a score and a limit"], [1]),
    ],
)
def test_the_default_moves_reach_every_kind_of_plan(tmp_path, kinds, gamma):
    """A plan's kind is the most units that two districts share, the fewest that one shares with any, and the most
    neighbours that one has.
    """
    for number, kind in enumerate((KINDS | AWKWARD)[kinds]):

        def kind_of(plan, case=kind.case):
            parts, level = districts_of(plan), min(len(case.levels), 1)
            pairs = [[(part, other) for other in parts if other != part] for part in parts]
            shared = [[len(case.oracle.shared(*pair)[level]) for pair in own] for own in pairs]
            neighbours = [sum(nx.cut_size(case.graph, *pair) > 0 for pair in own) for own in pairs]
            return max(map(max, shared)), min(map(max, shared)), max(neighbours)

        lengths = {"chains": 2, "steps": 20_000, "thin": 2, "progress": False, "cores": 1}
        run = msms_jax.sample(**kind.settings, **lengths, gamma=gamma, out=tmp_path / str(number))
        for plans in run.plans():
            assert set(map(kind_of, plan_counts(plans))) == set(map(kind_of, kind.target(gamma, gamma)))
