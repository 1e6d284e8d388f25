"""From a chunk of items to the bytes that the compiled loop copies to each stage."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpr2nb._compiler.tracing.checksums import essence
from mpr2nb._compiler.tracing.guards import length_of
from mpr2nb._compiler.tracing.script import OnContents, Slot
from mpr2nb._models.compiled import Compiled

from .staging import Stage

Path = tuple[int, ...]  # of a value in the objective's nested arguments
Feed = tuple[np.ndarray, np.ndarray, np.ndarray]  # bytes, each item's end in them, and the stage


class Feeder:
    """Runs the part of a capture's script that depends on the item."""

    def __init__(self, compiled: Compiled, stages: list[Stage], paths: list[Path]) -> None:
        """Raises LookupError if capture did not follow a path."""
        script, self._values = compiled.programs.findings.script, dict(compiled.values)
        found = [script.at((2, *path)) for path in paths]
        self._given = [slot for slot in found if slot]
        if len(self._given) < len(paths):
            raise LookupError
        self._following = script.following(self._given)
        varying = {*self._given, *self._following}
        self._stages = [stage for stage in stages if stage.bound.slot in varying]
        # Whether the contents go nowhere but to the kernels, so that rows need no look each.
        self._is_direct = not any(essence in slot.facts for slot in self._given) and all(
            slot.get in (length_of, operator.eq)
            and all(source.get is length_of for source in slot.sources if slot.get is operator.eq)
            for slot in self._following
        )
        self._is_direct &= not any(s.bound.room or s.bound.is_transposed for s in self._stages)

    def feeds(self, columns: list[Any], skipped: np.ndarray) -> Iterator[Feed]:
        """An item that this capture is not right for is marked in `skipped`."""
        stacked = self._is_direct and all(type(column) is np.ndarray for column in columns)
        if stacked and self._accepts([column[0] for column in columns]) and self._whole(columns):
            by_slot = dict(zip(self._given, columns, strict=True))
            for stage in self._stages:
                slot = stage.bound.slot
                rows = (
                    by_slot[slot] if slot in by_slot else np.full(skipped.size, self._values[slot])
                )
                yield from _feeds(stage, rows.ravel(), np.full(skipped.size, rows[0].size))
            return
        parts: list[list[Any]] = [[] for _ in self._stages]
        for k, item in enumerate(zip(*columns, strict=True)):
            skipped[k] = skipped[k] or not self._accepts(item)
            for stage, part in zip(self._stages, parts, strict=True):
                bound = stage.bound
                part.append(
                    stage.values[:0] if skipped[k] else bound.flat(self._values[bound.slot])
                )
        for stage, part in zip(self._stages, parts, strict=True):
            yield from _feeds(stage, np.concatenate(part), np.array([flat.size for flat in part]))

    def _whole(self, columns: list[np.ndarray]) -> bool:
        return all(
            describe(column) == expected
            for slot, column in zip(self._given, columns, strict=True)
            for describe, expected in slot.facts.items()
            if isinstance(describe, OnContents)
        )

    def _accepts(self, item: Any) -> bool:
        values = self._values
        try:
            for slot, value in zip(self._given, item, strict=True):
                values[slot] = value
                if not _holds(slot, value):
                    return False
            for slot in self._following:
                assert slot.get
                values[slot] = value = slot.get(*map(values.__getitem__, slot.sources))
                if not _holds(slot, value):
                    return False
        except Exception:  # its own call will report it
            return False
        return True


def _holds(slot: Slot, value: Any) -> bool:
    for describe, expected in slot.facts.items():  # noqa: SIM110  (a generator takes twice as long)
        if describe(value) != expected:
            return False
    return True


def _feeds(stage: Stage, flat: np.ndarray, sizes: np.ndarray) -> Iterator[Feed]:
    assert sizes.max() <= stage.values.size
    ends = np.concatenate([[0], np.cumsum(sizes)])
    for fmt, target in stage.arrays.items():
        yield stage.converted(flat, fmt), ends * target.itemsize, target
