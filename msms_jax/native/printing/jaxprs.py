"""All that knows how JAX lays out a jaxpr, which is no stable interface. Only native code needs this module."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxpr_as_fun
from jaxtyping import Array

from msms_jax.native.printing import keys
from msms_jax.native.printing.graph import Block, Loop, Node, Operation, Symbol, pruned
from msms_jax.native.printing.rewrites import REWRITES
from msms_jax.traced.flow import IN_RANGE, LOOP
from msms_jax.traced.gpu import SIDE_BY_SIDE

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_IDENTITIES = {"copy", "optimization_barrier", "stop_gradient"}
_PACKAGE = Path(__file__).parents[2]
_PLUMBING = tuple(map(str, (_PACKAGE / "traced", _PACKAGE / "native", Path(jax.__file__).parent)))
_FRAMES_NAMED = 2


def block_of(closed: Any) -> Block:
    return pruned(_closed_block(closed))


def _closed_block(closed: Any, outside: Sequence[Symbol] = ()) -> Block:
    """The jaxpr's first inputs are the symbols `outside`, and the others become the block's own."""
    ins, nodes = [_symbol(aval) for aval in closed.in_avals[len(outside) :]], list[Node]()
    return Block(ins, nodes, _inline(closed, [*outside, *ins], nodes.append))


def _symbol(aval: Any, constant: Any = None) -> Symbol:
    if keys.is_key(aval.dtype):
        return Symbol((*aval.shape, 2), np.dtype(np.uint32), None if constant is None else keys.words_of(constant))
    return Symbol(tuple(aval.shape), aval.dtype, constant)


def _inline(closed: Any, arguments: Sequence[Symbol], append: Callable[[Node], None]) -> list[Symbol]:
    constants = (_symbol(var.aval, value) for var, value in zip(closed.jaxpr.constvars, closed.consts, strict=True))
    return _walk(closed.jaxpr, [*constants, *arguments], append)


def _walk(jaxpr: Any, arguments: Sequence[Symbol], append: Callable[[Node], None]) -> list[Symbol]:
    symbols = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(atom: Any) -> Symbol:
        return _symbol(atom.aval, atom.val) if isinstance(atom, Literal) else symbols[atom]

    for equation in jaxpr.eqns:
        outs = _translate(equation, [read(atom) for atom in equation.invars], append)
        symbols.update(zip(equation.outvars, outs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _translate(equation: Any, ins: list[Symbol], append: Callable[[Node], None]) -> list[Symbol]:
    name, params = equation.primitive.name, equation.params
    outs = [_symbol(var.aval) for var in equation.outvars]
    if name in _CALLS:
        return _inline(params[_CALLS[name]], ins, append)
    if name in _IDENTITIES or (name == "convert_element_type" and ins[0].dtype == outs[0].dtype):
        return ins
    label = str(equation.source_info.name_stack).rpartition("/")[2] if name in ("scan", "while", LOOP.name) else ""
    if name == "scan" and label == SIDE_BY_SIDE:
        append = functools.partial(_with_independent_turns, params["length"], append)
    if rewrite := AS_LOOPS.get(name) or REWRITES.get(name):
        return _spelt(functools.partial(rewrite, **params), [atom.aval for atom in equation.invars], ins, append)
    if name == LOOP.name:
        own, tested = ([_symbol(var.aval) for var in equation.outvars] for _ in range(2))
        present, nodes = dict(zip(params["carried"], own, strict=True)), list[Node]()
        results = _walk(params["body"], [present.get(place, first) for place, first in enumerate(ins)], nodes.append)
        firsts = [ins[place] for place in present]
        append(Loop(label, firsts, outs, Block(tested, [], tested[:1]), Block(own, nodes, results)))
        return outs
    if name == "while":
        in_test, in_both = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test = _closed_block(params["cond_jaxpr"], ins[:in_test])
        append(Loop(label, ins[in_both:], outs, test, _closed_block(params["body_jaxpr"], ins[in_test:in_both])))
        return outs
    name = type(params["_prim"]).__name__ if name == "call_hi_primitive" else name
    in_jax: Callable[..., Any] = functools.partial(_in_jax, equation)
    are_keys = [keys.is_key(atom.aval.dtype) for atom in equation.invars]
    if any(are_keys) or any(keys.is_key(var.aval.dtype) for var in equation.outvars):
        if name in keys.RULES:
            return _spelt(functools.partial(keys.RULES[name], **params), ins, ins, append)
        if name in keys.MOVES:
            plain = functools.partial(
                equation.primitive.bind, **params | ({"fill_value": 0} if name == "gather" else {})
            )
            return _spelt(functools.partial(keys.moved, plain, are_keys), ins, ins, append)
        name, in_jax = f"{name} on keys", functools.partial(keys.on_words, in_jax, are_keys)
    is_in_range = name == "dynamic_slice" and str(equation.source_info.name_stack).rpartition("/")[2] == IN_RANGE
    append(Operation(name, ins, outs, params, in_jax, functools.partial(_origin, equation), is_in_range))
    return outs


def _with_independent_turns(turns: int, append: Callable[[Node], None], node: Node) -> None:
    append(dataclasses.replace(node, independent_turns=turns) if isinstance(node, Loop) else node)


def _spelt(
    function: Callable[..., Any], kinds: Sequence[Any], ins: list[Symbol], append: Callable[[Node], None]
) -> list[Symbol]:
    """Inline `function`, traced for operands with the shapes and types of `kinds`."""
    shapes = (jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds)
    return _inline(jax.make_jaxpr(function)(*shapes), ins, append)


def _in_jax(equation: Any, *operands: Array) -> Sequence[Array]:
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _origin(equation: Any) -> str:
    traceback = equation.source_info.traceback
    frames = [frame for frame in (traceback.frames if traceback else ()) if not frame.file_name.startswith(_PLUMBING)]
    places = ("/".join(Path(frame.file_name).parts[-2:]) + f":{frame.line_num}" for frame in frames[:_FRAMES_NAMED])
    return ", from ".join(places) or "an unknown place"


def _scan(*operands: Array, jaxpr: Any, length: int, reverse: bool, **params: Any) -> list[Array]:
    # JAX versions describe the groups of operands differently. The stacked ones have one more axis than the body sees.
    whole = [x for x, inner in zip(operands, jaxpr.in_avals, strict=True) if x.ndim == inner.ndim]
    stacked = operands[len(whole) :]
    carried = params["num_carry"] if "num_carry" in params else len(params["ft_in"].unpack()[1])
    constants, first = whole[: len(whole) - carried], whole[len(whole) - carried :]
    blanks = [jnp.zeros((length, *aval.shape), aval.dtype) for aval in jaxpr.out_avals[carried:]]

    def turn(state: tuple[Array, list[Array], list[Array]]) -> tuple[Array, list[Array], list[Array]]:
        count, carry, outputs = state
        place = length - 1 - count if reverse else count
        rows = (lax.dynamic_index_in_dim(x, place, keepdims=False) for x in stacked)
        results = jaxpr_as_fun(jaxpr)(*constants, *carry, *rows)
        written = zip(outputs, results[carried:], strict=True)
        return count + 1, results[:carried], [lax.dynamic_update_index_in_dim(y, row, place, 0) for y, row in written]

    if length:
        _, first, blanks = lax.while_loop(lambda state: state[0] < length, turn, (jnp.int32(0), first, blanks))
    return [*first, *blanks]


def _cond(index: Array, *operands: Array, branches: Sequence[Any], **params: Any) -> list[Array]:
    def take(branch: Any, state: tuple[Any, list[Array]]) -> tuple[Any, list[Array]]:
        return np.False_, jaxpr_as_fun(branch)(*operands)

    results = [jnp.zeros(aval.shape, aval.dtype) for aval in branches[0].out_avals]
    for number, branch in enumerate(branches):
        _, results = lax.while_loop(lambda state: state[0], functools.partial(take, branch), (index == number, results))
    return results


AS_LOOPS: dict[str, Callable[..., list[Array]]] = {"scan": _scan, "cond": _cond}
