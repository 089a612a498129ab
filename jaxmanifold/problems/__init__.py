"""Ready-made problems. Each returns a `Problem` with a start, and works under `jit` and `vmap`."""

from jaxmanifold.problems._bose_einstein import bose_einstein
from jaxmanifold.problems._compressed_modes import compressed_modes
from jaxmanifold.problems._nearest_correlation import nearest_correlation
from jaxmanifold.problems._nonlinear_eigenproblem import nonlinear_eigenproblem
from jaxmanifold.problems._sparse_pca import sparse_pca

__all__ = [
    "bose_einstein",
    "compressed_modes",
    "nearest_correlation",
    "nonlinear_eigenproblem",
    "sparse_pca",
]
