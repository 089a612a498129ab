"""The ground state of a rotating Bose-Einstein condensate in two dimensions."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared
from jaxmanifold.manifolds.spheres import Sphere
from jaxmanifold.problem import Problem
from jaxmanifold.problems._data import (
    Preconditioner,
    checked_matrix,
    chosen_preconditioner,
    float_dtype,
    floating,
)
from jaxmanifold.pytree import Struct


def bose_einstein(
    potential: ArrayLike | Callable[[Array, Array], ArrayLike],
    beta: ArrayLike,
    omega: ArrayLike,
    n: int,
    half_width: ArrayLike,
    *,
    start: ArrayLike | None = None,
    preconditioner: Preconditioner = "auto",
) -> Problem:
    """Minimise the Gross-Pitaevskii energy ∫ ½|∇ψ|² + V|ψ|² + ½β|ψ|⁴ − Ω ψ̄ L_z ψ at ∫|ψ|² = 1.

    The mesh is periodic, with nodes −half_width + j·h and h = 2·half_width/n on both axes, and
    derivatives are spectral. The point is the complex n×n array `u[i, j]` = h·ψ(xᵢ, yⱼ), whose norm
    is 1. With rotation there are many local minima, and the start decides which one is found.

    Args:
        potential: V, as real n×n values, or as a function `potential(x, y)` of two n×n arrays.
        beta: The strength of the interaction.
        omega: The angular velocity Ω.
        n: The number of nodes on each axis.
        half_width: Half the side of the square.
        start: A state on a mesh of any size over the same square, such as a coarser solution. It
            is carried to this mesh by Fourier interpolation. The default is
            (1 − Ω + Ω(x + iy))·exp(−r²/2).
        preconditioner: `"auto"` combines the inverses of the kinetic and the potential energy, and
            keeps the number of steps about level as n grows. Or None, or a function as for
            `Problem`.
    """
    n = checks.size("n", n)
    beta, omega = checks.Range().check("beta", beta), checks.Range().check("omega", omega)
    half_width = checks.Range(above=0).check("half_width", half_width)
    if callable(potential):
        potential = potential(*_mesh(n, floating(half_width)))
    values = checks.as_array("potential", checks.Range(scalar=False).check("potential", potential))
    if values.shape != (n, n):
        raise ValueError(f"potential must have shape ({n}, {n}), got {values.shape}.")
    if start is not None:
        checks.finite("start", start := checked_matrix("start", start))
        start = floating(start)
    checks.fits("potential", values, float_dtype(values))
    values = floating(values)
    scalars = (floating(scalar, values.dtype) for scalar in (beta, omega, half_width))
    trap, start = _prepare(values, *scalars, start)
    return Problem(
        Sphere(n, n),
        _cost,
        (trap,),
        gradient=_gradient,
        preconditioner=chosen_preconditioner(preconditioner, _precondition),
        start=start,
    )


class _Trap(Struct):
    potential: Array
    coupling: Array  # β/h²
    wavenumbers: Array
    speeds: Array  # Ω times each node

    def linear(self, u: Array) -> Array:
        """The linear Hamiltonian. Its derivatives along one axis take one transform, not two."""
        k, speeds = self.wavenumbers[None, :], self.speeds[:, None]
        along_y = jnp.fft.ifft(_times((k / 2 - speeds) * k, jnp.fft.fft(u)))
        along_x = jnp.fft.ifft(_times((k / 2 + speeds) * k, jnp.fft.fft(u.T))).T
        return along_x + along_y + _times(self.potential, u)


def _times(real: Array, u: Array) -> Array:
    return real.astype(u.dtype) * u


def _cost(u: Array, trap: _Trap) -> Array:
    return tree.inner(u, trap.linear(u) + _times(trap.coupling / 2 * abs_squared(u), u))


def _gradient(u: Array, trap: _Trap) -> Array:
    return 2 * (trap.linear(u) + _times(trap.coupling * abs_squared(u), u))


def _precondition(u: Array, v: Array, trap: _Trap) -> Array:
    """(1 + W/s)^-½ (s − ½Δ)⁻¹ (1 + W/s)^-½ / 2, for the potential W that an atom feels.

    The form is that of Antoine, Levitt and Tang (J. Comput. Phys. 343, 2017).
    """
    density, k = abs_squared(u), trap.wavenumbers
    felt = trap.potential - jnp.min(trap.potential) + jnp.abs(trap.coupling) * density
    shift = jnp.sum(felt * density) + k[1 % len(k)] ** 2 + tree.tiny(u)
    damping = lax.rsqrt(1 + felt / shift)
    symbol = 2 * shift + k[:, None] ** 2 + k[None, :] ** 2
    return _times(damping, jnp.fft.ifft2(_times(1 / symbol, jnp.fft.fft2(_times(damping, v)))))


def _nodes(n: int, half_width: Array) -> Array:
    return half_width * (2 * jnp.arange(n, dtype=half_width.dtype) / n - 1)


@functools.partial(jax.jit, static_argnames="n")
def _mesh(n: int, half_width: Array) -> list[Array]:
    return jnp.meshgrid(*2 * [_nodes(n, half_width)], indexing="ij")


@jax.jit
def _prepare(
    potential: Array, beta: Array, omega: Array, half_width: Array, start: Array | None
) -> tuple[_Trap, Array]:
    n = len(potential)
    nodes, spacing = _nodes(n, half_width), 2 * half_width / n
    wavenumbers = 2 * jnp.pi / spacing * jnp.fft.fftfreq(n, dtype=potential.dtype)
    dtype = np.promote_types(potential.dtype, np.complex64)
    if start is None:
        x, y = nodes[:, None], nodes[None, :]
        # Measured from the innermost node, so that it cannot underflow on a very wide square.
        squares = x**2 + y**2
        envelope = jnp.exp((jnp.min(squares) - squares) / 2)
        start = lax.complex((1 - omega + omega * x) * envelope, omega * y * envelope)
    else:
        start = _resampled(_resampled(start.astype(dtype), n).T, n).T
    # With traced numbers that are not finite, the status should blame the cost and not the start.
    start = jnp.where(jnp.isfinite(start), start, 1)
    trap = _Trap(potential, beta / spacing**2, wavenumbers, omega * nodes)
    return trap, Sphere(n, n).project(start.astype(dtype))


def _resampled(u: Array, n: int) -> Array:
    """The rows' trigonometric interpolants on n nodes, up to a common factor."""
    m = u.shape[-1]
    if m == n:
        return u
    modes = jnp.arange(-(min(m, n) // 2), min(m, n) // 2 + 1)
    # The highest mode of an even mesh stands for a cosine: half of it goes to each sign.
    share = jnp.where(2 * jnp.abs(modes) == m, 0.5, 1).astype(u.dtype)
    spectrum = jnp.fft.fft(u)[:, modes % m] * share[None, :]
    return jnp.fft.ifft(jnp.zeros((len(u), n), u.dtype).at[:, modes % n].add(spectrum))
