"""LLVM text to machine code, through Numba's back end and our own cache."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache

import llvmlite
import llvmlite.binding as llvm

from mpr2nb._base.cache import cached, is_stored
from mpr2nb._base.version import VERSION, source_digest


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
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu=name, features=features, opt=level, reloc=reloc, codemodel="jitdefault", jit=True
    )


@cache
def _machine(level: int, cpu: tuple[str, str]) -> llvm.TargetMachine:
    """Threads can share it, since llvmlite lets one at a time into LLVM."""
    return _new_machine(level)


def _optimize(module: llvm.ModuleRef, machine: llvm.TargetMachine, quick: bool) -> None:
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=0 if quick else 3)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_interleaving = not quick
    builder = llvm.create_pass_builder(machine, tuning)
    if quick:
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()  # it saves the code generator as much time as it takes
    else:
        passes = builder.getModulePassManager()
    passes.run(module, builder)


@contextmanager
def _optimized(text: str, quick: bool) -> Iterator[tuple[llvm.TargetMachine, llvm.ModuleRef]]:
    # Closed here, in order: the garbage collector may free a context before its module, and crash.
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        machine = _machine(0 if quick else 3, cpu())
        _optimize(module, machine, quick)
        yield machine, module


def assembly(text: str) -> str:
    """The optimized assembly of an LLVM module, for inspection."""
    with _optimized(text, False) as (machine, module):
        return str(machine.emit_assembly(module))


class Library:
    """Loaded machine code. Its addresses are valid for as long as it is referenced."""

    def __init__(self, code: bytes) -> None:
        empty = llvm.parse_assembly("")  # In the global context, which outlives every engine.
        self._engine = llvm.create_mcjit_compiler(empty, _new_machine(0))
        self._engine.remove_module(empty)  # or the engine would compile it
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, symbol: str) -> int:
        found = int(self._engine.get_function_address(symbol))
        if not found:
            raise LookupError(f"The compiled code has no function {symbol!r}.")
        return found


def _full_key(key: str, quick: bool) -> str:
    tools = (VERSION, source_digest("_native/machine_code.py"), llvmlite.__version__)
    return repr((key, quick, tools, llvm.get_process_triple(), cpu()))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def load_keyed(key: str, make_text: Callable[[], str], quick: bool = False) -> Library:
    """Load the code cached under `key`, which must determine what `make_text` returns."""

    def build() -> bytes:
        with _optimized(make_text(), quick) as (machine, module):
            return bytes(machine.emit_object(module))

    return Library(cached(_full_key(key, quick), build, slow=not quick))


@lru_cache(maxsize=64)
def load(text: str, quick: bool = False) -> Library:
    """Compile an LLVM module. The text is its own key, so an entry is never stale.

    `quick` code compiles in a sixth of the time, and is neither vectorized nor kept in registers.
    It rounds each operation alike, but never reorders a sum or fuses a product with it.
    """
    return load_keyed(_digest(text), lambda: text, quick)


def is_cached(text: str) -> bool:
    """Whether `load(text)` would find the optimized code on disk."""
    return is_stored(_full_key(_digest(text), False))
