"""The joint likelihood of a normal outcome and of response that depends on it.

A row has four linear predictors: the outcome's mean and log standard deviation, the logit of
response at the outcome's ``centre``, and that logit's slope in the outcome. So ``eta`` is
(4, rows). The standardized outcome is ``t = (y - mean) / sigma``.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from surveymodels.fitting.indexed.likelihood import RowDerivatives
from surveymodels.fitting.selection.likelihood import (
    JointLikelihood,
    SelectionDistribution,
    starting_logit,
)
from surveymodels.linalg.inverses import least_squares
from surveymodels.linalg.matrices import dense

# The positions of the linear predictors.
MEAN, LOG_SIGMA, RESPONSE_LOGIT, RESPONSE_SLOPE = range(4)
_RESPONSE_MODEL = slice(RESPONSE_LOGIT, None)

# The trapezoid rule in t, whose error of about exp(-80 / steepness) beats Gauss-Hermite's here.
NODES = np.linspace(-8, 8, 65)
MASSES = special.softmax(-(NODES**2) / 2)
MOST_STEEPNESS = 8.0  # there that error has grown to about 5e-5
_MASSES_TIMES_POWERS = MASSES * NODES ** np.arange(3)[:, None]

_LARGEST_EXPONENT = 700  # exp overflows at about 710
_FAR_LOGIT = 300  # a probability of nonresponse is then nothing, but its square is not yet zero
_LEAST_RELATIVE_SIGMA = 1e-8  # keeps log sigma finite if the covariates give the outcome exactly
_STARTING_STEEPNESSES = 0, 1, -1, 2, -2  # ignorable response, then mild and strong selection
_RANDOM_STEEPNESS_SD = 2  # of any further starts


class ResponseLine(NamedTuple):
    """The logit of response as a line in t: ``logit_at_mean + steepness * t``. All are (rows,)."""

    mean: np.ndarray
    sigma: np.ndarray
    centred_mean: np.ndarray  # the mean less the centre
    slope: np.ndarray  # of the logit in y
    logit_at_mean: np.ndarray
    steepness: np.ndarray  # slope * sigma

    def at_nodes(self) -> np.ndarray:
        """Return the logit of response at each node, (nodes, rows)."""
        return self.logit_at_mean + np.multiply.outer(NODES, self.steepness)

    def to_predictors(self, in_logit: np.ndarray, in_steepness: np.ndarray) -> np.ndarray:
        """Turn slopes in ``logit_at_mean`` and ``steepness``, (..., rows), into (4, ..., rows)."""
        in_mean = in_logit * self.slope
        in_log_sigma = in_steepness * self.steepness
        in_slope = in_logit * self.centred_mean + in_steepness * self.sigma
        return np.array([in_mean, in_log_sigma, in_logit, in_slope])


def _moments(at_nodes: np.ndarray, count: int) -> np.ndarray:
    """Return the normal expectations of (nodes, rows) times 1, t, t**2, ...: (count, rows)."""
    return np.tensordot(_MASSES_TIMES_POWERS[:count], at_nodes, 1)


class Nonresponse:
    """``P(R = 0 | x) = E q(t)``, where q is one less the probability of response on a line.

    The derivatives are those of its logarithm, in the line's ``logit_at_mean`` and ``steepness``.
    They follow from ``q' = -q (1 - q)``, and are worked out only when asked for.
    """

    def __init__(self, line: ResponseLine) -> None:
        # Far in the tail q is exp(-logit), so a factor is taken out before it can underflow.
        least_logit = line.logit_at_mean - NODES[-1] * np.abs(line.steepness)
        self._log_factor = np.minimum(_FAR_LOGIT - least_logit, 0)
        self.line = line._replace(logit_at_mean=line.logit_at_mean + self._log_factor)
        # q, (nodes, rows). This is faster than expit.
        self.at_nodes = 1 / (1 + np.exp(np.minimum(self.line.at_nodes(), _LARGEST_EXPONENT)))
        self.probability = _moments(self.at_nodes, 1)[0]

    @property
    def log_probability(self) -> np.ndarray:
        return np.log(self.probability) + self._log_factor

    @cached_property
    def _bernoulli_variance(self) -> np.ndarray:
        return self.at_nodes * (1 - self.at_nodes)

    @cached_property
    def gradient(self) -> np.ndarray:
        """``-E q (1 - q) (1, t) / E q``, (2, rows)."""
        return -_moments(self._bernoulli_variance, 2) / self.probability

    @property
    def hessian(self) -> np.ndarray:
        """The second derivatives, (2, 2, rows)."""
        second_derivative = self._bernoulli_variance * (1 - 2 * self.at_nodes)
        by_power = _moments(second_derivative, 3) / self.probability
        powers_of_t = np.array([[0, 1], [1, 2]])
        return by_power[powers_of_t] - self.gradient[:, None] * self.gradient


class NormalSelection(SelectionDistribution):
    """A respondent contributes the normal density times P(R = 1 | y); a nonrespondent, P(R = 0).

    ``y`` is NaN for a nonrespondent. ``effect * y`` is a known addition to the logit of response,
    as in a sensitivity analysis.

    See "Nonignorable nonresponse", docs/formulas.md.
    """

    def __init__(self, centre: float, effect: float) -> None:
        self.centre = centre
        self.effect = effect

    def line(self, eta: np.ndarray) -> ResponseLine:
        """Return each row's logit of response, as a line in its standardized outcome."""
        sigma = np.exp(eta[LOG_SIGMA])
        centred_mean = eta[MEAN] - self.centre
        slope = eta[RESPONSE_SLOPE] + self.effect
        logit_at_mean = eta[RESPONSE_LOGIT] + self.effect * self.centre + slope * centred_mean
        return ResponseLine(eta[MEAN], sigma, centred_mean, slope, logit_at_mean, slope * sigma)

    def residual_and_logit(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the standardized residual t, and the logit of response, at these outcomes."""
        line = self.line(eta)
        t = (y - line.mean) / line.sigma
        return t, line.logit_at_mean + line.steepness * t

    def _respondent_terms(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood and gradient of respondents; NaN for the others."""
        t, logit = self.residual_and_logit(eta, y)
        log_density = -(t**2 + np.log(2 * np.pi)) / 2 - eta[LOG_SIGMA]
        in_mean = t * np.exp(-eta[LOG_SIGMA])
        in_logit = special.expit(-logit)
        gradient = np.array([in_mean, t**2 - 1, in_logit, in_logit * (y - self.centre)])
        return log_density + special.log_expit(logit), gradient

    def _loglike_and_gradient(
        self, eta: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return both for all rows; ``eta`` may be (4, sets, rows)."""
        loglike, gradient = self._respondent_terms(eta, y)
        is_nonrespondent = np.isnan(y)
        line = self.line(eta[..., is_nonrespondent])
        nonresponse = Nonresponse(line)
        loglike[..., is_nonrespondent] = nonresponse.log_probability
        gradient[..., is_nonrespondent] = line.to_predictors(*nonresponse.gradient)
        return loglike, gradient

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        loglike, _ = self._respondent_terms(eta, y)
        is_nonrespondent = np.isnan(y)
        line = self.line(eta[:, is_nonrespondent])
        loglike[is_nonrespondent] = Nonresponse(line).log_probability
        return loglike

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._loglike_and_gradient(eta, y)[1]

    def _separate_curvature(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the normal model's expected curvature, and a respondent's logistic one.

        The shape is (4, 4, rows), and a nonrespondent's logistic block is NaN.
        """
        curvature = np.zeros((4, *eta.shape))
        curvature[MEAN, MEAN] = np.exp(-2 * eta[LOG_SIGMA])
        curvature[LOG_SIGMA, LOG_SIGMA] = 2

        _, logit = self.residual_and_logit(eta, y)
        variance = special.expit(logit) * special.expit(-logit)
        regressors = np.array([np.ones(len(y)), y - self.centre])
        curvature[_RESPONSE_MODEL, _RESPONSE_MODEL] = variance * regressors[:, None] * regressors
        return curvature

    def completed(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        curvature = self._separate_curvature(eta, y)
        is_nonrespondent = np.isnan(y)
        line = self.line(eta[:, is_nonrespondent])
        curvature[_RESPONSE_MODEL, _RESPONSE_MODEL, is_nonrespondent] = _imputed_curvature(line)
        loglike, gradient = self._loglike_and_gradient(eta, y)
        return RowDerivatives(loglike, gradient, curvature)

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        # A respondent's observed curvature has 2 t / sigma and 2 t**2 in place of their means.
        loglike, gradient = self._respondent_terms(eta, y)
        curvature = self._separate_curvature(eta, y)
        curvature[MEAN, LOG_SIGMA] = 2 * gradient[MEAN]
        curvature[LOG_SIGMA, MEAN] = curvature[MEAN, LOG_SIGMA]
        curvature[LOG_SIGMA, LOG_SIGMA] = 2 * (gradient[LOG_SIGMA] + 1)

        is_nonrespondent = np.isnan(y)
        line = self.line(eta[:, is_nonrespondent])
        nonresponse = Nonresponse(line)
        loglike[is_nonrespondent] = nonresponse.log_probability
        gradient[:, is_nonrespondent] = line.to_predictors(*nonresponse.gradient)
        curvature[:, :, is_nonrespondent] = -_nonrespondent_hessian(line, nonresponse)
        return RowDerivatives(loglike, gradient, curvature)


def _imputed_curvature(line: ResponseLine) -> np.ndarray:
    """Return the logistic curvature ``q (1 - q) (1, d)(1, d)'``, averaged over y given R = 0.

    Here ``d = y - centre = centred_mean + sigma t``. The shape is (2, 2, rows).
    """
    nonresponse = Nonresponse(line)
    q = nonresponse.at_nodes
    of_1, of_t, of_t_squared = _moments(q**2 * (1 - q), 3) / nonresponse.probability
    of_d = line.centred_mean * of_1 + line.sigma * of_t
    of_d_times_t = line.centred_mean * of_t + line.sigma * of_t_squared
    of_d_squared = line.centred_mean * of_d + line.sigma * of_d_times_t
    return np.array([[of_1, of_d], [of_d, of_d_squared]])


def _nonrespondent_hessian(line: ResponseLine, nonresponse: Nonresponse) -> np.ndarray:
    """Return the second derivatives of ``log P(R = 0 | x)`` in the predictors, (4, 4, rows)."""
    logit_row, steepness_row = nonresponse.hessian
    hessian = line.to_predictors(line.to_predictors(*logit_row), line.to_predictors(*steepness_row))

    # The line's two terms have second derivatives too. Adding the transpose doubles the diagonal.
    in_logit, in_steepness = nonresponse.gradient
    upper = np.zeros(hessian.shape)
    upper[MEAN, RESPONSE_SLOPE] = in_logit
    upper[LOG_SIGMA, RESPONSE_SLOPE] = in_steepness * line.sigma
    upper[LOG_SIGMA, LOG_SIGMA] = in_steepness * line.steepness / 2
    return hessian + upper + upper.swapaxes(0, 1)


class NormalLikelihood(JointLikelihood):
    """The parameters are the outcome's coefficients, its log sigma, and the response model's."""

    distribution: NormalSelection
    em_steps = 4  # each costs a quadrature, and there is no boundary to creep up to

    def start(self, weights: np.ndarray) -> np.ndarray:
        return self._start_with_steepness(self.regression(weights), weights, 0)

    def starting_points(self, weights: np.ndarray, count: int) -> list[np.ndarray]:
        random_count = max(count - len(_STARTING_STEEPNESSES), 0)
        random = _RANDOM_STEEPNESS_SD * np.random.default_rng(0).normal(size=random_count)
        outcome_params = self.regression(weights)
        return [
            self._start_with_steepness(outcome_params, weights, steepness)
            for steepness in [*_STARTING_STEEPNESSES, *random][:count]
        ]

    def regression(self, weights: np.ndarray) -> np.ndarray:
        """Return the respondents' weighted least-squares coefficients, and then log sigma."""
        responded = ~np.isnan(self.y)
        x = self.predictors.centred(self.x[responded])[:, self.predictors.spans[MEAN].columns]
        y = self.y[responded]
        root_weights = np.sqrt(np.abs(weights[responded]) / np.abs(weights[responded]).sum())
        coefficients = least_squares(x * root_weights[:, None], y * root_weights)
        sigma = np.linalg.norm(root_weights * (y - x @ coefficients))
        return np.r_[coefficients, np.log(max(sigma, _LEAST_RELATIVE_SIGMA * y.std()))]

    def _start_with_steepness(
        self, outcome_params: np.ndarray, weights: np.ndarray, steepness: float
    ) -> np.ndarray:
        """Append response coefficients that give about the overall rate, and this steepness."""
        x = self._thinned_x()

        def response_columns(predictor: int) -> np.ndarray:
            """Return a predictor's slopes in the response model's parameters, by row."""
            columns, places = self.predictors.spans[predictor]
            return (
                x[:, columns] @ dense(self.predictors.expansion[places])[:, len(outcome_params) :]
            )

        sigma = np.exp(outcome_params[-1])
        regressors = np.vstack(
            [response_columns(RESPONSE_LOGIT), response_columns(RESPONSE_SLOPE) * sigma]
        )
        selection = self.distribution
        response_rate = np.average(~np.isnan(self.y), weights=np.abs(weights))
        logit = starting_logit(response_rate) - selection.effect * selection.centre
        targets = np.repeat([logit, steepness], len(x))
        return np.r_[outcome_params, least_squares(regressors, targets)]
