"""Kernels that outlive a call, since each call's data are copied to where they read.

Setting up a solver costs ten times as much as solving a small problem, and copying its data
next to nothing. So a workspace with such kernels is kept for the next call, and solves a batch.
"""

from __future__ import annotations

from collections import OrderedDict
from typing import Any

import numpy as np

from mpr2nb._base import forks
from mpr2nb._base.formats import Format
from mpr2nb._compiler.ir.expr import Type
from mpr2nb._compiler.ir.program import Buffer
from mpr2nb._compiler.tracing.data import Bound
from mpr2nb._models.model import Model
from mpr2nb._models.objective import CompiledObjective, reporting_kernel
from mpr2nb._models.structure import Structure
from mpr2nb._native.kernel import Kernel, Kind
from mpr2nb._solvers.linear.choice import SMALL

_MAX_ELEMENTS, _MAX_WORK = 2**17, 1e7  # beyond these the set-up no longer shows
_MOST_IDLE = 24

IDLE: OrderedDict[int, tuple[Any, Any]] = OrderedDict()  # workspaces with their keys, by age
_LOCK = forks.lock()


class Stage:
    """Room for one buffer's data, in each format."""

    def __init__(self, buffer: Buffer, formats: tuple[Format, ...]) -> None:
        self.bound: Bound = buffer.data
        self.values = np.zeros(buffer.size, self.bound.dtype)
        self.arrays: dict[Format | None, np.ndarray] = {None: self.values}
        if buffer.type is Type.REAL:
            self.arrays = {fmt: np.zeros(buffer.size, fmt.dtype) for fmt in formats}

    def array(self, fmt: Format) -> np.ndarray:
        return self.arrays[fmt if fmt in self.arrays else None]

    def converted(self, values: np.ndarray, fmt: Format | None) -> np.ndarray:
        return values.astype(self.bound.dtype, copy=False) if fmt is None else fmt.round(values)

    def fill(self, value: Any) -> None:
        flat = self.bound.flat(value)
        for fmt, array in self.arrays.items():
            array[: flat.size] = fmt.round(flat) if fmt and fmt.bits == 16 else flat


class Staged:
    """Stands for the objective that it serves, except that its kernels read the stages."""

    def __init__(self, model: Model) -> None:
        compiled = model._objective._compiled  # type: ignore[attr-defined]
        buffers = (b for b in compiled.buffers() if isinstance(b.data, Bound))
        self.stages = [Stage(buffer, model._formats) for buffer in buffers]
        self._own = compiled.reading({stage.bound: stage for stage in self.stages})
        self._structure = Structure(self._own)
        self._served: Any = None

    def serve(self, objective: Any) -> None:
        self._served, self._first_version = objective, objective._version
        values = objective._compiled.values
        with np.errstate(over="ignore"):
            for stage in self.stages:
                stage.fill(values[stage.bound.slot])

    def dismiss(self) -> bool:
        """Whether it can serve another."""
        is_intact, self._served = self._is_intact, None
        return is_intact

    @property
    def _is_intact(self) -> bool:
        return bool(self._served._version == self._first_version)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._served, name)

    def refresh(self, thorough: bool = True) -> int:
        return int(self._served.refresh(thorough) - self._first_version)

    def structure(self) -> Any:
        return self._structure if self._is_intact else self._served.structure()

    def kernel(self, kind: Kind, fmt: Format, interval: bool = False) -> Kernel:
        if not self._is_intact:
            return self._served.kernel(kind, fmt, interval)  # type: ignore[no-any-return]
        return reporting_kernel(self._own, self, kind, fmt, interval)


def staging_key(model: Model) -> Any:
    """Equal for models that can share a staged workspace. None if it would not pay."""
    objective = model._objective
    if not isinstance(objective, CompiledObjective) or model.n > SMALL or "interval" in model.error:
        return None
    compiled, work = objective._compiled, objective.structure().work
    if work > _MAX_WORK or compiled.room() > _MAX_ELEMENTS:
        return None
    programs, box = compiled.programs, model._bounds
    errors = *model._obj_rel_err.items(), None, *model._grad_rel_err.items(), model._gammas
    ends = box and (box.lower.tobytes(), box.upper.tobytes()) or None
    is_fit = objective.residuals is not None
    return (
        programs,
        programs.is_delicate,
        programs.is_quick,
        work,
        model._formats,
        errors,
        ends,
        is_fit,
    )


def take(key: Any) -> Any:
    with _LOCK:
        for name, (other, workspace) in reversed(IDLE.items()):
            if other == key:
                del IDLE[name]
                return workspace
    return None


def give_back(key: Any, workspace: Any) -> None:
    with _LOCK:
        IDLE[id(workspace)] = key, workspace
        if len(IDLE) > _MOST_IDLE:
            IDLE.popitem(last=False)
