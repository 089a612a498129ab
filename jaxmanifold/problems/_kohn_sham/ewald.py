"""The energy of point charges in a periodic cell with a neutralising background."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jaxmanifold.linalg.dense import abs_squared, matmul
from jaxmanifold.problems._data import floating
from jaxmanifold.problems._kohn_sham.basis import Lattice, turned

# Both series are cut where their terms have fallen to exp(−6²).
_DECAY = 6


def ewald_energy(lattice: Lattice, charges: np.ndarray, fractions: Array) -> Array:
    """For atoms at `fractions @ lattice.vectors`."""
    volume, reciprocal = lattice.volume, lattice.reciprocal
    # This split balances the costs of the two series.
    eta = np.pi**0.5 * len(charges) ** (1 / 6) / volume ** (1 / 3)
    corners = np.array(list(itertools.product((-0.5, 0.5), repeat=3))) @ lattice.vectors
    images = lattice.within(_DECAY / eta + np.linalg.norm(corners, axis=1).max())
    modes = reciprocal.within(2 * _DECAY * eta)
    modes = modes[modes.any(axis=1)]
    g_squared = np.sum((modes @ reciprocal.vectors) ** 2, axis=1)
    weights = 2 * np.pi / volume * np.exp(-g_squared / (2 * eta) ** 2) / g_squared
    own_field = eta / np.pi**0.5 * np.sum(charges**2)
    background = np.pi * np.sum(charges) ** 2 / (2 * volume * eta**2)
    tables = (charges, lattice.vectors, images, modes, weights, eta, own_field + background)
    return _series(fractions, *(floating(table, fractions.dtype) for table in tables))


@jax.jit
def _series(
    fractions: Array,
    charges: Array,
    vectors: Array,
    images: Array,
    modes: Array,
    weights: Array,
    eta: Array,
    constant: Array,
) -> Array:
    gaps = fractions[:, None] - fractions[None, :]
    separations = matmul((gaps - jnp.round(gaps))[:, :, None] + images[None, None], vectors)
    itself = jnp.eye(len(charges), dtype=bool)[..., None] & jnp.all(images == 0, axis=1)[None, None]
    distances = jnp.sqrt(jnp.where(itself, 1, jnp.sum(separations**2, axis=-1)))
    screened = jnp.sum(jnp.where(itself, 0, erfc(eta * distances) / distances), axis=-1)
    phases = turned(matmul(modes, fractions.T))
    structure = jnp.sum(charges[None].astype(phases.dtype) * phases, axis=1)
    near, far = matmul(charges, screened, charges) / 2, jnp.sum(weights * abs_squared(structure))
    return near + far - constant
