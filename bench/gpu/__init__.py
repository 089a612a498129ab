"""The benchmark for accelerators, which also runs on any other JAX device."""
