"""From a Python function to a program of the IR."""

from __future__ import annotations

from typing import Any

from mpr2nb._compiler.derivatives.activity import Activity
from mpr2nb._compiler.ir.expr import Node, Type, is_scalar, postorder, real
from mpr2nb._compiler.ir.program import Buffer, Declare, Program, Role, Store, expressions, prune
from mpr2nb._compiler.ir.ranges import INT_LIMIT, less_equal
from mpr2nb._compiler.library.shapes import ravel
from mpr2nb._compiler.tracing.arrays import Array, Memory, describe, for_each, in_buffer, stored
from mpr2nb._compiler.tracing.data import supplied
from mpr2nb._compiler.tracing.inputs import Inputs
from mpr2nb._compiler.tracing.operations import KEEPS_ZEROS
from mpr2nb._compiler.tracing.python_values import (
    GrowingList,
    List,
    Unusable,
    adopt,
    as_array,
    concrete,
    recipe,
)
from mpr2nb._compiler.tracing.trace import Restart, TooLarge, Trace, Unsupported, own_code, trace

from .calls import attribute, call

MAX_ATTEMPTS = 2000


def not_scalar(what: str) -> TypeError:
    return TypeError(
        f"The objective must return a scalar, but it returned {what}. Reduce the result to one "
        "real number, for example with np.sum(r**2), and return it on every path. For a pair "
        "(f, gradient), pass grad=True."
    )


def not_gradient(what: str, n: int) -> ValueError:
    return ValueError(
        f"The gradient must return {n} real numbers, one for each element of x, but it returned "
        f"{what}. Mend it, or leave out grad= to have the gradient derived."
    )


class _Refused(BaseException):
    """Carries an error about the function's result past `own_code`."""


def _describe(value: Any) -> str:
    if isinstance(value, Array):
        return f"an array of shape {describe(value.shape)}"
    return "None" if value is None else f"a {type(value).__name__.lower()}"


def _as_numbers(value: Any) -> Any:
    value = Unusable.check(value)
    numeric = is_scalar(value) or isinstance(value, Array | GrowingList)
    if isinstance(value, List | tuple):
        try:
            return as_array(value)
        except Unsupported:
            return value
    return as_array(value) if numeric else value


def _finish_objective(program: Program, result: Any) -> None:
    result = _as_numbers(result)
    if not isinstance(result, Array) or result.size != 1:
        raise _Refused(not_scalar(_describe(result)))
    program.value = real(ravel(result)[(0,)])


def _finish_vector(program: Program, result: Any, n: int) -> None:
    result = _as_numbers(result)
    if isinstance(result, Array) and not isinstance(result.size, int):
        raise Unsupported("a gradient whose size is only known at run time")
    if not isinstance(result, Array) or result.size != n or max(result.shape, default=1) != n:
        raise _Refused(not_gradient(_describe(result), n))
    if result.type is not Type.REAL and recipe(result) is None:
        raise _Refused(not_gradient("integers or truth values", n))
    _write_gradient(program, ravel(result), n)


def _write_gradient(program: Program, flat: Array, room: int) -> None:
    gradient = program.gradient = Buffer(Role.GRADIENT, Type.REAL, room)
    program.body.append(Declare(gradient, zero=False))

    def copy(index: Any) -> None:
        value = real(flat[index])
        trace().block.append(Store(gradient, index[0], value, first=True))

    for_each(flat.shape, copy)


def _finish_results(program: Program, result: Any, room: int) -> None:
    flat = ravel(as_array(_as_numbers(result)))
    fits = less_equal(flat.size, room)
    if fits is not True and not (isinstance(fits, Node) and concrete(fits)):
        raise Unsupported("results whose number is only known at run time")
    _write_gradient(program, flat, room)


def _checked(program: Program) -> Program:
    current = trace()
    if current.skips_zeros and current.tells_zeros and KEEPS_ZEROS not in current.hints:
        current.restart(KEEPS_ZEROS)
    if current.roundings:  # float32 only rounds what does not depend on x
        active = Activity(program.body)
        if sites := {site for site, node in current.roundings if node in active}:
            current.hints.update(dict.fromkeys(sites, True))
            raise Restart
    roots = [*expressions(program.body), program.value]
    for node in postorder(roots):
        roots += [*node.args, *((node.attr[0], *node.attr[1]) if node.op == "affine" else ())]
    if any(isinstance(value, int) and not -INT_LIMIT <= value < INT_LIMIT for value in roots):
        raise Unsupported("an integer that does not fit 64 bits")
    return program


def capture(
    root: tuple[Any, Any, tuple[Any, ...]],
    point: Buffer,
    inputs: Inputs,
    after: Program | None = None,
    outputs: int = 0,
) -> Program:
    """Record f(x, *args), for the root (f, grad, args).

    Raises Unsupported, or Raised if the function would raise. With `after`, which is f's program,
    it records grad. With `outputs` f has at most so many results, left where a gradient would be.
    """
    hints: dict[Any, Any] = {}
    spent, inputs.parameters.variables = 0, point.size
    for _ in range(MAX_ATTEMPTS):
        current = Trace(hints, inputs, call, attribute)
        current.errors += after.errors if after else []
        program = Program(point, current.block, errors=current.errors)
        try:
            with current.active(), own_code(), supplied(inputs.supply):
                f, grad, args = adopt(inputs.given(root))
                x = in_buffer(point, (point.size,), Memory("x"))
                result = call(grad if after else f, (stored(x) if "x" in hints else x, *args), {})
                current.path = ("result",)
                if outputs:
                    _finish_results(program, result, outputs)
                elif after:
                    _finish_vector(program, result, point.size)
                else:
                    _finish_objective(program, result)
                program = _checked(prune(program))
                inputs.parameters.review(program)
                inputs.guards.keep_passing()
                return program
        except _Refused as refused:
            raise refused.args[0] from None
        except Restart:
            inputs.forget_passing()
            spent += current.steps
            if spent > 10 * current.max_steps:
                break
    raise TooLarge("too many arrays and loops")
