"""Two ways to the step c that minimises ‖r + Jc‖² + damping·‖scales∘c‖²."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.linalg.dense import matmul, safe_divide
from jaxmanifold.linalg.tree import Operator
from jaxmanifold.optimality.jacobian import PROBES, Jacobian
from jaxmanifold.pytree import Struct

# With this many past steps, short runs of CG do about as well as one that is never restarted.
PAST_STEPS = 16
# The share of the scaled gradient that CG may leave. A step costs too much to stop sooner.
_FORCING = 0.01


class DampedStep(Struct):
    vector: Array
    slopes: Array  # of the unknowns, at this point
    scales: Array
    curvature: Array  # ‖Jc‖²
    products: Array


def by_qr(jacobian: Jacobian, damping: Array, last_scales: Array) -> DampedStep:
    """Unlike the normal equations, QR does not square the condition number."""
    matrix, slopes = jacobian.matrix()
    # Moré's scales never fall, which holds back an unknown that is running onto a plateau.
    scales, n = jnp.maximum(slopes, last_scales), slopes.size
    matrix = safe_divide(matrix, scales[None, :])
    penalty = jnp.sqrt(damping) * jnp.eye(n, n + 1, dtype=matrix.dtype)
    stacked = jnp.vstack([jnp.column_stack([matrix, -jacobian.residual]), penalty])
    factor = jnp.linalg.qr(stacked, mode="r")
    scaled = solve_triangular(factor[:n, :n], factor[:n, n])
    image = matmul(matrix, scaled)
    vector = safe_divide(scaled, scales)
    return DampedStep(vector, slopes, scales, tree.inner(image, image), jnp.int32(n))


def by_cg(
    jacobian: Jacobian,
    damping: Array,
    last_scales: Array,
    past_steps: Array,
    *,
    preconditioner: Operator | None,
    draw: Array,
    max_steps: ArrayLike,
    active: Array,
) -> DampedStep:
    """The best combination of the `past_steps` and the step of a short run of CG."""
    chart, slopes = jacobian.chart, jacobian.probed_slopes(draw, active)
    # A running mean evens out the probes' noise.
    scales = jnp.where(last_scales > 0, (3 * last_scales + slopes) / 4, slopes)
    inverse = safe_divide(jnp.ones_like(scales), scales)

    def precondition(u: Array) -> Array:
        if preconditioner is None:
            return u
        return scales * chart.vector(preconditioner(chart.known_tangent(scales * u)))

    # Against a small gradient, the normal part that rounding leaves is large.
    downhill = chart.project(-inverse * jacobian.pull(jacobian.residual))
    rhs = downhill / tree.largest_entry(downhill)
    krylov = conjugate_gradient(
        lambda u: inverse * jacobian.pull(jacobian.push(inverse * u)) + damping * u,
        rhs,
        tolerance=_FORCING * tree.norm(rhs),
        max_steps=max_steps,
        precondition=precondition,
        active=active,
    )
    # A preconditioner that is not definite can leave CG with nothing.
    newest = jnp.where(krylov.solution_square > 0, krylov.solution, rhs)

    def with_image(_: None, u: Array) -> tuple[None, tuple[Array, Array]]:
        u = chart.project(u / tree.largest_entry(u))
        return None, (u, jacobian.push(inverse * u))

    candidates = jnp.vstack([newest, scales[None] * past_steps])
    basis, images = control.scan(with_image, None, candidates)[1]
    gram = matmul(images, images.T) + damping * matmul(basis, basis.T)
    weights = _least_norm(gram, matmul(basis, downhill))
    vector, image = inverse * matmul(weights, basis), matmul(weights, images)
    products = krylov.steps + (PROBES + len(basis)) // 2
    return DampedStep(vector, slopes, scales, tree.inner(image, image), products)


def _least_norm(gram: Array, rhs: Array) -> Array:
    """Past steps may be 0, or repeat each other."""
    lengths = jnp.sqrt(jnp.diagonal(gram))
    values, vectors = jnp.linalg.eigh(safe_divide(gram, jnp.outer(lengths, lengths)))
    inverses = jnp.where(values > tree.epsilon(gram) ** 0.5, 1 / values, 0)
    return safe_divide(
        matmul(vectors, inverses * matmul(safe_divide(rhs, lengths), vectors)), lengths
    )
