"""A private, bounded store of bytes on disk. Any fault in it only costs time."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

import platformdirs

DEFAULT_LIMIT_MB = 512
_SUFFIX = ".mpr2nb"
_PARTIAL = ".mpr2nb-part"
_LOCK = ".mpr2nb-lock"
_DIGEST_SIZE = hashlib.sha256().digest_size
_LOCK_SECONDS = 120
# One byte for each _UNIT bytes of entries, so that a write only appends.
_TALLY = "size.mpr2nb-tally"
_UNIT = 256
_KEPT_SHARE = 0.9  # of the limit, so that a full cache is not listed again at the next write


def cache_dir() -> Path:
    """The folder of compiled code: `MPR2NB_CACHE_DIR`, or the user's cache folder."""
    chosen = os.environ.get("MPR2NB_CACHE_DIR")
    return (
        Path(chosen).expanduser().absolute() if chosen else platformdirs.user_cache_path("mpr2nb")
    )


def clear_cache() -> int:
    """Delete every cached entry, and nothing else. Returns the number of bytes freed."""
    with suppress(OSError):
        (_user_folder() / _TALLY).unlink()
    return sum(_remove(path, status) for path, status in entries())


def cached(key: str, build: Callable[[], bytes], slow: bool = True) -> bytes:
    """The bytes stored under `key`, which must name everything that they depend on.

    Only a `slow` build is worth waiting for when another process has begun it.
    """
    path = _path(key)
    if path is None:
        return build()
    payload = _read(path)
    if payload is None:
        # A few shared lock files, so that they do not pile up.
        with _locked(path.with_name(path.name[:2] + _LOCK)) if slow else nullcontext():
            payload = _read(path)
            if payload is None:
                payload = build()
                _write(path, payload)
                _count(path.parent, _DIGEST_SIZE + len(payload))
    return payload


def is_stored(key: str) -> bool:
    """Whether `cached` would find `key`."""
    path = _path(key)
    return path is not None and _read(path) is not None


def entries() -> list[tuple[Path, os.stat_result]]:
    """The cache's files, least recently used first."""
    found = []
    with suppress(OSError), os.scandir(_user_folder()) as listing:
        for entry in listing:
            if entry.name.endswith((_SUFFIX, _PARTIAL)):
                with suppress(OSError):
                    found.append((Path(entry.path), entry.stat()))
    return sorted(found, key=lambda entry: entry[1].st_mtime)


def _path(key: str) -> Path | None:
    folder = _private_folder()
    return folder and folder / (hashlib.sha256(key.encode()).hexdigest()[:40] + _SUFFIX)


def _user_folder() -> Path:
    # Users of a cluster may share MPR2NB_CACHE_DIR, so each gets a folder in it.
    return cache_dir() / (f"user-{os.getuid()}" if hasattr(os, "getuid") else "user")


def _private_folder() -> Path | None:
    """Entries are machine code, so a folder that someone else can write to is not used."""
    folder = _user_folder()
    try:
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Spare other processes the same build. Writes are atomic, so a failed lock is harmless."""
    import filelock

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            lock = filelock.FileLock(path, timeout=_LOCK_SECONDS, mode=0o600, is_singleton=True)
            stack.enter_context(lock)
        yield


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    payload = stored[_DIGEST_SIZE:]
    if stored[:_DIGEST_SIZE] != _checksum(path, payload):
        return None
    with suppress(OSError):
        os.utime(path)
    return payload


def _write(path: Path, payload: bytes) -> None:
    with suppress(OSError):
        handle, partial = tempfile.mkstemp(suffix=_PARTIAL, dir=path.parent)
        try:
            with os.fdopen(handle, "wb") as stream:
                stream.write(_checksum(path, payload) + payload)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)


def _limit() -> float:
    text = os.environ.get("MPR2NB_CACHE_MB") or str(DEFAULT_LIMIT_MB)
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 2**20
    raise ValueError(f"MPR2NB_CACHE_MB is {text!r}. Set it to a number of megabytes, or unset it.")


def _count(folder: Path, size: int) -> None:
    """Add to the tally. Listing a large cache takes longer than compiling, so it is done rarely."""
    limit = _limit()
    with ExitStack() as stack:
        try:
            handle = os.open(folder / _TALLY, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
            stack.callback(os.close, handle)
            units = os.fstat(handle).st_size
            os.write(handle, bytes(size // _UNIT + 1))
        except OSError:
            _evict(limit)
            return
        if not units or units * _UNIT + size > limit:
            with suppress(OSError):
                os.ftruncate(handle, _evict(limit) // _UNIT + 1)


def _evict(limit: float) -> int:
    """Returns the bytes that are left."""
    found = entries()
    total = sum(status.st_size for _, status in found)
    for path, status in found:
        if total <= _KEPT_SHARE * limit:
            break
        total -= _remove(path, status)
    return total


def _remove(path: Path, status: os.stat_result) -> int:
    with suppress(OSError):
        path.unlink()
        return status.st_size
    return 0
