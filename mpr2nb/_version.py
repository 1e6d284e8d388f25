"""The release number, and a digest of the source that keys compiled code."""

import hashlib
from functools import cache
from pathlib import Path

VERSION = "0.1.0"


@cache
def source_digest(*patterns: str) -> str:
    """A hash of the package's files that match the glob patterns."""
    folder = Path(__file__).parent
    digest = hashlib.sha256(VERSION.encode())
    for path in sorted({path for pattern in patterns for path in folder.glob(pattern)}):
        digest.update(path.read_bytes())
    return digest.hexdigest()
