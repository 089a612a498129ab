"""The SparsePCA estimator beside scikit-learn's, at equal sparsity. Prints Markdown tables."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from sklearn import datasets, decomposition
from sklearn.preprocessing import scale

from bench.timing import in_a_new_process, peak_gigabytes, print_header, print_row, timed_once
from jaxmanifold.sklearn import SparsePCA


def factors(samples: int, features: int) -> np.ndarray:
    """Five factors with heavy-tailed loadings, under unit noise."""
    rng = np.random.default_rng(0)
    loadings = rng.standard_t(3, (5, features)) * np.linspace(0.4, 0.2, 5)[:, None]
    return rng.standard_normal((samples, 5)) @ loadings + rng.standard_normal((samples, features))


def word_counts(documents: int, words: int) -> sparse.csr_array:
    """Forty words a document, from one of ten topics that each follow Zipf's law."""
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(documents), 40)
    topics = rng.integers(10, size=documents)[rows]
    columns = (rng.zipf(1.2, len(rows)) + topics * (words // 10)) % words
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(documents, words))


DATA: dict[str, Callable[[], Any]] = {
    "Wine, 178×13": lambda: scale(datasets.load_wine().data),
    "Breast cancer, 569×30": lambda: scale(datasets.load_breast_cancer().data),
    "Digits, 1,797×64": lambda: datasets.load_digits().data,
    "Factors, 100×2,000": lambda: factors(100, 2000),
    "Factors, 200×20,000": lambda: factors(200, 20_000),
    "Sparse counts, 20,000×50,000": lambda: word_counts(20_000, 50_000),
}
WINE, CANCER, DIGITS, WIDE, WIDER, COUNTS = DATA
# The data, the number of components, and scikit-learn's alpha.
CONTESTS = [
    (WINE, 3, 3),
    (WINE, 6, 3),
    (CANCER, 3, 4),
    (CANCER, 6, 4),
    (DIGITS, 3, 90),
    (DIGITS, 6, 40),
    (WIDE, 5, 5),
    (WIDER, 5, 10),
]


def percentages(data: np.ndarray, components: np.ndarray) -> tuple[float, float]:
    """Of the total variance: adjusted for correlated scores, and within the components' span."""
    data = data - data.mean(axis=0)
    r, _ = linalg.qr(data @ components.T, mode="r", pivoting=True)
    parts = np.diagonal(r), data @ linalg.orth(components.T)
    adjusted, spanned = (100 * np.sum(part**2) / np.sum(data**2) for part in parts)
    return adjusted, spanned


def _fit_twice(name: str, estimator: SparsePCA) -> tuple[np.ndarray, list[float], list[float]]:
    """The components, and the time and peak memory of each fit."""
    data = DATA[name]()
    seconds, peaks = [], []
    for _ in range(2):
        seconds.append(timed_once(estimator.fit, data)[1])
        peaks.append(peak_gigabytes())
    return estimator.components_, seconds, peaks


def main() -> None:
    print_header("SparsePCA(5) on", "First fit, s", "Next, s", "First peak, GB", "Next, GB")
    for name in (WIDER, COUNTS):
        _, times, peaks = in_a_new_process(_fit_twice, name, SparsePCA(5))
        print_row(name, *(f"{each:.1f}" for each in times), *(f"{peak:.2f}" for peak in peaks))

    print("\nEach pair is ours / scikit-learn's.\n")
    figures = "Nonzeros", "Adjusted, %", "Spanned, %", "First fit, s", "Our next fit, s"
    print_header("Data", "Components", *figures)
    for name, p, alpha in CONTESTS:
        data = DATA[name]()
        peer = decomposition.SparsePCA(p, alpha=alpha, method="cd", random_state=0)
        _, seconds = timed_once(peer.fit, data)
        count = np.count_nonzero(peer.components_)
        estimator = SparsePCA(p, n_nonzero=count / p)
        ours, (first, second), _ = in_a_new_process(_fit_twice, name, estimator)
        shares = zip(percentages(data, ours), percentages(data, peer.components_), strict=True)
        print_row(
            name,
            p,
            f"{np.count_nonzero(ours)} / {count}",
            *(f"{own:.1f} / {other:.1f}" for own, other in shares),
            f"{first:.1f} / {seconds:.2f}",
            f"{second:.2f}",
        )


if __name__ == "__main__":
    main()
