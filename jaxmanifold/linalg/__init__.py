"""Dense kernels, Krylov solvers and pytree arithmetic."""
