"""Draws docs/pictures, by running the code of docs/examples.md there."""

import os
import re
from pathlib import Path

import matplotlib
from PIL import Image

docs = Path(__file__).resolve().parents[1] / "docs"
matplotlib.use("agg")
matplotlib.rcParams["savefig.dpi"] = 110
os.chdir(docs / "pictures")
text = (docs / "examples.md").read_text(encoding="utf-8")
exec("".join(re.findall(r"^```python\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)))
for path in Path().glob("*.png"):
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)
