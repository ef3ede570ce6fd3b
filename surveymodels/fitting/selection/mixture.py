"""Bounds on the nonrespondents' classes, from an instrument that does not affect response.

If response depends on the class alone within a stratum, the instrument has the same distribution
among a class's nonrespondents as among its respondents. Its means among all nonrespondents are
then a mixture of the respondents' means by class, and the mixing shares are the unknowns.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize, special

from surveymodels.linalg.matrices import block_diagonal, dense


@dataclass(frozen=True)
class Mixture:
    """Estimates, and their covariance in the order: ``means``, ``absent``, ``seen``."""

    means: np.ndarray  # strata, indicators of the instrument, classes and then nonresponse
    absent: np.ndarray  # the nonrespondents of each stratum, then those of no stratum
    seen: np.ndarray  # the respondents of each class
    cov: np.ndarray
    df: float

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.means), len(self.seen)

    @property
    def _moments(self) -> int:
        return len(self.means) * self.means.shape[1]

    @cached_property
    def _adding(self) -> np.ndarray:
        """Adds each stratum's shares."""
        return np.kron(np.eye(len(self.means)), np.ones(len(self.seen)))

    @cached_property
    def nearest(self) -> np.ndarray:
        """The shares whose mixture is nearest to the nonrespondents' means, in chi-square."""
        found = []
        for means in self.means:
            spread = np.sqrt(np.clip(means.mean(axis=1, keepdims=True), 1e-6, 1))
            gaps = (means[:, :-1] - means[:, -1:]) / spread
            # Least squares on the simplex: scaling to a sum of 1 turns this solution into that.
            rows = np.vstack([gaps, np.ones(gaps.shape[1])])
            shares = optimize.lsq_linear(rows, np.eye(len(rows))[-1], (0, np.inf), "bvls").x
            found.append(shares / shares.sum())
        return np.array(found)

    def extreme(self, code: int, sign: int) -> np.ndarray:
        """Return the shares with the same mixture that make one class least (-1) or most (1)."""
        found = []
        cost = -sign * np.eye(len(self.seen))[code]
        for means, shares in zip(self.means, self.nearest, strict=True):
            rows = np.vstack([means[:, :-1], np.ones(len(shares))])
            moves = linalg.null_space(rows, 1e-9)
            if moves.size:
                floor = np.maximum(shares, 0) + 1e-12
                step = optimize.linprog(cost @ moves, -moves, floor, bounds=(None, None)).x
                shares = shares + moves @ step
            found.append(shares.clip(0, 1))
        return np.array(found)

    def total(self, shares: np.ndarray, code: int, sign: int) -> float:
        """Return a class's total. Nonrespondents of no stratum all count in an upper bound."""
        return float(self.seen[code] + self.absent @ np.r_[shares[:, code], sign > 0])

    def _distance(
        self, shares: np.ndarray, claim: tuple[int, int, float] | None = None
    ) -> tuple[float, np.ndarray, float]:
        """Return Anderson and Rubin's statistic, and its slopes in the shares and in the total.

        It tests that the shares give the nonrespondents' means, and any ``claim`` of a class, a
        side and a total. The covariance is that of these very equations.
        """
        strata, classes = self._shape
        count = self._moments
        size = self.means.size
        mixing = np.repeat(np.column_stack([shares, -np.ones(strata)]), count // strata, axis=0)
        rows = np.zeros((count + (claim is not None), len(self.cov)))
        rows[:count, :size] = dense(block_diagonal(mixing[:, None]))
        estimates = np.r_[self.means.ravel(), self.absent, self.seen]
        target = np.zeros(len(rows))
        if claim is not None:
            code, sign, target[-1] = claim
            rows[-1, size:] = np.r_[shares[:, code], sign > 0, np.eye(classes)[code]]
        gaps = rows @ estimates - target
        moved = rows @ self.cov
        pull = np.linalg.solve(moved @ rows.T, gaps)
        # The nearest estimates that meet the equations give the slopes, by the envelope theorem.
        met = estimates - pull @ moved
        means = met[:size].reshape(self.means.shape)[:, :, :-1]
        slopes = np.einsum("hj,hjk->hk", pull[:count].reshape(strata, -1), means)
        if claim is not None:
            slopes[:, code] += pull[-1] * met[size : size + strata]
        return float(gaps @ pull), 2 * slopes.ravel(), -2 * float(pull[-1])

    @cached_property
    def _best(self) -> tuple[float, np.ndarray]:
        """The least statistic over all shares, and those shares."""
        adding = self._adding
        found = optimize.minimize(
            lambda shares: self._distance(shares.reshape(self._shape))[:2],
            self.nearest.ravel(),
            method="SLSQP",
            jac=True,
            bounds=[(0, 1)] * self.nearest.size,
            constraints={"type": "eq", "fun": lambda s: adding @ s - 1, "jac": lambda _: adding},
            options={"maxiter": 300, "ftol": 1e-9},
        )
        tried = [self.nearest, *([found.x.reshape(self._shape)] if found.success else [])]
        return min(((self._distance(each)[0], each) for each in tried), key=lambda pair: pair[0])

    @property
    def pvalue(self) -> float:
        """Of the hypothesis that some shares fit; conservative, as it counts every equation."""
        count = self._moments
        left = self.df - self._moments + 1
        return float(special.fdtrc(count, left, self._best[0] * left / (count * self.df)))

    def _critical(self, alpha: float) -> float:
        """Return the larger of two limits on the statistic, both in Hotelling's form.

        That of the subvector Anderson-Rubin test holds with a weak instrument. That of the
        likelihood ratio keeps the interval from shrinking where the equations fit badly.
        """
        strata, classes = self._shape
        count = 1 + strata * max(self.means.shape[1] - (classes - 1), 0)
        left = self.df - count + 1
        least = self._best[0]
        subvector = count * self.df / left * special.fdtri(count, left, 1 - alpha)
        ratio = least + (self.df + least) / left * special.fdtri(1, left, 1 - alpha)
        return float(max(subvector, ratio))

    def limit(self, code: int, sign: int, alpha: float) -> float:
        """Return the least (-1) or greatest (1) total that is not rejected; NaN if not found."""
        critical = self._critical(alpha)
        at = len(self.cov) - len(self.seen) + code
        origin = self.total(self._best[1], code, sign)
        unit = np.sqrt(self.cov[at, at])
        unit = max(unit, self.absent.sum() / 20)
        adding = np.pad(self._adding, [(0, 0), (0, 1)])
        found: dict[bytes, tuple[float, np.ndarray]] = {}

        def room(point: np.ndarray) -> tuple[float, np.ndarray]:
            """A point holds the shares, and then how far out the total lies."""
            if (key := point.tobytes()) not in found:
                claim = code, sign, origin + sign * unit * point[-1]
                value, slopes, rise = self._distance(point[:-1].reshape(self._shape), claim)
                found[key] = 1 - value / critical, -np.r_[slopes, sign * unit * rise] / critical
            return found[key]

        constraints = [
            {"type": "eq", "fun": lambda p: adding @ p - 1, "jac": lambda _: adding},
            {"type": "ineq", "fun": lambda p: room(p)[0], "jac": lambda p: room(p)[1]},
        ]
        outward = -np.eye(adding.shape[1])[-1]
        ends = []
        # The statistic is not convex, so the search also starts from the worst case.
        worst = np.abs(np.eye(len(self.seen))[code] - (sign < 0)) + np.zeros(self._shape)
        for shares in (self._best[1], worst / worst.sum(axis=1, keepdims=True)):
            result = optimize.minimize(
                lambda point: (-point[-1], outward),
                np.r_[shares.ravel(), sign * (self.total(shares, code, sign) - origin) / unit],
                method="SLSQP",
                jac=True,
                bounds=[*[(0, 1)] * shares.size, (None, None)],
                constraints=constraints,
                options={"maxiter": 300, "ftol": 1e-8},
            )
            if result.success:
                ends.append(result.x[-1])
        return origin + sign * unit * max(ends, default=np.nan)
