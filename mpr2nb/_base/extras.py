"""Optional dependencies, imported when they are used."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which could not be imported ({error}). Install it with "
            f'pip install ".[{extra}]" in a clone of mpr2nb, or with '
            f'pip install "mpr2nb[{extra}]" where mpr2nb is already installed.'
        ) from None
