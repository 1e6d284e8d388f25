"""LLVM text to machine code, through Numba's back end and our own cache."""

import ctypes
import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, lru_cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from mpr2nb._base import forks
from mpr2nb._base.cache import cached, is_stored
from mpr2nb._base.version import VERSION, source_digest

# What generated code gets from `realloc` must go back to this library's `free`.
C_LIBRARY = ctypes.cdll.msvcrt if sys.platform == "win32" else ctypes.CDLL(None)
# Threads that write and parse modules would only wait for the GIL, and all reach LLVM late.
_PYTHON_TURN = forks.lock()
_DECLARED = re.compile(r'\ndeclare [^@]*@"?(\w+)"?\(')  # LLVM's own have a dot in their names


@cache
def cpu() -> tuple[str, str]:
    """The name and features of the CPU to compile for, which Numba's two settings override."""
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        features = "" if name and name.lower() == "generic" else _host_features()
    return name or llvm.get_host_cpu_name(), features


def _host_features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def _is_arm() -> bool:
    return llvm.get_process_triple().startswith(("aarch64", "arm64"))


@cache
def has_half_conversions() -> bool:
    """Without them LLVM calls a helper that the process lacks, and crashes."""
    return _is_arm() or "+f16c" in cpu()[1].split(",")


@cache
def has_fma() -> bool:
    return _is_arm() or "+fma" in cpu()[1].split(",")


def _new_machine(level: int) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    name, features = cpu()
    is_x86 = target.name.startswith("x86")
    if is_x86 and llvm.llvm_version_info[0] >= 20:
        # LLVM 22's SLP vectorizer can move a gather above the stores that it reads. Plain loads
        # are as fast.
        features = f"{features},+prefer-no-gather".lstrip(",")
    reloc = "static" if is_x86 else "default"
    return target.create_target_machine(
        cpu=name, features=features, opt=level, reloc=reloc, codemodel="jitdefault", jit=True
    )


@cache
def _quick_machine(cpu: tuple[str, str]) -> llvm.TargetMachine:
    """Threads can share it, since quick code is compiled under llvmlite's lock."""
    return _new_machine(0)


def _unlocked(name: str) -> Any:
    """A function of llvmlite's, without the lock that lets one thread at a time into LLVM.

    LLVM allows threads that share no context and no target machine.
    """
    return getattr(llvm.ffi.lib, name)._cfn


_OTHER_LLVMLITE = (AttributeError, TypeError, ctypes.ArgumentError)  # raised before the call


def _optimize(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_interleaving = True
    builder = llvm.create_pass_builder(machine, tuning)
    passes = builder.getModulePassManager()
    try:
        _unlocked("LLVMPY_RunNewModulePassManager")(passes, module, builder)
    except _OTHER_LLVMLITE:
        passes.run(module, builder)
    with suppress(*_OTHER_LLVMLITE):
        llvm.ffi.lib.LLVMPY_DisposeNewModulePassManger(passes)  # llvmlite would leak its 70 kB
        passes.detach()


def _emit(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> bytes:
    lib, buffer = llvm.ffi.lib, None
    with suppress(*_OTHER_LLVMLITE), llvm.ffi.OutputString() as error:
        buffer = _unlocked("LLVMPY_TargetMachineEmitToMemory")(machine, module, 1, error)
    if not buffer:
        return bytes(machine.emit_object(module))
    code = ctypes.string_at(lib.LLVMPY_GetBufferStart(buffer), lib.LLVMPY_GetBufferSize(buffer))
    lib.LLVMPY_DisposeMemoryBuffer(buffer)
    return code


@contextmanager
def _parsed(texts: Sequence[str], machine: llvm.TargetMachine) -> Iterator[llvm.ModuleRef]:
    # Closed here, in order: the garbage collector may free a context before its module, and crash.
    with llvm.create_context() as context, llvm.parse_assembly(texts[0], context) as module:
        for text in texts[1:]:
            module.link_in(llvm.parse_assembly(text, context))
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        module.verify()
        yield module


def _compile(make_texts: Callable[[], Sequence[str]]) -> bytes:
    with forks.awaited(), ExitStack() as stack:
        with _PYTHON_TURN:
            machine = stack.enter_context(_new_machine(3))
            module = stack.enter_context(_parsed(make_texts(), machine))
        _optimize(module, machine)
        return _emit(module, machine)


def _compile_quickly(text: str) -> bytes:
    machine = _quick_machine(cpu())
    with _parsed([text], machine) as module:
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()  # it saves the code generator as much time as it takes
        tuning = llvm.create_pipeline_tuning_options(speed_level=0)
        passes.run(module, llvm.create_pass_builder(machine, tuning))
        return bytes(machine.emit_object(module))


def assembly(text: str) -> str:
    """The optimized assembly of an LLVM module, for inspection."""
    with forks.awaited(), _new_machine(3) as machine, _parsed([text], machine) as module:
        _optimize(module, machine)
        return str(machine.emit_assembly(module))


def _provide(name: str) -> None:
    """Find a function of the C library for generated code. LLVM would crash if it found none."""
    if sys.platform == "win32" and name == "realloc":  # a process there has several C libraries
        llvm.add_symbol(name, ctypes.cast(C_LIBRARY.realloc, ctypes.c_void_p).value)
    elif not llvm.address_of_symbol(name):
        if not (address := llvm.address_of_symbol(f"_{name}")):  # as Windows spells `hypotf`
            raise RuntimeError(f"This system's C library has no function {name}.")
        llvm.add_symbol(name, address)


class Library:
    """Loaded machine code. Its addresses are valid for as long as it is referenced."""

    def __init__(self, code: bytes, calls: Iterable[str] = ()) -> None:
        empty = llvm.parse_assembly("")  # In the global context, which outlives every engine.
        self._engine = llvm.create_mcjit_compiler(empty, _new_machine(0))
        self._engine.remove_module(empty)  # or the engine would compile it
        for name in calls:
            _provide(name)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, symbol: str) -> int:
        found = int(self._engine.get_function_address(symbol))
        if not found:
            raise LookupError(f"The compiled code has no function {symbol!r}.")
        return found


def _full_key(key: str) -> str:
    tools = (VERSION, source_digest("_native/machine_code.py"), llvmlite.__version__)
    return repr((key, tools, llvm.get_process_triple(), cpu()))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def object_code(key: str, make_texts: Callable[[], Sequence[str]]) -> bytes:
    """Modules linked and optimized, or the code cached under `key`, which must determine them.

    Threads that call this compile at the same time.
    """
    return cached(_full_key(key), lambda: _compile(make_texts))


def has_object_code(key: str) -> bool:
    return is_stored(_full_key(key))


@lru_cache(maxsize=64)
def load(text: str, quick: bool = False) -> Library:
    """Compile an LLVM module. The text is its own key, so an entry is never stale.

    `quick` code compiles in a fifth of the time, and is not vectorized. It rounds each operation
    alike, but never reorders a sum or fuses a product with it.
    """
    if quick:
        key = _full_key(f"quick {_digest(text)}")
        code = cached(key, lambda: _compile_quickly(text), slow=False)
    else:
        code = object_code(_digest(text), lambda: [text])
    return Library(code, _DECLARED.findall(text))
