"""Tune the weight of sparse PCA by gradient descent on a held-out loss."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmanifold as jm

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
# Two planted components, each on 10 of 200 features, under noise.
planted = np.kron(np.eye(20, 2), np.ones((10, 1))) / np.sqrt(10)


def samples(count: int) -> np.ndarray:
    signal = (rng.standard_normal((count, 2)) * [3.0, 2.5]) @ planted.T
    return (signal + rng.standard_normal((count, 200))) / np.sqrt(count)


train, held_out = samples(50), samples(2000)


@jax.jit
@jax.value_and_grad
def held_out_loss(log_weight: jax.Array) -> jax.Array:
    """The variance of unseen samples that the components leave unexplained."""
    x = jm.solve(jm.problems.sparse_pca(train, 2, jnp.exp(log_weight))).x
    return jnp.sum(held_out**2) - jnp.sum((held_out @ x) ** 2)


log_weight, optimizer = jnp.log(0.1), optax.adam(0.3, b1=0.5)
state = optimizer.init(log_weight)
for step in range(26):
    loss, slope = held_out_loss(log_weight)
    if step % 5 == 0:
        print(f"step {step:2d}  weight {jnp.exp(log_weight):.3f}  held-out loss {loss:.3f}")
    update, state = optimizer.update(slope, state)
    log_weight += update

least = np.sum(held_out**2) - np.sum((held_out @ planted) ** 2)
print(f"planted components: held-out loss {least:.3f}")
