"""Names in the user's Python files, written as FILE.py:NAME."""

import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from .solve import _blaming, _run_file

_REFERENCE = re.compile(r"(.+?\.py)(?::([^:]*))?(?::(.*))?", re.I)


def is_reference(text: str) -> bool:
    return bool(_REFERENCE.fullmatch(text))


class UserFiles:
    """Runs each file once."""

    def __init__(self) -> None:
        self._modules: dict[Path, ModuleType] = {}

    def find(self, text: str) -> tuple[ModuleType, str, list[str]]:
        """The module, a name in it, and the words that follow."""
        found: Any = _REFERENCE.fullmatch(text)
        path, name = Path(found[1]).expanduser().absolute(), found[2] or ""
        if not path.is_file():
            raise ValueError(f"There is no file {found[1]}. Write path/to/file.py:name.")
        if path not in self._modules:
            with _blaming(path):
                self._modules[path] = _run_file(path)
            # Workers cannot import it by that name. Without it, its functions travel by value.
            del sys.modules[self._modules[path].__name__]
        module = self._modules[path]
        if not hasattr(module, name):
            public = (key for key, value in vars(module).items() if type(value) is not ModuleType)
            fault = f"has no {name!r}" if name else "needs a name after a colon"
            known = ", ".join(key for key in public if not key.startswith("_")) or "none"
            raise ValueError(f"{found[1]} {fault}. It defines {known}.")
        return module, name, found[3].split(":") if found[3] else []
