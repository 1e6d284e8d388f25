"""Functions that a kernel calls by name: SciPy's, and those that we compile apart.

Writing a call is what tells the linker the address, so cached machine code holds names only.
"""

import ctypes
import re
from collections.abc import Callable, Sequence
from functools import cache

import llvmlite.binding as llvm
from llvmlite import ir

from mpr2nb._base.version import source_digest

from .llvm import new_function
from .machine_code import Library, object_code
from .operands import F64, I32, POINTER, Scalar, declare

Body = Callable[..., Sequence[Scalar]]

_SOURCES = ("_native/*.py", "_compiler/ir/*.py", "_compiler/codegen/*.py")  # of any body
_ELEMENTARY = ("log", "log1p", "exp", "expm1", "sin", "cos", "acos")  # that a body may call
_LOADED: dict[str, Library] = {}
_SCIPY = "mpr2nb_scipy_"
capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _call(symbol: str, result: ir.Type, builder: ir.IRBuilder, args: list[ir.Value]) -> ir.Value:
    function = declare(builder.module, symbol, result, [arg.type for arg in args])
    # So LLVM merges equal calls and moves them out of loops. llvmlite's `add` lacks the last two.
    function.attributes.update(("readnone", "nounwind", "willreturn", "speculatable"))
    return builder.call(function, args)


@cache
def _link_scipy(name: str) -> None:
    """Cython exports a version for each type, and only their signatures tell them apart."""
    from scipy.special import cython_special

    first = "(long|Py_ssize_t), " * name.startswith("spherical")
    wanted = re.compile(rf"double \({first}(double, )+int __pyx_skip_dispatch")
    for key, capsule in cython_special.__pyx_capi__.items():
        if re.fullmatch(rf"(__pyx_fuse_[\d_]+)?{name}", key):
            signature = capsule_name(capsule)
            if wanted.match(signature.decode()):
                llvm.add_symbol(_SCIPY + name, capsule_pointer(capsule, signature))
                return
    raise LookupError(f"scipy.special.cython_special has no {name} of float64")


def scipy_special(name: str, *args: Scalar) -> Scalar:
    """A function of `scipy.special.cython_special`, which needs no GIL."""
    _link_scipy(name)
    options = [POINTER(None)] * name.startswith("spherical")
    values = [*(arg.value for arg in args), I32(0), *options]
    return args[-1].wrap(_call(_SCIPY + name, F64, args[0].builder, values))


def separate(
    name: str, body: Body, args: Sequence[Scalar], results: int, uses: Sequence[str] = ()
) -> list[Scalar]:
    """The results of `body`, which is compiled once per machine. It `uses` those of SciPy."""
    number = args[0].type
    symbol, kind = f"mpr2nb_{name}_{number}", ir.ArrayType(number, results)

    def texts() -> list[str]:
        builder = new_function(ir.Module(), kind, [number] * len(args), symbol)
        packed = ir.Constant(kind, None)
        for k, part in enumerate(body(*(Scalar(builder, arg) for arg in builder.function.args))):
            packed = builder.insert_value(packed, part.value, k)
        builder.ret(packed)
        return [str(builder.module)]

    if symbol not in _LOADED:
        for used in uses:
            _link_scipy(used)
        code = object_code(repr((symbol, source_digest(*_SOURCES))), texts)
        _LOADED.setdefault(symbol, Library(code, _ELEMENTARY))
    llvm.add_symbol(symbol, _LOADED[symbol].address(symbol))
    builder = args[0].builder
    packed = _call(symbol, kind, builder, [arg.value for arg in args])
    return [Scalar(builder, builder.extract_value(packed, k)) for k in range(results)]
