"""What one capture has derived and generated, kept for the next that has the same outline.

Data that a capture could not be bound to then only pay for a new one. Nothing here refers to
anyone's data.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from mpr2nb._base import forks

_MOST = 256  # entries; an objective makes about five

_KEPT: OrderedDict[Any, Any] = OrderedDict()
_LOCK = forks.lock()


def shared(key: Any, make: Callable[[], Any]) -> Any:
    with _LOCK:
        if key in _KEPT:
            _KEPT.move_to_end(key)
            return _KEPT[key]
    made = make()
    with _LOCK:
        _KEPT[key] = made
        if len(_KEPT) > _MOST:
            _KEPT.popitem(last=False)
    return made
