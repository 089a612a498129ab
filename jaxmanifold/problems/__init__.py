"""Ready-made problems. Each returns a `Problem` with a start, and works under `jit` and `vmap`."""

from jaxmanifold.problems._compressed_modes import compressed_modes
from jaxmanifold.problems._sparse_pca import sparse_pca

__all__ = ["compressed_modes", "sparse_pca"]
