"""Stored states. The files in `stored/` come from released versions, and are never rewritten."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.runs.state import RunState
from tests import scripts

SAMPLES = sorted(Path(__file__).parents[1].glob("stored/*/*.npz"))
FORMAT_1 = sorted(Path(__file__).parents[1].glob("stored/format-1/**/*.npz"))
V = np.array([3.0, 2, 1, 0.2, -0.1, -0.3])
START = np.ones(6) / 6**0.5


def sample_problem(composite, n=6):
    """What the samples solve, from START. Each was stored after two steps with tol=0."""
    term = jm.L1(0.5) if composite else None
    return jm.Problem(jm.Sphere(n), lambda x: -V[:n] @ x, regularizer=term)


def sample_fit():
    """The smooth one, as least squares."""
    return jm.problems.least_squares(jm.Sphere(6), lambda x: x - V)


def modes():
    return jm.problems.compressed_modes(64, 3, 0.1)


@pytest.mark.slow
def test_a_run_restored_in_a_new_process_ends_where_an_unbroken_one_does(tmp_path):
    whole, part = jm.solve(modes()), jm.solve(modes(), max_steps=20)
    assert whole.steps > 20
    np.savez(tmp_path / "run.npz", **part.state.to_arrays())
    scripts.run(
        "-c",
        "import sys, jax, numpy as np, jaxmanifold as jm\n"
        "jax.config.update('jax_enable_x64', True)\n"
        "result = jm.solve(jm.problems.compressed_modes(64, 3, 0.1), state=np.load(sys.argv[1]))\n"
        "np.savez(sys.argv[2], x=result.x, steps=result.steps)",
        tmp_path / "run.npz",
        tmp_path / "end.npz",
    )
    with np.load(tmp_path / "end.npz") as end:
        assert end["steps"] == whole.steps
        np.testing.assert_allclose(end["x"], whole.x, atol=1e-13)


def test_options_and_the_points_structure_come_back():
    manifold = jm.Product({"a": jm.Sphere(6), "b": [jm.FixedRank(3, 2, 1)]})

    def cost(x):
        return -V @ x["a"] + jnp.sum((x["b"][0].dense() - V.reshape(3, 2)) ** 2)

    problem, solver = jm.Problem(manifold, cost), jm.GBB(memory=0.25)
    state = jm.solve(problem, solver=solver, key=jax.random.key(0), max_steps=2).state
    resumed = jm.solve(problem, state=state.to_arrays(), max_steps=0).state
    np.testing.assert_equal(resumed.to_arrays(), state.to_arrays())


def test_every_solver_has_a_sample():
    exported = {name for name in jm.__all__ if isinstance(getattr(jm, name), type)}
    solvers = {name for name in exported if issubclass(getattr(jm, name), jm.Solver)} - {"Solver"}
    assert solvers | {"default"} <= {path.stem.split("-")[0] for path in SAMPLES}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*another version")
@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_released_samples_resume(path):
    composite = path.stem.endswith("l1")
    problem = sample_fit() if path.stem == "LevenbergMarquardt" else sample_problem(composite)
    with np.load(path) as stored:
        result = jm.solve(problem, state=stored)
    shrunk = np.sign(V) * np.maximum(np.abs(V) - 0.5 * composite, 0)
    assert result.converged
    assert result.steps >= 2
    np.testing.assert_allclose(result.x, shrunk / np.linalg.norm(shrunk), atol=1e-8)


@pytest.mark.slow
def test_a_released_sample_over_transposed_frames_resumes():
    """It holds twenty steps of the default solver on `modes()`."""
    with np.load(Path(__file__).parents[1] / "stored/format-1/frames/default-l1.npz") as stored:
        result = jm.solve(modes(), state=stored, tol=1e-6)
    assert result.converged
    assert result.steps > 20
    assert result.value == pytest.approx(float(jm.solve(modes(), tol=1e-6).value), abs=1e-9)


def test_a_released_sample_resumes_whole_under_jit():
    with np.load(Path(__file__).parents[1] / "stored/format-1/default-l1.npz") as stored:
        x = jax.jit(lambda: jm.solve(sample_problem(True), state=stored, tol=1e-10).x)()
    shrunk = np.sign(V) * np.maximum(np.abs(V) - 0.5, 0)
    np.testing.assert_allclose(x, shrunk / np.linalg.norm(shrunk), atol=1e-9)


def test_a_state_that_does_not_fit_is_refused():
    smooth = sample_problem(False)
    state = jm.solve(smooth, START, max_steps=2).state
    arrays = state.to_arrays()
    later = np.frombuffer(b'{"format": 1000}', np.uint8)
    cases = [
        (sample_problem(False, 5), None, state, "shape"),
        (sample_problem(False, 5), None, arrays, "does not fit this problem"),
        (sample_problem(True), None, arrays, "GBB cannot handle"),
        (smooth, jm.LBFGS(), state, "another solver"),
        (smooth, jm.LBFGS(), arrays, "another solver"),
        (smooth, None, {"x": START}, "to_arrays"),
        (smooth, None, {**arrays, "jaxmanifold": later}, "later release"),
        (smooth, None, {k: v for k, v in arrays.items() if k != "steps"}, "incomplete"),
    ]
    for problem, solver, given, words in cases:
        with pytest.raises(ValueError, match=words):
            jm.solve(problem, solver=solver, state=given)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jm.solve(smooth, state=arrays)


def test_a_break_at_a_checkpoint_leaves_the_course_of_a_run():
    """An unbroken run is not measured at step 128, where its residual is still falling."""
    whole = jm.solve(modes(), key=jax.random.key(0))
    part = jm.solve(modes(), key=jax.random.key(0), max_steps=128)
    assert part.status == jm.Status.MAX_STEPS
    assert part.feasibility < 1e-12
    resumed = jm.solve(modes(), state=part.state)
    assert resumed.steps == whole.steps
    np.testing.assert_allclose(resumed.x, whole.x, atol=1e-12)


def header(arrays, **changes):
    fields = json.loads(arrays["jaxmanifold"].tobytes()) | changes
    return {**arrays, "jaxmanifold": np.frombuffer(json.dumps(fields).encode(), np.uint8)}


def part(composite, solver=None):
    return jm.solve(sample_problem(composite), START, solver, tol=0.0, max_steps=2)


@pytest.mark.parametrize("path", FORMAT_1, ids=lambda path: path.stem)
def test_format_1_keeps_its_point_steps_solver_and_options(path):
    with np.load(path) as stored:
        old = dict(stored)
    before = json.loads(old["jaxmanifold"].tobytes())
    leaves = ("x",) if "x" in old else ("x.0", "x.1")
    like = old["x"] if "x" in old else tuple(old[name] for name in leaves)
    new = (state := RunState.from_arrays(old, like)).to_arrays()
    after = json.loads(new["jaxmanifold"].tobytes())
    assert (before["format"], after["format"]) == (1, 2)
    assert after["solver"] == before["solver"].removeprefix("Gram")
    # An option that came later has its default.
    defaults = vars(type(state.solver)())
    assert after["options"] == defaults | before["options"]
    assert new["steps"] == old["run.steps"]
    for name in leaves:
        np.testing.assert_array_equal(new[name], old[name])


@pytest.mark.parametrize("composite", [False, True])
def test_the_core_alone_resumes_and_a_foreign_remainder_is_dropped_with_a_warning(composite):
    problem, arrays = sample_problem(composite), part(composite).state.to_arrays()
    assert ("duals" in arrays) == composite
    core = {name: arrays[name] for name in ("jaxmanifold", "x", "steps")}
    results = [jm.solve(problem, state=core)]
    renamed = {name.replace("solver_state.", "solver_state.old_"): a for name, a in arrays.items()}
    for foreign in (header(arrays, versions=[1, 99]), renamed):
        with pytest.warns(UserWarning, match="another version"):
            results.append(jm.solve(problem, state=foreign))
    shrunk = np.sign(V) * np.maximum(np.abs(V) - 0.5 * composite, 0)
    for result in results:
        assert result.converged
        assert result.steps > 2
        np.testing.assert_allclose(result.x, shrunk / np.linalg.norm(shrunk), atol=1e-8)


def test_no_stored_figure_is_taken_for_a_verdict():
    stopped = part(False)
    arrays, x = stopped.state.to_arrays(), np.asarray(stopped.x)
    for name in (name for name in arrays if name.startswith("remainder") and not arrays[name].ndim):
        for figure in (0, 1e9):
            forged = {**arrays, name: np.asarray(figure, arrays[name].dtype)}
            result = jm.solve(sample_problem(False), state=forged, max_steps=0)
            assert not result.converged, name
            assert result.stationarity == pytest.approx(np.linalg.norm(V - x * (x @ V)))


def test_names_that_hold_dots_stay_apart():
    manifold = jm.Product({"a.b": jm.Euclidean(1), "a": {"b": jm.Euclidean(1)}})
    x = {"a.b": np.array([1.0]), "a": {"b": np.array([2.0])}}
    problem = jm.Problem(manifold, lambda x: jnp.sum(x["a.b"] * x["a"]["b"]))
    arrays = jm.solve(problem, x, tol=0.0, max_steps=0).state.to_arrays()
    np.testing.assert_equal(
        jax.device_get(jm.solve(problem, state=arrays, tol=0.0, max_steps=0).x), x
    )


def test_damaged_files_and_batches_are_named():
    state = part(False).state
    arrays, batch = state.to_arrays(), jax.tree.map(lambda leaf: np.stack([leaf, leaf]), state)
    cases = [
        (batch.to_arrays(), "batch"),
        (batch, "shape"),
        (header(arrays, options={"shrnk": 1}), "header is damaged"),
        (header(arrays, format="two"), "header is damaged"),
        (header(arrays, solver="Unknown"), "import its class"),
        ({**arrays, "steps": np.array(-1)}, "damaged"),
        *[
            ({**arrays, "jaxmanifold": np.frombuffer(text, np.uint8)}, "header is damaged")
            for text in (b"{}", b"[2]", b'{"format": 2', b'{"format": 2}', b"\xff")
        ],
    ]
    for given, words in cases:
        with pytest.raises(ValueError, match=words):
            jm.solve(sample_problem(False), state=given)


@pytest.mark.parametrize(("held", "asked"), [(np.float32, np.float64), (np.float64, np.complex128)])
def test_a_state_continues_in_the_problems_dtype(held, asked):
    target = V + (1j * V[::-1] if asked is np.complex128 else 0)

    def problem(dtype):
        return jm.Problem(jm.Sphere(6), lambda x: -jnp.real(jnp.vdot(target, x)), dtype=dtype)

    state = jm.solve(problem(held), START.astype(held), tol=0.0, max_steps=2).state
    for given in (state, state.to_arrays()):
        result = jm.solve(problem(asked), state=given, tol=1e-12)
        assert result.x.dtype == asked
        np.testing.assert_allclose(result.x, target / np.linalg.norm(target), atol=1e-12)


def test_a_start_beside_a_state_gets_a_warning():
    with pytest.warns(UserWarning, match="x0 is ignored"):
        jm.solve(sample_problem(False), START, state=part(False).state)


def test_a_step_count_beyond_the_stored_checkpoint_goes_on():
    arrays = {**part(False).state.to_arrays(), "steps": np.int32(1000)}
    result = jm.solve(sample_problem(False), state=arrays, tol=1e-9)
    assert result.converged
    assert result.steps > 1000
