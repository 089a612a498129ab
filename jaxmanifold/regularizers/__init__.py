"""Nonsmooth terms, their prox maps and generalised Jacobians."""
