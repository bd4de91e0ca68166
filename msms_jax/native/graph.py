"""A traced program as plain blocks of operations, in which the only control flow is the loop."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from msms_jax.native.rewrites import REWRITES

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_IDENTITIES = {"copy", "optimization_barrier", "stop_gradient"}


@dataclasses.dataclass(frozen=True, eq=False)
class Symbol:
    shape: tuple[int, ...]
    dtype: Any
    constant: Any = None

    @staticmethod
    def like(aval: Any, constant: Any = None) -> "Symbol":
        return Symbol(tuple(aval.shape), aval.dtype, constant)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Operation:
    name: str
    ins: list[Symbol]
    outs: list[Symbol]
    params: dict[str, Any]
    primitive: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    """`ins` holds the first values of what is carried, and then all that the two blocks read from outside."""

    name: str
    ins: list[Symbol]
    outs: list[Symbol]
    test: "Block"
    body: "Block"

    @property
    def is_branch(self) -> bool:
        """Whether the body always clears the flag that the test reads, and so runs at most once."""
        if self.test.outs[0] not in self.test.ins:
            return False
        flag = self.body.outs[self.test.ins.index(self.test.outs[0])]
        return flag.constant is not None and not flag.constant


Node = Operation | Loop


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    ins: list[Symbol]
    nodes: list[Node]
    outs: list[Symbol]

    def captured(self) -> list[Symbol]:
        made = {*self.ins, *(symbol for node in self.nodes for symbol in node.outs)}
        read = dict.fromkeys([*(symbol for node in self.nodes for symbol in node.ins), *self.outs])
        return [symbol for symbol in read if symbol not in made and symbol.constant is None]


def walk(nodes: Sequence[Node]) -> Iterator[Node]:
    for node in nodes:
        yield node
        if isinstance(node, Loop):
            yield from walk([*node.test.nodes, *node.body.nodes])


def block_of(jaxpr: Any, outside: Sequence[Symbol] = ()) -> Block:
    """The jaxpr's first inputs are the symbols `outside`, and the others become the block's own."""
    ins = [Symbol.like(aval) for aval in jaxpr.in_avals[len(outside) :]]
    nodes: list[Node] = []
    outs = _inline(jaxpr, [*outside, *ins], nodes.append)
    needed, kept = set(outs), []
    for node in reversed(nodes):
        if not needed.isdisjoint(node.outs):
            kept.append(node)
            needed.update(node.ins)
    return Block(ins, kept[::-1], outs)


def _inline(closed: Any, arguments: Sequence[Symbol], append: Callable[[Node], None]) -> list[Symbol]:
    jaxpr = closed.jaxpr
    symbols = dict(zip(jaxpr.invars, arguments, strict=True))
    symbols |= {var: Symbol.like(var.aval, value) for var, value in zip(jaxpr.constvars, closed.consts, strict=True)}

    def read(atom: Any) -> Symbol:
        return Symbol.like(atom.aval, np.asarray(atom.val)) if isinstance(atom, Literal) else symbols[atom]

    for equation in jaxpr.eqns:
        outs = _translate(equation, [read(atom) for atom in equation.invars], append)
        symbols.update(zip(equation.outvars, outs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _translate(equation: Any, ins: list[Symbol], append: Callable[[Node], None]) -> list[Symbol]:
    name, params = equation.primitive.name, equation.params
    outs = [Symbol.like(var.aval) for var in equation.outvars]
    if name in _CALLS:
        return _inline(params[_CALLS[name]], ins, append)
    if name in _IDENTITIES or (name == "convert_element_type" and ins[0].dtype == outs[0].dtype):
        return ins
    if name in REWRITES:
        shapes = (jax.ShapeDtypeStruct(symbol.shape, symbol.dtype) for symbol in ins)
        return _inline(jax.make_jaxpr(lambda *values: REWRITES[name](*values, **params))(*shapes), ins, append)
    if name == "while":
        in_test, in_both = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test = block_of(params["cond_jaxpr"], ins[:in_test])
        body = block_of(params["body_jaxpr"], ins[in_test:in_both])
        label = str(equation.source_info.name_stack).rpartition("/")[2]
        append(Loop(label, [*ins[in_both:], *test.captured(), *body.captured()], outs, test, body))
    else:
        append(Operation(name, ins, outs, params, equation.primitive))
    return outs
