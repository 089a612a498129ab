"""Stationarity in NumPy and SciPy, sharing nothing with the library."""

import numpy as np
from scipy.optimize import least_squares


def standardised_gaussian(seed, m, n):
    a = np.random.default_rng(seed).standard_normal((m, n))
    a -= a.mean(axis=0)
    return a / np.linalg.norm(a, axis=0)


def gaussian(rng, shape, complex_=False):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if complex_ else real


def infeasibility(x):
    x = np.asarray(x).reshape(len(x), -1)
    return np.linalg.norm(x.conj().T @ x - np.eye(x.shape[1]))


def _normal_basis(x, orthogonal):
    """Matrices that span the normal space of unit columns, `orthogonal` ones or not."""
    p = x.shape[1]
    pairs = zip(*np.triu_indices(p), strict=True) if orthogonal else enumerate(range(p))
    for i, j in pairs:
        for phase in (1, 1j) if np.iscomplexobj(x) and i != j else (1,):
            unit = np.zeros((p, p), x.dtype)
            unit[i, j] = phase
            yield x @ (unit + unit.conj().T)


def least_residual(x, gradient, weight=0.0, *, rows=False, orthogonal=True):
    """The distance from 0 to gradient + ∂h(x) + normal space, for h = weight·ℓ₁ or ℓ₂,₁."""
    x = np.asarray(x).reshape(len(x), -1)
    gradient = np.asarray(gradient).reshape(x.shape)
    unit = np.abs(gradient).max() + weight + 1e-300
    gradient, weight = gradient / unit, weight / unit
    basis = np.stack(list(_normal_basis(x, orthogonal)), axis=-1)

    def size(v):
        return np.linalg.norm(v, axis=1, keepdims=True) if rows else np.abs(v)

    def residual(multiplier):
        g = gradient + basis @ multiplier
        on_support = g + weight * x / np.maximum(size(x), 1e-300)
        off_support = g * np.maximum(size(g) - weight, 0) / np.maximum(size(g), 1e-300)
        r = np.where(size(x) > 0, on_support, off_support).ravel()
        return np.concatenate([r.real, r.imag])

    start, tight = np.zeros(basis.shape[-1]), dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    return unit * np.linalg.norm(least_squares(residual, start, method="lm", **tight).fun)
