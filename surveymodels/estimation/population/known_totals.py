"""Known auxiliary totals, matched to the columns of a model matrix."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import check_spelling, index_labels, locate
from surveymodels.data.formula.predictors import Predictors
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing, nearest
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


def read_margin(margin: pd.Series, *, signed: bool = False) -> pd.Series:
    """Check a Series of known totals, and label it as the rows of a frame would be."""
    labels = index_labels(margin.index)
    values = pd.to_numeric(margin, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = ~np.isfinite(values) | (labels.codes < 0) | ((values < 0) & (not signed))
    bad |= pd.Index(labels.codes).duplicated()
    if bad.any():
        raise SurveyError(
            f"The totals for {listing(margin.index.names)} have {listing(margin[bad])} at "
            f"{listing(margin.index[bad])}. Give each level one number, not negative or missing."
        )
    return pd.Series(values[labels.first_rows()], labels.levels)


def align_margin(margin: pd.Series, levels: pd.Index) -> np.ndarray:
    """Return the totals of the sample's levels. Neither side may have a level the other lacks."""
    variable = listing(margin.index.names)
    positions = locate(levels, margin.index)
    if (positions < 0).any():
        check_spelling(levels[positions < 0], margin.index, "the sample", "the totals")
        raise SurveyError(
            f"The sample has {listing(levels[positions < 0])} in {variable}, for which no total "
            "is given. Add it, or merge it with another level."
        )
    unmet = margin[(locate(margin.index, levels) < 0) & (margin != 0).to_numpy()]
    if len(unmet):
        raise SurveyError(
            f"No row with weight has {listing(unmet.index)} in {variable}, so the totals would "
            f"fall short by {unmet.sum():,.10g}. Merge it with a level that the sample has."
        )
    return margin.to_numpy()[positions]


def check_equal_sums(sums: Mapping[str, float]) -> None:
    """Raise unless several counts of the same population agree."""
    (first, size), *others = sums.items()
    for name, other in others:
        if abs(other - size) > 1e-9 * abs(size):
            raise SurveyError(
                f"The population size is {size:,.12g} by {first} but {other:,.12g} by {name}, a "
                f"difference of {other - size:,.6g}. Rescale them to the same sum."
            )
