"""What the instructions of a `match` statement ask of their subject."""

from __future__ import annotations

from typing import Any

from mpr2nb._compiler.library.objects import subscript
from mpr2nb._compiler.library.operators import contains
from mpr2nb._compiler.tracing.trace import Unsupported, trace

# Flags of a class, in CPython.
SEQUENCE, MAPPING, _MATCHES_SELF = 1 << 5, 1 << 6, 1 << 22


def has_flag(subject: Any, flag: int) -> bool:
    return bool(trace().call(type, (subject,), {}).__flags__ & flag)


def values_at(mapping: Any, keys: tuple[Any, ...]) -> tuple[Any, ...] | None:
    if type(mapping) is not dict:
        raise Unsupported("a pattern for a mapping that is not a plain dictionary")
    if not all(contains(mapping, key) for key in keys):
        return None
    return tuple(subscript(mapping, key) for key in keys)


def attributes(subject: Any, cls: type, count: int, names: tuple[str, ...]) -> Any:
    """What `case cls(...)` binds, with `count` patterns by position. None if it does not match."""
    current = trace()
    if not current.call(isinstance, (subject, cls), {}):
        return None
    by_position = current.call(getattr, (cls, "__match_args__", None), {}) if count else ()
    itself = (subject,) if by_position is None and cls.__flags__ & _MATCHES_SELF else ()
    names = (*(by_position or ())[:count], *names)
    if count > len(by_position or itself) or len(set(names)) < len(names):
        raise Unsupported(f"a pattern that {cls.__name__} does not take")
    if not all(current.call(hasattr, (subject, name), {}) for name in names):
        return None
    return (*itself, *(current.attribute(subject, name) for name in names))
