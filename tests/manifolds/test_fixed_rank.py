import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.objective import Objective

RNG = np.random.default_rng(0)
A, Z = RNG.normal(size=(2, 5, 4)) + 1j * RNG.normal(size=(2, 5, 4))
U, S, VH = np.linalg.svd(Z, full_matrices=False)


def close(found, expected, tolerance=1e-13):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, equal_nan=False)


def point(*s):
    return jm.LowRank(U[:, : len(s)], np.array(s, float), VH[: len(s)])


def dense(x, v):
    return x.u @ v.core @ x.vh + v.u @ x.vh + x.u @ v.vh


def projected(x, z):
    return z - (np.eye(5) - x.u @ x.u.conj().T) @ z @ (np.eye(4) - x.vh.conj().T @ x.vh)


def truncated(a, k):
    u, s, vh = np.linalg.svd(a, full_matrices=False)
    return u[:, :k] * s[:k] @ vh[:k]


def misfit(x):
    return jnp.sum(jnp.abs(x.dense() - A) ** 2) / 2


@pytest.mark.parametrize("s", [(1, 1), (1, 1e-17), (3, 2, 2, 1)])
def test_gradient_is_the_projected_dense_one(s):
    manifold, x = jm.FixedRank(5, 4, len(s)), point(*s)
    euclidean = np.asarray(x.dense()) - A
    in_factors = jax.tree.map(jnp.conj, jax.jit(jax.grad(misfit))(x))
    for gradient in (
        Objective.of(jm.Problem(manifold, misfit)).evaluate(x).gradient,
        in_factors,
        euclidean,
    ):
        close(dense(x, manifold.riemannian_gradient(x, gradient)), projected(x, euclidean))


def test_hessian_from_dense_derivatives():
    manifold, x = jm.FixedRank(5, 4, 2), point(3, 0.5)
    problem, v = jm.Problem(manifold, misfit), manifold.to_tangent(x, A)
    found = manifold.riemannian_hessian(x, x.dense() - A, dense(x, v), v)
    close(
        dense(x, found),
        dense(x, Objective.of(problem).riemannian_hessian(Objective.of(problem).evaluate(x))(v)),
    )
    with pytest.raises(ValueError, match="dense gradient"):
        manifold.riemannian_hessian(x, x, x, v)


def test_retraction_truncates_and_its_derivative_holds_at_repeated_values():
    manifold, x = jm.FixedRank(5, 4, 2), point(1, 1)
    v = manifold.to_tangent(x, A)

    @jax.jit
    def along(t):
        return manifold.retract(x, jax.tree.map(lambda leaf: t * leaf, v))

    close(along(0.7).dense(), truncated(x.dense() + 0.7 * dense(x, v), 2))
    close(along(0.0).u, x.u, 0)
    gradient = jax.jit(jax.grad(lambda t: jnp.vdot(Z, along(t).dense()).real))
    close(gradient(0.0), np.vdot(Z, projected(x, A)).real)
    assert np.isnan(jax.jvp(gradient, (0.7,), (1.0,))[1])


def test_project_takes_dense_matrices_and_wide_factors():
    for a in (Z, Z.T):
        close(jm.FixedRank(*a.shape, 2).project(a).dense(), truncated(a, 2))
    project = jm.FixedRank(5, 4, 2).project
    close(project(jm.LowRank(A, -S, Z[:4])).dense(), truncated(-A * S @ Z[:4], 2), 1e-12)
    for deficient in (0 * Z, truncated(Z, 1), point(1)):
        assert np.isnan(project(deficient).s).all()


@pytest.mark.parametrize("shape", [(), (3, 2), (25_001,)])
def test_entries_and_their_gradient(shape):
    x, rng = jm.LowRank(A.real, S, Z[:4].real), np.random.default_rng(1)
    rows, cols = rng.integers(-5, 5, shape), rng.integers(0, 4, shape)
    close(x.at(rows, cols), np.asarray(x.dense())[rows, cols])
    found = jax.jit(jax.grad(lambda x: jnp.mean(jnp.sin(x.at(rows, cols)))))(x)
    expected = jax.jit(jax.grad(lambda x: jnp.mean(jnp.sin(x.dense()[rows, cols]))))(x)
    jax.tree.map(lambda a, b: close(a, b, 1e-12), found, expected)


def test_entries_of_a_batch_and_bad_indices():
    x = point(2, 1)
    both = jax.tree.map(lambda leaf: np.stack([leaf, 2 * leaf]), x)
    close(both.at([4, 0], 1), np.outer([1, 8], np.asarray(x.dense())[[4, 0], 1]))
    assert np.isnan(x.at([5, 0], [0, 4])).all()
    with pytest.raises(TypeError, match="must be integers"):
        x.at([0.0], [1])


def test_a_million_entries_need_little_memory():
    manifold, count = jm.FixedRank(10_000, 10_000, 10), 10**6

    def step(x, rows, cols, values):
        problem = jm.Problem(manifold, lambda x: jnp.sum((x.at(rows, cols) - values) ** 2))
        sample = Objective.of(problem).evaluate(x)
        v = Objective.of(problem).riemannian_hessian(sample)(
            manifold.riemannian_gradient(x, sample.gradient)
        )
        return manifold.transport(x, manifold.retract(x, v), v)

    x = jax.eval_shape(manifold.random_point, jax.random.key(0))
    data = [jax.ShapeDtypeStruct((count,), dtype) for dtype in (np.int32, np.int32, np.float64)]
    # The whole matrix would take 800 MB, and the gathered rows of its factors 320 MB.
    assert jax.jit(step).lower(x, *data).compile().memory_analysis().temp_size_in_bytes < 1e8


@pytest.mark.slow
def test_fully_observed_completion_in_any_units_from_any_form_of_start():
    def cost(x, a):
        return jnp.sum(jnp.abs(x.dense() - a) ** 2)

    manifold = jm.FixedRank(5, 4, 2)
    for units, start in [
        (1e-12, 1e-12 * Z),
        (1e12, point(1e12, 1e-5)),
        (1, point(3, 2, 1)),
        (1, point(1, -1)),
    ]:
        result = jm.solve(jm.Problem(manifold, cost, (units * A,)), start)
        assert result.converged
        close(result.x.dense() / units, truncated(A, 2), 1e-7)
    for start in (point(1, 0), 0 * Z):
        assert jm.solve(jm.Problem(manifold, cost, (A,)), start).status == jm.Status.BAD_START
    # The infimum lies outside the manifold.
    result = jm.solve(jm.Problem(manifold, cost, (truncated(A, 1),)), Z)
    close(result.x.dense(), truncated(A, 1), 1e-7)
