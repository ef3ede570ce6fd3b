"""Bounds on the class totals that rest on no model of the outcome or of response."""

from __future__ import annotations

import copy
from collections.abc import Mapping

import numpy as np
import pandas as pd

from surveymodels.display.tabular import Tabular
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.models.nonignorable.class_bounds import ClassBounds
from surveymodels.persistence.storage import Stored, recorded
from surveymodels.typing import Label

WORST_CASE = "worst case"
INSTRUMENT = "instrument"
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

    def __init__(self, bounds: ClassBounds) -> None:
        self._bounds = bounds
        self._factors = np.ones(len(bounds.classes))
        self.remarks = [*bounds.remarks, *bounds.cautions]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the bounds ``least`` and ``most``, and the limits ``lower`` and ``upper``.

        The rows are by assumption, "worst case" or "instrument", and by class.

        Parameters
        ----------
        alpha : float
            The interval misses the class's total with at most about this probability.
        """
        worst_case = self._bounds.worst_case
        instrument = self._bounds.instrument
        worst_case_limits = worst_case.limits(alpha)
        tables = {WORST_CASE: np.vstack([worst_case.bounds, worst_case_limits])}
        if instrument is not None:
            limits = instrument.limits(alpha, worst_case_limits)
            tables[INSTRUMENT] = np.vstack([instrument.bounds, limits])
        frames = {
            assumption: pd.DataFrame((table * self._factors).T, self._bounds.classes, _COLUMNS)
            for assumption, table in tables.items()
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
        by_class = EstimateIndex(self._bounds.classes).factors(factors)
        is_positive = by_class > 0
        if not is_positive.all():
            raise SurveyError(f"factors must be positive, not {listing(by_class[~is_positive])}.")
        scaled: TotalBounds = copy.copy(self)
        scaled._factors = self._factors * by_class
        return scaled

    def _fingerprint(self) -> np.ndarray:
        worst_case = self._bounds.worst_case
        rows = [worst_case.bounds, worst_case.se]
        if self._bounds.instrument is not None:
            rows.append(self._bounds.instrument.bounds)
        return (np.vstack(rows) * self._factors).ravel()

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        title = f"Bounds on the totals of {self._bounds.classes.name}, with 95% intervals"
        return title, self.summary_frame(), self.remarks
