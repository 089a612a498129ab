"""What every manifold must satisfy, real and complex.

Compiling dominates, so each operation is compiled once for a manifold, and the tests combine the
results in NumPy.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.manifolds import factored
from jaxmanifold.objective import Objective
from tests.manifold_table import ROWS


def is_low_rank(node):
    return isinstance(node, jm.LowRank)


def ambient(x, xp=np):
    """The point as one vector of the space around the manifold."""
    parts = jax.tree.leaves(x, is_low_rank)
    dense = [
        (p.u * p.s[..., None, :].astype(p.u.dtype)) @ p.vh if is_low_rank(p) else p for p in parts
    ]
    return xp.concatenate([part.ravel() for part in dense])


def flat(v):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(v)])


def combine(a, u, b=0.0, v=None):
    return jax.tree.map(lambda p, q: a * p + b * q, u, u if v is None else v)


def close(found, expected, tolerance=1e-12):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, equal_nan=False)


def generic_cost(x, weights):
    z = weights @ ambient(x, jnp)
    return jnp.sum(jnp.sin(jnp.real(z)) + jnp.imag(z) ** 2)


def subspace_cost(x, weights):
    return generic_cost(x @ x.conj().T, weights)


class Case:
    """A manifold with compiled operations that return NumPy arrays, a point and unit tangents."""

    def __init__(self, row, dtype, dimension):
        self.row, self.manifold, self.dtype, self.dimension = row, row.manifold, dtype, dimension
        self.rng = np.random.default_rng(0)
        self.x, self.y = (self.random_point(jax.random.key(seed)) for seed in (0, 1))
        self.quotient = isinstance(self.manifold, jm.Grassmann)
        weights = self.noise(np.zeros((4, self.position(self.x).size), dtype)) / 3
        cost = subspace_cost if self.quotient else generic_cost
        self.problem = jm.Problem(self.manifold, cost, (weights,))
        self.template = jax.eval_shape(self.derivatives, self.x)[1]
        self.u, self.v = self.tangent(), self.tangent()

    def __getattr__(self, name):
        method = getattr(self.manifold, name)
        compiled = jax.jit(
            functools.partial(method, dtype=self.dtype) if name == "random_point" else method
        )
        setattr(self, name, lambda *args: jax.device_get(compiled(*args)))
        return getattr(self, name)

    def noise(self, like):
        def draw(leaf):
            real, imaginary = self.rng.normal(size=(2, *leaf.shape))
            return real + 1j * imaginary if leaf.dtype.kind == "c" else real

        return jax.tree.map(draw, like)

    def tangent(self):
        v = self.to_tangent(self.x, self.noise(self.template))
        return combine(self.inner(self.x, v, v) ** -0.5, v)

    def position(self, x):
        return ambient(x @ x.conj().T if self.quotient else x)

    def along(self, t, v=None):
        return self.retract(self.x, combine(t, self.v if v is None else v))

    @functools.cached_property
    def derivatives(self):
        @jax.jit
        def value_and_gradient(x):
            sample = Objective.of(self.problem).evaluate(x)
            return sample.value, self.manifold.riemannian_gradient(x, sample.gradient)

        return value_and_gradient


CASES = {
    f"{row.manifold}-{dtype.__name__}": (row, dtype, dimension)
    for row in ROWS
    for dtype, dimension in zip((np.float64, np.complex128), row.dimensions, strict=True)
    if dimension is not None
}


@pytest.fixture(scope="module")
def build():
    return functools.cache(lambda name: Case(*CASES[name]))


@pytest.fixture(params=CASES)
def case(request, build):
    return build(request.param)


def needs(closed_form):
    names = [name for name, (row, *_) in CASES.items() if closed_form in row.closed_forms]
    return pytest.mark.parametrize("case", names, indirect=True)


def slope(function, h=1e-3):
    return (8 * (function(h) - function(-h)) - function(2 * h) + function(-2 * h)) / (12 * h)


def bend(function, h=2e-3):
    near, far = function(h) + function(-h), function(2 * h) + function(-2 * h)
    return (16 * near - far - 30 * function(0.0)) / (12 * h**2)


def test_random_points_are_feasible_and_differ(case):
    assert ambient(case.x).dtype == case.dtype
    assert case.feasibility(case.x) <= case._rounding(case.x) < 1e-13
    assert np.linalg.norm(case.position(case.x) - case.position(case.y)) > 1e-2


def test_project_keeps_points_and_repairs_others(case):
    close(ambient(case.project(case.x)), ambient(case.x))
    off = combine(1.0, case.x, 0.01, case.noise(case.x))
    is_open = case.dimension == flat(case.x).view(float).size
    assert case.feasibility(off) > 1e-4 or is_open
    y = case.project(off)
    assert case.feasibility(y) <= case._rounding(y)
    close(ambient(y), ambient(case.x), 0.1)
    assert np.isnan(ambient(case.project(combine(np.nan, case.x)))).all()


def test_to_tangent_is_an_orthogonal_projection_of_the_right_rank(case):
    x, z = case.x, case.noise(case.template)
    v = case.to_tangent(x, z)
    close(flat(case.to_tangent(x, v)), flat(v))
    close(case.inner(x, case.u, z), case.inner(x, case.u, v))
    samples = np.array([flat(case.tangent()) for _ in range(case.dimension + 3)])
    assert np.linalg.matrix_rank(np.hstack([samples.real, samples.imag]), 1e-9) == case.dimension


def test_retraction_is_feasible_for_any_step(case):
    close(flat(case.along(0.0)), flat(case.x), 1e-14)
    for t in (1e-9, 1.0, 10.0):
        y = case.along(t)
        assert case.feasibility(y) <= 2 * case._rounding(y)
        assert jax.tree.map(np.result_type, y) == jax.tree.map(np.result_type, case.x)


@pytest.mark.slow
def test_retraction_leaves_along_the_tangent_and_has_the_right_derivative(case):
    derivative = jax.jit(
        lambda v: jax.jvp(lambda w: case.manifold.retract(case.x, w), v, (case.u,))
    )
    at_zero = derivative((combine(0.0, case.v),))[1]
    close(flat(at_zero), flat(factored.velocity(case.manifold, case.x, case.u)))
    for t, found in ((0.0, at_zero), (0.5, derivative((combine(0.5, case.v),))[1])):
        y = case.along(t)

        def moved(h, t=t):
            return ambient(case.along(1.0, combine(t, case.v, h, case.u)))

        close(slope(lambda h, y=y, dy=found: ambient(combine(1.0, y, h, dy))), slope(moved), 1e-8)


def test_gradient_matches_differences(case):
    gradient = case.derivatives(case.x)[1]
    close(flat(case.to_tangent(case.x, gradient)), flat(gradient))
    found = case.inner(case.x, gradient, case.v)
    close(found, slope(lambda t: float(case.derivatives(case.along(t))[0])), 1e-8)


def test_hessian_is_symmetric_and_matches_differences(case):
    x, u, v = case.x, case.u, case.v
    hessian = jax.jit(
        lambda v: Objective.of(case.problem).riemannian_hessian(
            Objective.of(case.problem).evaluate(x)
        )(v)
    )
    close(flat(case.to_tangent(x, hessian(v))), flat(hessian(v)))
    close(case.inner(x, hessian(u), v), case.inner(x, u, hessian(v)))
    curve = case.retract if case.row.second_order else case.exp
    found = case.inner(x, hessian(v), v)
    close(found, bend(lambda t: float(case.derivatives(curve(x, combine(t, v)))[0])), 1e-6)


def test_transport_gives_tangents_and_lengthens_nothing(case):
    x, y, u = case.x, case.along(0.3), case.u
    carried = case.transport(x, y, u)
    close(flat(case.transport(x, x, u)), flat(u))
    close(flat(case.to_tangent(y, carried)), flat(carried))
    assert 0.7 < case.inner(y, carried, carried) <= 1 + 1e-12
    at_y = case.transport(x, y, case.v)
    close(case._inner_transported(x, y, at_y, u), case.inner(y, at_y, carried))


def test_hooks_agree_with_the_metric(case):
    x, u, v, covector = case.x, case.u, case.v, case.noise(case.template)
    close(
        case.inner(x, factored.sharp(case.manifold, x, covector), v),
        np.vdot(flat(covector), flat(v)).real,
    )
    cu, cv = case._to_coordinates(x, u), case._to_coordinates(x, v)
    close(np.vdot(flat(cu), flat(cv)).real, case.inner(x, u, v))
    close(flat(case._from_coordinates(x, cu)), flat(u))
    if case.manifold._embedded:
        close(case.inner(x, u, v), np.vdot(flat(u), flat(v)).real)
        moved = slope(lambda t: flat(case.project(combine(1.0, x, t, covector))))
        close(flat(case.to_tangent(x, like(x, moved - flat(covector)))), 0, 1e-7)


def like(model, vector):
    leaves, structure = jax.tree.flatten(model)
    parts = np.split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return structure.unflatten(p.reshape(m.shape) for p, m in zip(parts, leaves, strict=True))


@needs("exp")
def test_exp_follows_a_geodesic(case):
    def curve(t):
        return case.exp(case.x, combine(t, case.v))

    close(slope(lambda t: flat(curve(t))), flat(case.v), 1e-9)
    y, velocity = curve(0.7), like(case.x, slope(lambda t: flat(curve(0.7 + t))))
    assert case.feasibility(y) <= 2 * case._rounding(y)
    close(case.inner(y, velocity, velocity), 1, 1e-9)
    close(flat(case.exp(y, combine(0.6, velocity))), flat(curve(1.3)), 1e-9)


@needs("log")
def test_log_inverts_exp_and_distance_is_its_length(case):
    x, y = case.x, case.y
    for t in (1e-9, 1.2):
        near = case.exp(x, combine(t, case.v))
        close(flat(case.log(x, near)), t * flat(case.v), 1e-14)
        close(case.distance(x, near), t, 1e-14)
    v = case.log(x, y)
    close(case.position(case.exp(x, v)), case.position(y))
    close([case.distance(x, y), case.distance(y, x)], case.inner(x, v, v) ** 0.5)


@pytest.mark.slow
@needs("log")
def test_gradient_of_the_squared_distance(case):
    manifold, x = case.manifold, case.x
    euclidean = jax.jit(jax.grad(lambda x, y: manifold.distance(x, y) ** 2, (0, 1)))
    assert not np.any(flat(euclidean(x, x)))
    for y in (case.along(1e-6), case.y):
        for at, to, gradient in zip((x, y), (y, x), euclidean(x, y), strict=True):
            found = case.riemannian_gradient(at, jax.tree.map(np.conj, gradient))
            close(flat(found), -2 * flat(case.log(at, to)), 1e-11)


def test_single_precision_under_vmap_and_the_highest_precision_of_products(case):
    def single(leaf):
        return np.stack([leaf, leaf]).astype(np.complex64 if leaf.dtype.kind == "c" else np.float32)

    def step(x, v):
        y = case.manifold.retract(x, v)
        return y, case.manifold.feasibility(y) / case.manifold._rounding(y)

    x, v = jax.tree.map(single, (case.x, case.v))
    for leaf in jax.tree.leaves(v):
        leaf[1] = np.nan
    lowered = jax.jit(jax.vmap(step)).lower(x, v)
    assert all("HIGHEST" in line for line in lowered.as_text().split("\n") if "dot_general" in line)
    y, violation = jax.device_get(lowered.compile()(x, v))
    assert jax.tree.map(np.result_type, y) == jax.tree.map(np.result_type, x)
    close(ambient(jax.tree.map(lambda leaf: leaf[0], y)), ambient(case.along(1.0)), 1e-5)
    assert violation[0] <= 2
