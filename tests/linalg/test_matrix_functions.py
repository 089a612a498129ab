import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxmanifold as jm
from jaxmanifold.linalg.dense import q_factor
from jaxmanifold.linalg.lyapunov import solve_lyapunov

REFERENCES = {
    jm.sym_sqrt: scipy.linalg.sqrtm,
    jm.sym_inv_sqrt: lambda a: np.linalg.inv(scipy.linalg.sqrtm(a)),
    jm.sym_log: scipy.linalg.logm,
    jm.sym_exp: scipy.linalg.expm,
}
each_function = pytest.mark.parametrize("function", REFERENCES, ids=lambda f: f.__name__)
each_field = pytest.mark.parametrize("dtype", [float, complex])


def draw(seed, shape, dtype=float):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary if dtype is complex else real


def hermitian(a):
    return (a + a.conj().T) / 2


def with_spectrum(values, dtype=float):
    q = np.linalg.qr(draw(0, (len(values),) * 2, dtype))[0]
    return hermitian(q * values @ q.conj().T)


def close(found, expected, tolerance):
    assert np.linalg.norm(np.subtract(found, expected)) <= tolerance * np.linalg.norm(expected)


def block_derivatives(reference, a, e, f):
    """f of a block bidiagonal matrix holds the derivatives in its first row (Mathias, 1996)."""
    n, zero = len(a), 0 * a
    ef, fe = (
        reference(np.block([[a, p, zero], [zero, a, q], [zero, zero, a]]))[:n]
        for p, q in ((e, f), (f, e))
    )
    return ef[:, :n], ef[:, n : 2 * n], (ef + fe)[:, 2 * n :]


@pytest.mark.slow
@each_function
@each_field
def test_two_derivatives_at_every_gap_between_eigenvalues(function, dtype):
    e, f, c = (hermitian(draw(seed, (4, 4), dtype)) / 4 for seed in (1, 2, 3))

    @jax.jit
    def derivatives(a):
        def first(a):
            return jax.jvp(function, (a,), (e,))

        # Inside a scan, where custom rules are easily lost.
        gradient = jax.grad(
            lambda a: jax.lax.map(lambda a: jnp.vdot(c, function(a)).real, a[None])[0]
        )
        (value, slope), (_, bend) = jax.jvp(first, (a,), (f,))
        pulled, pullback = jax.vjp(gradient, a)
        return value, slope, bend, pulled, jax.linearize(gradient, a)[1](f), pullback(f)[0]

    for gap in (0, 1e-14, 1e-9, 5e-6, 2e-5, 1e-3, 6e-3, 2e-2, 1):
        a = with_spectrum(np.array([0.1, 2, 2 + gap, 2 + 2.5 * gap]), dtype)
        value, slope, bend, gradient, forward, reverse = derivatives(a)
        expected = block_derivatives(REFERENCES[function], a, e, f)
        close(value, expected[0], 1e-13)
        close(slope, expected[1], 1e-12)
        close(bend, expected[2], 1e-9)
        # This inner product can cancel, so its error is measured against its terms.
        terms = np.vdot(np.abs(c), np.abs(expected[1]))
        assert abs(np.sum(gradient * e) - np.vdot(c, expected[1])) <= 1e-12 * terms
        close(np.sum(forward * e), np.vdot(c, expected[2]), 1e-8)
        close(np.sum(reverse * e), np.vdot(c, expected[2]), 1e-8)


def test_log_at_twice_the_identity():
    z = hermitian(draw(0, (3, 3)))
    close(jax.jvp(jm.sym_log, (2 * np.eye(3),), (z,))[1], z / 2, 1e-15)


@pytest.mark.parametrize(
    ("function", "power"), [(jm.sym_sqrt, 0.5), (jm.sym_inv_sqrt, -0.5), (jm.sym_log, 0)]
)
def test_single_precision_in_any_units(function, power):
    a, e = with_spectrum(np.array([1, 1, 3.0])), hermitian(draw(1, (3, 3)))
    expected = block_derivatives(REFERENCES[function], a, e, e)

    @jax.jit
    def derivatives(a, e):
        return jax.jvp(lambda a: jax.jvp(function, (a,), (e,))[1], (a,), (e,))

    for units in (1e-12, 1.0, 1e12):
        slope, bend = derivatives(np.float32(units * a), np.float32(units * e))
        assert slope.dtype == bend.dtype == jnp.float32
        close(np.float64(slope), units**power * expected[1], 1e-5)
        close(np.float64(bend), units**power * expected[2], 1e-4)


def test_exp_with_a_wide_spectrum():
    slope = jax.jvp(jm.sym_exp, (np.diag([-2000.0, 0]),), (np.ones((2, 2)),))[1]
    close(slope, np.array([[0, 1 / 2000], [1 / 2000, 1]]), 1e-15)


def test_third_derivatives_are_nan_and_not_wrong():
    second = jax.grad(jax.grad(lambda t: jm.sym_log(t * jnp.eye(2))[0, 0]))
    value, third = jax.jit(jax.value_and_grad(second))(2.0)
    assert value == pytest.approx(-0.25, rel=1e-14)
    assert np.isnan(third)


def test_batches_integers_and_the_edge_of_the_domain():
    v = draw(0, (3, 1))
    stack = np.stack([v @ v.T, np.diag([4, 9, -1e-3]), np.diag([4, 9, 1])])[None]
    singular, indefinite, regular = jm.sym_sqrt(stack)[0]
    close(singular, v @ v.T / np.linalg.norm(v), 1e-7)
    assert np.isnan(indefinite).any()
    close(regular, np.diag([2, 3, 1]), 1e-15)
    close(jm.sym_inv_sqrt([[4, 1], [-1, 16]]), np.diag([0.5, 0.25]), 1e-15)


@each_function
def test_a_matrix_that_is_not_square_is_named(function):
    with pytest.raises(ValueError, match=rf"{function.__name__} takes a square .* \(2, 3\)"):
        function(np.ones((2, 3)))


polar = jax.jit(jm.polar)


@each_field
@pytest.mark.parametrize("shape", [(6, 3), (3, 3), (2, 5), (4, 1)])
def test_polar_at_any_scale_and_condition(shape, dtype):
    u, s, vh = np.linalg.svd(draw(0, shape, dtype), full_matrices=False)
    for scale in (1e-200, 1, 1e200):
        for condition in (1, 1e3, 1e10):
            q = np.asarray(polar(scale * u * np.geomspace(1, 1 / condition, len(s)) @ vh))
            close(q, u @ vh, 1e-14 * condition)
            close(np.linalg.svd(q)[1], np.ones_like(s), 4e-15)


def test_polar_of_a_batch_is_nan_only_where_it_is_undetermined():
    a = draw(0, (4, 2))
    q = polar(np.stack([a, 0 * a, a[:, [0, 0]] * [1, 0.3], a * [1, np.inf]]))
    close(q[0], scipy.linalg.polar(a)[0], 1e-14)
    assert np.isnan(q[1:]).all()
    with pytest.raises(ValueError, match="takes a matrix"):
        jm.polar(np.ones(3))


@each_field
def test_polar_derivatives_at_repeated_and_distinct_values(dtype):
    x, z, c = (
        np.linalg.qr(draw(0, (5, 3), dtype))[0],
        draw(1, (5, 3), dtype),
        draw(2, (5, 3), dtype),
    )

    @jax.jit
    def derivatives(a):
        gradient = jax.grad(lambda a: jnp.vdot(c, jm.polar(a)).real)
        return jax.jvp(jm.polar, (a,), (z,))[1], *jax.jvp(gradient, (a,), (z,))

    close(derivatives(x)[0], z - x @ hermitian(x.conj().T @ z), 1e-14)
    for a in (x, x + c):
        values = [np.vdot(c, scipy.linalg.polar(a + t * z)[0]).real for t in (-1e-4, 0, 1e-4)]
        _, gradient, product = derivatives(a)
        close(np.sum(gradient * z).real, (values[2] - values[0]) / 2e-4, 1e-6)
        close(np.sum(product * z).real, np.diff(values, 2)[0] / 1e-8, 1e-5)


@each_field
def test_lyapunov_and_its_transpose(dtype):
    m, c, d = draw(0, (4, 4), dtype) + 5 * np.eye(4), draw(1, (4, 4), dtype), draw(2, (4, 4), dtype)
    s = solve_lyapunov(m, c)
    close(s, scipy.linalg.solve_continuous_lyapunov(m, c), 1e-14)
    (pulled,) = jax.linear_transpose(functools.partial(solve_lyapunov, m), c)(d)
    close(np.sum(pulled * c), np.sum(d * s), 1e-13)
    assert np.isnan(solve_lyapunov(m - 6 * np.eye(4), c)).all()


@each_field
def test_q_factor_has_a_positive_diagonal(dtype):
    a = draw(0, (5, 3), dtype)
    close(q_factor(a).conj().T @ a, np.linalg.cholesky(a.conj().T @ a).conj().T, 1e-14)
