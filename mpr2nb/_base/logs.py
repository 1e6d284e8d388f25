"""Where the lines go that an option has asked for."""

import logging
import sys

_LOGGER = logging.getLogger("mpr2nb")


def log(text: str) -> None:
    """Log at INFO, or write to standard error where logging has not been set up."""
    if not _LOGGER.hasHandlers():
        print(text, file=sys.stderr)
        return
    if _LOGGER.level == logging.NOTSET:
        _LOGGER.setLevel(logging.INFO)  # an option asked for it, whatever the root's level
    _LOGGER.info("%s", text)
