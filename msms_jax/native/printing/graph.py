"""A traced program as plain blocks of operations, in which the only control flow is the loop."""

import dataclasses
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
    """`ins` holds the first values of what is carried, and then all that the two blocks read from outside."""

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
