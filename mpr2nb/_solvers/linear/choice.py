"""Which form the Hessian takes, and the move to a better one when a step disappoints.

A small or narrowly banded Hessian is factorized from the start. Any other begins with conjugate
gradients, and is factorized once they have cost as much as that would. Low formats come first
wherever the work is large enough to repay compiling them.
"""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._base.counters import GRAD_ROW, HESS_ROW
from mpr2nb._base.formats import FLOAT32, FLOAT64, FORMATS
from mpr2nb._native.kernel import OUT_SIZE, Kind, Objective
from mpr2nb._solvers.engine.rule import Host
from mpr2nb._solvers.engine.state import NONE, RUNNING, Call, H, J
from mpr2nb._solvers.engine.storage import allocate, attach, pointer, view

from .colouring import Plan
from .equilibration import SAMPLES, estimated_diagonal
from .gram import Gram
from .interface import (
    COMPILE,
    EVALUATE,
    FACTOR,
    LEAVE_JACOBIAN,
    PAUSE,
    REFINE,
    SOLVE,
    USE_JACOBIAN,
    Curvature,
    hessian_product,
    multiply_by_kernel,
)
from .matrices import DenseMatrix, JacobianMatrix, Matrix, SkylineMatrix, SparseMatrix, skyline_cost
from .skyline import evaluate_band, evaluate_triangle

SMALL = 120  # variables, up to which the Hessian is dense whatever its pattern
MAX_DENSE = 3000  # variables; the matrix and its factor then take 150 MB
_MAX_SKYLINE_DENSE = 300  # beyond which LAPACK repays its import
_MAX_WIDTH = 24  # of a band that needs no analysis
_MAX_ROW_LENGTH = 64  # on average, of a skyline: memory stays linear in n
_MAX_COLOURS = 100
_GRID_WIDTH = 4.0  # a band this many times sqrt(n) may be a 2-D grid's, whose fill is small
PRODUCT_COST = 2.0  # of a Hessian product, in evaluations of f and g
_PASS_COST = 20.0  # simple operations for each variable, around one product
_LOW_WORK, _LOW_WORK_PER_VARIABLE = 3e7, 150.0  # of a Hessian, and of a product, for float32 to pay
_GRAM_WORK = 2e8  # of a Hessian by products, from which compiling F pays
_FIRST_LIMIT, _LIMIT_GROWTH = 20, 3  # iterations of conjugate gradients
_TAU = 90.0  # unit roundoffs of the diagonal that are added to it, so that a singular H has pivots
_LOW_TAU = 4.0  # the same in float32, whose failure only costs a refinement
_ANALYSIS = 40  # evaluations, after which a run has earned a look at the pattern
_FACES = 6  # factorizations that it takes to find the active bounds, where one would do without
_MAX_JACOBIAN = 30_000_000  # entries of one that is stored, for an ill-conditioned fit
_FACTOR_SHARE = 0.5  # of the work so far, that one factorization may then cost


class Hessians:
    def __init__(self, host: Host, source: Objective, curvature: Curvature, work: float) -> None:
        """`work` is that of f and g. Nothing is compiled until `start`."""
        self._host, self._source, self.curvature, self._work = host, source, curvature, work
        self.n, self._structure = source.n, source.structure()
        self._width: float = self.n - 1
        if self._structure and self.n > _MAX_WIDTH:
            self._width = min(self._width, self._structure.bandwidth)
        self._product_cost = PRODUCT_COST * work + _PASS_COST * self.n
        self._matrices: dict[Any, Matrix] = {}
        self._gram: Gram | None = None
        self._plan: Plan | None = None
        self._ladder: list[Callable[[], None]] = []
        self._cheapest: tuple[float, list[Any]] | None = None
        self._at_first = False
        self._first: list[Callable[[], None]] | None = None
        self._evaluate: Callable[[], bool]
        self._form: Callable[[], None]
        self._squares: Any = getattr(source, "squares", None)  # what makes their kernels
        if self._structure and source.gradient == "derived" and not self._may_be_gram:
            self._squares = self._structure.squares and self._structure
        curvature.has_squares = bool(self._squares)
        curvature.gauss_newton = curvature.uses_jacobian = False
        self.is_whole = bool(
            self._structure
            and self._squares
            and self._squares.has_squares_matrix
            and FLOAT64 in host.formats
        )

    @property
    def is_band(self) -> bool:
        return self._width <= _MAX_WIDTH or self.n <= SMALL

    @property
    def _may_be_gram(self) -> bool:
        dear = self.n * self._product_cost > _GRAM_WORK and self._width > _MAX_WIDTH / 2
        return bool(
            dear and self.n <= MAX_DENSE and self._structure and self._structure.linear_maps
        )

    def expected_cost(self) -> float:
        """Of a first step."""
        if self._may_be_gram:
            return 3 * self._work
        if self.is_whole:
            return self._whole_cost() + 2 * skyline_cost(self.n / 2, self.n)
        if not self.is_band:
            return (_FIRST_LIMIT / 2 + SAMPLES) * self._product_cost
        return (
            self._band_cost()
            + 2 * skyline_cost(min(self._width, self.n / 2), self.n)
            + 100.0 * self.n
        )

    def _whole_cost(self) -> float:
        return (1 + self.n / 8) * self._work

    def _band_cost(self) -> float:
        own = getattr(self._source, "hessian_cost", None)
        return own * self._work if own else min(2 * self._width + 1, self.n) * self._product_cost

    def start(self) -> None:
        """Go back to the first form, so that a run does not depend on those before it."""
        if self._first is None:
            self._allocate()
            with self._host.untimed():
                self._first = self._first_forms()
        known, c = self._host.objective.residuals, self.curvature
        c.has_jacobian = bool(
            known and self.n <= _MAX_SKYLINE_DENSE and known.m * self.n <= _MAX_JACOBIAN
        )
        if not self._at_first:
            self._ladder = list(self._first)
            self._refine()
            self._at_first = not self.curvature.iterative

    @property
    def can_invert(self) -> bool:
        """Whether `invert_squares` has what it needs."""
        state, c = self._host.state, self.curvature
        is_ready = self._at_first and c.has_squares and state.levels[c.level].squares.address
        is_dense = self._structure and self._width == self.n - 1 and c.evaluate_squares
        return bool(is_ready and is_dense and self._host.formats[c.level] is FLOAT64)

    def nbytes(self) -> float:
        """Roughly, with the vectors of the rule."""
        if self._gram:
            return math.inf
        return (
            8
            * self.n
            * (16 + 2 * (self._width if self.is_band else _MAX_ROW_LENGTH * bool(self._plan)))
        )

    def _allocate(self) -> None:
        c, length = self.curvature, self._host.state.whole.stop
        self._vectors = allocate([c.point, c.given, c.product, c.narrow], length)
        self._vectors[:, self.n :] = 0
        self._arrays = attach(c, "diagonal weights", self.n) | attach(c.krylov, "residual", self.n)
        self.pinned = np.zeros(self.n, np.uint8)
        c.pinned = pointer(self.pinned, ctypes.c_uint8)
        self._callback = self._host.callback(self._assist)
        c.assist, c.product_cost = self._callback.address, self._product_cost

    def _levels(self, cost: float) -> list[int]:
        formats = self._host.formats
        pays = cost > _LOW_WORK and self._work > _LOW_WORK_PER_VARIABLE * self.n
        low = [formats.index(FLOAT32)] if pays and FLOAT32 in formats[:-1] else []
        return [*(level for level in low if self._host.state.levels[level].fits), len(formats) - 1]

    def _first_forms(self) -> list[Callable[[], None]]:
        if self._may_be_gram:
            with suppress(LookupError):
                self._gram = Gram(self.n, *self._structure.linear_maps)
                levels = self._levels(math.inf)
                forms: list[Any] = [partial(self._by_gram, level, False) for level in levels]
                return [partial(self._by_gram, levels[0], True)] * self._gram.can_sample + forms
        if self.is_band:
            return [partial(self._by_band, level) for level in self._levels(self._band_cost())]
        return [self._by_products]

    def _refine(self) -> bool:
        if not self._ladder:
            return False
        with self._host.untimed():
            self._next_form()
        self.curvature.provisional, self._at_first = bool(self._ladder), False
        return True

    def _next_form(self) -> None:
        self._form = self._ladder.pop(0)
        self._form()

    def _assist(self) -> None:
        c = self.curvature
        with np.errstate(all="ignore"):
            if c.job in (EVALUATE, REFINE):
                c.ok = self._evaluate() if c.job == EVALUATE else self._refine()
            elif c.job == COMPILE:
                self.compile()
            elif c.job in (USE_JACOBIAN, LEAVE_JACOBIAN):
                self._by_jacobian() if c.job == USE_JACOBIAN else self._leave_jacobian()
            elif c.job == FACTOR:
                shift = c.tau * abs(self._arrays["diagonal"]) + c.sigma * self._arrays["weights"]
                shift[self.pinned != 0] = math.inf
                c.ok = self._matrix.factor(shift, self._host.counts)
            elif c.job != PAUSE:
                job = self._matrix.solve if c.job == SOLVE else self._matrix.multiply
                view(c.solution, self.n)[:] = job(view(c.rhs, self.n))

    def _use(self, level: int, matrix: Matrix | None, cost: float, kernel: bool = True) -> None:
        c, fmt, self._needs_products = self.curvature, self._host.formats[level], kernel
        c.level, c.iterative, c.uses_jacobian, c.noise_share = level, matrix is None, False, 0.0
        c.evaluate, c.evaluate_squares, c.made_at = 0, 0, NONE
        c.evaluate_cost = c.squares_cost = cost
        c.tau = c.resolution = (_TAU if fmt is FLOAT64 else _LOW_TAU) * fmt.unit_roundoff
        if matrix:
            self._matrix, c.factor_cost, c.solve_cost = (
                matrix,
                matrix.factor_cost,
                matrix.solve_cost,
            )
            matrix.install(c)

    def compile(self) -> None:
        """The kernel that the form is about to call, if it calls one."""
        host, c = self._host, self.curvature
        level, fmt = host.state.levels[c.level], host.formats[c.level]
        with host.untimed():
            if c.gauss_newton and not c.uses_jacobian:
                kind = Kind.SQUARES_MATRIX if self.is_whole else Kind.SQUARES_PRODUCT
                if made := self._squares.squares_kernel(kind, fmt):
                    host.kernels[c.level, J], level.squares = (
                        made,
                        Call(made.address, made.context or 0),
                    )
                c.gauss_newton = c.has_squares = bool(made)
            if self._needs_products and not (c.gauss_newton or level.product.address):
                made = host.kernels[c.level, H] = self._source.kernel(Kind.HPROD, fmt)
                level.product = Call(made.address, made.context or 0)

    def _skyline(self, width: int) -> Matrix:
        if width not in self._matrices:
            self._matrices[width] = SkylineMatrix(np.minimum(np.arange(self.n), width))
        return self._matrices[width]

    def _dense(self, level: int) -> Matrix:
        if self.n <= _MAX_SKYLINE_DENSE:
            return self._skyline(self.n - 1)
        return DenseMatrix(self.n, self._host.formats[level])

    def _fill(self, entries: np.ndarray, diagonal: np.ndarray | None = None) -> bool:
        finite = bool(np.isfinite(entries).all())
        if not finite:
            entries = np.nan_to_num(entries, posinf=0, neginf=0)
        diagonal = entries.diagonal() if diagonal is None else diagonal
        self._arrays["diagonal"][:] = np.nan_to_num(diagonal, posinf=0, neginf=0)
        self._matrix.fill(entries)
        return finite

    def _x(self) -> np.ndarray:
        return self._host.read(self._host.state.x.values)

    def _product(self, v: Any) -> np.ndarray:
        self._vectors[1, : self.n] = v
        if self._host.state.status == RUNNING:
            hessian_product(self._host.state, self.curvature)
        return self._vectors[2, : self.n].copy()

    def _by_band(self, level: int) -> None:
        own = getattr(self._source, "hessian", None)
        self._use(level, self._skyline(int(self._width)), self._band_cost(), kernel=not own)
        c, fmt = self.curvature, self._host.formats[level]
        c.evaluate, c.evaluate_squares = 0 if own else evaluate_band.address, evaluate_band.address
        if self.is_whole:
            c.evaluate_squares = evaluate_triangle.address if fmt is FLOAT64 else 0
            c.squares_cost = self._whole_cost()

        def evaluate() -> bool:
            if not own:
                return self._evaluate_low_triangle(level)
            hessian, self.curvature.resolution = own(self._x())
            self._host.counts[HESS_ROW + FLOAT64.code] += self.n
            return self._fill(hessian)

        self._evaluate = evaluate

    def _evaluate_low_triangle(self, level: int) -> bool:
        host, fmt, matrix = self._host, self._host.formats[level], np.zeros((self.n, self.n))
        entries = np.empty(self.n * (self.n + 1) // 2, fmt.dtype)
        host.counts[HESS_ROW + fmt.code] += self.n
        host.kernels[level, J](self._vectors[0], entries, np.zeros(OUT_SIZE))
        matrix[np.tri(self.n, dtype=bool)] = entries
        # What has underflowed would pass for a variable that f does not feel.
        return self._fill(matrix) and bool(matrix.diagonal().min() > fmt.smallest_normal / fmt.eps)

    def _by_jacobian(self) -> None:
        residuals, c = self._host.objective.residuals, self.curvature
        matrix = JacobianMatrix(residuals.m, self.n, c)
        self._use(
            len(self._host.formats) - 1, matrix, self.n * self._work + matrix.fill_cost, False
        )
        c.uses_jacobian, c.provisional, c.tau, self._at_first = True, False, 0.0, False

        def evaluate() -> bool:
            source = getattr(self._source, "squares", None) or self._host.objective.residuals
            with self._host.untimed():  # the first one is compiled
                jacobian = source.weighted_jacobian(self._x())
            self._host.counts[HESS_ROW + FLOAT64.code] += self.n
            return self._fill(jacobian, np.einsum("ij,ij->j", jacobian, jacobian))

        self._evaluate = evaluate

    def _leave_jacobian(self) -> None:
        self._form()
        self.curvature.provisional = bool(self._ladder)

    def _by_gram(self, level: int, sampled: bool) -> None:
        gram, fmt = self._gram, self._host.formats[level]
        assert gram
        self._use(level, self._dense(level), gram.cost(sampled, fmt), kernel=False)

        def evaluate() -> bool:
            self._host.counts[HESS_ROW + fmt.code] += self.n
            return self._fill(gram.hessian(self._x(), sampled, fmt))

        self._evaluate = evaluate

    def _by_columns(self, level: int) -> None:
        def evaluate() -> bool:
            columns = np.array([self._product(np.arange(self.n) == j) for j in range(self.n)])
            return self._fill((columns + columns.T) / 2)

        self._use(level, self._dense(level), self.n * self._product_cost)
        self._evaluate = evaluate

    def _by_colours(self, level: int, first: np.ndarray | None) -> None:
        plan = self._plan
        assert plan

        def evaluate() -> bool:
            products = np.array([self._product(plan.colours == k) for k in range(plan.count)])
            return self._fill(
                products.take(plan.sources), products[plan.colours, np.arange(self.n)]
            )

        if first is None:
            matrix: Matrix = SparseMatrix(plan, self._host.formats[level])
        else:
            matrix = SkylineMatrix(np.arange(self.n) - first, plan)
        self._use(level, matrix, plan.count * self._product_cost + 30.0 * plan.rows.size)
        self._evaluate = evaluate

    def _by_products(self) -> None:
        from .conjugate_gradients import no_factor, solve_by_products

        c = self.curvature
        self._use(len(self._host.formats) - 1, None, 0.0)
        c.factor, c.solve, c.multiply = (
            no_factor.address,
            solve_by_products.address,
            multiply_by_kernel.address,
        )
        c.factor_cost = c.solve_cost = 0.0
        c.krylov.limit, self._arrays["diagonal"][:] = _FIRST_LIMIT, 1.0
        self._ladder, self._evaluate = [self._after_products], self._evaluate_by_products

    def _after_products(self) -> None:
        """Factorize if that costs no more than the next limit would. Otherwise raise the limit."""
        krylov = self.curvature.krylov
        cost, forms = self._factorized()
        if cost <= _LIMIT_GROWTH * krylov.limit * self._product_cost:
            self._ladder = forms
            self._next_form()
            return
        spent = self._host.counts[GRAD_ROW : HESS_ROW + len(FORMATS)].sum()
        krylov.limit = max(krylov.limit, min(_LIMIT_GROWTH * krylov.limit, spent // 2))
        self._ladder = [self._after_products] * (krylov.limit < 10 * self.n)

    def _factorized(self) -> tuple[float, list[Any]]:
        """The cheapest way that memory allows."""
        if self._cheapest is None:
            with self._host.untimed():  # it depends on the program alone, as compiling does
                self._cheapest = min(self._ways(), key=lambda way: way[0])
        return self._cheapest[0] * (_FACES if self._host.bounds else 1), list(self._cheapest[1])

    def _ways(self) -> list[tuple[float, list[Any]]]:
        ways: list[tuple[float, list[Any]]] = [(math.inf, [])]
        if self.n <= MAX_DENSE:
            cost = self.n * self._product_cost + self.n**3 / 12
            levels = self._levels(cost)
            ways.append((cost, [partial(self._by_columns, level) for level in levels]))
        if self._plan is None and self._structure and self._structure.pattern is not None:
            self._plan = Plan(self._structure.pattern)
        plan, top = self._plan, len(self._host.formats) - 1
        if plan and plan.count <= _MAX_COLOURS:
            first, cost = plan.first_columns(), plan.count * self._product_cost
            lengths = np.arange(self.n) - first
            if lengths.mean() <= _MAX_ROW_LENGTH:
                ways.append((cost + skyline_cost(lengths), [partial(self._by_colours, top, first)]))
            elif np.median(lengths) <= _GRID_WIDTH * math.sqrt(self.n):
                forms = [partial(self._by_colours, level, None) for level in self._levels(cost)]
                ways.append((cost + SparseMatrix.costs(plan)[0], forms))
        return ways

    def _evaluate_by_products(self) -> bool:
        counts = self._host.counts
        spent = counts[GRAD_ROW : HESS_ROW + len(FORMATS)].sum() * self._product_cost
        if spent > _ANALYSIS * self._product_cost:
            cost, forms = self._factorized()
            if cost <= _FACTOR_SHARE * spent:
                self._ladder, self.curvature.provisional = forms, True
                return False  # which asks for the next form
        diagonal = self._arrays["diagonal"]
        diagonal[:] = estimated_diagonal(self._counted_product, self._x(), diagonal)
        return True

    def _counted_product(self, v: np.ndarray) -> np.ndarray:
        self.curvature.work += self._product_cost
        return self._product(v)
