"""From a molecule or crystal to a `Problem`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.linalg.dense import matmul
from jaxmanifold.manifolds.stiefel import Stiefel
from jaxmanifold.problem import Problem
from jaxmanifold.problems._data import Preconditioner, chosen_preconditioner, floating, on_device
from jaxmanifold.problems._kohn_sham import energy, ions
from jaxmanifold.problems._kohn_sham.basis import Lattice, Transform, checked_grid
from jaxmanifold.problems._kohn_sham.ewald import ewald_energy
from jaxmanifold.problems._kohn_sham.functionals import CORRELATIONS
from jaxmanifold.problems._kohn_sham.pseudopotential import BUILT_IN, Pseudopotential, parse, symbol

# Atoms closer than this, in bohr, count as coincident.
_SAME_PLACE = 1e-4


def kohn_sham(
    elements: Sequence[str],
    positions: ArrayLike,
    cell: ArrayLike,
    ecut: float,
    grid: int | Sequence[int] | None = None,
    *,
    correlation: str = "vwn5",
    pseudopotentials: Mapping[str, str] | None = None,
    preconditioner: Preconditioner = "auto",
) -> Problem:
    """Minimise the Kohn-Sham total energy of a closed-shell system over orthonormal orbitals.

    Plane waves at the Γ point, the local density approximation and GTH pseudopotentials, in
    hartree and bohr. Each column of the point holds the coefficients of one doubly occupied
    orbital; `electronic_structure` interprets it. The forces are the negative `jax.grad` of
    `solve(...).value` in the positions.

    Args:
        elements: One symbol for each atom, in any letter case. H, C, N, O and Si are built in.
        positions: Cartesian, atoms by 3. They set the precision, and are the only argument that
            may be traced.
        cell: 3×3, with the lattice vectors as rows.
        ecut: The basis holds every plane wave with ½|G|² ≤ ecut.
        grid: The number of nodes along each lattice vector, or along all. The default is the
            first fast size that resolves the density; a coarser grid aliases it.
        correlation: `"vwn5"` (Vosko-Wilk-Nusair), `"pw92"` (Perdew-Wang) or `"pz81"`
            (Perdew-Zunger). Exchange is always Slater's.
        pseudopotentials: For more elements, or in place of built-in ones: a mapping from the
            symbol to the text of its GTH entry in CP2K's format, title line included.
        preconditioner: `"auto"` inverts the kinetic energy. Or None, or a function as for
            `Problem`.
    """
    checks.choice("correlation", correlation, CORRELATIONS)
    atoms, lattice = _checked_atoms(elements, pseudopotentials), _checked_lattice(cell)
    positions = floating(_checked_positions(positions, len(atoms), lattice))
    charges = np.array([atom.charge for atom in atoms])
    orbitals, unpaired = divmod(int(charges.sum()), energy.OCCUPATION)
    if unpaired:
        raise ValueError(
            f"These atoms have {charges.sum()} valence electrons, an odd number; only closed "
            f"shells are supported."
        )
    ecut = float(_fixed("ecut", ecut, checks.Range(above=0)))
    millers = lattice.reciprocal.within((2 * ecut) ** 0.5)
    if len(millers) < orbitals:
        raise ValueError(
            f"ecut is {ecut}, which gives {len(millers)} plane waves for {orbitals} orbitals."
        )
    grid = checked_grid(grid, millers)

    fractions = matmul(positions, floating(np.linalg.inv(lattice.vectors), positions.dtype))
    g = millers @ lattice.reciprocal.vectors
    g_squared = ions.grid_wavenumbers_squared(lattice, grid)
    projectors, strengths = ions.nonlocal_potential(lattice, millers, atoms, fractions)
    system = energy.System(
        transform=Transform.of(millers, grid),
        volume=floating(lattice.volume),
        kinetic=floating(np.sum(g**2, axis=1) / 2),
        coulomb=floating(_coulomb_kernel(g_squared)),
        local=ions.local_potential(lattice, g_squared, atoms, fractions),
        projectors=projectors,
        strengths=floating(strengths),
        ewald=ewald_energy(lattice, charges, fractions),
        correlation=correlation,
    )
    return Problem(
        Stiefel(len(millers), orbitals),
        energy.total_energy,
        (system,),
        preconditioner=chosen_preconditioner(preconditioner, energy.precondition),
        start=ions.first_orbitals(
            on_device(millers, np.int32), floating(g, positions.dtype), fractions, orbitals
        ),
    )


def _coulomb_kernel(g_squared: np.ndarray) -> np.ndarray:
    kernel = 4 * np.pi / np.where(g_squared == 0, np.inf, g_squared)
    # In a skew cell the highest frequencies of an even grid differ in length from their mirrors.
    mirrored = np.roll(np.flip(kernel), 1, axis=(0, 1, 2))
    return ((kernel + mirrored) / 2)[..., : kernel.shape[2] // 2 + 1]


def _fixed(name: str, value: Any, allowed: checks.Range) -> np.ndarray:
    if checks.is_traced(value := allowed.check(name, value)):
        raise TypeError(f"{name} fixes the size of the basis, so it cannot be traced.")
    return checks.on_host(value)


def _checked_atoms(elements: Any, given: Any) -> list[Pseudopotential]:
    if isinstance(elements, str) or np.ndim(elements) != 1 or not len(elements):
        raise TypeError(f'elements must be a list of symbols such as ["H", "H"], got {elements!r}.')
    if not isinstance(given := {} if given is None else given, Mapping):
        raise TypeError(f"pseudopotentials must map symbols to text, got {type(given).__name__}.")
    parsed = dict(zip(given, map(parse, given, given.values()), strict=True))
    # A caller's own labels may differ only in case, so the exact spelling is looked up first.
    known = BUILT_IN | {symbol(element): atom for element, atom in parsed.items()} | parsed
    atoms = []
    for index, element in enumerate(elements):
        if (atom := known.get(element, known.get(symbol(element)))) is None:
            raise ValueError(
                f"elements[{index}] is {element!r}, but only {', '.join(map(str, known))} are "
                f"known. Pass its parameters in pseudopotentials."
            )
        atoms.append(atom)
    return atoms


def _checked_lattice(cell: Any) -> Lattice:
    vectors = _fixed("cell", cell, checks.Range(scalar=False)).astype(float)
    if vectors.shape != (3, 3):
        raise ValueError(
            f"cell must have shape (3, 3), got {vectors.shape}. A cube is side * np.eye(3)."
        )
    lattice = Lattice(vectors)
    if lattice.volume <= 1e-6 * np.prod(np.linalg.norm(vectors, axis=1)):
        raise ValueError(f"cell is singular: its rows {vectors.tolist()} span no volume.")
    return lattice


def _checked_positions(positions: Any, count: int, lattice: Lattice) -> Any:
    positions = checks.Range(scalar=False).check("positions", positions)
    if np.shape(positions) != (count, 3):
        raise ValueError(
            f"positions must have shape ({count}, 3), a row for each element; got "
            f"{np.shape(positions)}."
        )
    if not checks.is_traced(positions):
        fractions = checks.on_host(positions) @ np.linalg.inv(lattice.vectors)
        gaps = fractions[:, None] - fractions[None, :]
        distances = np.linalg.norm((gaps - np.round(gaps)) @ lattice.vectors, axis=-1)
        if len(pairs := np.argwhere(np.triu(distances < _SAME_PLACE, 1))):
            raise ValueError(
                f"Atoms {pairs[0, 0]} and {pairs[0, 1]} coincide, up to a lattice vector."
            )
    return positions
