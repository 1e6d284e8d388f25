"""The state machine as users see it. The same source runs as Python and as a jitclass."""

import ctypes
import math
from typing import Any

import numpy as np

from .engine.evaluation import evaluate, g_error, holds, reach, write_gradient
from .engine.stages import export_step, redo_step
from .engine.state import HOOKS, OUTSIDE, SUCCESSES, F, G, Point, State
from .engine.stopping import export
from .result import STATUSES
from .workspace import Workspace

_AT_X, _AT_C, _COMPUTE_G, _RECOMPUTE_G, _SELECT = (1 << hook for hook in range(len(HOOKS)))
_GRADIENT = _COMPUTE_G | _RECOMPUTE_G
_CODES, _NAMES = np.array(list(STATUSES)), tuple(map(str, STATUSES.values()))
READ_ONLY = (
    "Hooks never write x, s or c, as the solver's error bounds describe the values that it "
    "computed. Change sigma or a level instead, or work on a copy."
)


def _word(path: str) -> tuple[int, bool]:
    """Where a field such as "x.f" lies in a State, in words, and whether it is a float."""
    kind: Any = State
    offset = 0
    for name in path.split("."):
        offset, kind = offset + getattr(kind, name).offset, kind.__annotations__[name]
    return offset // 8, kind is float


_STALE, _ACCEPTED = _word("stale")[0], _word("accepted")[0]
_C_TO_X = _word("c")[0] - _word("x")[0]


def _field(path: str, writers: int = 0, doubts: str = "", restep: bool = False) -> Any:
    """A property for a field that the hooks in `writers` may set.

    Setting it clears the flag `doubts`, and with `restep` has the step computed again.
    """
    index, is_float = _word(path)
    is_level = path.endswith("level")
    doubted = _word(doubts)[0] if doubts else 0
    # Once accepted, the candidate is x.
    shift = _C_TO_X if path.startswith("c.") else 0

    def get_float(self: "Machine") -> float:
        return float(self._floats[index - shift * self._ints[_ACCEPTED]])

    def get_int(self: "Machine") -> int:
        return int(self._ints[index - shift * self._ints[_ACCEPTED]])

    def set_value(self: "Machine", value: Any) -> None:
        self._permit(writers)
        if is_level:
            self._ints[index] = self._checked(value)
        else:
            self._floats[index] = value
        if doubted:
            self._ints[doubted] = 0
        if restep:
            self._ints[_STALE] = 1

    return property(get_float if is_float else get_int, set_value)


def _refuse_write(self: "Machine", value: Any) -> None:
    raise ValueError(READ_ONLY)


class Machine:
    """The `solver` that hooks receive. Levels are indices into the model's formats."""

    _floats: np.ndarray  # two views of the State
    _ints: np.ndarray
    _stage: np.ndarray
    _state: State

    n = _field("n")
    top = _field("top")
    nit = _field("nit")
    nfev = _field("nfev")
    tolerance = _field("tolerance")
    initializing = _field("initializing")
    accepted = _field("accepted")
    rho = _field("rho")
    fun = _field("x.f")
    grad_norm = _field("x.projected_norm")
    x_level = _field("x.level")
    c_level = _field("c.level")
    step_level = _field("step_level")
    strict = _field("settings.strict")
    eta0, eta1, eta2 = _field("settings.eta0"), _field("settings.eta1"), _field("settings.eta2")
    kappa_m, mu_factor = _field("settings.kappa_m"), _field("settings.mu_factor")
    gamma1, gamma2 = _field("settings.gamma1"), _field("settings.gamma2")

    f_x = _field("x.f", _AT_X, "x.f_confirmed")
    f_x_error = _field("x.f_error", _AT_X)
    f_x_level = _field("x.f_level", _AT_X)
    f_c = _field("c.f", _AT_C, "c.f_confirmed")
    f_c_error = _field("c.f_error", _AT_C)
    f_c_level = _field("c.f_level", _AT_C)
    g_level = _field("x.g_level", _GRADIENT, restep=True)
    decrease = _field("decrease", _RECOMPUTE_G)
    x_norm = _field("x.norm", _RECOMPUTE_G)
    step_norm = _field("step_norm", _RECOMPUTE_G)
    phi = _field("phi", _RECOMPUTE_G)
    mu = _field("mu", _RECOMPUTE_G)
    candidate_level = _field("next_level", _RECOMPUTE_G | _SELECT, restep=True)

    @property
    def sigma(self) -> float:
        return self._state.sigma

    @sigma.setter
    def sigma(self, value: float) -> None:
        self._permit(_GRADIENT | 1 << OUTSIDE)
        if not 0.0 < value < math.inf:
            raise ValueError("sigma must be finite and above 0.")
        self._state.sigma = value
        self._state.stale = True

    @property
    def g_error(self) -> float:
        return g_error(self._state.x)

    @g_error.setter
    def g_error(self, value: float) -> None:
        self._permit(_GRADIENT)
        self._state.x.g_radius = value * self._state.x.g_norm
        self._state.x.g_confirmed = False

    def _get_x(self) -> np.ndarray:
        export(self._state, self._state.x.values)
        return self._staged()

    def _get_s(self) -> np.ndarray:
        export_step(self._state)
        return self._staged()

    def _get_c(self) -> np.ndarray:
        export(self._state, self._candidate().values)
        return self._staged()

    x = property(_get_x, _refuse_write)
    s = property(_get_s, _refuse_write)
    c = property(_get_c, _refuse_write)

    @property
    def g(self) -> np.ndarray:
        if self._state.bounded:
            export(self._state, self._state.x.whole_gradient)
        else:
            export(self._state, self._state.x.gradient)
        if self._state.x.g_level < 0:
            self._stage[:] = math.nan
        return self._staged()

    def set_g(self, values: np.ndarray, level: int, error: float) -> None:
        """Supply the gradient at x, which is rounded to the level, and its relative error."""
        self._permit(_GRADIENT)
        self._fill_stage(values)
        write_gradient(self._state, self._checked(level), error)

    def unit_roundoff(self, level: int) -> float:
        return self._state.levels[self._checked(level)].unit

    def holds_x(self, level: int) -> bool:
        """Whether the level's format holds x exactly, and so may evaluate it."""
        return bool(holds(self._state, self._state.x, self._checked(level)))

    def holds_c(self, level: int) -> bool:
        return bool(holds(self._state, self._candidate(), self._checked(level)))

    def evaluate_f_at_x(self, level: int) -> float:
        """Set f_x, its error and its level, and return it."""
        self._evaluate(_AT_X, self._state.x, level, F)
        return self._state.x.f

    def evaluate_f_at_c(self, level: int) -> float:
        self._evaluate(_AT_C, self._state.c, level, F)
        return self._state.c.f

    def evaluate_g(self, level: int) -> float:
        """Set g, its error and its level, and return its norm."""
        self._evaluate(_GRADIENT, self._state.x, level, G)
        return self._state.x.g_norm

    def reach_f_at_x(self, bound: float, level: int) -> bool:
        """Climb from the level until the error is within the bound; say whether it is."""
        return self._reach(_AT_X, self._state.x, level, F, bound)

    def reach_f_at_c(self, bound: float, level: int) -> bool:
        return self._reach(_AT_C, self._state.c, level, F, bound)

    def reach_g(self, bound: float, level: int) -> bool:
        return self._reach(_GRADIENT, self._state.x, level, G, bound)

    def redo_step(self) -> bool:
        """Bring s, c and the decrease up to date now, rather than when the hook returns."""
        self._permit(_RECOMPUTE_G)
        return bool(redo_step(self._state))

    @property
    def status(self) -> str:
        for place in range(len(_CODES)):
            if _CODES[place] == self._state.status:
                break
        return _NAMES[place]

    @property
    def success(self) -> bool:
        return self._state.status & SUCCESSES != 0

    def _permit(self, hooks: int) -> None:
        if not hooks >> self._state.hook & 1:
            raise ValueError(
                "This is not for this hook to write or evaluate. compute_f_at_x owns f at x, "
                "compute_f_at_c f at c, compute_g the gradient and sigma, recompute_g also the "
                "decrease, norms, phi, mu and candidate_level, select_candidate_level the last."
            )

    def _checked(self, level: int) -> int:
        if not 0 <= level <= self._state.top:
            raise ValueError("A level is an index into the model's formats, from 0 to solver.top.")
        return int(level)

    def _candidate(self) -> Point:
        state = self._state
        return state.x if state.accepted or state.step_norm == 0.0 else state.c

    def _staged(self) -> np.ndarray:
        return np.broadcast_to(self._stage.copy(), self._stage.shape)  # a read-only array

    def _fill_stage(self, values: np.ndarray) -> None:
        if len(values) != len(self._stage):
            raise ValueError("The vector must have one entry for each of the model's variables.")
        for index in range(len(values)):
            self._stage[index] = values[index]

    def _evaluate(self, hooks: int, point: Point, level: int, wanted: int) -> None:
        self._permit(hooks)
        if not holds(self._state, point, self._checked(level)):
            raise ValueError(
                "Forbidden evaluation: this level's format cannot hold the point exactly, so the "
                "result would belong to another point. Ask holds_x or holds_c first, or climb "
                "with reach_f_at_x, reach_f_at_c or reach_g."
            )
        evaluate(self._state, point, self._checked(level), wanted)

    def _reach(self, hooks: int, point: Point, level: int, wanted: int, bound: float) -> bool:
        self._permit(hooks)
        return bool(reach(self._state, point, self._checked(level), wanted, bound))


class _PythonMachine(Machine):
    def __setattr__(self, name: str, value: Any) -> None:
        if not hasattr(Machine, name):
            raise AttributeError(f"The solver has no {name!r}. Keep state in the strategy's data.")
        super().__setattr__(name, value)


def views(workspace: Workspace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Machine's three arrays. They keep the workspace, and so the kernels, alive."""
    state = workspace.state
    words: Any = (ctypes.c_char * ctypes.sizeof(state)).from_buffer(state)
    words.owner = workspace
    return np.frombuffer(words, np.float64), np.frombuffer(words, np.int64), workspace.stage


def python_machine(workspace: Workspace) -> Machine:
    machine = _PythonMachine()
    names = ("_floats", "_ints", "_stage", "_state")
    vars(machine).update(zip(names, (*views(workspace), workspace.state), strict=True))
    return machine
