"""Optax optimisers on manifolds, for training with stochastic gradients."""

from jaxmanifold.optax.transformation import RiemannianState as RiemannianState
from jaxmanifold.optax.transformation import riemannian

__all__ = ["riemannian"]
