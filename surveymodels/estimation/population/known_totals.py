"""Known auxiliary totals, matched to the columns of a model matrix."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from surveymodels.data.formula.predictors import Predictors
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing, nearest
from surveymodels.estimation.algebra.known_margins import align_margin, read_margin
from surveymodels.typing import Label


class KnownTotals:
    """Totals with a row for each domain, or a single row."""

    def __init__(
        self,
        totals: Mapping[Label, object] | pd.Series | pd.DataFrame,
        size: float | None,
        *,
        checks: bool = True,
    ) -> None:
        self.by_domain = isinstance(totals, pd.DataFrame)
        self._levels: dict[Label, pd.Series] = {}
        if not self.by_domain:
            given = dict(totals.items())
            for name, value in given.items():
                if isinstance(value, pd.Series | Mapping):
                    self._levels[name] = read_margin(pd.Series(value).rename_axis(name))
            numbers = {name: value for name, value in given.items() if name not in self._levels}
            totals = pd.DataFrame(numbers, index=[0])
        self.frame = pd.DataFrame(totals).astype(float)
        sizes = {f"the counts of {name!r}": counts.sum() for name, counts in self._levels.items()}
        if size is not None:
            if self.by_domain:
                raise SurveyError("Give each domain's size in a column 'Intercept', not in size=.")
            sizes["size"] = size
        if sizes:
            if "Intercept" in self.frame:
                sizes["'Intercept'"] = self.frame["Intercept"].iloc[0]
            if checks:
                check_equal_sums(sizes)
            self.frame["Intercept"] = float(next(iter(sizes.values())))
        unknown = self.frame.columns[~np.isfinite(self.frame).all()]
        if len(unknown):
            raise SurveyError(f"The total of {listing(unknown)} is not finite. Give a number.")

    def of_columns(self, predictors: Predictors) -> np.ndarray:
        """Return the totals of the model matrix, a row for each domain."""
        totals = np.empty((len(self.frame), len(predictors.names)))
        for piece in predictors.pieces:
            names = predictors.names[piece.columns]
            factor = predictors.factors[piece.factors[0]] if len(piece.factors) == 1 else None
            if factor is not None and factor.levels is not None and factor.name in self._levels:
                counts = align_margin(self._levels[factor.name], factor.levels)
                totals[:, piece.columns] = counts @ piece.contrasts[0]
                continue
            if factor is not None and factor.levels is None and factor.bare is not None:
                names = [factor.bare]
            names = names if piece.factors else ["Intercept"]
            for name in names:
                if name not in self.frame:
                    hint = nearest(name, [*self.frame.columns, *self._levels])
                    hint = "Give the population's size=." if name == "Intercept" else hint
                    raise SurveyError(f"The known totals have none for {name!r}. {hint}")
            totals[:, piece.columns] = self.frame[names]
        return totals


def check_equal_sums(sums: Mapping[str, float]) -> None:
    """Raise unless several counts of the same population agree."""
    (first, size), *others = sums.items()
    for name, other in others:
        if abs(other - size) > 1e-9 * abs(size):
            raise SurveyError(
                f"The population size is {size:,.12g} by {first} but {other:,.12g} by {name}, a "
                f"difference of {other - size:,.6g}. Rescale them to the same sum."
            )
