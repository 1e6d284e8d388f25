"""Draws docs/convergence.png: the default method on a logistic regression."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import mpr2nb as mp

random = np.random.default_rng(0)
features = random.normal(size=(2000, 50)) * np.geomspace(1, 0.1, 50)
labels = np.sign(features @ random.normal(size=50) + random.normal(size=2000))


def loss(w):
    return np.mean(np.logaddexp(0, -labels * (features @ w)))


result = mp.minimize(loss, np.zeros(50), history=True)
assert result.success
ax = mp.plot_convergence(result, Figure(figsize=(6.4, 3.2), layout="constrained").subplots())
ax.set_title("mp.minimize on a logistic regression, 2,000 × 50", fontsize="medium")
path = Path(__file__).parents[1] / "docs" / "convergence.png"
ax.figure.savefig(path, dpi=130)
Image.open(path).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
print(result)
