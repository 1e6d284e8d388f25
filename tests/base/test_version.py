"""The digest of the source, which keys compiled code."""

import pytest

from mpr2nb._base import version as _version


@pytest.fixture
def digest(tmp_path, monkeypatch):
    monkeypatch.setattr(_version, "PACKAGE", tmp_path)
    (tmp_path / "room").mkdir()
    (tmp_path / "room" / "a.py").write_text("a = 1")
    return _version.source_digest.__wrapped__


def test_it_follows_every_matching_file(digest, tmp_path):
    seen = {digest("room/*.py")}
    for name, text in [("a.py", "a = 2"), ("b.py", "")]:
        (tmp_path / "room" / name).write_text(text)
        seen.add(digest("room/*.py"))
    assert len(seen) == 3


def test_a_pattern_that_matches_nothing_is_an_error(digest):
    with pytest.raises(FileNotFoundError, match="moved.py"):
        digest("room/a.py", "moved.py")
