"""The release number, and a digest of the source that keys compiled code."""

import hashlib
from functools import cache
from pathlib import Path

VERSION = "0.1.0"
PACKAGE = Path(__file__).parents[1]


@cache
def source_digest(*patterns: str) -> str:
    """A hash of the package's files that match the glob patterns, each of which must match one."""
    digest = hashlib.sha256(VERSION.encode())
    for pattern in patterns:
        paths = sorted(PACKAGE.glob(pattern))
        if not paths:  # a constant digest would let stale machine code load
            raise FileNotFoundError(
                f"mpr2nb's source {pattern} is missing from {PACKAGE}, so cached code cannot be "
                "matched to it. Install mpr2nb again, with its .py files."
            )
        for path in paths:
            digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()
