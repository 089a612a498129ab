"""The separable dual-space Gaussian pseudopotentials, and their Fourier transforms.

The form and the parameters are from Goedecker, Teter and Hutter, Phys. Rev. B 54, 1703 (1996), and
Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998).
"""

import dataclasses
import math
import re
import warnings
from collections.abc import Iterator

import numpy as np


@dataclasses.dataclass(frozen=True)
class Channel:
    """The projectors of one angular momentum."""

    radius: float
    coupling: list[list[float]]


@dataclasses.dataclass(frozen=True)
class Pseudopotential:
    charge: int
    radius: float
    coefficients: list[float]
    channels: list[Channel]  # s, p, d, ...

    def local(self, g_squared: np.ndarray) -> np.ndarray:
        """The transform of the local part. At G = 0 the divergent Coulomb term is left out."""
        x = g_squared * self.radius**2 / 2
        coulomb = -4 * np.pi * self.charge / np.where(x == 0, 1, g_squared)
        coulomb = np.where(x == 0, 2 * np.pi * self.charge * self.radius**2, coulomb)
        short = sum(c * _moment(k, 0, x) for k, c in enumerate(self.coefficients))
        return np.exp(-x) * (coulomb + (2 * np.pi) ** 1.5 * self.radius**3 * short)

    def projectors(self, g: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """The nonlocal part as Σ strength·|β⟩⟨β|: each strength, and β at the vectors `g`."""
        for degree, channel in enumerate(self.channels):
            if not channel.coupling:
                continue
            x = np.sum(g**2, axis=1) * channel.radius**2 / 2
            radial = np.array(
                [
                    _moment(k, degree, x) / math.gamma(degree + 2 * k + 1.5) ** 0.5
                    for k in range(len(channel.coupling))
                ]
            )
            radial *= 4 * np.pi**1.5 * channel.radius ** (degree + 1.5) * np.exp(-x)
            strengths, mixing = np.linalg.eigh(channel.coupling)
            for harmonic in _solid_harmonics(degree, g):
                yield from zip(strengths, mixing.T @ radial * harmonic, strict=True)


def _moment(k: int, degree: int, x: np.ndarray) -> np.ndarray:
    """What a factor r²ᵏ does to a Gaussian's transform: 2ᵏk! times a Laguerre polynomial."""
    top = math.gamma(k + degree + 1.5)
    terms = [math.comb(k, j) * top / math.gamma(j + degree + 1.5) for j in range(k + 1)]
    return 2**k * np.polynomial.polynomial.polyval(-x, terms)


def _solid_harmonics(degree: int, g: np.ndarray) -> Iterator[np.ndarray]:
    """|G|ˡ·Yₗₘ(G) for each real spherical harmonic."""
    length = np.linalg.norm(g, axis=1)
    cos = g[:, 2] / np.where(length == 0, 1, length)
    for m in range(degree + 1):
        norm = ((2 * degree + 1) / (4 * np.pi) / math.perm(degree + m, 2 * m)) ** 0.5
        polar = np.polynomial.Legendre.basis(degree).deriv(m)(cos) * length ** (degree - m)
        harmonic = norm * polar * (g[:, 0] + 1j * g[:, 1]) ** m
        yield from (2**0.5 * harmonic.real, 2**0.5 * harmonic.imag) if m else (harmonic.real,)


BUILT_IN = {
    "H": Pseudopotential(1, 0.2, [-4.18023680, 0.72507482], []),
    "C": Pseudopotential(
        4, 0.34883045, [-8.51377110, 1.22843203], [Channel(0.30455321, [[9.52284179]])]
    ),
    "N": Pseudopotential(
        5, 0.28917923, [-12.23481988, 1.76640728], [Channel(0.25660487, [[13.55224272]])]
    ),
    "O": Pseudopotential(
        6, 0.24762086, [-16.58031797, 2.39570092], [Channel(0.22178614, [[18.26691718]])]
    ),
    "Si": Pseudopotential(
        4,
        0.44,
        [-7.33610297],
        [
            Channel(0.42273813, [[5.90692831, -1.26189397], [-1.26189397, 3.25819622]]),
            Channel(0.48427842, [[2.72701346]]),
        ],
    ),
}


def symbol(element: object) -> str:
    """As chemists write it."""
    return str(element).strip().capitalize()


def parse(element: str, text: str) -> Pseudopotential:
    """One entry in CP2K's format."""
    name = f"pseudopotentials[{element!r}]"
    if not isinstance(text, str):
        raise TypeError(f"{name} must be the text of an entry in CP2K's format, got {text!r}.")
    bare = re.sub("[#!].*", "", text.removeprefix("\N{BYTE ORDER MARK}"))
    lines = filter(None, map(str.split, bare.splitlines()))
    try:
        title, electrons, *rest = lines
        words = iter([word for line in rest for word in line])
        radius = _radius(words)
        coefficients = [_number(words) for _ in range(int(next(words)))]
        channels = [_channel(words) for _ in range(int(next(words)))]
        if (extra := next(words, None)) is not None:
            raise ValueError(f"{extra!r} follows the last projector")
        if (charge := sum(map(int, electrons))) < 1:
            raise ValueError("it has no electrons")
    except (ValueError, StopIteration) as error:
        raise ValueError(
            f"{name} is not one GTH entry in CP2K's format (a title line, the electrons, the local "
            f"part, the projectors): {str(error) or 'it ends early'}."
        ) from None
    # A label such as "O1" or "Fe_up" stands for its leading letters.
    titled, meant = (re.split("[^A-Za-z]", symbol(label))[0] for label in (title[0], element))
    if titled != meant:
        warnings.warn(
            f"{name} is titled {title[0]!r}. Is it the entry of another element?", stacklevel=4
        )
    return Pseudopotential(charge, radius, coefficients, channels)


def _number(words: Iterator[str]) -> float:
    # Fortran writes the exponent of a double with a D.
    if not math.isfinite(number := float(re.sub(r"(?<=[\d.])[dD]", "e", next(words)))):
        raise ValueError(f"it holds {number}")
    return number


def _radius(words: Iterator[str]) -> float:
    if (radius := _number(words)) <= 0:
        raise ValueError(f"a radius is {radius}")
    return radius


def _channel(words: Iterator[str]) -> Channel:
    radius, size = _radius(words), int(next(words))
    coupling = np.zeros((size, size))
    for i, j in zip(*np.triu_indices(size), strict=True):
        coupling[i, j] = coupling[j, i] = _number(words)
    return Channel(radius, coupling.tolist())
