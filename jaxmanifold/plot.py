"""Pictures of results, drawn with matplotlib.

Each function draws on `ax`, or on a new figure, labels the axes and returns them. A solve that did
not converge is marked as such.
"""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.pytree import replace
from jaxmanifold.result import Result, Status

with checks.needs_extra("plot", "jaxmanifold.plot"):
    from matplotlib import colormaps, colors, patches, pyplot, ticker
    from matplotlib.axes import Axes

__all__ = ["convergence", "loadings", "modes", "path"]

_LEGEND_ENTRIES = 10  # The default colours repeat after ten.
_NAMED_ROWS = 30
_DRAWN_ROWS = 150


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
    groups = _labelled_runs(results)
    ax = _axes(ax)
    positive = False
    for label, runs in groups.items():
        style: dict[str, Any] = {"label": f"{label} {_failures(runs)}".strip()}
        for run in runs:
            figures = getattr(run.history, quantity)
            positive |= bool(np.any(figures > 0))
            end = "o" if run.status == Status.CONVERGED else "x"
            (line,) = ax.plot(run.history.steps, figures, marker=end, markevery=[-1], **style)
            style = {"color": line.get_color()}
            if quantity == "stationarity" and run.tol > 0:
                ax.axhline(run.tol, color="0.5", linestyle=":", linewidth=1)
    if positive and quantity != "value":
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.set(xlabel="step", ylabel=quantity)
    if isinstance(results, Mapping) or len(groups) <= _LEGEND_ENTRIES:
        _legend(ax)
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
    x = _columns("components", components)
    if shape is not None:
        if feature_names is not None:
            raise ValueError("Images have no place for names: pass shape or feature_names.")
        if np.shape(shape) != (2,) or np.prod([checks.size("shape", n) for n in shape]) != len(x):
            raise ValueError(f"shape must be (rows, columns) with {len(x)} entries, got {shape}.")
    names = _feature_names(feature_names, components, len(x))
    ax = _axes(ax)
    x, label = _real(x, "loading")
    limit = np.abs(x).max() or 1.0
    style: dict[str, Any] = {
        # The middle of this map is grey, which tells a small entry from a zero.
        "cmap": colormaps["coolwarm"].with_extremes(bad="white"),
        "norm": colors.Normalize(-limit, limit),
        "interpolation": "nearest",
    }
    if shape is None:
        _draw_table(ax, x, names, style)
    else:
        _draw_images(ax, x.T.reshape(-1, *shape), style)
    # An inset follows the axes' height when images fix their aspect.
    bar = ax.figure.colorbar(ax.images[-1], ax.inset_axes((1.02, 0, 0.025, 1)), label=label)
    if label != "loading":
        bar.ax.set_ylim(0, limit)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(12, integer=True, min_n_ticks=1))
    ax.set_xlabel("component")
    _mark_failure(ax, components)
    return ax


def modes(components: Any, grid: ArrayLike | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw each component as a curve, which breaks off where it is exactly zero.

    Complex entries show their magnitude.

    Args:
        components: As for `loadings`.
        grid: The position of each entry. By default its index.
        ax: The axes to draw on.
    """
    x, label = _real(_columns("components", components), "amplitude")
    positions = np.arange(len(x)) if grid is None else _vector("grid", grid, len(x), "entry")
    ax = _axes(ax)
    ax.plot(positions, _on_support(x), label=[f"mode {i}" for i in range(x.shape[1])])
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=1)
    ax.update_datalim([(positions.min(), 0), (positions.max(), 0)])
    ax.margins(x=0)
    ax.set(xlabel="index" if grid is None else "position", ylabel=label)
    _mark_failure(ax, components)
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
    weights = _array("weights", weights)
    members = _path_members(results)
    x, label = _real(_stacked(members), "loading")
    weights = _vector("weights", weights, len(x), "solution")
    names = _feature_names(feature_names, members[0], x.shape[1])
    if component is not None:
        if checks.size("component", component, minimum=0) >= x.shape[2]:
            raise ValueError(f"component must be below {x.shape[2]}, got {component}.")
        x, label = x[:, :, [component]], f"{label} in component {component}"
    if feature_names is not None and x.shape[2] > 1:
        raise ValueError("Features are named one component at a time: pass component= too.")
    ax = _axes(ax)
    order = np.argsort(weights)
    x, ascending = x[order], weights[order]
    if x.shape[2] == 1:
        _draw_features(ax, ascending, x[:, :, 0], names)
    else:
        for index in range(x.shape[2]):
            _draw_bundle(ax, ascending, x[:, :, index], label=f"component {index}", linewidth=1)
    failed = weights[[bool(_failures([member])) for member in members]]
    if failed.size:
        ax.plot(failed, np.zeros(failed.size), "kx", label="not converged")
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=1)
    if ascending[0] > 0 and _unevenness(np.log(ascending)) < _unevenness(ascending):
        ax.set_xscale("log")
    ax.set(xlabel="weight", ylabel=label)
    if x.shape[2] <= _LEGEND_ENTRIES:
        _legend(ax, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax


def _axes(ax: Any) -> Axes:
    if ax is None:
        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}.")
    return ax


def _legend(ax: Axes, loc: Any = "best", **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc=loc, **options)


def _mark_failure(ax: Axes, source: Any) -> None:
    if failure := _failures([source]):
        ax.set_title(f"not converged {failure}", loc="right", color="tab:red", fontsize="medium")


def _draw_table(ax: Axes, x: np.ndarray, names: list[str], style: dict[str, Any]) -> None:
    used = np.flatnonzero(x.any(axis=1)) if x.any() else np.arange(len(x))
    # Rows thinner than a pixel would be dropped, and their loadings taken for zeros.
    bands = np.array_split(x[used], min(len(used), _DRAWN_ROWS))
    largest = [band[np.abs(band).argmax(axis=0), range(x.shape[1])] for band in bands]
    extent = (-0.5, x.shape[1] - 0.5, len(used) - 0.5, -0.5)
    ax.imshow(np.ma.masked_equal(largest, 0), aspect="auto", extent=extent, **style)
    rows = np.arange(0, len(used), -(-len(used) // _NAMED_ROWS))
    ax.set_yticks(rows, [names[i] for i in used[rows]], fontsize="small")
    ax.set_ylabel("feature" if len(used) == len(x) else f"feature ({len(used)} of {len(x)} used)")


def _draw_images(ax: Axes, images: np.ndarray, style: dict[str, Any]) -> None:
    """Image i is centred on x = i, so that the ticks count components."""
    count, rows, columns = images.shape
    width = 0.92
    for index, image in enumerate(np.ma.masked_equal(images, 0)):
        left = index - width / 2
        ax.imshow(image, extent=(left, left + width, rows - 0.5, -0.5), **style)
        ax.add_patch(patches.Rectangle((left, -0.5), width, rows, fill=False, clip_on=False))
    ax.set(xlim=(-width / 2, count - 1 + width / 2), aspect=width / columns, frame_on=False)
    ax.set(yticks=[0, rows - 1], ylabel="row")


def _draw_features(ax: Axes, weights: np.ndarray, x: np.ndarray, names: list[str]) -> None:
    # Sorting by the last weight first puts those that last longest in front.
    ranked = np.lexsort(-np.abs(x))
    for feature in ranked[:_LEGEND_ENTRIES]:
        if x[:, feature].any():
            ax.plot(weights, _on_support(x[:, feature]), ".-", label=names[feature])
    _draw_bundle(ax, weights, x[:, ranked[_LEGEND_ENTRIES:]], color="0.75", linewidth=1, zorder=1)


def _draw_bundle(ax: Axes, weights: np.ndarray, x: np.ndarray, **style: Any) -> None:
    """All columns as one broken line, since thousands of separate lines are slow."""
    curves = np.pad(_on_support(x[:, x.any(axis=0)]), ((0, 1), (0, 0)), constant_values=np.nan)
    ax.plot(np.tile(np.append(weights, np.nan), curves.shape[1]), curves.T.ravel(), **style)


def _on_support(x: np.ndarray) -> np.ndarray:
    """NaN for the zeros along axis 0, but for those on which a curve lands."""
    shown = x != 0
    shown[1:] |= x[:-1] != 0
    shown[:-1] |= x[1:] != 0
    return np.where(shown, x, np.nan)


def _unevenness(ascending: np.ndarray) -> float:
    """The widest gap, as a share of the whole."""
    return np.diff(ascending).max() / np.ptp(ascending) if np.ptp(ascending) else 1.0


def _real(x: np.ndarray, label: str) -> tuple[np.ndarray, str]:
    return (np.abs(x), f"|{label}|") if np.iscomplexobj(x) else (x.astype(float), label)


def _failures(sources: Sequence[Any]) -> str:
    """Such as "(MAX_STEPS)", or nothing if every result among `sources` converged."""
    statuses = [Status(int(source.status)) for source in sources if isinstance(source, Result)]
    names = [status.name for status in statuses if status != Status.CONVERGED]
    share = f"{len(names)} of {len(sources)}: " if len(sources) > 1 else ""
    return f"({share}{', '.join(sorted(set(names)))})" if names else ""


def _members(name: str, result: Any) -> list[Result]:
    """Each solve of a result of any batch shape, in NumPy arrays."""
    if not isinstance(result, Result):
        raise TypeError(f"{name} must be a Result, got {type(result).__name__}.")
    if checks.is_traced(result.status):
        raise TypeError(f"{name} is traced. Plot it outside jit, vmap and grad.")
    batch = jax.tree.map(np.asarray, replace(result, state=None))
    return [jax.tree.map(operator.itemgetter(i), batch) for i in np.ndindex(batch.status.shape)]


def _labelled_runs(results: Any) -> dict[Any, list[Any]]:
    if isinstance(results, Result):
        results = _members("results", results)
    if isinstance(results, list | tuple):
        results = {"": results[0]} if len(results) == 1 else dict(enumerate(results))
    if not isinstance(results, Mapping):
        raise TypeError(
            f"results must be a Result, or a list or dictionary of them; got "
            f"{type(results).__name__}."
        )
    groups = {label: _members("Each of results", result) for label, result in results.items()}
    if not groups:
        raise ValueError("results is empty.")
    if any(run.history is None for runs in groups.values() for run in runs):
        raise ValueError("A result has no history to draw. Solve with history=100, say.")
    return groups


def _path_members(results: Any) -> list[Any]:
    if isinstance(results, Result) and np.ndim(results.status) == 1:
        return _members("results", results)
    if not (isinstance(results, list | tuple) or getattr(results, "ndim", 0) > 1):
        raise TypeError(
            "results must hold one solution for each weight: a result of solve_path, or a list."
        )
    return list(results)


def _stacked(members: list[Any]) -> np.ndarray:
    solutions = [_columns(f"results[{i}]", member) for i, member in enumerate(members)]
    if len(solutions) < 2:
        raise ValueError(f"A path needs at least two solutions, got {len(solutions)}.")
    if len(shapes := {x.shape for x in solutions}) > 1:
        raise ValueError(f"The solutions must have one shape, but have {sorted(shapes)}.")
    return np.stack(solutions)


def _columns(name: str, source: Any) -> np.ndarray:
    """Features by components."""
    if isinstance(source, Result):
        if np.ndim(source.status):
            raise ValueError(f"{name} is a batch. Pass one member: result.best() or result.x[i].")
        if not hasattr(source.x, "shape"):
            raise TypeError(f"{name}.x is a {type(source.x).__name__}. Pass one array from it.")
        x = _array(f"{name}.x", source.x)
    elif hasattr(source, "components_"):
        x = _array(f"{name}.components_", source.components_).T
    elif hasattr(source, "fit"):
        raise ValueError(f"{name} has no components_. Fit it; of a Pipeline, pass one step.")
    else:
        x = _array(name, source)
        x = x.T if x.ndim == 2 and x.shape[0] < x.shape[1] else x
    if x.ndim not in (1, 2) or not x.size:
        raise ValueError(f"{name} must be a vector or a matrix, got shape {x.shape}.")
    return x.reshape(len(x), -1)


def _array(name: str, value: Any) -> np.ndarray:
    if checks.is_traced(array := checks.as_array(name, value)):
        raise TypeError(f"{name} is traced. Plot it outside jit, vmap and grad.")
    checks.finite(name, array)
    return np.asarray(array)


def _vector(name: str, value: Any, length: int, each: str) -> np.ndarray:
    vector = _array(name, checks.Range(scalar=False).check(name, value))
    if vector.shape != (length,):
        raise ValueError(
            f"{name} needs one number for each {each}, {length} in all; got shape {vector.shape}."
        )
    return vector


def _feature_names(names: Any, source: Any, count: int) -> list[str]:
    if names is None:
        names = getattr(source, "feature_names_in_", range(count))
        if hasattr(source, "columns"):  # a data frame, either way round
            names = source.index if len(source.index) == count else source.columns
    if np.shape(names) != (count,):
        raise ValueError(f"feature_names needs {count} names, got shape {np.shape(names)}.")
    return [str(name) for name in names]
