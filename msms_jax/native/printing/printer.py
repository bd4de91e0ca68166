"""Prints a block as the C++ function `chain`, for a CPU or for CUDA. A team of warps also gets `take_turn`.

Scalars become variables. An array is overwritten in place once nothing else needs its old content.
"""

import collections
import contextlib
from collections.abc import Iterator, Sequence

from msms_jax.native.printing.expressions import RULES, expression
from msms_jax.native.printing.graph import Block, Loop, Node, Operation, Symbol, walk
from msms_jax.native.printing.statements import IN_PLACE, STATEMENTS
from msms_jax.native.printing.values import C_TYPES, Memory, Value, c_type, literal
from msms_jax.native.printing.warp_writer import Shelf, WarpWriter
from msms_jax.native.printing.writer import Writer
from msms_jax.native.source import Printed
from msms_jax.traced.gpu import ACROSS_LANES, RUNS_LONG

# A turn of such a loop takes long enough that looking for Ctrl-C in each costs nothing.
_DEPTH_THAT_POLLS = 4
# These fill a multiprocessor at 96 registers a thread.
_LARGEST_TEAM = 20


def _obstacle(node: Node) -> str | None:
    name = node.name if isinstance(node, Operation) else "while"
    for symbol in (*node.ins, *node.outs):
        if symbol.dtype not in C_TYPES:
            return f"{name} on {symbol.dtype.name}"
    if isinstance(node, Loop):
        return None
    if name not in RULES and name not in STATEMENTS:
        return name
    special_form = {
        "rem": node.outs[0].dtype.kind == "f",
        "mulhi": node.outs[0].dtype.itemsize > 4,
        "bitcast_convert_type": bool(node.ins) and node.ins[0].shape != node.outs[0].shape,
        "reshape": node.params.get("dimensions") is not None,
        "scatter": node.params.get("update_jaxpr") is not None,
    }
    return f"this form of {name}" if special_form.get(name) else None


def unprintable(nodes: Sequence[Node]) -> list[str]:
    """The names of the operations that the printer does not know."""
    return sorted({name for name in map(_obstacle, walk(nodes)) if name})


class _Printer:
    def __init__(self, for_gpu: bool, checks_bounds: bool) -> None:
        self.writer = WarpWriter(self._in_use) if for_gpu else Writer(self._in_use, checks_bounds)
        self.shared_turn: tuple[Writer, int] | None = None  # the text of a turn that a team shares, and their number
        self.values: dict[Symbol, Value] = {}
        # For each block that is open, the arrays that it has yet to read. A dict keeps the text deterministic.
        self._live: list[dict[Symbol, None]] = []
        # All that is read after the start of the present loop, back to the last long one. Not what it carries.
        self._awaited: list[Symbol] = []

    def _in_use(self) -> Iterator[Memory]:
        return (memory for live in self._live for symbol in live for memory in self.values[symbol].reads)

    def value(self, symbol: Symbol) -> Value:
        if symbol not in self.values:
            self.values[symbol] = self.writer.constant(symbol.constant, symbol.shape, symbol.dtype)
        return self.values[symbol]

    def _compute(self, symbol: Symbol) -> None:
        self.values[symbol] = self.writer.computed(self.value(symbol))

    def block(self, block: Block) -> list[Value]:
        """The caller must use the results before anything else is allocated, or hold their memory."""
        unread = collections.Counter([*(symbol for node in block.nodes for symbol in node.ins), *block.outs])
        live = {symbol: None for symbol in block.ins if unread[symbol] and self.values[symbol].reads}
        self._live.append(live)
        outer, made = self._awaited, [*block.ins]
        for node in block.nodes:
            mark = len(self.writer.held)
            if isinstance(node, Loop):
                carried = collections.Counter(node.ins[: len(node.outs)])
                made = [symbol for symbol in made if unread[symbol]]
                self._awaited = [*outer, *(symbol for symbol in made if unread[symbol] > carried[symbol])]
            results = self._loop(node, unread) if isinstance(node, Loop) else self._operation(node, unread)
            for symbol, value in zip(node.outs, results, strict=True):
                self.values[symbol] = value
                if unread[symbol] and (symbol.size == 1 or (value.costly and unread[symbol] > 1)):
                    self._compute(symbol)
                if unread[symbol] and self.values[symbol].reads:
                    live[symbol] = None
            made += node.outs
            for symbol in node.ins:
                unread[symbol] -= 1
                if not unread[symbol]:
                    live.pop(symbol, None)
            del self.writer.held[mark:]
        self._live.pop()
        self._awaited = outer
        return [self.value(symbol) for symbol in block.outs]

    def _compute_if_costly(self, symbol: Symbol) -> None:
        if self.value(symbol).costly:
            self._compute(symbol)
            self._live[-1][symbol] = None

    def _writable(self, symbol: Symbol, unread: collections.Counter[Symbol]) -> Value:
        """The symbol's value in memory that may be overwritten: its own if this is its last reader."""
        value, (*outer, live) = self.value(symbol), self._live
        home = value.home
        if home is None or not home.writable or symbol not in live or unread[symbol] > 1:
            return self.writer.copy(value)
        if any(home in self.values[other].reads for symbols in outer for other in symbols):
            return self.writer.copy(value)
        for other in live:
            if other is not symbol and home in self.values[other].reads:
                self._compute(other)
        del live[symbol]
        self.writer.held.append(home)
        return value

    def _operation(self, node: Operation, unread: collections.Counter[Symbol]) -> list[Value]:
        if not any(out.size for out in node.outs):
            return [Value.uniform(f"{c_type(out.dtype)}()", out.shape, out.dtype) for out in node.outs]
        if node.name in IN_PLACE:
            whole = self._writable(node.ins[0], unread)
            return IN_PLACE[node.name](self.writer, node, whole, *map(self.value, node.ins[1:]))
        for symbol in node.ins:
            if node.name == "sort" or (symbol.size < node.outs[0].size and node.name != "concatenate"):
                self._compute_if_costly(symbol)  # each of its elements is read several times
        operands = [self.value(symbol) for symbol in node.ins]
        if node.name in STATEMENTS:
            return STATEMENTS[node.name](self.writer, node, *operands)
        return [expression(self.writer, node, operands)]

    def _loop(self, loop: Loop, unread: collections.Counter[Symbol]) -> list[Value]:
        writer, count = self.writer, len(loop.outs)
        for symbol in loop.ins[count:]:
            self._compute_if_costly(symbol)
        if loop.independent_turns > 1 and isinstance(writer, WarpWriter) and not self.shared_turn:
            return self._shared_loop(writer, loop, unread)
        carried = [
            writer.computed(self.value(symbol)) if symbol.size == 1 else self._writable(symbol, unread)
            for symbol in loop.ins[:count]
        ]
        if isinstance(writer, WarpWriter) and loop.name.endswith(RUNS_LONG):  # even a small array would hold registers
            carried = [writer.in_scratch(value) if value.size > 1 else value for value in carried]
        self.values.update(zip(loop.test.ins, carried, strict=True))
        if loop.is_branch:
            with writer.braces(f"if ({self.values[loop.test.outs[0]].only})", loop.name), self._making_room(loop):
                self._turn(loop.body, carried)
            return carried
        with self._repeated(loop, carried):
            self._live.append(dict.fromkeys(loop.test.ins))  # the test must not overwrite them
            writer.say(f"if (!{self.block(loop.test)[0].only}) break;")
            self._live.pop()
            self._turn(loop.body, carried)
        return carried

    @contextlib.contextmanager
    def _making_room(self, loop: Loop) -> Iterator[Shelf | None]:
        """On a GPU, what a long loop or branch does not read waits in scratch space, and so holds no register."""
        writer = self.writer
        if not (isinstance(writer, WarpWriter) and loop.name.endswith(RUNS_LONG)):
            is_long_branch = loop.is_branch and loop.name.endswith(RUNS_LONG)
            with writer.as_function() if is_long_branch else contextlib.nullcontext():
                yield None
            return
        writer.put_away(shelf := writer.shelf_for(map(self.value, self._awaited)))
        self._awaited = loop.ins[len(loop.outs) :]
        # Nor do the scalars that a loop only reads. Its many turns each use few of them.
        fixed = {own: self.value(own) for own in self._awaited if not loop.is_branch}
        self.values |= {own: writer.in_scratch(value) for own, value in fixed.items() if writer.is_in_registers(value)}
        yield shelf
        self.values |= fixed
        writer.take_back(shelf)

    @contextlib.contextmanager
    def _repeated(self, loop: Loop, carried: list[Value]) -> Iterator[None]:
        writer = self.writer
        lanes = writer.across_lanes() if loop.name == ACROSS_LANES else contextlib.nullcontext()
        with lanes, self._making_room(loop) as fixed, writer.braces("for (;;)", loop.name):
            if isinstance(writer, WarpWriter) and fixed is not None:
                changing = writer.shelf_for(carried)
                writer.pause(changing, fixed | changing, only_if_late=True)
            elif loop.depth >= _DEPTH_THAT_POLLS:
                writer.poll()
            yield

    def _shared_loop(self, outer: WarpWriter, loop: Loop, unread: collections.Counter[Symbol]) -> list[Value]:
        """The body becomes a function for all warps. They see this one's scratch space, but not its variables."""
        count = len(loop.outs)
        carried = [outer.in_scratch(self._writable(symbol, unread)) for symbol in loop.ins[1:count]]
        before = {symbol: self.value(symbol) for symbol in loop.ins[count:]}
        read = {symbol: outer.in_scratch(value) for symbol, value in before.items()}
        shelf = outer.shelf_for(map(self.value, self._awaited))
        outer.pause(shelf, shelf, only_if_late=False)

        self.writer = inner = WarpWriter(self._in_use, space="own")
        self._awaited = []
        counter = Value.uniform("turn", (), loop.ins[0].dtype)
        self.values.update(zip(loop.body.ins, [counter, *carried], strict=True))
        self.values.update(read)
        for old, new in zip(carried, self.block(loop.body)[1:], strict=True):
            if old.size and old.home is not new.home:
                raise NotImplementedError("A turn that runs beside others must update what is carried in place.")
        self.writer, self.shared_turn = outer, (inner, loop.independent_turns)
        self.values.update(before)
        return [Value.uniform(literal(loop.independent_turns, counter.dtype), (), counter.dtype), *carried]

    def _turn(self, body: Block, carried: list[Value]) -> None:
        writer = self.writer
        for symbol, value in zip(body.ins, carried, strict=True):
            self.values[symbol] = writer.computed(value) if value.size == 1 else value
        results = zip(carried, self.block(body), strict=True)
        moves = [(old, new) for old, new in results if old.home is None or old.home is not new.home]
        writer.held += [memory for _, new in moves for memory in new.reads]
        # All are assigned as if at once, so a result that reads what another replaces is put aside first.
        replaced = {old.home for old, _ in moves}
        for place, (old, new) in enumerate(moves):
            if old.home in new.reads_elsewhere or (new.reads - {old.home}) & replaced:
                moves[place] = (old, writer.computed(new))
        for old, new in moves:
            writer.assign(old, new)


def printed(
    block: Block, name: str = "program", checks_bounds: bool = False, for_gpu: bool = False, common: int = 0
) -> Printed:
    """All chains share the first `common` arguments."""
    if names := unprintable(block.nodes):
        raise NotImplementedError(f"Native code cannot be printed for {', '.join(names)}.")
    printer, buffers = _Printer(for_gpu, checks_bounds), [*block.ins, *block.outs]
    writer, views, rows = printer.writer, [], []
    for number, symbol in enumerate(buffers):
        element = c_type(symbol.dtype) + " const" * (number < len(block.ins))
        rows.append(f"  {element}* buffer{number} = ({element}*)row_of(arguments, {number}, number);")
        views.append(Value.stored(Memory(f"ROW({number})", symbol.dtype, writable=False), symbol.shape))
    # A GPU is short of registers, so there a scalar is read where it is used.
    for symbol, view in zip(block.ins, views, strict=False):
        printer.values[symbol] = writer.computed(view) if symbol.size == 1 and not for_gpu else view
    for view, result in zip(views[len(block.ins) :], printer.block(block), strict=True):
        writer.assign(view, result)

    parameters = "const Arguments<BUFFERS>& arguments, i64 number"
    lines = [f"constexpr int BUFFERS = {len(buffers)}, COMMON = {common};", *writer.tables]
    size, team = writer.scratch_bytes, 0
    if printer.shared_turn:
        inner, turns = printer.shared_turn
        team = min(turns, _LARGEST_TEAM)
        size += team * inner.scratch_bytes
        lines += [
            f"constexpr int TEAM = {team}, TURNS = {turns};",
            inner.scratch_type(),
            writer.scratch_type(" Own own[TEAM];"),
            *inner.tables,
            *inner.function("take_turn", f"{parameters}, Work* work, Own* own, i32 turn", rows),
        ]
    else:
        lines += [writer.scratch_type(), *writer.places_table()]
    lines += [
        # A compiler may keep restricted memory in registers, where other lanes would not see it.
        *writer.function("chain", f"{parameters}, Work*{' __restrict' * (not for_gpu)} work", rows),
        f'static_assert(sizeof(Work) == {size}, "the caller sets aside this many bytes");\n',
    ]
    results = [(out.shape, out.dtype.name) for out in block.outs]
    return Printed("\n".join(lines), size, results, name, checks_bounds, team)
