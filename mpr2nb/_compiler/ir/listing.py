"""A program as text that reads like Python."""

from __future__ import annotations

from collections import Counter
from typing import Any

from .expr import Node, Type, Value, postorder
from .program import (
    ENDLESS,
    Add,
    Block,
    Buffer,
    Call,
    Check,
    Declare,
    Load,
    Loop,
    Matrix,
    Pop,
    Program,
    Push,
    Role,
    Store,
    operands,
)

_AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(8)  # how tightly each binds
_INFIX = {
    "and": ("and", _AND),
    "less": ("<", _COMPARISON),
    "less_equal": ("<=", _COMPARISON),
    "equal": ("==", _COMPARISON),
    "add": ("+", _SUM),
    "subtract": ("-", _SUM),
    **dict.fromkeys(("multiply", "product", "times"), ("*", _PRODUCT)),
    "divide": ("/", _PRODUCT),
    "floordiv": ("//", _PRODUCT),
    "mod": ("%", _PRODUCT),
}
_CALLS = {"select": "where", "from_int": "float", "to_int": "int", "absolute": "abs"}
_LONGEST = 60  # characters of an expression, beyond which it gets a line and a name

Text = tuple[str, int]


def listing(program: Program, result: str = "g") -> str:
    """`result` names the array that the program leaves, if there is one."""
    writer = _Writer()
    if program.gradient:
        writer.names[program.gradient] = result
    known = writer.block(program.body, {}, "", program.value)
    returned = [] if program.value is None else [writer.value(program.value, known)]
    returned += [result] if program.gradient else []
    return "\n".join([*writer.lines, f"return {', '.join(returned)}"])


class _Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.names: dict[Any, str] = {}
        self._counts: Counter[str] = Counter()

    def name(self, thing: Any, stem: str) -> str:
        if thing not in self.names:
            self._counts[stem] += 1
            self.names[thing] = f"{stem}{self._counts[stem]}"
        return self.names[thing]

    def buffer(self, buffer: Buffer) -> str:
        if buffer.role in (Role.POINT, Role.DIRECTION):
            return str(buffer.role.value)
        return self.name(buffer, buffer.role.value)

    def block(
        self, block: Block, outside: dict[Node, Text], indent: str, last: Value
    ) -> dict[Node, Text]:
        """Write the statements and what `last` needs. Returns the text of each node in scope."""
        known = dict(outside)
        needs = [operands(s)[: 2 if isinstance(s, Loop) else None] for s in block] + [[last]]
        roots = [value for values in needs for value in values]
        used = [*roots, *(arg for node in postorder(roots, known) for arg in node.args)]
        uses = Counter(value for value in used if isinstance(value, Node))
        for statement, values in zip([*block, None], needs, strict=True):
            for node in postorder(values, known):
                text, _ = known[node] = self._node(node, known)
                shared = uses[node] > 1 and node.type is not Type.INT
                if len(text) > _LONGEST or (shared and node.op not in ("variable", "read")):
                    known[node] = self.name(node, "t"), _ATOM
                    self.lines.append(f"{indent}{known[node][0]} = {text}")
            if isinstance(statement, Loop):
                self._loop(statement, known, indent)
            elif statement:
                self.lines.append(indent + self._statement(statement, known))
        return known

    def _loop(self, loop: Loop, known: dict[Node, Text], indent: str) -> None:
        count, start = self.value(loop.count, known), self.value(loop.start, known)
        span = f"range({count})" if start == "0" else f"range({start}, {start} + {count})"
        span = "count()" if count == str(ENDLESS) else span
        span = f"reversed({span})" if loop.descending else span
        note = "  # on threads" if loop.parallel else ""
        self.lines.append(f"{indent}for {self.name(loop.index, 'i')} in {span}:{note}")
        inside = self.block(loop.body, known, indent + "    ", loop.again)
        if loop.again is not True:
            self.lines.append(f"{indent}    if not {self.value(loop.again, inside, _NOT)}: break")

    def _statement(self, s: Any, known: dict[Node, Text]) -> str:
        if isinstance(s, Check):
            return f"if {self.value(s.value, known)}: signal({s.code})"
        if isinstance(s, Call):
            reads, writes = ([self._matrix(a, known) for a in side] for side in (s.reads, s.writes))
            sign = "=" if s.routine != "product" else "+=" if s.options[0] > 0 else "-="
            options = [] if s.routine == "product" else map(repr, s.options)
            return f"{', '.join(writes)} {sign} {s.routine}({', '.join([*reads, *options])})"
        place = self.buffer(s.buffer)
        if isinstance(s, Declare):
            kind = "" if s.buffer.type is Type.REAL else f", {s.buffer.type.name.lower()}"
            made = f"{'zeros' if s.zero else 'empty'}({s.buffer.size}{kind})"
            return f"{place} = {'[]' if s.buffer.role is Role.TAPE else made}"
        if isinstance(s, Push):
            return f"{place}.append({self.value(s.value, known)})"
        if isinstance(s, Pop):
            return f"{self.name(s.target, 't')} = {place}.pop()"
        place += f"[{self.value(s.index, known)}]"
        if isinstance(s, Load):
            return f"{self.name(s.target, 't')} = {place}"
        assert isinstance(s, Store | Add)
        return f"{place} {'+=' if isinstance(s, Add) else '='} {self.value(s.value, known)}"

    def _matrix(self, a: Matrix, known: dict[Node, Text]) -> str:
        if a.by_columns:
            return f"{self._matrix(a.T, known)}.T"
        start, rows, columns = (self.value(v, known) for v in (a.offset, a.rows, a.columns))
        place = self.buffer(a.buffer) + ("" if start == "0" else f"[{start}:]")
        apart = "" if columns == str(a.lead) else f", step={a.lead}"
        return f"matrix({place}, {rows}, {columns}{apart})"

    def value(self, value: Value, known: dict[Node, Text], binding: int = _AND) -> str:
        if isinstance(value, Node):
            text, own = known[value]
        else:
            text, own = repr(value), _SIGN if value < 0 else _ATOM
        return text if own >= binding else f"({text})"

    def _node(self, node: Node, known: dict[Node, Text]) -> Text:
        def args(binding: int = _AND) -> list[str]:
            return [self.value(arg, known, binding) for arg in node.args]

        match node.op:
            case "variable":
                return self.name(node, "t"), _ATOM
            case "read":
                return f"{self.buffer(node.attr)}[{args()[0]}]", _ATOM
            case "not":
                return f"not {args(_NOT)[0]}", _NOT
            case "negative":
                return f"-{args(_POWER)[0]}", _SIGN
            case "square" | "integer_power" | "power":
                return " ** ".join([*args(_ATOM), "2"][:2]), _POWER
            case "affine":
                constant, factors = node.attr
                pairs = zip(factors, args(_SIGN), strict=True)
                terms = [arg if factor == 1 else f"{factor} * {arg}" for factor, arg in pairs]
                terms += [str(constant)] if constant else []
                return " + ".join(terms).replace("+ -", "- "), _SUM
        if node.op in _INFIX:
            symbol, binding = _INFIX[node.op]
            return f" {symbol} ".join([args(binding)[0], *args(binding + 1)[1:]]), binding
        return f"{_CALLS.get(node.op, node.op)}({', '.join(args())})", _ATOM
