"""The prox of a term together with unit norm."""

import jax
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.proximal.joint import into_domain, joint_jacobian, joint_prox
from jaxmanifold.regularizers.base import Zero
from tests import oracle

WEIGHT = np.array([[0.5], [1.0], [2.0]])
STEP = 0.6
TERMS = {
    "L1": (jm.L1(WEIGHT), WEIGHT, False),
    "L1 complex": (jm.L1(WEIGHT), WEIGHT, True),
    "NonNegative": (jm.NonNegative(), 0.0, False),
    "none": (Zero(), 0.0, False),
    "none complex": (Zero(), 0.0, True),
}

each_term = pytest.mark.parametrize(("term", "weight", "complex_"), TERMS.values(), ids=TERMS)
each_manifold = pytest.mark.parametrize(
    ("manifold", "axes"), [(jm.Oblique(3, 2), -2), (jm.Sphere(3, 2), (-2, -1))], ids=str
)
prox = jax.jit(joint_prox)


@each_term
@each_manifold
def test_no_feasible_point_is_better(manifold, axes, term, weight, complex_):
    rng = np.random.default_rng(0)

    def feasible(y):
        y = np.abs(y) if isinstance(term, jm.NonNegative) else y
        return y / np.linalg.norm(y, axis=axes, keepdims=True)

    def objective(y, v):
        return np.sum(weight * np.abs(y) + np.abs(y - v) ** 2 / (2 * STEP), (-2, -1))

    draws = oracle.gaussian(rng, (3000, 3, 2), complex_)
    rivals = feasible(draws**9)  # many of them near an axis
    # The small and the negative inputs are those for which the term's own prox vanishes.
    for v in [*draws[:5], *(0.1 * draws[5:10]), -np.abs(draws[10]) + 0 * draws[0], 0 * draws[0]]:
        y = np.asarray(prox(manifold, term, v, STEP)[0])
        np.testing.assert_allclose(feasible(y), y, atol=1e-15)
        others = np.concatenate([rivals, feasible(y + 1e-4 * draws)])
        assert objective(y, v) <= objective(others, v).min() + 1e-14


@each_term
@each_manifold
@pytest.mark.usefixtures("_as_within_solve")
def test_jacobian_and_subgradient(manifold, axes, term, weight, complex_):
    product = jax.jit(lambda v, d: joint_jacobian(manifold, term, v, STEP)(d))
    rng = np.random.default_rng(1)
    for scale in (2, 2, 1, 1, 0.5 if complex_ else 0.05):
        v, d, e = oracle.gaussian(rng, (3, 3, 2), complex_)
        v = scale * v
        ahead, behind = (prox(manifold, term, v + h * d, STEP)[0] for h in (1e-7, -1e-7))
        np.testing.assert_allclose(product(v, d), (ahead - behind) / 2e-7, atol=1e-6)
        assert np.vdot(e, product(v, d)).real == pytest.approx(np.vdot(d, product(v, e)).real)

        y, subgradient = map(np.asarray, prox(manifold, term, v, STEP))
        normal = v - STEP * subgradient
        along = np.sum((y.conj() * normal).real, axes, keepdims=True)
        if np.all(along > 0):
            np.testing.assert_allclose(normal, along * y, atol=1e-14)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.usefixtures("_as_within_solve")
def test_jacobian_on_frames_is_that_of_the_polar_factor(complex_):
    def polar(y):
        u, _, vh = np.linalg.svd(y, full_matrices=False)
        return u @ vh

    product = jax.jit(lambda v, d: joint_jacobian(jm.Stiefel(5, 3), Zero(), v, STEP)(d))
    rough, d = oracle.gaussian(np.random.default_rng(0), (2, 5, 3), complex_)
    for v in (rough, polar(rough)):  # the second has repeated singular values
        expected = (polar(v + 1e-6 * d) - polar(v - 1e-6 * d)) / 2e-6
        np.testing.assert_allclose(product(v, d), expected, atol=1e-8)


def test_a_start_is_moved_only_if_it_is_outside_the_domain():
    manifold, x = jm.Oblique(3, 2), np.array([[0.6, -0.8], [-0.8, -0.36], [0, -0.48]])
    np.testing.assert_array_equal(into_domain(manifold, jm.NonNegative(), x), np.eye(3, 2))
    np.testing.assert_array_equal(into_domain(manifold, jm.L1(1.0), x), x)
