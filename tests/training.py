"""A training loop, and the adapter as the tests of it build it.

Optax's own Adam, schedules and `MultiSteps` fail under strict dtype promotion. So these tests run
with the standard rules, and only the adapter's code keeps the suite's.
"""

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxmanifold as jm

try:
    from flax import nnx
except ImportError:  # Flax uses JAX's private names, and so can lag behind the newest JAX.
    nnx = None


@pytest.fixture(autouse=True)
def standard_promotion():
    with jax.numpy_dtype_promotion("standard"):
        yield


def riemannian(optimizer, manifolds, *, prox_step=None, **options):
    if isinstance(optimizer, optax.GradientTransformation):
        optimizer = _promoting("standard", optimizer)
    if callable(prox_step):
        prox_step = _within("standard", prox_step)
    return _promoting(
        _SUITE_PROMOTION, jm.optax.riemannian(optimizer, manifolds, prox_step=prox_step, **options)
    )


def train(optimizer, loss, params, steps):
    def step(carry, _):
        params, state = carry
        gradient = jax.tree.map(jnp.conj, jax.grad(loss)(params))
        updates, state = optimizer.update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.jit(lambda p: jax.lax.scan(step, (p, optimizer.init(p)), length=steps)[0])(params)


_SUITE_PROMOTION = jax.config.jax_numpy_dtype_promotion


def _promoting(mode, optimizer):
    return type(optimizer)(*(_within(mode, function) for function in optimizer))


def _within(mode, function):
    def call(*args, **options):
        with jax.numpy_dtype_promotion(mode):
            return function(*args, **options)

    return call
