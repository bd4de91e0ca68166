"""Brute force with networkx. It shares no code with the package."""

import collections
import functools
import itertools
import math

import networkx as nx
import numpy as np
import scipy.stats


def canonical(plan):
    seen = {}
    return tuple(seen.setdefault(label, len(seen)) for label in plan)


class Oracle:
    """Nodes are known by their position in the graph."""

    def __init__(self, graph, levels=(), population="pop", crossing=()):
        """`crossing` has pairs of a column and a weight."""
        self.graph, self.crossing = nx.convert_node_labels_to_integers(graph), crossing
        self.pop = [data[population] for _, data in self.graph.nodes(data=True)]
        paths = [tuple(data[level] for level in levels) for _, data in self.graph.nodes(data=True)]
        self.top = [path[:1] for path in paths]
        self.units = [[0] * len(paths)]
        for depth in range(1, len(levels) + 1):
            inside = nx.subgraph_view(self.graph, filter_edge=lambda a, b, d=depth: paths[a][:d] == paths[b][:d])
            part = {node: min(nodes) for nodes in nx.connected_components(inside) for node in nodes}
            self.units.append([part[node] for node in self.graph])
        self.units.append(list(self.graph))
        for name in ("trees", "is_connected", "shared", "link_edges"):
            setattr(self, name, functools.cache(getattr(self, name)))

    def weight(self, a, b):
        return math.prod(
            weight for column, weight in self.crossing if self.graph.nodes[a][column] != self.graph.nodes[b][column]
        )

    def quotients(self, district):
        for unit_of, child_of in itertools.pairwise(self.units):
            pieces = collections.defaultdict(set)
            for node in district:
                pieces[unit_of[node]].add(node)
            for piece in pieces.values():
                quotient = nx.MultiGraph()
                quotient.add_nodes_from(child_of[node] for node in piece)
                edges = self.graph.edges(piece)
                quotient.add_edges_from(
                    (child_of[a], child_of[b], {"weight": self.weight(a, b)})
                    for a, b in edges
                    if b in piece and child_of[a] != child_of[b]
                )
                yield quotient

    def log_trees(self, district):
        total = 0.0
        for quotient in self.quotients(district):
            if not nx.is_connected(quotient):
                return -math.inf
            adjacency = nx.to_numpy_array(quotient)
            total += np.linalg.slogdet((np.diag(adjacency.sum(axis=0)) - adjacency)[1:, 1:])[1]
        return total

    def trees(self, district):
        for unit_of in self.units[1:-1]:  # a quick way out, for the many candidates with none
            for unit in {unit_of[node] for node in district}:
                if not self.is_connected(frozenset(node for node in district if unit_of[node] == unit)):
                    return 0
        count = math.exp(self.log_trees(district))
        return count if self.crossing else round(count)

    def is_connected(self, nodes):
        return nx.is_connected(self.graph.subgraph(nodes))

    def shared(self, first, second):
        return [{unit[n] for n in first} & {unit[n] for n in second} for unit in self.units[:-1]]

    def link_edges(self, first, second):
        shared = self.shared(first, second)
        if any(len(units) > 1 for units in shared):
            return []
        depth = max(level for level, units in enumerate(shared) if units)
        unit = self.units[depth]
        return [(a, b) for a, b in self.graph.edges(first) if b in second and {unit[a], unit[b]} == shared[depth]]

    def link_sets(self, districts, links):
        pairs = [
            (len(self.link_edges(*pair)), any(self.shared(*pair)[1:])) for pair in itertools.combinations(districts, 2)
        ]
        sharing = [count for count, shares in pairs if count and shares]
        others = [count for count, shares in pairs if count and not shares]
        free = {"adjacent": len(others), "split": 0}[links] if isinstance(links, str) else links - len(sharing)
        return 0 if free < 0 else math.prod(sharing) * sum(map(math.prod, itertools.combinations(others, free)))

    def obeys_caps(self, districts, max_split_units=None, max_districts_per_unit=None, share_several_units=False):
        per_unit = collections.Counter(unit for district in districts for unit in {self.top[n] for n in district})
        shares = [units for pair in itertools.combinations(districts, 2) for units in self.shared(*pair)]
        return (
            (max_split_units is None or sum(count > 1 for count in per_unit.values()) <= max_split_units)
            and (max_districts_per_unit is None or max(per_unit.values()) <= max_districts_per_unit)
            and (share_several_units or all(len(units) <= 1 for units in shares))
        )

    def is_legal(self, plan, districts, bounds, **caps):
        parts = districts_of(plan)
        return (
            sorted(set(plan)) == list(range(districts))
            and all(bounds[0] <= sum(self.pop[n] for n in part) <= bounds[1] for part in parts)
            and all(nx.is_connected(quotient) for part in parts for quotient in self.quotients(part))
            and self.obeys_caps(parts, **caps)
        )

    def partitions(self, districts, bounds):
        layer, candidates = {frozenset([node]) for node in self.graph}, collections.defaultdict(list)
        while layer := {part for part in layer if sum(self.pop[n] for n in part) <= bounds[1]}:
            for part in layer:
                if sum(self.pop[n] for n in part) >= bounds[0] and self.trees(part):
                    candidates[min(part)].append(part)
            layer = {part | {b} for part in layer for a in part for b in self.graph[a] if b not in part}

        @functools.cache
        def covers(rest, count):
            if not rest or not count:
                return [()] if not rest and not count else []
            return [
                (part, *others)
                for part in candidates[min(rest)]
                if part <= rest
                for others in covers(rest - part, count - 1)
            ]

        return covers(frozenset(self.graph), districts)

    def table(self, districts, bounds, links="adjacent", **caps):
        """Each legal plan's tau and L."""
        table = {}
        for parts in self.partitions(districts, bounds):
            if self.obeys_caps(parts, **caps) and (count := self.link_sets(parts, links)):
                plan = canonical(next(d for d, part in enumerate(parts) if node in part) for node in self.graph)
                table[plan] = (math.prod(map(self.trees, parts)), count)
        return table


def table_within(case, column, counts, **rules):
    """Each legal plan's tau and L on the map without the edges between regions, if each has its count of districts."""
    graph, region = case.graph.copy(), [own for _, own in case.graph.nodes(data=column)]
    graph.remove_edges_from([(a, b) for a, b in graph.edges if region[a] != region[b]])
    table = Oracle(graph, case.levels, crossing=case.crossing).table(case.districts, case.bounds, **rules)
    return {
        plan: found
        for plan, found in table.items()
        if collections.Counter(own for _, own in set(zip(plan, region, strict=True))) == counts
    }


def districts_of(plan):
    return [frozenset(np.flatnonzero(np.asarray(plan) == label).tolist()) for label in sorted(set(plan))]


def weights(table, gamma, link_gamma=None, score=lambda plan: 0):
    link_gamma = gamma if link_gamma is None else link_gamma
    return {
        plan: trees ** (1 - gamma) * links ** (1 - link_gamma) * math.exp(-score(plan))
        for plan, (trees, links) in table.items()
    }


def plan_counts(plans):
    distinct, counts = np.unique(np.reshape(plans, (-1, np.shape(plans)[-1])), axis=0, return_counts=True)
    total = collections.Counter()
    for plan, count in zip(distinct.tolist(), counts, strict=True):
        total[canonical(plan)] += count
    return total


def p_value(counts, weights):
    """Pearson's chi-square. Cells that expect fewer than five draws are pooled."""
    assert counts.keys() <= weights.keys(), "a state outside the target was drawn"
    observed = np.array([counts.get(state, 0) for state in weights])
    expected = np.array(list(weights.values())) / sum(weights.values()) * observed.sum()
    order = np.argsort(expected)
    pooled = max(1, (expected < 5).sum() + 1)
    observed, expected = (np.append(x[order[:pooled]].sum(), x[order[pooled:]]) for x in (observed, expected))
    assert len(expected) > 4, "too few cells for a test"
    return scipy.stats.chisquare(observed, expected).pvalue


# An exact sampler fails one check in ten thousand. A wrong ratio gives far less than this.
LEVEL = 1e-4
