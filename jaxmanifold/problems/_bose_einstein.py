"""The ground state of a rotating Bose-Einstein condensate in one to three dimensions."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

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
    chosen_preconditioner,
    float_dtype,
    floating,
)
from jaxmanifold.pytree import Struct


def bose_einstein(
    potential: ArrayLike | Callable[..., ArrayLike],
    beta: ArrayLike,
    omega: ArrayLike,
    n: int | Sequence[int],
    half_width: ArrayLike | Sequence[ArrayLike],
    *,
    start: ArrayLike | None = None,
    preconditioner: Preconditioner = "auto",
) -> Problem:
    """Minimise the Gross-Pitaevskii energy ∫ ½|∇ψ|² + V|ψ|² + ½β|ψ|⁴ − Ω ψ̄ L_z ψ at ∫|ψ|² = 1.

    The mesh is periodic, with nodes −half_width + j·h and h = 2·half_width/n on each axis, and
    derivatives are spectral. The point is a complex array of norm 1, whose axes are x, y and z:
    ψ at the nodes, times the root of a cell's volume. With rotation there are many local minima,
    and the start decides which one is found.

    Args:
        potential: V, as real values on the mesh, or as a function such as `potential(x, y)`,
            which gets one array of the mesh's shape for each axis.
        beta: The strength of the interaction.
        omega: The angular velocity Ω about the z axis. It must be 0 in one dimension.
        n: The number of nodes on each axis, as a tuple of one to three. A number means n×n.
        half_width: Half the side of the box, or one such number for each axis.
        start: A state on a mesh of any size over the same box, such as a coarser solution. It
            is carried to this mesh by Fourier interpolation. The default is
            (1 − Ω + Ω(x + iy))·exp(−r²/2).
        preconditioner: `"auto"` combines the inverses of the kinetic and the potential energy, and
            keeps the number of steps about level as n grows. Or None, or a function as for
            `Problem`.
    """
    shape = _checked_shape(n)
    beta, omega = checks.Range().check("beta", beta), checks.Range().check("omega", omega)
    if len(shape) == 1 and not checks.is_traced(omega) and omega != 0:
        raise ValueError(f"omega must be 0 in one dimension, where nothing rotates; got {omega}.")
    half_width = checks.Range(above=0, scalar=False).check("half_width", half_width)
    if np.shape(half_width) not in ((), (len(shape),)):
        raise ValueError(
            f"half_width must be a scalar, or one for each axis of n={shape}; got shape "
            f"{np.shape(half_width)}."
        )
    if callable(potential):
        potential = potential(*_mesh(shape, floating(half_width)))
    values = checks.as_array("potential", checks.Range(scalar=False).check("potential", potential))
    if values.shape != shape:
        raise ValueError(f"potential must have shape {shape}, got {values.shape}.")
    if start is not None:
        start = floating(_checked_start(start, len(shape)))
    checks.fits("potential", values, float_dtype(values))
    values = floating(values)
    numbers = (floating(number, values.dtype) for number in (beta, omega, half_width))
    trap, start = _prepare(values, *numbers, start)
    return Problem(
        Sphere(*shape),
        _cost,
        (trap,),
        gradient=_gradient,
        preconditioner=chosen_preconditioner(preconditioner, _precondition),
        start=start,
    )


def _checked_shape(n: Any) -> tuple[int, ...]:
    if np.ndim(n) == 0:
        return 2 * (checks.size("n", n),)
    if not 1 <= len(n) <= 3:
        raise ValueError(f"n must hold one to three sizes, got {n}.")
    return tuple(checks.size(f"n[{axis}]", size) for axis, size in enumerate(n))


def _checked_start(start: Any, dimensions: int) -> Any:
    start = checks.as_array("start", start)
    if start.ndim != dimensions or 0 in start.shape:
        kind = ("a vector", "a matrix", "an array of three axes")[dimensions - 1]
        raise ValueError(f"start must be {kind} with entries, got shape {start.shape}.")
    checks.finite("start", start)
    return start


class _Trap(Struct):
    """The lists have an array for each axis, which broadcasts against the mesh."""

    potential: Array
    coupling: Array  # β over a cell's volume
    wavenumbers: list[Array]
    speeds: list[Array]  # of the rotating frame, along that axis
    gap: Array  # the square of the lowest wavenumber that fits the box

    def linear(self, u: Array) -> Array:
        """The linear Hamiltonian. Its derivatives along one axis take one transform, not two."""
        total = _times(self.potential, u)
        for axis, (k, speed) in enumerate(zip(self.wavenumbers, self.speeds, strict=True)):
            total += jnp.fft.ifft(_times((k / 2 - speed) * k, jnp.fft.fft(u, axis=axis)), axis=axis)
        return total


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
    density = abs_squared(u)
    felt = trap.potential - jnp.min(trap.potential) + jnp.abs(trap.coupling) * density
    shift = jnp.sum(felt * density) + trap.gap + tree.tiny(u)
    damping = lax.rsqrt(1 + felt / shift)
    symbol = 2 * shift + sum(k**2 for k in trap.wavenumbers)
    return _times(damping, jnp.fft.ifftn(_times(1 / symbol, jnp.fft.fftn(_times(damping, v)))))


@functools.partial(jax.jit, static_argnames=("shape", "sparse"))
def _mesh(shape: tuple[int, ...], half_width: Array, sparse: bool = False) -> list[Array]:
    widths = jnp.broadcast_to(half_width, len(shape))
    nodes = [
        widths[i] * (2 * jnp.arange(n, dtype=widths.dtype) / n - 1) for i, n in enumerate(shape)
    ]
    return jnp.meshgrid(*nodes, indexing="ij", sparse=sparse)


@jax.jit
def _prepare(
    potential: Array, beta: Array, omega: Array, half_width: Array, start: Array | None
) -> tuple[_Trap, Array]:
    shape, real = potential.shape, potential.dtype
    nodes = _mesh(shape, half_width, sparse=True)
    spacings = 2 * half_width / jnp.array(shape, real)
    wavenumbers = [
        2 * jnp.pi / spacing * jnp.fft.fftfreq(axis.size, dtype=real).reshape(axis.shape)
        for axis, spacing in zip(nodes, spacings, strict=True)
    ]
    if len(shape) == 1:
        # A traced Ω cannot be refused, so it spoils the cost.
        x, y = nodes[0], jnp.where(omega == 0, omega, jnp.nan)
    else:
        x, y = nodes[:2]
    speeds = [-omega * y, omega * x, jnp.zeros_like(omega)][: len(shape)]
    dtype = np.promote_types(real, np.complex64)
    if start is None:
        # Measured from the innermost node, so that it cannot underflow in a very wide box.
        squares = sum(axis**2 for axis in nodes)
        envelope = jnp.exp((jnp.min(squares) - squares) / 2)
        start = lax.complex((1 - omega + omega * x) * envelope, omega * y * envelope)
    else:
        start = start.astype(dtype)
        for n in shape:
            start = _resampled(jnp.moveaxis(start, 0, -1), n)
    # With traced numbers that are not finite, the status should blame the cost and not the start.
    start = jnp.where(jnp.isfinite(start), start, 1)
    gap = (jnp.pi / jnp.max(half_width)) ** 2
    trap = _Trap(potential, beta / jnp.prod(spacings), wavenumbers, speeds, gap)
    return trap, Sphere(*shape).project(start.astype(dtype))


def _resampled(u: Array, n: int) -> Array:
    """The trigonometric interpolant along the last axis on n nodes, up to a common factor."""
    m = u.shape[-1]
    if m == n:
        return u
    modes = jnp.arange(-(min(m, n) // 2), min(m, n) // 2 + 1)
    # The highest mode of an even mesh stands for a cosine: half of it goes to each sign.
    share = jnp.where(2 * jnp.abs(modes) == m, 0.5, 1).astype(u.dtype)
    spectrum = jnp.fft.fft(u)[..., modes % m] * lax.broadcast_to_rank(share, u.ndim)
    return jnp.fft.ifft(jnp.zeros((*u.shape[:-1], n), u.dtype).at[..., modes % n].add(spectrum))
