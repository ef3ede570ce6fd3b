"""Bounds on the class totals that rest on no model of the outcome or of response."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import locate, recode
from surveymodels.design.samples.sample import standard_errors
from surveymodels.design.variance.statistic import Transformation
from surveymodels.display.progress import progress
from surveymodels.display.tabular import Tabular
from surveymodels.errors import ConvergenceWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.intervals import confidence
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.fitting.selection.mixture import Mixture
from surveymodels.linalg.matrices import indicator
from surveymodels.models.nonignorable.classes import ClassSpecification
from surveymodels.models.nonignorable.instrument_cells import NoMixtureError, mixture_of
from surveymodels.persistence.storage import Stored, recorded
from surveymodels.typing import Label

WORST_CASE = "worst case"
INSTRUMENT = "instrument"
_REJECTED = 0.01
_COLUMNS = ["least", "most", "lower", "upper"]


@public_methods
class TotalBounds(Stored, Tabular):
    """What :meth:`NonignorableResponseModel.bounds` returns.

    Attributes
    ----------
    remarks : list of str
        What the instrument's bounds assume, and any caution. They are printed under the table.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_norway().sample, freq="n")
    >>> build = sv.NonignorableResponseModel.from_formula
    >>> bounds = build("size ~ C(family)", design, response="~ size").bounds(instruments=[])
    >>> bounds.scale(1 / 1698).summary_frame().loc[("worst case", 1)].round(2).to_dict()
    {'least': 0.06, 'most': 0.41, 'lower': 0.05, 'upper': 0.43}
    """

    def __init__(self, spec: ClassSpecification, instruments: Sequence[Label]) -> None:
        frame = spec.frame
        self._classes = spec.classes.levels
        sample = frame.sample
        count = len(self._classes)
        self._factors = np.ones(count)
        self._df = sample.df
        # Every row with weight counts, whatever its covariates, so that nothing is assumed.
        labels = frame.whole.labels(self._classes.name)
        codes = recode(labels.codes, locate(labels.levels, self._classes))
        codes = np.where(labels.codes < 0, count, codes)
        codes[~sample.active] = -1
        least = indicator(np.tile(np.arange(count), 2), count + 1)
        adding = Transformation(least + indicator(np.repeat([-1, count], count), count + 1))
        ends = sample.total(indicator(codes, count + 1)).mapped(adding)
        index = self._classes.append(self._classes)
        self._worst = ends.estimate.reshape(2, count)
        self._se = standard_errors(sample.variances(ends, index), index, ends.estimate)

        self._mixture: Mixture | None = None
        self.remarks: list[str] = []
        self._cautions: list[str] = []
        if instruments:
            self._narrow(spec, instruments, codes)
        else:
            self.remarks.append("There is no instrument, so only the worst case is given.")

    def _narrow(
        self, spec: ClassSpecification, instruments: Sequence[Label], codes: np.ndarray
    ) -> None:
        try:
            mixture = mixture_of(spec, instruments, codes)
        except NoMixtureError as reason:
            self._cautions.append(f"Only the worst case is given. {reason}")
            self.remarks += self._cautions
            return
        given = listing([self._classes.name, *spec.response.covariates])
        self.remarks.append(
            f"The instrument's bounds assume that, given {given}, response does not depend on "
            f"{listing(instruments)}."
        )
        if share := mixture.nonrespondents[-1] / mixture.nonrespondents.sum():
            self.remarks.append(
                f"They take the worst case for {share:.1%} of the nonrespondents, whose "
                "covariates are missing or are shared by too few respondents."
            )
        if mixture.pvalue < _REJECTED:
            self._cautions.append(
                f"The data reject that response does not depend on {listing(instruments)} "
                f"(p = {mixture.pvalue:.2g}): no classes of the nonrespondents fit. Rely on the "
                "worst case, or add to the response model what else response depends on."
            )
        self._narrowed = np.array(
            [
                [
                    mixture.total(mixture.extreme(k, sign), k, sign)
                    for k in range(len(mixture.respondents))
                ]
                for sign in (-1, 1)
            ]
        )
        if np.allclose(self._narrowed[0], self._narrowed[1], rtol=1e-7):
            self.remarks.append(
                "They meet, so they are an estimate, and only the interval shows how good it is."
            )
        self._mixture = mixture
        self.remarks = self.remarks + self._cautions
        self._found: dict[float, np.ndarray] = {}

    def _limits(self, alpha: float, widest: np.ndarray) -> np.ndarray:
        """Return the instrument's limits, between its bounds and the worst case's limits."""
        mixture = cast(Mixture, self._mixture)
        codes = range(len(self._classes))
        if alpha not in self._found:
            self._found[alpha] = np.transpose(
                [[mixture.limit(k, s, alpha) for s in (-1, 1)] for k in progress(codes, "Bounds")]
            )
        lower, upper = found = self._found[alpha]
        if np.isnan(found).any():
            warn(
                "The search for the instrument's limits did not converge for "
                f"{listing(self._classes[np.isnan(found).any(axis=0)])}, so the worst case's "
                "stand in. Give an instrument with fewer levels.",
                ConvergenceWarning,
            )
        least, most = self._narrowed
        lower = np.fmax(lower, widest[0])
        upper = np.fmin(upper, widest[1])
        return np.array([np.minimum(lower, least), np.maximum(upper, most)])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the bounds ``least`` and ``most``, and the limits ``lower`` and ``upper``.

        The rows are by assumption, "worst case" or "instrument", and by class.

        Parameters
        ----------
        alpha : float
            The interval misses the class's total with at most about this probability.
        """
        margin = confidence.critical_value(alpha, self._df) * self._se.reshape(2, -1)
        widest = np.maximum(self._worst + margin * [[-1], [1]], 0)
        tables = {WORST_CASE: np.vstack([self._worst, widest])}
        if self._mixture is not None:
            tables[INSTRUMENT] = np.vstack([self._narrowed, self._limits(alpha, widest)])
        frames = {
            name: pd.DataFrame((table * self._factors).T, self._classes, _COLUMNS)
            for name, table in tables.items()
        }
        return pd.concat(frames, names=["assumption"])

    @recorded
    def scale(self, factors: float | Mapping[Label, float] | pd.Series) -> TotalBounds:
        """Multiply by known positive constants, such as 1 over the household size.

        Parameters
        ----------
        factors : float, dict or Series
            One factor for each class.
        """
        each = EstimateIndex(self._classes).factors(factors)
        scaled = copy.copy(self)
        if not (each > 0).all():
            raise SurveyError(f"factors must be positive, not {listing(each[~(each > 0)])}.")
        scaled._factors = self._factors * each
        return scaled

    def _fingerprint(self) -> np.ndarray:
        bounds = [
            self._worst,
            self._se.reshape(2, -1),
            *([self._narrowed] if self._mixture else []),
        ]
        return (np.vstack(bounds) * self._factors).ravel()

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        title = f"Bounds on the totals of {self._classes.name}, with 95% intervals"
        return title, self.summary_frame(), self.remarks
