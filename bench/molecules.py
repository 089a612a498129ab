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

_ANGLES = np.pi / 3 * np.arange(6)
_RING = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), np.zeros(6)])
# Staggered: the hydrogens around the axis belong to each carbon in turn.
_ETHANE = np.vstack([[[0, 0, 1.44], [0, 0, -1.44]], 1.93 * _RING + 3 * [[0, 0, 2.2], [0, 0, -2.2]]])
_ISOCYANIC = [[-3.36, 1.58, 0], [-2.29, 0, 0], [0, 0, 0], [2.19, -0.28, 0]]

# The cutoffs are far from converged: these systems check code, not chemistry.
SYSTEMS = {
    "H2": _boxed("H H", [[-0.7, 0, 0], [0.7, 0, 0]], -1.1035818730),
    "CH4": _boxed("C H H H H", 1.186 * _TETRAHEDRON, -7.6995070460),
    "H2O": _boxed("O H H", [[0, 0, 0], [1.43, 1.11, 0], [-1.43, 1.11, 0]], -15.6142167088),
    "CO2": _boxed("C O O", [[0, 0, 0], [2.19, 0, 0], [-2.19, 0, 0]], -34.3986800843),
    "HNCO": _boxed("H N C O", _ISOCYANIC, -29.6951408373),
    "C2H6": _boxed("C C H H H H H H", _ETHANE, -14.2975782611),
    "Si2": System(2 * ["Si"], _DIAMOND[::4], _FCC[1:], 10, 24, -7.2933348780),
    "Si8": System(8 * ["Si"], _DIAMOND, _SILICON * np.eye(3), 5, 24, -31.1364830919),
}

BENZENE = System(
    6 * ["C"] + 6 * ["H"], np.vstack([2.63 * _RING, 4.68 * _RING]), np.diag([20, 20, 12]), 20, None
)
