"""All that decides a program's plain kernels, which is everything but the contents of its data."""

from __future__ import annotations

import hashlib
from dataclasses import fields
from typing import Any

from .expr import Node, Type, identity, postorder
from .program import Block, Buffer, Loop, Matrix, Program, Role
from .ranges import value_range


class Outline:
    """Programs with the same `key` share code. `data` lists their buffers in matching order."""

    def __init__(self, *programs: Program) -> None:
        self._numbers: dict[Any, int] = {}
        self._parts: list[Any] = []
        self.data: list[Buffer] = []
        for program in programs:
            self._block(program.body)
            self._parts.append(
                [self._name(v) for v in (program.point, program.value, program.gradient)]
            )
        self.key = hashlib.blake2b(repr(self._parts).encode(), digest_size=20).digest()
        del self._numbers, self._parts

    def _block(self, block: Block) -> None:
        for s in block:
            named = (getattr(s, field.name) for field in fields(s) if field.name != "body")
            self._parts.append((type(s).__name__, *map(self._name, named)))
            if isinstance(s, Loop):
                self._block(s.body)
                self._parts.append("end")

    def _name(self, thing: Any) -> Any:
        """A node or a buffer is described once, and then goes by its number."""
        if isinstance(thing, Matrix):
            return [self._name(getattr(thing, field.name)) for field in fields(thing)]
        if isinstance(thing, tuple):
            return tuple(map(self._name, thing))
        if not isinstance(thing, Node | Buffer):
            return identity(thing)
        if isinstance(thing, Buffer) and thing not in self._numbers:
            width = None
            if thing.role is Role.DATA:
                self.data.append(thing)
                width = thing.data.dtype.itemsize
            self._add(thing, (thing.role.value, int(thing.type), thing.size, thing.range, width))
        for node in postorder([thing], self._numbers):
            within = value_range(node) if node.type is Type.INT else None
            parts = map(self._name, (node.attr, *node.args))
            self._add(node, (node.op, int(node.type), node.depth, within, *parts))
        return [self._numbers[thing]]

    def _add(self, thing: Any, description: Any) -> None:
        self._numbers[thing] = len(self._numbers)
        self._parts.append(description)
