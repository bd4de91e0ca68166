"""Merge two linked districts, draw a tree on them, and cut it. See docs/method.md for the ratio."""

import dataclasses

import jax.numpy as jnp

from msms_jax.measure.chain import Chain
from msms_jax.measure.model import Outcome
from msms_jax.measure.summary import Summary
from msms_jax.moves import pairs
from msms_jax.moves.metropolis import Log, Trial, log_of
from msms_jax.traced.flow import Flag, Int, Scalar, Var, item, repeat, when
from msms_jax.traced.matrices import entry
from msms_jax.traced.names import District, Edge, Pair, Vertex
from msms_jax.traced.random import Random
from msms_jax.trees.region_tree import RegionTree


class MergeSplit:
    draws_trees = True

    def __init__(self, chain: Chain, numbers_matter: bool = False) -> None:
        """If another move takes districts by their numbers, this one deals them out fairly."""
        self.chain, self.model, self._numbers_matter = chain, chain.model, numbers_matter
        self.tree = RegionTree(chain.labels)
        self._new_cuts: Scalar = Var(0)

    def propose(self, random: Random, trial: Trial) -> None:
        chain, tree = self.chain, self.tree
        pairs.choose(chain, random, trial)

        @when(trial.pending)
        def draw_new_tree() -> None:
            self._new_cuts.value = self._count_cuts(random, trial.pair.value, link=None)
            trial.end(Outcome.NO_CUT, self._new_cuts.value == 0)

        @when(trial.pending)
        def cut_tree() -> None:
            first, second = trial.pair.value
            vertex = tree.cuts.items[random.below(self._new_cuts.value)]
            edge = tree.wilson.edge[vertex]
            # With this naming, a cut that gives back the same plan changes no label.
            below = chain.labels.district_of(chain.topology.tail[edge])
            if self.model.seats is not None:
                below = self._district_below(random, trial.pair.value, tree.subtree[vertex], below)
            self._cut(random, vertex, below, first + second - below)
            summary = trial.summary.value
            if summary.link_edge is not None:
                district = jnp.arange(self.model.districts, dtype=jnp.int32)
                is_pair = (district == first)[:, None] & (district == second)[None, :]
                link_edge = jnp.where(is_pair | is_pair.T, edge, summary.link_edge)
                trial.summary.value = dataclasses.replace(summary, link_edge=link_edge)

    def accepts(self, random: Random, trial: Trial, log_margin: Log) -> Flag:
        old, new, pair = self.chain.summary.value, trial.summary.value, trial.pair.value
        log_margin += pairs.log_pair_ratio(self.chain, trial)
        log_margin += pairs.log_link_ratio(self.chain, trial)
        log_margin += log_of(self._new_cuts.value)
        if self.model.seats is not None:
            log_margin += self._log_namings(new, pair) - self._log_namings(old, pair)
        # Without stored links, giving back the same plan changes nothing and needs no test.
        accepted: Scalar = Var(False if self.model.keeps_links else ~self.chain.labels.changed.value)

        # The old state has at least one cut, so many proposals fail without drawing it.
        @when((log_margin >= 0) & ~accepted.value)
        def draw_old_tree() -> None:
            if old.link_edge is None:
                link = self.chain.links.draw_edge(random, old, *pair)
            else:
                link = entry(old.link_edge, *pair)
            accepted.value = log_margin >= log_of(self._count_cuts(random, pair, link))

        return accepted.value

    def _cut(self, random: Random, vertex: Vertex, below: District, above: District) -> None:
        if not self._numbers_matter:
            return self.tree.cut(vertex, below, above)
        labels, is_exchanged, going = self.chain.labels, Var[Flag](False), Var[Flag](True)

        @repeat(lambda: going.value)
        def cut_then_exchange() -> None:
            labels.undo()
            labels.begin()
            self.tree.cut(
                vertex, jnp.where(is_exchanged.value, above, below), jnp.where(is_exchanged.value, below, above)
            )
            going.value = ~is_exchanged.value & labels.changed.value & (random.below(2) == 0)
            is_exchanged.value = True

    def _fits(self, pair: Pair, population: Int) -> Flag:
        low, high = self.chain.window(pair)
        return (low <= population) & (population <= high)

    def _district_below(self, random: Random, pair: Pair, population: Int, if_alike: District) -> District:
        """Of two districts with different seats, one that what hangs below the cut can be. It may fit both."""
        assert self.model.seats is not None
        is_first = self._fits(pair, population) & (~self._fits(pair[::-1], population) | (random.below(2) == 0))
        are_alike = item(self.model.seats, pair[0]) == item(self.model.seats, pair[1])
        return jnp.where(are_alike, if_alike, jnp.where(is_first, *pair))

    def _log_namings(self, summary: Summary, pair: Pair) -> Log:
        return log_of(1 + self._fits(pair, item(summary.population, pair[1])).astype(jnp.int32))

    def _count_cuts(self, random: Random, pair: Pair, link: Edge | None) -> Int:
        windows = [self.chain.window(either) for either in ([pair] if self.model.seats is None else [pair, pair[::-1]])]
        self.tree.draw(random, pair, windows, link, pairs.caps_allow(self.chain, pair), self.model.links != "split")
        return self.tree.cuts.size.value
