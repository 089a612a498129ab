"""Comparing a claimed derivative with differences of the function, on the host."""

import dataclasses

import numpy as np

_SAFETY = 10  # errors here are estimated only to their order of magnitude


@dataclasses.dataclass(frozen=True)
class Differences:
    """Changes in several numbers over steps forward and back, whose lengths fall geometrically."""

    lengths: np.ndarray
    forward: np.ndarray  # by length, then by number
    backward: np.ndarray
    rounding: float  # of one number

    @property
    def quotients(self) -> np.ndarray:
        return (self.forward - self.backward) / (2 * self.lengths[:, None])

    @property
    def errors(self) -> np.ndarray:
        """How far each quotient may be from the derivative; infinite where that is unknown."""
        # A value that is a difference of large terms moves in coarser steps than its size implies.
        changes = np.abs(self.forward[np.abs(self.forward) > 0])
        noise = max(self.rounding, changes.min() if changes.size else 0)
        gaps = np.linalg.norm(np.diff(self.quotients, axis=0), axis=1)
        errors = np.maximum(np.append(gaps, np.inf), np.insert(gaps, 0, np.inf))
        return np.where(np.isnan(errors), np.inf, errors) + noise / self.lengths

    @property
    def best(self) -> int:
        return int(np.argmin(self.errors))

    @property
    def derivative(self) -> np.ndarray:
        return self.quotients[self.best]

    @property
    def uncertainty(self) -> float:
        return _SAFETY * float(self.errors[self.best])

    def agrees(self, claimed: np.ndarray) -> bool:
        misses = np.linalg.norm(self.quotients - claimed, axis=1)
        # Long steps over fast oscillations agree with each other, but the short ones are right.
        much_nearer = misses < misses[self.best] / 100
        return bool(
            misses[self.best] <= self.uncertainty or any(much_nearer[1:] & much_nearer[:-1])
        )

    def factor(self, claimed: np.ndarray) -> float | None:
        """The c for which `claimed` is c times the derivative, if there is one."""
        if np.linalg.norm(self.derivative) <= _SAFETY * self.uncertainty:
            return None
        factor = claimed @ self.derivative / (self.derivative @ self.derivative)
        miss = np.linalg.norm(claimed - factor * self.derivative)
        return float(factor) if miss <= abs(factor) * self.uncertainty else None

    def remainder_slope(self, claimed: np.ndarray) -> tuple[float, float]:
        """The slope of log‖remainder‖ at the shortest steps clear of rounding, and their length.

        Both are infinite if no step is clear of it.
        """
        remainders = np.linalg.norm(self.forward - self.lengths[:, None] * claimed, axis=1)
        noise = self.uncertainty * self.lengths[self.best]
        clear = np.flatnonzero((remainders > _SAFETY * noise) & np.isfinite(remainders))[-3:]
        if len(clear) < 2:
            return np.inf, np.inf
        slope = np.polyfit(np.log(self.lengths[clear]), np.log(remainders[clear]), 1)[0]
        return float(slope), float(self.lengths[clear[0]])
