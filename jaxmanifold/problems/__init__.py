"""Ready-made problems. Each returns a `Problem` with a start, and works under `jit` and `vmap`."""

from jaxmanifold.problems._bose_einstein import bose_einstein
from jaxmanifold.problems._compressed_modes import compressed_modes
from jaxmanifold.problems._kohn_sham.build import kohn_sham
from jaxmanifold.problems._kohn_sham.structure import electronic_structure
from jaxmanifold.problems._least_squares import least_squares
from jaxmanifold.problems._matrix_completion import matrix_completion
from jaxmanifold.problems._nearest_correlation import nearest_correlation
from jaxmanifold.problems._nonlinear_eigenproblem import nonlinear_eigenproblem
from jaxmanifold.problems._pca_variants import nonnegative_pca, oblique_sparse_pca, row_sparse_pca
from jaxmanifold.problems._simplex_regression import simplex_regression
from jaxmanifold.problems._sparse_pca import sparse_pca

__all__ = [
    "bose_einstein",
    "compressed_modes",
    "electronic_structure",
    "kohn_sham",
    "least_squares",
    "matrix_completion",
    "nearest_correlation",
    "nonlinear_eigenproblem",
    "nonnegative_pca",
    "oblique_sparse_pca",
    "row_sparse_pca",
    "simplex_regression",
    "sparse_pca",
]
