"""Sparse components of handwritten digits, and compressed modes: `make demo`.

The digits are E. Alpaydin's, from the UCI Machine Learning Repository, as scikit-learn ships them.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure, SubFigure
from sklearn.datasets import load_digits

import jaxmanifold as jm

jax.config.update("jax_enable_x64", True)


def report(title: str, result: jm.Result) -> np.ndarray:
    x = np.asarray(result.x)
    print(f"{title}\n{result}\n  exact zeros   {np.mean(x == 0):.0%}\n")
    return x


def digits(panel: SubFigure) -> None:
    pixels = load_digits().data
    a = (pixels - pixels.mean(axis=0)) / np.sqrt(len(pixels))
    problem = jm.problems.sparse_pca(a, 6, weight=20.0)
    sparse = report("Sparse PCA of 1,797 digits of 8×8 pixels", jm.solve(problem))

    rows = {"PCA": problem.start, "Sparse PCA": sparse}
    for ax, (name, x) in zip(panel.subplots(2), rows.items(), strict=True):
        jm.plot.loadings(x, shape=(8, 8), ax=ax).set(xlabel="", xticks=[], ylabel=name, yticks=[])
    panel.suptitle("Orthonormal components of the digits; white is exactly zero")


def modes(panel: SubFigure) -> None:
    problem = jm.problems.compressed_modes(256, 5, weight=0.1)
    x = report("Five compressed modes on 256 points", jm.solve(problem, key=jax.random.key(0)))

    jm.plot.modes(x * np.sign(x.sum(axis=0)), np.arange(256) * 50 / 256, ax=panel.subplots())
    panel.suptitle("Compressed modes of a free electron, from a random start")


if __name__ == "__main__":
    path = Path(sys.argv[1] if len(sys.argv) > 1 else "build/demo.png")
    figure = Figure(figsize=(8, 5.2), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(2.9, 2.3))
    digits(top)
    modes(bottom)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")
