"""Weights as layers store them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg

import jaxmanifold as jm
from tests.training import nnx, riemannian, standard_promotion, train  # noqa: F401

SGD = optax.sgd(0.1)


def polar(matrix):
    return scipy.linalg.polar(matrix)[0]


@pytest.mark.parametrize(
    ("stored", "matrix", "dtype"),
    [
        ((2, 12), (2, 12), complex),
        ((3, 2, 2, 2), (12, 2), float),
        ((2, 2, 2, 3), (2, 12), float),
        ((1, 2, 1, 12), (2, 12), float),
        ((12, 1, 2), (12, 2), float),
    ],
    ids=["wide", "outputs last", "outputs first", "many outputs last", "many outputs first"],
)
def test_weight_ends_at_the_nearest_one_that_is_orthonormal(stored, matrix, dtype):
    real, imaginary, start = np.random.default_rng(0).normal(size=(3, *stored))
    target = real + 1j * imaginary if dtype is complex else real
    optimizer = riemannian(optax.sgd(0.1, momentum=0.5), jm.Stiefel(12, 2))
    end, state = train(
        optimizer, lambda w: -jnp.vdot(target, w).real, start.astype(dtype), steps=200
    )
    np.testing.assert_allclose(end, polar(target.reshape(matrix)).reshape(stored), atol=1e-10)
    assert optax.tree.get(state, "trace").shape == stored


@pytest.mark.slow
def test_stack_of_wide_weights():
    start = np.random.default_rng(0).normal(size=(3, 2, 4))
    end, _ = train(riemannian(SGD, jm.Power(jm.Stiefel(4, 2), 3)), jnp.sum, start, 1)
    np.testing.assert_allclose(end, [polar(w) for w in start], atol=1e-14)


@pytest.mark.slow
def test_term_sees_the_shape_of_the_manifold():
    v, weights = np.array([3, 2, 1, -0.2]), np.array([0.5, 0, 2, 0.5])
    term = jm.L1(weights[:, None])
    optimizer = riemannian(SGD, jm.Stiefel(4, 1), regularizer=term, prox_step=0.1)
    end, _ = train(optimizer, lambda w: -v @ w.ravel(), np.full((1, 2, 2), 0.5), 200)
    np.testing.assert_allclose(end, np.array([[[2.5, 2], [0, 0]]]) / np.hypot(2.5, 2), rtol=1e-8)


@pytest.mark.parametrize(
    ("manifold", "shape", "message"),
    [
        (jm.Stiefel(6, 2), (4, 3), "has shape"),
        (jm.Stiefel(6, 2), (12,), "has shape"),
        (jm.Stiefel(6, 2), (3, 6, 2), "has shape"),
        (jm.Stiefel(6, 4), (2, 3, 2, 2), "has shape"),
        (jm.Sphere(6), (3, 2), "has shape"),
        (jm.Euclidean(3, 2), (2, 3), "has shape"),
        (jm.Power(jm.Stiefel(6, 2), 3), (4, 2, 6), "has shape"),
        (jm.Stiefel(36, 3), (3, 3, 4, 3), "first axis or its last.*as a matrix"),
    ],
)
def test_wrong_or_ambiguous_shape_is_refused(manifold, shape, message):
    with pytest.raises(ValueError, match=message):
        riemannian(SGD, manifold).init(np.ones(shape))


@pytest.mark.slow
@pytest.mark.skipif(nnx is None, reason="Flax cannot be imported with this JAX")
def test_dictionary_stands_for_a_flax_state():
    model = nnx.Dict(
        {"layer": nnx.Dict({"kernel": nnx.Param(jnp.eye(1, 2)), "bias": nnx.Param(jnp.ones(2))})}
    )
    manifolds = {"layer": {"kernel": jm.Stiefel(2, 1), "bias": None}}
    optimizer = nnx.Optimizer(model, riemannian(optax.sgd(1.0, 0.5), manifolds), wrt=nnx.Param)
    optimizer.update(model, jax.tree.map(jnp.ones_like, nnx.state(model)))
    np.testing.assert_allclose(model.layer.kernel[...], [[0.5**0.5, -(0.5**0.5)]], rtol=1e-14)
    np.testing.assert_array_equal(model.layer.bias[...], 0)
    with pytest.raises(ValueError, match="pytree prefix"):
        riemannian(SGD, {"layer": {"kernel": None, "bais": None}}).init(nnx.state(model))


@pytest.mark.slow
def test_dictionary_stands_for_an_equinox_module():
    layer = eqx.nn.Linear(3, 2, use_bias=False, key=jax.random.key(0))
    end, _ = train(riemannian(SGD, {"weight": jm.Stiefel(3, 2)}), optax.tree.sum, layer, 1)
    np.testing.assert_allclose(end.weight, polar(layer.weight), atol=1e-14)
    for manifolds in ({}, {"weight": None, "kernel": None}):
        with pytest.raises(ValueError, match="pytree prefix"):
            riemannian(SGD, manifolds).init(layer)
