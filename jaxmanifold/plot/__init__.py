"""Pictures of results, drawn with matplotlib.

Each function draws on `ax`, or on a new figure, labels the axes and returns them. A solve that did
not converge is marked as such.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.result import Result, Status

with checks.needs_extra("plot", "jaxmanifold.plot"):
    from matplotlib import colormaps, colors, ticker
    from matplotlib.axes import Axes

    from jaxmanifold.plot import draw, read

__all__ = ["convergence", "loadings", "modes", "path"]


def convergence(
    results: Result | Sequence[Result] | Mapping[Any, Result],
    quantity: str = "stationarity",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the history of one or more solves against their steps.

    A curve ends in a dot if its solve converged, and in a cross if not. Stationarity has its
    tolerance as a dotted line.

    Args:
        results: A result solved with `history=`, a batched one, a list of them, or a dictionary
            from labels to them. A batch in a list or a dictionary has one colour.
        quantity: `"stationarity"`, `"value"` or `"feasibility"`.
        ax: The axes to draw on.
    """
    checks.choice("quantity", quantity, ("stationarity", "value", "feasibility"))
    groups = read.labelled_runs(results)
    ax = draw.axes(ax)
    for label, runs in groups.items():
        style: dict[str, Any] = {"label": f"{label} {read.failures(runs)}".strip()}
        for run in runs:
            figures = getattr(run.history, quantity)
            end = "o" if run.status == Status.CONVERGED else "x"
            (line,) = ax.plot(run.history.steps, figures, marker=end, markevery=[-1], **style)
            style = {"color": line.get_color()}
            if quantity == "stationarity" and run.tol > 0:
                ax.axhline(run.tol, color="0.5", linestyle=":", linewidth=1)
    positive = any(np.any(getattr(r.history, quantity) > 0) for g in groups.values() for r in g)
    if positive and quantity != "value":
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.set(xlabel="step", ylabel=quantity)
    fits = isinstance(results, Mapping) or len(groups) <= draw.LEGEND_ENTRIES
    if fits and ax.get_legend_handles_labels()[0]:
        ax.legend(loc="best")
    return ax


def loadings(
    components: Any,
    *,
    feature_names: Sequence[str] | None = None,
    shape: tuple[int, int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw components as a heat map, in which only exact zeros are white.

    Features that no component uses are left out. If over 150 remain, neighbours share a row, which
    shows their largest entry. Complex entries show their magnitude.

    Args:
        components: A result, a fitted estimator with `components_`, or an array of features by
            components. A plain array that is wider than tall is read as `components_` is, with a
            component in each row.
        feature_names: One for each feature. By default an estimator's or a data frame's.
        shape: Draw each component as an image of this shape, side by side.
        ax: The axes to draw on.
    """
    x = read.columns("components", components)
    if shape is not None:
        if feature_names is not None:
            raise ValueError("Images have no place for names: pass shape or feature_names.")
        if np.shape(shape) != (2,) or np.prod([checks.size("shape", n) for n in shape]) != len(x):
            raise ValueError(f"shape must be (rows, columns) with {len(x)} entries, got {shape}.")
    names = read.feature_names(feature_names, components, len(x))
    ax = draw.axes(ax)
    x, label = read.real(x, "loading")
    limit = np.abs(x).max() or 1.0
    # The middle of this map is grey, which tells a small entry from a zero.
    cmap = colormaps["coolwarm"].with_extremes(bad="white")
    style = {"cmap": cmap, "norm": colors.Normalize(-limit, limit), "interpolation": "nearest"}
    if shape is None:
        draw.table(ax, x, names, style)
    else:
        draw.images(ax, x.T.reshape(-1, *shape), style)
    # An inset follows the axes' height when images fix their aspect.
    bar = ax.figure.colorbar(ax.images[-1], ax.inset_axes((1.02, 0, 0.025, 1)), label=label)
    if label != "loading":
        bar.ax.set_ylim(0, limit)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(12, integer=True, min_n_ticks=1))
    ax.set_xlabel("component")
    draw.mark_failure(ax, read.failures([components]))
    return ax


def modes(components: Any, grid: ArrayLike | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw each component as a curve, which breaks off where it is exactly zero.

    Complex entries show their magnitude.

    Args:
        components: As for `loadings`.
        grid: The position of each entry. By default its index.
        ax: The axes to draw on.
    """
    x, label = read.real(read.columns("components", components), "amplitude")
    positions = np.arange(len(x)) if grid is None else read.vector("grid", grid, len(x), "entry")
    ax = draw.axes(ax)
    ax.plot(positions, draw.on_support(x), label=[f"mode {i}" for i in range(x.shape[1])])
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=1)
    ax.update_datalim([(positions.min(), 0), (positions.max(), 0)])
    ax.margins(x=0)
    ax.set(xlabel="index" if grid is None else "position", ylabel=label)
    draw.mark_failure(ax, read.failures([components]))
    return ax


def path(
    weights: ArrayLike,
    results: Any,
    *,
    component: int | None = None,
    feature_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a regularisation path: every loading against the weight, until it is exactly zero.

    Colours tell components apart. If only one is drawn they tell features apart, and the legend
    names the ten that last longest. Crosses mark the weights whose solve did not converge. Complex
    entries show their magnitude. The axis is logarithmic if the weights are spaced that way.

    Args:
        weights: One number for each solution.
        results: The result of `solve_path`, or a sequence of what `loadings` takes. Separate
            solves, as those of `solve_many`, may differ in the signs and order of their components.
        component: The index of the only component to draw.
        feature_names: As for `loadings`. With several components they need `component`.
        ax: The axes to draw on.
    """
    weights = read.array("weights", weights)
    members, x = read.path_members(results)
    x, label = read.real(x, "loading")
    weights = read.vector("weights", weights, len(x), "solution")
    names = read.feature_names(feature_names, members[0], x.shape[1])
    if component is not None:
        if checks.size("component", component, minimum=0) >= x.shape[2]:
            raise ValueError(f"component must be below {x.shape[2]}, got {component}.")
        x, label = x[:, :, [component]], f"{label} in component {component}"
    if feature_names is not None and x.shape[2] > 1:
        raise ValueError("Features are named one component at a time: pass component= too.")
    ax = draw.axes(ax)
    order = np.argsort(weights)
    x, ascending = x[order], weights[order]
    if x.shape[2] == 1:
        draw.features(ax, ascending, x[:, :, 0], names)
    else:
        for index in range(x.shape[2]):
            draw.bundle(ax, ascending, x[:, :, index], label=f"component {index}", linewidth=1)
    if (failed := weights[[bool(read.failures([member])) for member in members]]).size:
        ax.plot(failed, np.zeros(failed.size), "kx", label="not converged")
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=1)
    if 0 < ascending[0] < ascending[-1]:
        log, linear = (np.diff(w).max() / np.ptp(w) for w in (np.log(ascending), ascending))
        if log < linear:  # the widest gap, as a share of the whole
            ax.set_xscale("log")
    ax.set(xlabel="weight", ylabel=label)
    if x.shape[2] <= draw.LEGEND_ENTRIES and ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax
