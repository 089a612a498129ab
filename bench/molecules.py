"""The systems of the Kohn-Sham benchmarks, in bohr and hartree."""

import dataclasses

import numpy as np

# Of the total energy, for a run to count as converged.
ACCURACY = 1e-7


@dataclasses.dataclass(frozen=True)
class System:
    elements: list[str]
    positions: np.ndarray
    cell: np.ndarray
    ecut: float
    grid: int | None
    # From eminus 3.3.0: SCF(atoms, xc="lda,vwn", etol=1e-11, opt={"pccg": 300}).
    energy: float | None = None

    @property
    def arguments(self) -> tuple:
        """For `jaxmanifold.problems.kohn_sham`."""
        return self.elements, self.positions, self.cell, self.ecut, self.grid


def _boxed(elements: str, offsets: list | np.ndarray, energy: float) -> System:
    return System(elements.split(), 5 + np.array(offsets), 10 * np.eye(3), 10, 32, energy)


_TETRAHEDRON = np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
_SILICON = 10.26
_FCC = _SILICON / 2 * np.vstack([np.zeros(3), 1 - np.eye(3)])
_DIAMOND = np.vstack([_FCC, _FCC + _SILICON / 4])

# The cutoffs are far from converged: these systems check code, not chemistry.
SYSTEMS = {
    "H2": _boxed("H H", [[-0.7, 0, 0], [0.7, 0, 0]], -1.1035818730),
    "CH4": _boxed("C H H H H", 1.186 * _TETRAHEDRON, -7.6995070460),
    "H2O": _boxed("O H H", [[0, 0, 0], [1.43, 1.11, 0], [-1.43, 1.11, 0]], -15.6142167088),
    "Si2": System(2 * ["Si"], _DIAMOND[::4], _FCC[1:], 10, 24, -7.2933348780),
    "Si8": System(8 * ["Si"], _DIAMOND, _SILICON * np.eye(3), 5, 24, -31.1364830919),
}

_ANGLES = np.pi / 3 * np.arange(6)
_RING = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), np.zeros(6)])
BENZENE = System(
    6 * ["C"] + 6 * ["H"], np.vstack([2.63 * _RING, 4.68 * _RING]), np.diag([20, 20, 12]), 20, None
)
