"""Marks on axes, from plain arrays."""

from typing import Any

import numpy as np
from matplotlib import patches, pyplot
from matplotlib.axes import Axes

LEGEND_ENTRIES = 10  # The default colours repeat after ten.
_NAMED_ROWS, _DRAWN_ROWS = 30, 150


def axes(ax: Any) -> Axes:
    if ax is None:
        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}.")
    return ax


def mark_failure(ax: Axes, failure: str) -> None:
    if failure:
        ax.set_title(f"not converged {failure}", loc="right", color="tab:red", fontsize="medium")


def table(ax: Axes, x: np.ndarray, names: list[str], style: dict[str, Any]) -> None:
    used = np.flatnonzero(x.any(axis=1)) if x.any() else np.arange(len(x))
    # Rows thinner than a pixel would be dropped, and their loadings taken for zeros.
    bands = np.array_split(x[used], min(len(used), _DRAWN_ROWS))
    largest = [band[np.abs(band).argmax(axis=0), range(x.shape[1])] for band in bands]
    extent = (-0.5, x.shape[1] - 0.5, len(used) - 0.5, -0.5)
    ax.imshow(np.ma.masked_equal(largest, 0), aspect="auto", extent=extent, **style)
    rows = np.arange(0, len(used), -(-len(used) // _NAMED_ROWS))
    ax.set_yticks(rows, [names[i] for i in used[rows]], fontsize="small")
    ax.set_ylabel("feature" if len(used) == len(x) else f"feature ({len(used)} of {len(x)} used)")


def images(ax: Axes, stack: np.ndarray, style: dict[str, Any]) -> None:
    """Image i is centred on x = i, so that the ticks count components."""
    count, rows, columns = stack.shape
    width = 0.92
    for index, image in enumerate(np.ma.masked_equal(stack, 0)):
        left = index - width / 2
        ax.imshow(image, extent=(left, left + width, rows - 0.5, -0.5), **style)
        ax.add_patch(patches.Rectangle((left, -0.5), width, rows, fill=False, clip_on=False))
    ax.set(xlim=(-width / 2, count - 1 + width / 2), aspect=width / columns, frame_on=False)
    ax.set(yticks=[0, rows - 1], ylabel="row")


def features(ax: Axes, weights: np.ndarray, x: np.ndarray, names: list[str]) -> None:
    # Sorting by the last weight first puts those that last longest in front.
    ranked = np.lexsort(-np.abs(x))
    for feature in ranked[:LEGEND_ENTRIES]:
        if x[:, feature].any():
            ax.plot(weights, on_support(x[:, feature]), ".-", label=names[feature])
    bundle(ax, weights, x[:, ranked[LEGEND_ENTRIES:]], color="0.75", linewidth=1, zorder=1)


def bundle(ax: Axes, weights: np.ndarray, x: np.ndarray, **style: Any) -> None:
    """All columns as one broken line, since thousands of separate lines are slow."""
    curves = np.pad(on_support(x[:, x.any(axis=0)]), ((0, 1), (0, 0)), constant_values=np.nan)
    ax.plot(np.tile(np.append(weights, np.nan), curves.shape[1]), curves.T.ravel(), **style)


def on_support(x: np.ndarray) -> np.ndarray:
    """NaN for the zeros along axis 0, but for those on which a curve lands."""
    shown = x != 0
    shown[1:] |= x[:-1] != 0
    shown[:-1] |= x[1:] != 0
    return np.where(shown, x, np.nan)
