"""What the positions of the atoms decide: the potentials, and the start."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import matmul, q_factor
from jaxmanifold.problems._data import floating, on_device, promoted
from jaxmanifold.problems._kohn_sham.basis import Lattice, frequencies, mesh, turned
from jaxmanifold.problems._kohn_sham.pseudopotential import Pseudopotential


def grid_wavenumbers_squared(lattice: Lattice, grid: tuple[int, ...]) -> np.ndarray:
    return np.sum((mesh(*frequencies(grid)) @ lattice.reciprocal.vectors) ** 2, axis=-1)


def local_potential(
    lattice: Lattice, g_squared: np.ndarray, atoms: list[Pseudopotential], fractions: Array
) -> Array:
    species = [atom for index, atom in enumerate(atoms) if atom not in atoms[:index]]
    forms = np.array([kind.local(g_squared) / lattice.volume for kind in species])
    members = np.array([[atom == kind for atom in atoms] for kind in species])
    return _superpose(floating(forms, fractions.dtype), on_device(members, bool), fractions)


@jax.jit
def _superpose(forms: Array, members: Array, fractions: Array) -> Array:
    # exp(−iG·R) is a product of one factor for each axis.
    phases = [
        turned(-jnp.outer(fractions[:, axis], jnp.asarray(millers, fractions.dtype)))
        for axis, millers in enumerate(frequencies(forms.shape[1:]))
    ]
    forms, members, *phases = promoted(forms, members, *phases)
    structure = jnp.einsum("sa,ai,aj,ak->sijk", members, *phases, precision="highest")
    return jnp.real(jnp.fft.ifftn(jnp.sum(forms * structure, axis=0), norm="forward"))


def nonlocal_potential(
    lattice: Lattice, millers: np.ndarray, atoms: list[Pseudopotential], fractions: Array
) -> tuple[Array, np.ndarray]:
    """The rows ⟨β| of all projectors, and their strengths."""
    g = millers @ lattice.reciprocal.vectors
    found = [(index, *term) for index, atom in enumerate(atoms) for term in atom.projectors(g)]
    owners, strengths, forms = (np.array([term[i] for term in found]) for i in range(3))
    scaled = floating(forms.reshape(-1, len(g)) / lattice.volume**0.5, fractions.dtype)
    indices = on_device(owners, np.int32), on_device(millers, np.int32)
    return _place(scaled, *indices, fractions), strengths


@jax.jit
def _place(forms: Array, owners: Array, millers: Array, fractions: Array) -> Array:
    return jnp.multiply(*promoted(forms, jnp.conj(_translations(millers, fractions)).T[owners]))


def _translations(millers: Array, fractions: Array) -> Array:
    """exp(−iG·R), plane waves by atoms."""
    return turned(-matmul(millers.astype(fractions.dtype), fractions.T))


@functools.partial(jax.jit, static_argnames="count")
def first_orbitals(millers: Array, g: Array, fractions: Array, count: int) -> Array:
    """Fixed, patternless mixtures of s and p functions on the atoms."""
    # With traced positions that are not finite, the status should blame the cost and not the start.
    fractions = jax.lax.stop_gradient(jnp.where(jnp.isfinite(fractions), fractions, 0))
    g, translations = promoted(g, _translations(millers, fractions))
    g_squared = jnp.sum(g**2, axis=1, keepdims=True)
    shapes = jnp.hstack([jnp.ones_like(g_squared), 1j * g]) / (1 + 0.3 * g_squared) ** 3
    shells = (translations[:, :, None] * shapes[:, None]).reshape(len(g), -1)
    mixing, noise = tree.scatter_like(
        (jnp.zeros((shells.shape[1], count), fractions.dtype), jnp.zeros((len(g), count), g.dtype))
    )
    # The noise gives full rank where the atoms have more orbitals than these shells.
    return q_factor(matmul(shells, mixing.astype(g.dtype)) + 0.01 * noise / (1 + g_squared))
