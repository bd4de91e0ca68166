"""A block that holds operations which cannot be printed: those run in XLA, and all between them is native."""

import itertools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from msms_jax.native import switches
from msms_jax.native.printing.graph import Block, Loop, Node, Symbol
from msms_jax.native.printing.printer import printed, unprintable
from msms_jax.native.target import target

Known = dict[Symbol, Array]


def _read(known: Known, symbols: Sequence[Symbol]) -> list[Array]:
    return [known[s] if s.constant is None else jnp.asarray(s.constant, s.dtype) for s in symbols]


def _run_native(nodes: list[Node], wanted: set[Symbol], known: Known) -> None:
    outs = [symbol for node in nodes for symbol in node.outs if symbol in wanted]
    ins = Block([], nodes, outs).captured()
    piece = printed(Block(ins, nodes, outs), "piece", switches.checks_bounds())
    results = target(piece, "cpu")(1, [known[symbol][None] for symbol in ins])
    known.update(zip(outs, (result[0] for result in results), strict=True))


def _run_in_xla(node: Node, known: Known) -> Sequence[Array]:
    if isinstance(node, Loop):
        test, body = in_pieces(node.test, known), in_pieces(node.body, known)
        return lax.while_loop(lambda carry: test(carry)[0], body, _read(known, node.ins[: len(node.outs)]))
    return node.in_jax(*_read(known, node.ins))


def in_pieces(block: Block, outside: Known) -> Callable[[Sequence[Array]], list[Array]]:
    """The block as a JAX function of one chain, for a CPU."""
    groups = [(known, list(run)) for known, run in itertools.groupby(block.nodes, lambda node: not unprintable([node]))]

    def run(arguments: Sequence[Array]) -> list[Array]:
        known = outside | dict(zip(block.ins, arguments, strict=True))
        for place, (is_printable, nodes) in enumerate(groups):
            # Only a loop repays a build.
            if is_printable and any(isinstance(node, Loop) for node in nodes):
                later = {symbol for _, rest in groups[place + 1 :] for node in rest for symbol in node.ins}
                _run_native(nodes, later | set(block.outs), known)
            else:
                for node in nodes:
                    known.update(zip(node.outs, _run_in_xla(node, known), strict=True))
        return _read(known, block.outs)

    return run
