"""The joint likelihood of a categorical outcome and of response that depends on it.

As in Belsby and Bjørnstad (1997), a *population model* gives ``p_y = P(Y = y | x)``, and a logistic
*response model* gives ``r_y = P(R = 1 | y, z)``. A row's linear predictors are the population
model's, and then a logit of response for each class.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from surveymodels.fitting.equation import Derivatives
from surveymodels.fitting.indexed.categorical import TINY_PROBABILITY, ClassModel, diagonal_stack
from surveymodels.fitting.indexed.likelihood import (
    Distribution,
    IndexLikelihood,
    MeanFunction,
    RowDerivatives,
)
from surveymodels.linalg.inverses import least_squares

_NONRESPONDENT = -1  # in place of a class
_LEAST_RATE = 1e-6  # keeps the starting logit finite if all or none respond
_ROWS_FOR_STARTS = 2000  # a starting value is rough, so few rows are read for it


def starting_logit(response_rate: float) -> float:
    """Return the logit of an overall response rate, held finite."""
    return special.logit(np.clip(response_rate, _LEAST_RATE, 1 - _LEAST_RATE))


class SelectionDistribution(Distribution):
    """The distribution of response, and of the outcome if it is observed."""

    def completed(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        """As :meth:`derivatives`, with the curvature of the *completed sample*, which EM uses.

        There, each nonrespondent is spread over the outcomes by ``P(Y = y | x, R = 0)``.
        """
        raise NotImplementedError


class _TwoModels(NamedTuple):
    """A row's population model and response model."""

    outcome_eta: np.ndarray  # (the population model's predictors, rows)
    probabilities: np.ndarray  # p, (classes, rows)
    response_logits: np.ndarray  # the logit of r, (classes, rows)


class ClassSelection(SelectionDistribution):
    """A respondent contributes ``p_y r_y``, and a nonrespondent ``sum_y p_y (1 - r_y)``.

    ``y`` is the class of a respondent, and -1 for a nonrespondent. ``effects``, (classes,), are
    known additions to the logits of response, as in a sensitivity analysis.

    See "Selection on a categorical outcome", docs/formulas.md.
    """

    def __init__(self, outcome: ClassModel, effects: np.ndarray) -> None:
        self.outcome = outcome
        self.effects = effects
        self.classes = outcome.width

    def split(self, eta: np.ndarray) -> _TwoModels:
        """Return the population model's predictors and probabilities, and the response logits."""
        outcome_eta = eta[: -self.classes]
        effects = self.effects.reshape(-1, *[1] * (eta.ndim - 1))
        response_logits = eta[-self.classes :] + effects
        return _TwoModels(outcome_eta, self.outcome.mean(outcome_eta), response_logits)

    def posterior(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-probability of what was observed, (rows,), and each class's share.

        The shares, (classes, rows), are the completed sample: a respondent's indicators, or a
        nonrespondent's ``P(Y = y | x, R = 0)``.
        """
        outcome_eta, probabilities, logits = self.split(eta)
        responded = y >= 0
        indicators = self.outcome.indicators(y, eta)
        joint = probabilities * np.where(
            responded, indicators * special.expit(logits), special.expit(-logits)
        )
        has_crossed_cuts = (probabilities < 0).any(axis=0)
        likelihood = np.where(has_crossed_cuts, np.nan, joint.sum(axis=0)) + 1e-300
        loglike = np.log(likelihood)
        shares = joint / likelihood

        is_far = likelihood < TINY_PROBABILITY
        if is_far.any():
            log_response = np.log(indicators) + special.log_expit(logits)
            log_joint = self.outcome.log_mean(outcome_eta)
            log_joint += np.where(responded, log_response, special.log_expit(-logits))
            far_loglike = special.logsumexp(log_joint, axis=0)
            is_far &= np.isfinite(far_loglike)
            loglike = np.where(is_far, far_loglike, loglike)
            shares = np.where(is_far, np.exp(log_joint - far_loglike), shares)
        return loglike, np.where(responded, indicators, shares)

    def _gradient_given(self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the gradient, (predictors, rows), if each row has these shares of the classes."""
        outcome_eta, probabilities, logits = self.split(eta)
        response_residuals = np.where(y >= 0, special.expit(-logits), -special.expit(logits))
        outcome_gradient = self.outcome.class_gradient(outcome_eta, probabilities, shares)
        return np.concatenate([outcome_gradient, shares * response_residuals])

    def class_gradients(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the gradient if each class were known to be true, (classes, predictors, rows)."""
        certainties = np.eye(self.classes)[:, :, None]
        return np.array([self._gradient_given(eta, y, shares) for shares in certainties])

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        loglike, _ = self.posterior(eta, y)
        return loglike

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the completed sample's gradient, which is the observed one (Fisher's identity)."""
        _, shares = self.posterior(eta, y)
        return self._gradient_given(eta, y, shares)

    def completed(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        """The curvature is the population model's, then ``share r (1 - r)`` for each logit."""
        outcome_eta, probabilities, logits = self.split(eta)
        loglike, shares = self.posterior(eta, y)
        response_curvature = shares * special.expit(logits) * special.expit(-logits)
        curvature = diagonal_stack(
            np.concatenate([np.zeros(outcome_eta.shape), response_curvature])
        )
        of_outcome = slice(len(outcome_eta))
        curvature[of_outcome, of_outcome] = self.outcome.class_curvature(
            outcome_eta, probabilities, shares
        )
        return RowDerivatives(loglike, self._gradient_given(eta, y, shares), curvature)

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        """Use Louis's identity: the completed curvature, less the gradient's variance by class."""
        loglike, gradient, curvature = self.completed(eta, y)
        nonrespondents = np.flatnonzero(y < 0)
        eta = eta[:, nonrespondents]
        y = y[nonrespondents]
        deviations = self.class_gradients(eta, y) - gradient[:, nonrespondents]
        _, shares = self.posterior(eta, y)
        # c: classes; i, j: predictors; k: nonrespondents
        variance = np.einsum("cik,cjk->ijk", deviations * shares[:, None], deviations)
        curvature[:, :, nonrespondents] -= variance
        return RowDerivatives(loglike, gradient, curvature)

    def expected_derivatives(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        """As :meth:`derivatives`, with Fisher's curvature ``E g g'`` over all possible y."""
        curvature = np.zeros((len(eta), *eta.shape))
        for observation in [_NONRESPONDENT, *range(self.classes)]:
            possible_y = np.full(len(y), observation)
            gradient = self.gradient(eta, possible_y)
            probability = np.exp(self.loglike(eta, possible_y))
            curvature += probability * gradient[:, None] * gradient
        return RowDerivatives(self.loglike(eta, y), self.gradient(eta, y), curvature)

    def null_predictors(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Return the respondents' distribution and the overall response rate, as if ignorable."""
        responded = y >= 0
        logit = starting_logit(weights[responded].sum() / weights.sum())
        outcome_eta = self.outcome.null_predictors(y[responded], weights[responded], offset)
        return np.r_[outcome_eta, np.full(self.classes, logit - self.effects.mean())]


class JointLikelihood(IndexLikelihood):
    """A likelihood of outcome and response. It may have several maxima, so it offers starts."""

    distribution: SelectionDistribution
    em_steps = 20  # before Newton's method takes over

    def completed(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        """Return the derivatives with the completed sample's information."""
        return self.accumulate(params, weights, self.distribution.completed)

    def reference(self, weights: np.ndarray) -> np.ndarray:
        """Return the completed sample's information: the observed may be singular at the start."""
        return self.completed(self.start(weights), np.abs(weights)).information

    def starting_points(self, weights: np.ndarray, count: int) -> list[np.ndarray]:
        """Return starts that differ in the outcome's effect on response; the first has none."""
        raise NotImplementedError

    def _thinned_x(self) -> np.ndarray:
        """Return evenly spaced rows of the centred x, enough to place a start."""
        return self.predictors.centred(self.x[:: max(1, self.n_rows // _ROWS_FOR_STARTS)])


class ClassLikelihood(JointLikelihood):
    """The joint likelihood of a categorical outcome. The response model's parameters come last."""

    distribution: ClassSelection

    def starting_points(self, weights: np.ndarray, count: int) -> list[np.ndarray]:
        """Tilt response by nothing, then by a line and a parabola each way, then at random."""
        classes = self.distribution.classes
        line = np.linspace(-1, 1, classes)
        # Two classes have no parabola, and get a steeper line.
        parabola = 2 * line**2 - 1 if classes > 2 else 2 * line
        tilts = [np.zeros(classes), line, -line, parabola, -parabola]
        random_count = max(count - len(tilts), 0)
        tilts.extend(np.random.default_rng(0).normal(size=(random_count, classes)))
        return [self.tilted(weights, tilt) for tilt in tilts[:count]]

    def tilted(self, weights: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """Return the start with about ``tilt``, (classes,), added to the logits of response."""
        start = self.start(weights)
        x = self._thinned_x()
        response_spans = self.predictors.spans[-len(tilt) :]
        z = np.vstack([x[:, span.columns] for span in response_spans])  # class after class
        start[-z.shape[1] :] += least_squares(z, np.repeat(tilt, len(x)))
        return start


class NonrespondentShares(MeanFunction):
    """``P(Y = y | x, R = 0)``, the proportions in which a nonrespondent is imputed."""

    def __init__(self, selection: ClassSelection) -> None:
        self._selection = selection
        self.width = selection.classes

    def mean(self, eta: np.ndarray) -> np.ndarray:
        _, shares = self._selection.posterior(eta, np.full(eta.shape[-1], _NONRESPONDENT))
        return shares

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return each share times its class's gradient less the mean gradient."""
        gradients = self._selection.class_gradients(eta, np.full(eta.shape[-1], _NONRESPONDENT))
        shares = mean[:, None]
        return shares * (gradients - (shares * gradients).sum(axis=0))


class InverseResponse(MeanFunction):
    """``1 / P(R = 1 | y, z)``, for each class y."""

    def __init__(self, selection: ClassSelection) -> None:
        self._selection = selection
        self.width = selection.classes

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return 1 + np.exp(-self._selection.split(eta).response_logits)

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        slopes = np.zeros((self.width, *eta.shape))
        slopes[:, -self.width :] = diagonal_stack(1 - mean)
        return slopes
