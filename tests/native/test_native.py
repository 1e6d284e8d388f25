"""Compiling and loading machine code from many processes and threads."""

import ctypes
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import llvmlite.binding as llvm
import pytest

from mpr2nb._base import cache as _cache
from mpr2nb._native import machine_code as _native

ADDER = "define i64 @add(i64 %x) {{\n  %y = add i64 %x, {}\n  ret i64 %y\n}}"
PRELUDE = f"""
import ctypes, gc, sys
from mpr2nb._native import machine_code as _native
def adder(term):
    texts = lambda: print("built") or [{ADDER!r}.format(term)]
    return _native.Library(_native.object_code(str(term), texts))
def add(library, x):
    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(library.address("add"))(x)
"""


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MPR2NB_CACHE_DIR", str(tmp_path))


def add(term, x):
    library = _native.Library(_native.object_code(str(term), lambda: [ADDER.format(term)]))
    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(library.address("add"))(x)


def start(script, **settings):
    return subprocess.Popen(
        [sys.executable, "-c", PRELUDE + script],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"} | settings,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def finish(process):
    with process:
        output = process.stdout.read()
    assert process.returncode == 0
    return output


def test_eight_processes_fill_one_empty_cache():
    script = "print(flush=True); sys.stdin.read(); print([add(adder(k), 10) for k in range(4)])"
    processes = [start(script) for _ in range(8)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.close()
    lines = "".join(map(finish, processes)).splitlines()
    assert sorted(lines) == ["[10, 11, 12, 13]"] * 8 + ["built"] * 4
    assert len(_cache.entries()) == 4


def test_threads_compile_load_and_free_at_once():
    terms = list(range(6)) * 10
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(add, terms, range(60)))
    assert found == [term + x for x, term in enumerate(terms)]


def test_libraries_are_freed_in_any_order_without_a_crash():
    script = """
kept = adder(1)
for _ in range(20):
    cycle = [adder(2)]
    cycle.append(cycle)
    try:
        _native.assembly("define i64 @invalid() {\\n %x = add i64 %x, 1\\n ret i64 %x\\n}")
    except RuntimeError as error:
        cycle.append(error)
del cycle
gc.collect()
kept.cycle = kept
print(add(kept, 1))
"""
    process = start(script, MALLOC_PERTURB_="165")  # glibc then spoils memory that is freed.
    assert finish(process).split() == ["built", "built", "2"]


def test_corrupt_machine_code_is_never_run():
    add(1, 0)
    [(path, status)] = _cache.entries()
    path.write_bytes(path.read_bytes()[:100].ljust(status.st_size, b"\xcc"))
    assert add(1, 2) == 3


def test_code_for_another_cpu_is_not_reused(monkeypatch):
    make_text = mock.Mock(return_value=[ADDER.format(1)])
    host = _native.cpu()
    for cpu in [host, host, ("generic", "" if host[1] else ",")]:
        monkeypatch.setattr(_native, "cpu", mock.Mock(return_value=cpu))
        _native.object_code("key", make_text)
    assert make_text.call_count == 2


def test_a_missing_function_is_named():
    with pytest.raises(LookupError, match="'subtract'"):
        _native.load(ADDER.format(1)).address("subtract")


def test_quick_code_is_not_taken_for_the_optimized_code():
    text = ADDER.format(40)
    for quick in (True, False):
        assert not _native.has_object_code(_native._digest(text))
        library = _native.load(text, quick)
        assert ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(library.address("add"))(2) == 42
    assert _native.has_object_code(_native._digest(text))


CALLER = 'declare double @"{0}"(double)\ndefine double @f(double %x) {{\n{1}}}'
CALL = '%y = call double @"{}"(double %x)\nret double %y\n'


def calling(name):
    return _native.load("\n" + CALLER.format(name, CALL.format(name)), quick=True)


def test_a_function_that_the_system_lacks_is_named():
    with pytest.raises(RuntimeError, match="C library has no function absent_here"):
        calling("absent_here")


def test_windows_spellings_and_its_one_heap():
    signature = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)
    twice = signature(lambda x: 2 * x)
    llvm.add_symbol("_underscored", ctypes.cast(twice, ctypes.c_void_p).value)
    library = calling("underscored")
    assert signature(library.address("f"))(4.0) == 8.0
    with mock.patch.object(sys, "platform", "win32"), mock.patch.object(llvm, "add_symbol") as add:
        calling("realloc")
    add.assert_called_once_with(
        "realloc", ctypes.cast(_native.C_LIBRARY.realloc, ctypes.c_void_p).value
    )


def test_llvmlite_lets_threads_compile_side_by_side():
    """Otherwise the first run would still work, but take half as long again."""
    locked = mock.Mock(side_effect=AssertionError)
    with (
        mock.patch.object(llvm.ModulePassManager, "run", locked),
        mock.patch.object(llvm.TargetMachine, "emit_object", locked),
    ):
        assert add(50, 1) == 51
    with mock.patch.object(_native, "_unlocked", side_effect=AttributeError):
        assert add(60, 1) == 61
