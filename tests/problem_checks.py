"""What the tests of the smooth ready-made problems share."""

import jax
import numpy as np

import jaxmanifold as jm


def assert_gradient_matches_autodiff(problem, dtype=None):
    x = problem.manifold.random_point(jax.random.key(0), dtype or problem.start.dtype)
    expected = np.conj(jax.jit(jax.grad(problem.cost))(x, *problem.args))
    found = jax.jit(problem.gradient)(x, *problem.args)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 * np.abs(expected).max())


def assert_preconditioner_is_positive_definite(problem, dtype=None):
    keys = jax.random.split(jax.random.key(1), 3)
    x, u, v = (problem.manifold.random_point(key, dtype or problem.start.dtype) for key in keys)
    u, v = problem.manifold.to_tangent(x, u), problem.manifold.to_tangent(x, v)
    apply = jax.jit(lambda z: problem.preconditioner(x, z, *problem.args))
    assert np.vdot(u, apply(u)).real > 0
    np.testing.assert_allclose(np.vdot(u, apply(v)).real, np.vdot(apply(u), v).real, rtol=1e-9)


def assert_one_program(*problems):
    """Functions and sizes are the only static parts, so equal signatures share a program."""
    signatures = [jax.tree.flatten(jax.tree.map(jax.typeof, problem)) for problem in problems]
    assert all(signature == signatures[0] for signature in signatures)


def assert_lowers_for_accelerators(problem):
    def parts(x, *args):
        return problem.cost(x, *args), problem.preconditioner(x, problem.gradient(x, *args), *args)

    export = jax.export.export(jax.jit(parts), platforms=("cuda", "tpu"))
    assert "lapack" not in export(problem.start, *problem.args).mlir_module()


def assert_value_derivative_matches_differences(make_problem, at, step=1e-5, rtol=1e-6):
    """One batch gives the derivative and both neighbours."""

    def value(t):
        return jm.solve(make_problem(t), tol=1e-9).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(at + step * np.arange(-1, 2))
    assert abs(slopes[1]) > 1e-3
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / (2 * step), rtol=rtol)
