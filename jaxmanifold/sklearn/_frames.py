"""Choices among equivalent frames, made so that rounding in the data does not sway them."""

import numpy as np

TIE = 1e-6
_VARIMAX_STEPS = 100


def first_largest(values: np.ndarray) -> np.ndarray:
    """Along axis 0, the index of the first value that ties with the largest."""
    top = values.max(axis=0)
    return np.argmax(values >= top - TIE * np.abs(top), axis=0)


def signed(x: np.ndarray) -> np.ndarray:
    """`x` with the entry of largest magnitude in each column positive."""
    signs = np.sign(x[first_largest(np.abs(x)), np.arange(x.shape[1])])
    return np.where(x == 0, 0, x * signs)


def completed(x: np.ndarray, p: int) -> np.ndarray:
    """`x` extended to `p` orthonormal columns, from the coordinates that it uses least."""
    while x.shape[1] < p:
        row = first_largest(1 - np.sum(x**2, axis=1))
        column = -x @ x[row]
        column[row] += 1
        x = np.column_stack([x, column / np.linalg.norm(column)])
    return x


def varimax(x: np.ndarray) -> np.ndarray:
    """A rotation of `x` with few large entries: a local maximum of the sum of fourth powers."""
    for _ in range(_VARIMAX_STEPS):
        left, _, right = np.linalg.svd(x.T @ (x * x * x))
        x = x @ (left @ right)
    return x


def by_variance(covariance: np.ndarray, reorder: bool = True) -> tuple[list[int], np.ndarray]:
    """An order of variables with this covariance, and the variance each adds to those before it.

    This is Cholesky's method. With `reorder` each is the one that adds most, so the variances fall.
    """
    p = len(covariance)
    noise = 10 * p * np.finfo(float).eps * covariance.diagonal().max()
    rest, order, added = list(range(p)), [], np.zeros(p)
    for place in range(p):
        left = np.where(covariance.diagonal() > noise, covariance.diagonal(), 0)
        order.append(pivot := rest.pop(int(first_largest(left[rest])) if reorder else 0))
        if left[pivot]:
            added[place] = left[pivot]
            covariance = covariance - np.outer(covariance[pivot], covariance[pivot] / left[pivot])
    return order, np.minimum.accumulate(added) if reorder else added
