"""Bounds on the nonrespondents' classes, from an instrument that does not affect response.

If response depends on the class alone within a stratum, the instrument has the same distribution
among a class's nonrespondents as among its respondents. Its means among all nonrespondents are
then a mixture of the respondents' means by class, and the mixing shares are the unknowns.

``shares`` is (strata, classes), and adds to 1 in each stratum. ``code`` is the number of a class,
and ``sign`` is -1 for a lower bound or 1 for an upper.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from surveymodels.linalg.matrices import block_diagonal, dense

_LEAST_MEAN = 1e-6  # keeps the chi-square weight of an indicator that is never seen finite
_RANK_TOLERANCE = 1e-9  # a change of shares that moves the mixture less is taken to leave it
_SHARE_SLACK = 1e-12  # lets the linear program start from shares that are exactly zero

_SEARCH_MAXITER = 300
_FIT_TOLERANCE = 1e-9  # of the statistic
_LIMIT_TOLERANCE = 1e-8  # of a limit, in the search's unit
# That unit is a standard error, but at least the nonrespondents' total over this, so that
# the total's range is not out of scale with that of the shares.
_MOST_UNITS = 20


class _Hypothesis(NamedTuple):
    """That a class has this total, on one side of the bounds."""

    code: int
    sign: int
    total: float


class _AndersonRubin(NamedTuple):
    """The test statistic, with its slopes for the searches."""

    statistic: float
    share_slopes: np.ndarray  # (strata * classes,)
    total_slope: float  # in the total of a hypothesis, if there is one


class _BestFit(NamedTuple):
    """The least statistic over all shares, and those shares."""

    statistic: float
    shares: np.ndarray


@dataclass(frozen=True)
class Mixture:
    """The estimates behind the bounds, with their covariance and its degrees of freedom.

    See "Nonignorable nonresponse", docs/formulas.md.
    """

    means: np.ndarray  # (strata, instrument's indicators, classes + 1); the last is nonresponse
    nonrespondents: (
        np.ndarray
    )  # (strata + 1,): the nonrespondents of each stratum, then of no stratum
    respondents: np.ndarray  # (classes,): the respondents of each class
    cov: np.ndarray  # of ``means``, ``nonrespondents`` and ``respondents``, flattened in that order
    df: float

    @property
    def _share_shape(self) -> tuple[int, int]:
        return len(self.means), len(self.respondents)

    @property
    def _equation_count(self) -> int:
        """One for each indicator in each stratum."""
        return len(self.means) * self.means.shape[1]

    @cached_property
    def _stratum_sums(self) -> np.ndarray:
        """The (strata, strata * classes) that adds each stratum's flattened shares."""
        return np.kron(np.eye(len(self.means)), np.ones(len(self.respondents)))

    @cached_property
    def nearest(self) -> np.ndarray:
        """The shares whose mixture is nearest to the nonrespondents' means, in chi-square."""
        by_stratum = []
        for means in self.means:
            scale = np.sqrt(np.clip(means.mean(axis=1, keepdims=True), _LEAST_MEAN, 1))
            differences = (means[:, :-1] - means[:, -1:]) / scale
            # Least squares on the simplex. The last row only pulls the sum toward 1, but the
            # other rows have no constant, so scaling that solution to a sum of 1 is exact.
            matrix = np.vstack([differences, np.ones(differences.shape[1])])
            target = np.eye(len(matrix))[-1]
            shares = optimize.lsq_linear(matrix, target, bounds=(0, np.inf), method="bvls").x
            by_stratum.append(shares / shares.sum())
        return np.array(by_stratum)

    def extreme(self, code: int, sign: int) -> np.ndarray:
        """Return the shares with the nearest mixture that make one class least or most."""
        cost = -sign * np.eye(len(self.respondents))[code]
        by_stratum = []
        for means, shares in zip(self.means, self.nearest, strict=True):
            mixture_and_sum = np.vstack([means[:, :-1], np.ones(len(shares))])
            free = linalg.null_space(mixture_and_sum, _RANK_TOLERANCE)  # (classes, directions)
            if free.size:
                greatest_fall = np.maximum(shares, 0) + _SHARE_SLACK
                program = optimize.linprog(
                    cost @ free, A_ub=-free, b_ub=greatest_fall, bounds=(None, None)
                )
                shares = shares + free @ program.x
            by_stratum.append(shares.clip(0, 1))
        return np.array(by_stratum)

    def total(self, shares: np.ndarray, code: int, sign: int) -> float:
        """Return a class's total: its respondents, and its shares of the nonrespondents."""
        return float(
            self.respondents[code] + self.nonrespondents @ _class_shares(shares, code, sign)
        )

    def _anderson_rubin(
        self, shares: np.ndarray, hypothesis: _Hypothesis | None = None
    ) -> _AndersonRubin:
        """Test that the shares give the nonrespondents' means, and any hypothesis of a total.

        Given the shares, those are linear equations ``A m = c`` in the estimates m. The statistic
        is ``g' (A cov A')^-1 g`` with ``g = A m - c``, so its covariance moves with the shares.

        See "The interval of the instrument's bounds", docs/formulas.md.
        """
        matrix, target = self._equations(shares, hypothesis)
        estimates = np.r_[self.means.ravel(), self.nonrespondents, self.respondents]
        misfit = matrix @ estimates - target
        cross_cov = matrix @ self.cov
        multipliers = np.linalg.solve(cross_cov @ matrix.T, misfit)

        # The nearest estimates that meet the equations give the slopes, by the envelope theorem.
        strata = len(self.means)
        constrained = estimates - multipliers @ cross_cov
        class_means = constrained[: self.means.size].reshape(self.means.shape)[:, :, :-1]
        mean_multipliers = multipliers[: self._equation_count].reshape(strata, -1)
        # h: strata, j: indicators, k: classes
        half_slopes = np.einsum("hj,hjk->hk", mean_multipliers, class_means)
        if hypothesis is not None:
            nonrespondents = constrained[self.means.size : self.means.size + strata]
            half_slopes[:, hypothesis.code] += multipliers[-1] * nonrespondents
        return _AndersonRubin(
            float(misfit @ multipliers), 2 * half_slopes.ravel(), -2 * float(multipliers[-1])
        )

    def _equations(
        self, shares: np.ndarray, hypothesis: _Hypothesis | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return A, (equations, estimates), and c. A hypothesis adds the last equation."""
        strata, indicators, _ = self.means.shape
        count = self._equation_count
        rows = count if hypothesis is None else count + 1
        matrix = np.zeros((rows, len(self.cov)))
        target = np.zeros(rows)

        # The mixture of an indicator's means by class, less its mean among nonrespondents.
        contrasts = np.repeat(np.column_stack([shares, -np.ones(strata)]), indicators, axis=0)
        matrix[:count, : self.means.size] = dense(block_diagonal(contrasts[:, None]))
        if hypothesis is not None:
            of_nonrespondents = _class_shares(shares, hypothesis.code, hypothesis.sign)
            of_respondents = np.eye(len(self.respondents))[hypothesis.code]
            matrix[-1, self.means.size :] = np.r_[of_nonrespondents, of_respondents]
            target[-1] = hypothesis.total
        return matrix, target

    @cached_property
    def _best_fit(self) -> _BestFit:
        """The result of a search from the nearest shares, or those if it finds nothing better."""

        def statistic_and_slopes(flat_shares: np.ndarray) -> tuple[float, np.ndarray]:
            test = self._anderson_rubin(flat_shares.reshape(self._share_shape))
            return test.statistic, test.share_slopes

        search = optimize.minimize(
            statistic_and_slopes,
            self.nearest.ravel(),
            method="SLSQP",
            jac=True,
            bounds=[(0, 1)] * self.nearest.size,
            constraints=_adds_to_one(self._stratum_sums),
            options={"maxiter": _SEARCH_MAXITER, "ftol": _FIT_TOLERANCE},
        )
        candidates = [self.nearest]
        if search.success:
            candidates.append(search.x.reshape(self._share_shape))
        fits = [_BestFit(self._anderson_rubin(shares).statistic, shares) for shares in candidates]
        return min(fits, key=lambda fit: fit.statistic)

    @property
    def pvalue(self) -> float:
        """Of the hypothesis that some shares fit; conservative, as it counts every equation."""
        df_num = self._equation_count
        df_denom = self.df - df_num + 1
        f_statistic = self._best_fit.statistic * df_denom / (df_num * self.df)
        return float(special.fdtrc(df_num, df_denom, f_statistic))

    def _critical_value(self, alpha: float) -> float:
        """Return the larger of two limits on the statistic, both in Hotelling's form.

        That of the subvector Anderson-Rubin test holds with a weak instrument. That of the
        likelihood ratio keeps the interval from shrinking where the equations fit badly.
        """
        strata, classes = self._share_shape
        indicators = self.means.shape[1]
        overidentifying = strata * max(indicators - (classes - 1), 0)
        df_num = 1 + overidentifying
        df_denom = self.df - df_num + 1
        subvector = df_num * self.df / df_denom * special.fdtri(df_num, df_denom, 1 - alpha)

        least = self._best_fit.statistic
        ratio = least + (self.df + least) / df_denom * special.fdtri(1, df_denom, 1 - alpha)
        return float(max(subvector, ratio))

    def limit(self, code: int, sign: int, alpha: float) -> float:
        """Return the least or greatest total of a class that is not rejected; NaN if not found.

        A *point* of the search holds the flattened shares, and then how many units the total
        lies beyond the best fit's. That distance is maximized while the test accepts.

        See "The interval of the instrument's bounds", docs/formulas.md.
        """
        critical_value = self._critical_value(alpha)
        origin = self.total(self._best_fit.shares, code, sign)
        position = len(self.cov) - len(self.respondents) + code
        respondents_se = np.sqrt(self.cov[position, position])
        unit = max(respondents_se, self.nonrespondents.sum() / _MOST_UNITS)

        # SLSQP asks for a constraint and its slopes in separate calls.
        cache: dict[bytes, tuple[float, np.ndarray]] = {}

        def slack(point: np.ndarray) -> tuple[float, np.ndarray]:
            """Return ``1 - statistic / critical value``, and its slopes in the point."""
            key = point.tobytes()
            if key not in cache:
                hypothesis = _Hypothesis(code, sign, origin + sign * unit * point[-1])
                test = self._anderson_rubin(point[:-1].reshape(self._share_shape), hypothesis)
                slopes = np.r_[test.share_slopes, sign * unit * test.total_slope]
                cache[key] = 1 - test.statistic / critical_value, -slopes / critical_value
            return cache[key]

        stratum_sums = np.pad(self._stratum_sums, [(0, 0), (0, 1)])
        is_accepted = {
            "type": "ineq",
            "fun": lambda point: slack(point)[0],
            "jac": lambda point: slack(point)[1],
        }
        objective_slopes = -np.eye(stratum_sums.shape[1])[-1]

        distances = []
        # The statistic is not convex, so the search also starts from the worst case.
        for shares in (self._best_fit.shares, self._worst_case(code, sign)):
            start_distance = sign * (self.total(shares, code, sign) - origin) / unit
            search = optimize.minimize(
                lambda point: (-point[-1], objective_slopes),
                np.r_[shares.ravel(), start_distance],
                method="SLSQP",
                jac=True,
                bounds=[*[(0, 1)] * shares.size, (None, None)],
                constraints=[_adds_to_one(stratum_sums), is_accepted],
                options={"maxiter": _SEARCH_MAXITER, "ftol": _LIMIT_TOLERANCE},
            )
            if search.success:
                distances.append(search.x[-1])
        return origin + sign * unit * max(distances, default=np.nan)

    def _worst_case(self, code: int, sign: int) -> np.ndarray:
        """Return shares that give a class all nonrespondents, or spread them over the others."""
        is_class = np.arange(len(self.respondents)) == code
        receives = is_class if sign > 0 else ~is_class
        return np.tile(receives / receives.sum(), (len(self.means), 1))


def _class_shares(shares: np.ndarray, code: int, sign: int) -> np.ndarray:
    """Return a class's share of each stratum's nonrespondents, and then of those in no stratum.

    Nothing is known of the latter, so they all count in an upper bound, and none in a lower.
    """
    return np.r_[shares[:, code], 1.0 if sign > 0 else 0.0]


def _adds_to_one(sums: np.ndarray) -> dict[str, object]:
    """Return SLSQP's form of the constraint ``sums @ point = 1``."""
    return {"type": "eq", "fun": lambda point: sums @ point - 1, "jac": lambda _: sums}
