"""Standard nonsmooth models, each with a check against a planted answer or independent code.

A model takes a random generator and gives a problem, a start or None, and `check(result, digits)`.
"""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear
from scipy.stats import special_ortho_group
from sklearn.covariance import graphical_lasso

import jaxmanifold as jm


def product(x, a):
    return a @ x


def half_distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def same_partition(labels, truth):
    assert_array_equal(labels[:, None] == labels[None, :], truth[:, None] == truth[None, :])


def robust_subspace(rng, m=300, n=12):
    normal = scipy.linalg.orth(rng.standard_normal((n, 1)))[:, 0]
    a = rng.standard_normal((m, n))
    a[3 * m // 10 :] -= np.outer(a[3 * m // 10 :] @ normal, normal)
    a /= np.linalg.norm(a, axis=1, keepdims=True)

    def check(result, atol):
        assert_allclose(result.x * np.sign(result.x @ normal), normal, atol=atol)

    problem = jm.Problem(jm.Sphere(n), None, (a,), regularizer=jm.Composed(jm.L1(1), product))
    return problem, None, check


def dictionary(rng, n=8, m=600):
    atoms = special_ortho_group.rvs(n, random_state=rng)
    y = atoms @ (rng.standard_normal((n, m)) * (rng.random((n, m)) < 0.25))

    def check(result, atol):
        overlap = np.abs(np.asarray(result.x).T @ atoms)
        assert_allclose(overlap, np.round(overlap), atol=atol)

    codes = jm.Composed(jm.L1(1), lambda x, y: x.T @ y)
    return jm.Problem(jm.Stiefel(n, n), None, (y,), regularizer=codes), None, check


def cca_data(rng, m=600, n=30, p=2):
    """Covariances of two views, whose first 4·p features share p hidden variables."""
    hidden = np.repeat(rng.standard_normal((m, p)) * np.linspace(2, 1, p), 4, axis=1)
    views = rng.standard_normal((2, m, n))
    views[:, :, : 4 * p] += hidden
    views /= views.std(axis=1, keepdims=True)
    return [a.T @ b / m for a, b in ((views[0],) * 2, (views[1],) * 2, views)]


def sparse_cca(rng, m=600, n=30, p=2):
    first, second, cross = cca_data(rng, m, n, p)
    frames = jm.Product([jm.GeneralizedStiefel(n, p, b) for b in (first, second)])

    def cost(x, cross):
        return -jnp.trace(x[0].T @ cross @ x[1])

    def check(result, atol):
        for x, b in zip(map(np.asarray, result.x), (first, second), strict=True):
            assert_allclose(x.T @ b @ x, np.eye(p), atol=atol)
            assert_array_equal(np.any(x != 0, axis=1), np.arange(n) < 4 * p)

    return jm.Problem(frames, cost, (cross,), regularizer=jm.L1(0.12)), None, check


def planted_graph(rng, n, p, within=0.7, between=0.08):
    labels = np.arange(n) % p
    edges = np.triu(rng.random((n, n)) < np.where(labels[:, None] == labels, within, between), 1)
    adjacency = (edges | edges.T).astype(float)
    return labels, adjacency / np.sqrt(np.outer(adjacency.sum(0), adjacency.sum(0)))


def spectral_clustering(rng, n=45, p=3, weight=0.01):
    labels, affinity = planted_graph(rng, n, p)
    laplacian = np.eye(n) - affinity

    def check(result, atol):
        x, (y,) = np.asarray(result.x, float), result.multipliers.composed
        projector, y = x @ x.T, np.asarray(y, float)
        gradient = (2 * laplacian + y + y.T) @ x
        assert np.linalg.norm(gradient - projector @ gradient) <= 10 * atol
        # y is a subgradient of the norm at the projector if and only if the prox returns that.
        assert_allclose(soft(projector + y, weight), projector, atol=atol)
        same_partition(np.argmax(projector[:, :p], axis=1), labels)

    term = jm.Composed(jm.L1(weight), lambda x, _: x @ x.T)
    cost = lambda x, laplacian: jnp.sum(x * (laplacian @ x))  # noqa: E731
    return jm.Problem(jm.Grassmann(n, p), cost, (laplacian,), regularizer=term), None, check


def precision_matrix(rng, n=12, alpha=0.15):
    samples = rng.standard_normal((60, n))
    samples[:, 1:] += 0.7 * samples[:, :-1]
    covariance = np.cov(samples.T)

    def cost(x, s):
        return jnp.sum(s * x) - jnp.linalg.slogdet(x)[1]

    def check(result, atol):
        expected = graphical_lasso(covariance, alpha, tol=1e-11, enet_tol=1e-13, max_iter=2000)[1]
        assert_allclose(result.x, expected, atol=max(10 * atol, 1e-6))
        assert_array_equal(result.x == 0, expected == 0)

    term = jm.L1(alpha * (1 - np.eye(n)))
    return jm.Problem(jm.SPD(n), cost, (covariance,), regularizer=term), np.eye(n), check


def communities(rng, n=45, p=3):
    labels, affinity = planted_graph(rng, n, p)

    def check(result, atol):
        x = np.asarray(result.x)
        assert x.min() == 0
        assert_array_equal(np.count_nonzero(x, axis=1), 1)
        assert_allclose(x.T @ x, np.eye(p), atol=atol)
        same_partition(np.argmax(x, axis=1), labels)

    cost = lambda x, a: -jnp.sum(x * (a @ x))  # noqa: E731
    return (
        jm.Problem(jm.Stiefel(n, p), cost, (affinity,), regularizer=jm.NonNegative()),
        None,
        check,
    )


def _low_rank_and_spikes(rng, m=40, n=30, k=2):
    low = rng.standard_normal((m, k)) @ rng.standard_normal((k, n))
    return low, 5 * np.sign(rng.standard_normal((m, n))) * (rng.random((m, n)) < 0.05)


def rank_and_spikes(rng):
    low, spikes = _low_rank_and_spikes(rng)

    def check(result, atol):
        assert_allclose(result.x[0].dense(), low, atol=30 * atol)
        assert_array_equal(result.x[1] != 0, spikes != 0)

    problem = jm.Problem(
        jm.Product((jm.FixedRank(*low.shape, 2), jm.Euclidean(*low.shape))),
        None,
        (low + spikes,),
        regularizer=(None, jm.L1(1)),
        equalities=lambda x, data: x[0].dense() + x[1] - data,
    )
    return problem, None, check


def principal_component_pursuit(rng):
    low, spikes = _low_rank_and_spikes(rng)

    def check(result, atol):
        assert_allclose(result.x, low, atol=30 * atol)

    term = jm.NuclearNorm(1) + jm.Composed(jm.L1(len(low) ** -0.5), lambda x, data: data - x)
    problem = jm.Problem(jm.Euclidean(*low.shape), None, (low + spikes,), regularizer=term)
    return problem, np.zeros_like(low), check


def registration(rng, m=60):
    turn, source = special_ortho_group.rvs(3, random_state=rng), rng.standard_normal((m, 3))
    wrong = np.arange(m) < 0.3 * m
    target = np.where(wrong[:, None], 2 * rng.standard_normal((m, 3)), source @ turn)

    def check(result, atol):
        assert_allclose(result.x[0], turn, atol=atol)
        assert_array_equal(np.any(np.asarray(result.x[1]) != 0, axis=1), wrong)

    problem = jm.Problem(
        jm.Product((jm.SpecialOrthogonal(3), jm.Euclidean(m, 3))),
        None,
        (source, target),
        regularizer=(None, jm.L21(1)),
        equalities=lambda x, source, target: source @ x[0] + x[1] - target,
    )
    return problem, None, check


def fused_prox(signal, variation, weight):
    """By the dual of total variation, a bounded least-squares problem, and then shrinking."""
    transposed = np.diff(np.eye(len(signal)), axis=0).T
    dual = lsq_linear(transposed, signal, (-variation, variation), method="bvls", tol=1e-14).x
    return soft(signal - transposed @ dual, weight)


def fused_direction(rng, n=80):
    signal = np.repeat([0, 2, 0, -1.5, 0], n // 5) + 0.4 * rng.standard_normal(n)

    def check(result, atol):
        expected = fused_prox(signal, 0.8, 0.3)
        assert_allclose(result.x, expected / np.linalg.norm(expected), atol=atol)
        assert_array_equal(result.x == 0, expected == 0)

    term = jm.Composed(jm.L1(0.8), lambda x, _: jnp.diff(x)) + jm.L1(0.3)
    return jm.Problem(jm.Sphere(n), half_distance, (signal,), regularizer=term), None, check


def constrained_eigenvector(rng, n=25):
    a, c = rng.standard_normal((n, n)), rng.standard_normal((4, n))
    a += a.T

    def check(result, atol):
        basis = scipy.linalg.null_space(c)
        values, vectors = np.linalg.eigh(basis.T @ a @ basis)
        x, y = np.asarray(result.x), np.asarray(result.multipliers.equalities)
        assert_allclose(c @ x, 0, atol=atol)
        assert_allclose(x, basis @ vectors[:, 0] * (x @ basis @ vectors[:, 0]), atol=30 * atol)
        assert_allclose(2 * a @ x + c.T @ y, 2 * values[0] * x, atol=300 * atol)

    problem = jm.Problem(
        jm.Sphere(n), lambda x, a, c: x @ a @ x, (a, c), equalities=lambda x, a, c: c @ x
    )
    return problem, None, check


def _dykstra(target, low, high):
    """The nearest semidefinite matrix within the bounds."""
    x, first, second = target, 0, 0
    for _ in range(20_000):
        values, vectors = np.linalg.eigh(x + first)
        y = vectors * np.maximum(values, 0) @ vectors.T
        first, x = x + first - y, np.clip(y + second, low, high)
        second = y + second - x
        if np.abs(x - y).max() < 1e-13:
            return x
    raise AssertionError("The projections have not settled.")


def bounded_correlation(rng, n=10):
    target = rng.uniform(-1, 1, (n, n))
    target = np.triu(target, 1) + np.triu(target, 1).T + np.eye(n)
    rows, cols, fixed = np.array([0, 2, 4]), np.array([1, 3, 5]), np.array([0.3, -0.2, 0.0])

    def check(result, atol):
        low, high = np.where(np.eye(n), 1, -0.4), np.where(np.eye(n), 1, 0.5)
        for bound in (low, high):
            bound[rows, cols] = bound[cols, rows] = fixed
        v = np.asarray(result.x)
        assert_allclose(v.T @ v, _dykstra(target, low, high), atol=30 * atol)

    problem = jm.Problem(
        jm.Oblique(n, n),
        lambda v, target: half_distance(v.T @ v, target),
        (target,),
        regularizer=jm.Composed(jm.Box(-0.4, 0.5), lambda v, _: (v.T @ v)[np.triu_indices(n, 1)]),
        equalities=lambda v, _: (v.T @ v)[rows, cols] - fixed.astype(v.dtype),
    )
    return problem, None, check


MODELS = [
    robust_subspace,
    dictionary,
    sparse_cca,
    spectral_clustering,
    precision_matrix,
    communities,
    rank_and_spikes,
    principal_component_pursuit,
    registration,
    fused_direction,
    constrained_eigenvector,
    bounded_correlation,
]
