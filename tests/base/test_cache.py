"""The disk cache: shared, private and bounded, and any fault in it only costs time."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

from mpr2nb._base import cache as _cache
from mpr2nb._base.cache import cache_dir, cached, clear_cache, entries

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MPR2NB_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("MPR2NB_CACHE_MB", raising=False)
    return tmp_path / "cache"


def was_built(key, size=1000):
    """Ask for a key, check the answer, and tell whether the cache lacked it."""
    build = mock.Mock(return_value=key.encode().ljust(size))
    assert cached(key, build) == build.return_value
    return build.called


def test_an_entry_is_built_once(folder):
    assert [was_built(key) for key in "abab"] == [True, True, False, False]
    assert cache_dir() == folder
    assert [folder in path.parents for path, _ in entries()] == [True, True]


def test_a_failed_build_raises_and_stores_nothing():
    with pytest.raises(OSError, match="from the build"):
        cached("a", mock.Mock(side_effect=OSError("from the build")))
    assert was_built("a")


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda data: data[:-1], lambda data: data[:-1] + b"\0"]
)
def test_a_corrupt_entry_is_replaced(damage):
    was_built("a")
    [(path, _)] = entries()
    path.write_bytes(damage(path.read_bytes()))
    assert [was_built("a"), was_built("a")] == [True, False]


def test_an_entry_under_another_name_is_not_served():
    was_built("a"), was_built("b")
    (first, _), (second, _) = entries()
    second.write_bytes(first.read_bytes())
    assert was_built("a") + was_built("b") == 1


def test_folders_in_place_of_files_only_cost_time(folder):
    was_built("a")
    for path in list(folder.glob("*/*")):
        path.unlink()
        path.mkdir()
    assert was_built("a")


def test_a_file_in_place_of_the_folder_only_costs_time(folder):
    folder.write_text("mine")
    assert [was_built("a"), was_built("a"), clear_cache()] == [True, True, 0]
    assert folder.read_text() == "mine"


def test_a_read_only_cache_is_still_read():
    was_built("old")
    # Mocked, as permissions do not stop the superuser.
    refuse = mock.Mock(side_effect=OSError(errno.EROFS, "Read-only file system"))
    with mock.patch.multiple(os, open=refuse, utime=refuse):
        assert [was_built(key) for key in ("old", "new", "new")] == [False, True, True]


def test_a_full_disk_leaves_no_partial_file():
    def open_full(handle, mode):
        os.close(handle)
        stream = mock.MagicMock()
        stream.__enter__().write.side_effect = OSError(errno.ENOSPC, "No space left on device")
        stream.__exit__.return_value = False
        return stream

    with mock.patch.object(os, "fdopen", open_full):
        assert was_built("a")
    assert entries() == []


def test_a_stuck_lock_only_costs_time(monkeypatch):
    monkeypatch.setattr(_cache, "_LOCK_SECONDS", 0.05)
    with ThreadPoolExecutor(1) as pool:
        assert cached("a", lambda: bytes([pool.submit(was_built, "a").result(30)])) == b"\1"


@posix_only
def test_the_cache_is_private_whatever_the_umask(folder):
    previous = os.umask(0)
    try:
        was_built("a")
    finally:
        os.umask(previous)
    assert {path.stat().st_mode & 0o077 for path in [folder, *folder.rglob("*")]} == {0}


@posix_only
def test_a_folder_that_others_can_write_to_is_not_trusted():
    was_built("a")
    entries()[0][0].parent.chmod(0o777)
    assert was_built("a")


@posix_only
def test_a_folder_owned_by_another_user_is_not_trusted(monkeypatch):
    monkeypatch.setattr(os, "getuid", mock.Mock(return_value=os.getuid() + 1))
    assert [was_built("a"), was_built("a")] == [True, True]


def test_the_least_recently_used_entry_goes_first(monkeypatch):
    monkeypatch.setenv("MPR2NB_CACHE_MB", str(2500 / 2**20))
    for age, key in enumerate("ab"):
        was_built(key)
        os.utime(entries()[-1][0], (age, age))
    assert [was_built(key) for key in "acacb"] == [False, True, False, False, True]
    assert sum(status.st_size for _, status in entries()) <= 2500


def test_a_large_cache_is_kept_within_its_limit_and_seldom_listed(monkeypatch):
    monkeypatch.setenv("MPR2NB_CACHE_MB", "0.1")
    with mock.patch.object(_cache, "entries", wraps=entries) as listed:
        for key in range(200):
            was_built(str(key))
            assert sum(status.st_size for _, status in entries()) <= 0.1 * 2**20
    assert len(entries()) > 85
    assert listed.call_count < 20


@pytest.mark.parametrize("text", ["lots", "nan", "-1"])
def test_a_bad_size_limit_is_named(monkeypatch, text):
    monkeypatch.setenv("MPR2NB_CACHE_MB", text)
    with pytest.raises(ValueError, match="MPR2NB_CACHE_MB.*number of megabytes"):
        was_built("a")


def test_clearing_removes_only_entries():
    assert clear_cache() == 0
    was_built("a")
    [(path, status)] = entries()
    path.with_name("notes.txt").write_text("mine")
    assert clear_cache() == status.st_size
    assert path.with_name("notes.txt").exists()
    assert was_built("a")
