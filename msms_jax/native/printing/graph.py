"""A traced program as plain blocks of operations, in which the only control flow is the loop."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any


@dataclasses.dataclass(frozen=True, eq=False)
class Symbol:
    shape: tuple[int, ...]
    dtype: Any
    constant: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Operation:
    name: str
    ins: list[Symbol]
    outs: list[Symbol]
    params: dict[str, Any]
    in_jax: Callable[..., Sequence[Any]]  # applies it to arrays
    origin: Callable[[], str]  # the file and line that asked for it
    is_in_range: bool = False  # its indices need no clamping


@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    """`ins` holds the first values of what is carried. `pruned` adds all that the two blocks read from outside."""

    name: str
    ins: list[Symbol]
    outs: list[Symbol]
    test: "Block"
    body: "Block"
    # If its turns may run side by side, their number. The first thing carried then counts them.
    independent_turns: int = 0

    @property
    def depth(self) -> int:
        """The most loops that lie one inside another here. Branches do not count."""
        inner = (node.depth for node in self.body.nodes if isinstance(node, Loop))
        return max(inner, default=0) + (not self.is_branch)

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


def _needed(block: Block) -> set[Symbol]:
    """All on which the block's results depend."""
    sources: dict[Symbol, Sequence[Symbol]] = {}
    for node in walk(block.nodes):
        if isinstance(node, Operation):
            sources |= dict.fromkeys(node.outs, node.ins)
            continue
        carried = zip(node.ins, node.body.outs, node.outs, node.test.ins, node.body.ins, strict=True)
        for first, later, *names in carried:
            sources |= dict.fromkeys(names, (first, later, *names, *node.test.outs))
    needed, waiting = set[Symbol](), list(block.outs)
    while waiting:
        if (symbol := waiting.pop()) not in needed:
            needed.add(symbol)
            waiting += sources.get(symbol, ())
    return needed


def pruned(whole: Block) -> Block:
    """Without what no result depends on. A value that a loop carries in vain would hold one of a GPU's registers."""
    needed = _needed(whole)

    def kept(symbols: Sequence[Symbol]) -> list[Symbol]:
        return [symbol for symbol in symbols if symbol in needed]

    def nodes(block: Block) -> list[Node]:
        return [loop(node) if isinstance(node, Loop) else node for node in block.nodes if kept(node.outs)]

    def loop(node: Loop) -> Loop:
        is_kept = [out in needed for out in node.outs]
        test = Block(kept(node.test.ins), nodes(node.test), node.test.outs)
        body = Block(kept(node.body.ins), nodes(node.body), [*itertools.compress(node.body.outs, is_kept)])
        ins = [*itertools.compress(node.ins, is_kept), *test.captured(), *body.captured()]
        return dataclasses.replace(node, ins=ins, outs=kept(node.outs), test=test, body=body)

    return Block(whole.ins, nodes(whole), whole.outs)
