"""Fonts for labels in scripts that Matplotlib's own font lacks, such as Chinese and Japanese."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any


def choose_fonts(texts: Sequence[Any]) -> None:
    """Let each Matplotlib text fall back on installed fonts, or say why it will show boxes."""
    from matplotlib.font_manager import findfont

    boxed = []
    for text in (text for text in texts if not text.get_text().isascii()):
        if missing := _lacking(findfont(text.get_fontproperties()), frozenset(text.get_text())):
            families, missing = _fallbacks(missing)
            text.set_fontfamily([*text.get_fontfamily(), *families])
            boxed += [text.get_text()] * bool(missing)
    if boxed:
        warnings.warn(
            f"Matplotlib knows no font with all the characters of {', '.join(map(repr, boxed))}, "
            "so it draws boxes. Install one, such as Noto Sans CJK, and delete the font list in "
            "matplotlib.get_cachedir(). Or use other labels.",
            stacklevel=1,
        )


def _lacking(path: str, characters: frozenset[str]) -> frozenset[str]:
    from matplotlib.font_manager import get_font

    with suppress(OSError, RuntimeError):  # removed since it was listed, or damaged
        font = get_font(path)
        return frozenset(c for c in characters if not font.get_char_index(ord(c)))
    return characters


@cache
def _fallbacks(missing: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """Families that have these characters, and those that none has."""
    from matplotlib.font_manager import fontManager

    families = []
    for font in sorted(fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name)):
        # The last resort has every character, as a box.
        usable = font.style == "normal" and "lastresort" not in font.name.lower().replace(" ", "")
        if missing and usable and (left := _lacking(font.fname, missing)) != missing:
            families.append(font.name)
            missing = left
    return families, missing
