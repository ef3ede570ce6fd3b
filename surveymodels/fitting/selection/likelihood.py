"""The selection likelihood. Indices are the outcome model's, then a response logit per class."""

from __future__ import annotations

from typing import cast

import numpy as np
from scipy import special

from surveymodels.fitting.equation import Derivatives
from surveymodels.fitting.indexed.categorical import ClassModel, diagonal_stack
from surveymodels.fitting.indexed.likelihood import Distribution, IndexLikelihood, Response


class ClassSelection(Distribution):
    """``y`` is the class of a respondent, and -1 for a nonrespondent."""

    def __init__(self, outcome: ClassModel, effects: np.ndarray) -> None:
        self.outcome = outcome
        self.effects = effects
        self.classes = outcome.width

    def split(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the outcome's indices, its probabilities, and the logits of response."""
        own = eta[: -self.classes]
        logits = eta[-self.classes :]
        return own, self.outcome.mean(own), logits + self.effects.reshape(-1, *[1] * (eta.ndim - 1))

    def posterior(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the probability of what was observed, and each class's share of it."""
        _, mean, logits = self.split(eta)
        seen = self.outcome.indicators(y, eta)
        joint = mean * np.where(y >= 0, seen * special.expit(logits), special.expit(-logits))
        chance = np.where((mean < 0).any(axis=0), np.nan, joint.sum(axis=0)) + 1e-300
        return chance, np.where(y >= 0, seen, joint / chance)

    def _gradient(self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        own, mean, logits = self.split(eta)
        surprise = np.where(y >= 0, special.expit(-logits), -special.expit(logits))
        return np.concatenate([self.outcome.class_gradient(own, mean, shares), shares * surprise])

    def class_gradients(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the gradient that each row would have if its class were known to be each one."""
        return np.array([self._gradient(eta, y, one[:, None]) for one in np.eye(self.classes)])

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.log(self.posterior(eta, y)[0])

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._gradient(eta, y, self.posterior(eta, y)[1])

    def completed(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """As :meth:`derivatives`, with the curvature of the fractionally completed sample."""
        own, mean, logits = self.split(eta)
        chance, shares = self.posterior(eta, y)
        spread = shares * special.expit(logits) * special.expit(-logits)
        curvature = diagonal_stack(np.concatenate([np.zeros(own.shape), spread]))
        curvature[: len(own), : len(own)] = self.outcome.class_curvature(own, mean, shares)
        return np.log(chance), self._gradient(eta, y, shares), curvature

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        # Louis's identity: the completed information, less the variance of the completed score.
        loglike, gradient, curvature = self.completed(eta, y)
        absent = np.flatnonzero(y < 0)
        spread = self.class_gradients(eta[:, absent], y[absent]) - gradient[:, absent]
        shares = self.posterior(eta[:, absent], y[absent])[1]
        curvature[:, :, absent] -= np.einsum("kib,kjb->ijb", spread * shares[:, None], spread)
        return loglike, gradient, curvature

    def fisher(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """As :meth:`derivatives`, with the curvature averaged over what could be observed."""
        curvature = np.zeros((len(eta), *eta.shape))
        for code in range(-1, self.classes):
            each = np.full(len(y), code)
            gradient = self.gradient(eta, each)
            curvature += self.posterior(eta, each)[0] * gradient[:, None] * gradient
        return self.loglike(eta, y), self.gradient(eta, y), curvature

    def null_indices(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        seen = y >= 0
        logit = special.logit(np.clip(weights[seen].sum() / weights.sum(), 1e-6, 1 - 1e-6))
        own = self.outcome.null_indices(y[seen], weights[seen], offset)
        return np.r_[own, np.full(self.classes, logit - self.effects.mean())]


class JointLikelihood(IndexLikelihood):
    """A likelihood of outcome and response, whose distribution has the method ``completed``."""

    em_steps = 20  # before Newton's method takes over

    def completed(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        return self.accumulate(params, weights, cast(ClassSelection, self.distribution).completed)

    def reference(self, weights: np.ndarray) -> np.ndarray:
        return self.completed(self.start(weights), np.abs(weights)).information

    def guesses(self, weights: np.ndarray, count: int) -> list[np.ndarray]:
        """Return starts that differ in the outcome's effect on response; the first has none."""
        raise NotImplementedError


class SelectionLikelihood(JointLikelihood):
    distribution: ClassSelection

    def guesses(self, weights: np.ndarray, count: int) -> list[np.ndarray]:
        classes = self.distribution.classes
        line = np.linspace(-1, 1, classes)
        bend = 2 * line**2 - 1 if classes > 2 else 2 * line
        further = np.random.default_rng(0).normal(size=(max(count - 5, 0), classes))
        tilts = [0 * line, line, -line, bend, -bend, *further][:count]
        return [self.tilted(weights, tilt) for tilt in tilts]

    def tilted(self, weights: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """Return the start with about these amounts added to each class's logit of response."""
        start = self.start(weights)
        x = self.indices.centred(self.x[:: max(1, self.length // 2000)])
        z = np.vstack([x[:, columns] for columns, _ in self.indices.spans[-len(tilt) :]])
        start[-z.shape[1] :] += np.linalg.lstsq(z, np.repeat(tilt, len(x)), rcond=None)[0]
        return start


class NonrespondentShares(Response):
    """P(y given x, no response)."""

    def __init__(self, selection: ClassSelection) -> None:
        self._selection = selection
        self.width = selection.classes

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self._selection.posterior(eta, np.full(eta.shape[-1], -1))[1]

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        gradients = self._selection.class_gradients(eta, np.full(eta.shape[-1], -1))
        return mean[:, None] * (gradients - (mean[:, None] * gradients).sum(axis=0))


class InverseResponse(Response):
    """One over the probability of response, for each class."""

    def __init__(self, selection: ClassSelection) -> None:
        self._selection = selection
        self.width = selection.classes

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return 1 + np.exp(-self._selection.split(eta)[2])

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        slopes = np.zeros((self.width, *eta.shape))
        slopes[:, -self.width :] = diagonal_stack(1 - mean)
        return slopes
