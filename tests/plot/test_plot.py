"""What the pictures show, read back from their artists and pixels."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from sklearn.decomposition import PCA

import jaxmanifold as jm
from jaxmanifold.pytree import replace
from jaxmanifold.result import History

pyplot.switch_backend("agg")

X = np.array([[0.6, 0], [-0.8, 0], [0, 0], [0, 0], [0, 0], [0, 1.0]])
NAMES = list("abcdef")
WEIGHTS = np.array([0.5, 1.5, 2.5])
V = np.array([1.0, 3.0, -2.0, 0.0])
nan = np.nan


def made_up(x=X, status=jm.Status.CONVERGED, stationarity=(1.0, 1e-2, 1e-7)):
    history = History(
        np.array([0, 4, 9]), np.array([3.0, -1, -2]), np.array(stationarity), np.zeros(3)
    )
    return jm.Result(x, -2.0, stationarity[-1], 1e-6, 0.0, 9, np.int32(status), None, history, None)


def batch(*results):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


GOOD = made_up()
BAD = made_up(status=jm.Status.MAX_STEPS, stationarity=(1.0, 0.5, 0.1))
DRAWINGS = {
    "convergence": (lambda ax: jm.plot.convergence(GOOD, ax=ax), "step", "stationarity"),
    "loadings": (lambda ax: jm.plot.loadings(X + 1, ax=ax), "component", "feature"),
    "images": (lambda ax: jm.plot.loadings(X, shape=(2, 3), ax=ax), "component", "row"),
    "modes": (lambda ax: jm.plot.modes(X, ax=ax), "index", "amplitude"),
    "path": (lambda ax: jm.plot.path([1, 2], [X, X], ax=ax), "weight", "loading"),
}


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def curves(ax):
    return [line for line in ax.lines if line.get_marker() in "ox"]


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return found


def rows(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def pixel(ax, x, y):
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform((x, y))
    return image[len(image) - 1 - int(row), int(column), :3].astype(int)


@pytest.mark.parametrize(("draw", "xlabel", "ylabel"), DRAWINGS.values(), ids=DRAWINGS)
def test_draws_on_the_axes_given_or_on_a_new_figure(draw, xlabel, ylabel, ax):
    assert draw(ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == (xlabel, ylabel)
    assert not pyplot.get_fignums()
    first, second = draw(None), draw(None)
    assert first.figure is not second.figure
    first.figure.canvas.draw()


def test_a_real_path_follows_the_soft_threshold():
    def problem(weight):
        return jm.Problem(jm.Sphere(4), lambda x: -V @ x, regularizer=jm.L1(weight))

    results = jm.solve_path(problem, WEIGHTS, np.ones(4), history=5)
    soft = np.sign(V)[None] * np.maximum(np.abs(V)[None] - WEIGHTS[:, None], 0)
    exact = soft / np.linalg.norm(soft, axis=1, keepdims=True)

    ax = jm.plot.path(WEIGHTS, results, feature_names=NAMES[:4])
    assert legend(ax) == ["b", "c", "a"]
    np.testing.assert_allclose(line(ax, "c").get_xydata(), np.c_[WEIGHTS, exact[:, 2]], atol=1e-7)
    np.testing.assert_allclose(line(ax, "a").get_ydata(), [exact[0, 0], 0, nan], atol=1e-7)

    ends = [curve.get_xydata()[-1] for curve in curves(jm.plot.convergence(results, "value"))]
    np.testing.assert_allclose(ends, np.c_[results.steps, -np.linalg.norm(soft, axis=1)])


def test_convergence_shows_the_history_and_the_tolerance(ax):
    curve, tolerance = jm.plot.convergence(GOOD, ax=ax).lines
    np.testing.assert_array_equal(curve.get_xydata(), [[0, 1], [4, 1e-2], [9, 1e-7]])
    np.testing.assert_array_equal(tolerance.get_ydata(), [1e-6, 1e-6])
    assert ax.get_yscale() == "log"
    assert ax.get_legend() is None


@pytest.mark.parametrize(("quantity", "y"), [("value", [3, -1, -2]), ("feasibility", [0, 0, 0])])
def test_values_and_zeros_get_a_linear_axis(quantity, y, ax):
    (curve,) = jm.plot.convergence(GOOD, quantity, ax=ax).lines
    np.testing.assert_array_equal(curve.get_ydata(), y)
    assert (ax.get_yscale(), ax.get_ylabel()) == ("linear", quantity)


@pytest.mark.parametrize(
    ("results", "labels", "ends", "colours"),
    [
        (BAD, ["(MAX_STEPS)"], "x", 1),
        ([GOOD, BAD], ["0", "1 (MAX_STEPS)"], "ox", 2),
        (batch(GOOD, BAD), ["0", "1 (MAX_STEPS)"], "ox", 2),
        (batch(batch(GOOD), batch(GOOD)), ["0", "1"], "oo", 2),
        ({"a": GOOD, 0.5: batch(GOOD, BAD)}, ["a", "0.5 (1 of 2: MAX_STEPS)"], "oox", 2),
    ],
)
def test_convergence_labels_runs_and_marks_failures(results, labels, ends, colours, ax):
    drawn = curves(jm.plot.convergence(results, ax=ax))
    assert legend(ax) == labels
    assert "".join(curve.get_marker() for curve in drawn) == ends
    assert len({curve.get_color() for curve in drawn}) == colours


def test_a_run_that_was_never_finite_is_named():
    ax = jm.plot.convergence(made_up(status=jm.Status.NONFINITE, stationarity=(nan,) * 3))
    ax.figure.canvas.draw()
    assert legend(ax) == ["(NONFINITE)"]


@pytest.mark.parametrize("source", [GOOD, X, X.T, X.tolist(), pd.DataFrame(X)])
def test_loadings_show_the_features_in_use(source, ax):
    jm.plot.loadings(source, feature_names=NAMES, ax=ax)
    np.testing.assert_array_equal(ax.images[0].get_array().filled(0), X[[0, 1, 5]])
    assert rows(ax) == ["a", "b", "f"]
    assert ax.get_ylabel() == "feature (3 of 6 used)"


def test_an_estimator_brings_its_orientation_and_names(ax):
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((9, 3)), columns=NAMES[:3])
    square = PCA(3).fit(data)
    jm.plot.loadings(square, ax=ax)
    np.testing.assert_array_equal(ax.images[0].get_array(), square.components_.T)
    assert rows(ax) == NAMES[:3]
    assert sorted(legend(jm.plot.path([1, 2], [square, square], component=0))) == NAMES[:3]


@pytest.mark.parametrize("frame", [pd.DataFrame(X, index=NAMES), pd.DataFrame(X.T, columns=NAMES)])
def test_a_data_frame_brings_its_names(frame, ax):
    assert rows(jm.plot.loadings(frame, ax=ax)) == ["a", "b", "f"]


def test_a_wide_result_is_not_transposed(ax):
    assert jm.plot.loadings(made_up(X.T), ax=ax).images[0].get_array().shape == (2, 6)


def test_only_exact_zeros_are_white():
    ax = jm.plot.loadings([[1, 0], [1e-12, -1]])
    assert pixel(ax, 1, 0).min() == 255
    assert pixel(ax, 0, 1).max() < 235
    assert (pixel(ax, 0, 0).argmax(), pixel(ax, 1, 1).argmax()) == (0, 2)  # Red and blue.


def test_one_loading_among_thousands_stays_visible():
    x = np.zeros((15_000, 2))
    x[:, 0], x[7_250, 1] = 0.01, -1
    ax = jm.plot.loadings(x)
    assert pixel(ax, 1, 7_250)[0] < 100
    assert len(rows(ax)) <= 30


def test_images_are_filled_row_by_row_and_share_a_scale(ax):
    first, second = jm.plot.loadings(X, shape=(2, 3), ax=ax).images
    np.testing.assert_array_equal(first.get_array().filled(nan), [[0.6, -0.8, nan], [nan] * 3])
    assert first.get_clim() == second.get_clim() == (-1, 1)
    assert np.mean(second.get_extent()[:2]) == pytest.approx(1)


def test_modes_break_off_where_they_are_zero(ax):
    grid = np.arange(6) / 2
    jm.plot.modes(X[:, 0], grid, ax=ax)
    expected = np.c_[grid, [0.6, -0.8, 0, nan, nan, nan]]
    np.testing.assert_array_equal(line(ax, "mode 0").get_xydata(), expected)
    assert (ax.get_xlabel(), ax.get_xlim()) == ("position", (0, 2.5))


def test_complex_entries_show_their_magnitude():
    z = np.array([3 + 4j, -2j])
    modes, path = jm.plot.modes(z), jm.plot.path([1, 2], [z, 2j * z])
    np.testing.assert_allclose(modes.lines[0].get_ydata(), [5, 2])
    np.testing.assert_allclose(line(path, "0").get_ydata(), [5, 10])
    np.testing.assert_allclose(jm.plot.loadings(z).images[0].get_array(), [[5], [2]])
    assert (modes.get_ylabel(), path.get_ylabel()) == ("|amplitude|", "|loading|")


@pytest.mark.parametrize("draw", [jm.plot.loadings, jm.plot.modes])
def test_an_unconverged_point_says_so(draw):
    assert draw(BAD).get_title("right") == "not converged (MAX_STEPS)"
    assert draw(GOOD).get_title("right") == ""


@pytest.mark.parametrize("draw", [jm.plot.loadings, jm.plot.modes])
def test_nothing_but_zeros_can_be_drawn(draw):
    ax = draw(np.zeros((4, 1), int))
    ax.figure.canvas.draw()
    assert pixel(ax, 0.25, 0.02).min() == 255


def test_a_path_sorts_its_weights_and_crosses_out_failures(ax):
    jm.plot.path([2, 1], batch(made_up(X / 2), BAD), ax=ax)
    assert legend(ax) == ["component 0", "component 1", "not converged"]
    expected = [[1, 0.6], [2, 0.3], [nan, nan], [1, -0.8], [2, -0.4], [nan, nan]]
    np.testing.assert_array_equal(line(ax, "component 0").get_xydata(), expected)
    np.testing.assert_array_equal(line(ax, "not converged").get_xdata(), [1])


def test_a_path_names_the_ten_features_that_last_longest(ax):
    survivors = np.tril(np.ones((12, 12)))[::-1]  # Feature 0 lasts longest.
    x = np.stack([np.ones((12, 12)), survivors * np.arange(1, 13)[None]], axis=2)
    jm.plot.path(np.arange(12), x, component=1, ax=ax)
    assert legend(ax) == [str(feature) for feature in range(10)]
    assert max(np.nanmax(line.get_ydata()) for line in ax.lines) == 12
    assert ax.get_ylabel() == "loading in component 1"


@pytest.mark.parametrize(
    ("weights", "scale"), [([1, 10, 100], "log"), ([1, 2, 3], "linear"), ([0, 1, 100], "linear")]
)
def test_the_weights_choose_their_scale(weights, scale, ax):
    assert jm.plot.path(weights, [X] * 3, ax=ax).get_xscale() == scale


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: p.convergence(replace(GOOD, history=None)), ValueError, "history=100"),
        (lambda p: p.convergence([]), ValueError, "empty"),
        (lambda p: p.convergence(GOOD.history), TypeError, "got History"),
        (lambda p: p.convergence({"a": X}), TypeError, "must be a Result"),
        (lambda p: p.convergence(GOOD, "cost"), ValueError, "one of 'stationarity'"),
        (lambda p: p.convergence(GOOD, ax=Figure()), TypeError, "one matplotlib Axes"),
        (lambda p: jax.jit(p.convergence)(GOOD), TypeError, "outside jit"),
        (lambda p: jax.jit(p.modes)(GOOD), TypeError, "outside jit"),
        (lambda p: p.loadings(batch(GOOD, GOOD)), ValueError, r"result.best\(\)"),
        (lambda p: p.loadings(made_up({"u": X})), TypeError, "dict. Pass one array"),
        (lambda p: p.loadings(PCA()), ValueError, "Fit it"),
        (lambda p: p.loadings("x"), TypeError, "array of numbers"),
        (lambda p: p.loadings(np.ones((2, 2, 2))), ValueError, "vector or a matrix"),
        (lambda p: p.loadings(X * nan), ValueError, "must be finite"),
        (lambda p: p.loadings(X, feature_names="abcdef"), ValueError, "needs 6 names"),
        (lambda p: p.loadings(X, shape=(2, 2)), ValueError, "6 entries"),
        (lambda p: p.loadings(X, shape=6), ValueError, "rows, columns"),
        (lambda p: p.loadings(X, shape=(2, 3), feature_names=NAMES), ValueError, "shape or"),
        (lambda p: p.modes(X, [1, 2]), ValueError, "6 in all"),
        (lambda p: p.path([1], GOOD), TypeError, "solve_path"),
        (lambda p: p.path(batch(GOOD, GOOD), [1, 2]), TypeError, "weights must be"),
        (lambda p: p.path([1], [X]), ValueError, "at least two"),
        (lambda p: p.path([1, 2, 3], [X, X]), ValueError, "2 in all"),
        (lambda p: p.path([1, 2], [X, X[:3]]), ValueError, "one shape"),
        (lambda p: p.path([1, 2], [X, X], component=2), ValueError, "below 2"),
        (lambda p: p.path([1, 2], [X, X], feature_names=NAMES), ValueError, "component="),
    ],
)
def test_bad_input_is_named_before_a_figure_opens(call, error, message):
    with pytest.raises(error, match=message):
        call(jm.plot)
    assert not pyplot.get_fignums()
