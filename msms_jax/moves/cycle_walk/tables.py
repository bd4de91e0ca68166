"""The map's edges without their directions, as the cycle walk reads them. Host code."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float32, Int32

from msms_jax.maps.hierarchy import narrowed
from msms_jax.measure.links import LOG_UNIT
from msms_jax.measure.model import Model
from msms_jax.moves.surrogate import SurrogateTables, surrogate_tables

# For each edge that a plan may cut. Drawing the forest and surveying the plan then take a small part of a walk.
TURNS = 4.0
_CUT_EDGES = 3.0  # times the root of nodes times districts
_MOST_NODES_MOVED = 2e7  # over a walk, if each turn moved a whole district
# Edges tried inside districts between two turns, for each root of a district's nodes.
EXCHANGES = 0.6
# Of a district. An exact count costs the same however little has moved, and flips make small changes for less.
_WORTHWHILE = 1 / 16


class Tables(eqx.Module):
    """A *line* is an edge without its direction."""

    one_end: Int32[Array, " line"]
    other_end: Int32[Array, " line"]
    line: Int32[Array, " edge"]
    resistance: Float32[Array, " line"] | None
    logs: Int32[Array, " count"]  # in fixed point, of each length that a border may have, and zero for none
    turns: Int32[Array, ""]
    exchanges: Int32[Array, ""]
    worthwhile: Float32[Array, ""]  # nodes that a turn must move, to be sure of its exact count
    surrogate: SurrogateTables


def tables_of(model: Model) -> Tables:
    tail, head = np.asarray(model.edges.tail), np.asarray(model.edges.head)
    upward, downward = np.flatnonzero(tail < head), np.flatnonzero(tail > head)
    # Parallel edges may weigh differently, and each must meet its own reverse.
    ease = np.ones(len(tail)) if model.edges.ease is None else np.asarray(model.edges.ease)
    upward = upward[np.lexsort((ease[upward], head[upward], tail[upward]))]
    downward = downward[np.lexsort((ease[downward], tail[downward], head[downward]))]
    line = np.zeros(len(tail), int)
    line[upward] = line[downward] = np.arange(len(upward))
    size = model.nodes / model.districts
    return narrowed(
        Tables,
        one_end=tail[upward],
        other_end=head[upward],
        line=line,
        resistance=None if model.edges.ease is None else 1 / ease[upward],
        logs=np.round(np.log(np.arange(len(upward) + 1).clip(1)) / LOG_UNIT).astype(int),
        turns=np.array(int(min(TURNS * _CUT_EDGES * model.districts * size**0.5, 1 + _MOST_NODES_MOVED / size))),
        exchanges=np.array(max(1, round(EXCHANGES * size**0.5))),
        worthwhile=np.array(max(1.0, size * _WORTHWHILE)),
        surrogate=surrogate_tables(model, model.edges, np.arange(model.nodes)),
    )
