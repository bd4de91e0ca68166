"""Turns one kernel's PTX into the lines that machine.h runs, in which every operand is the number of a register.

Besides instructions, the lines say which registers start with a constant, an address or a thread's place.
"""

import re
import struct

_SPECIAL = ("%tid.x", "%ntid.x", "%ctaid.x", "%globaltimer", "%laneid")  # the first registers, in machine.h's order
_VARIABLE = re.compile(
    r"\.(global|shared|local|param) (?:\.align \d+ )?\.[a-z](\d+)\s+([\w$]+)(?:\[(\d+)\])?(?: = (.*))?"
)


def _bits(text):
    return int(text[2:], 16) if text[:2] in ("0f", "0d") else int(text.rstrip("U"), 0) % 2**64


class _Assembler:
    def __init__(self):
        self.registers = {name: number for number, name in enumerate(_SPECIAL)}
        self.lines, self.instructions, self.labels = [], [], {}

    def register(self, name):
        if name not in self.registers:
            self.registers[name] = len(self.registers)
            if re.match(r"-?\d", name):
                self.lines.append(f"constant {self.registers[name]} {_bits(name)}")
        return self.registers[name]

    def variable(self, space, bits, name, count, content):
        width = int(bits) // 8
        data = b"".join(struct.pack("<Q", _bits(x))[:width] for x in re.findall(r"[-\w]+", content or ""))
        self.lines.append(f"{space} {self.register(name)} {width * int(count or 1)} x{data.hex()}")

    def instruction(self, text):
        negated, guard, name, rest = re.fullmatch(r"(?:@(!?)(\S+) )?(\S+) ?(.*)", text).groups()
        head = (name.replace(".v2", "").replace(".v4", ""), self.register(guard or "1"), int(bool(negated)))
        if name.startswith("bra"):
            self.instructions.append((head, [], rest, 1))
        elif place := re.search(r"\[([^\]+]+)(?:\+(-?\d+))?\]", rest):
            # A vector's elements are moved one by one, and count as one instruction.
            values = re.findall(r"[-%\w]+", rest.replace(place[0], ""))
            groups = [values] if name.startswith("atom") else [[value] for value in values]
            width = int(re.search(r"\d+$", name)[0]) // 8
            for n, (first, *others) in enumerate(groups):
                self.instructions.append(
                    (head, [first, place[1], *others], int(place[2] or 0) + n * width, int(n == 0))
                )
        elif name.startswith("mov") and "{" in rest:
            form = "split" if rest.startswith("{") else "join"
            self.instructions.append(((name.replace("mov", form), *head[1:]), re.findall(r"[-%\w]+", rest), 0, 1))
        else:
            # A shuffle's second result says whether its lane exists, and with whole warps nothing reads that.
            self.instructions.append((head, re.sub(r"\|\S+|,", " ", rest).split(), 0, 1))

    def finished(self):
        for head, operands, offset, cost in self.instructions:
            numbers = [self.register(name) for name in (*operands, *["0"] * (5 - len(operands)))]
            self.lines.append(" ".join(map(str, ("do", *head, *numbers, self.labels.get(offset, offset), cost))))
        return [f"registers {len(self.registers)}", *self.lines]


def assembled(ptx, log):
    """`log` is that of NVIDIA's own assembler, whose count of registers decides the occupancy."""
    assembler = _Assembler()
    ptx = re.sub(r"//.*", "", ptx.rstrip("\0"))
    most_threads = re.search(r"\.maxntid (\d+)", ptx)[1]
    registers, spilled = (re.search(text, log)[1] for text in (r"Used (\d+) registers", r"(\d+) bytes spill stores"))
    for line in ptx.splitlines():
        line = " ".join(line.split()).strip(",;").removeprefix("{ ").removesuffix("; }")
        if declared := _VARIABLE.fullmatch(line):
            assembler.variable(*declared.groups())
        elif line.endswith(":"):
            assembler.labels[line[:-1]] = len(assembler.instructions)
        else:
            for statement in filter(re.compile(r"\s*[@a-z]").match, line.split(";")):
                assembler.instruction(statement.strip())
    return "\n".join([f"limits {registers} {spilled} {most_threads}", *assembler.finished(), "end\0"]).encode()
