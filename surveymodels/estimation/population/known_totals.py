"""Known auxiliary totals, matched to the columns of a model matrix."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from surveymodels.data.formula.predictors import Predictors
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing, shown
from surveymodels.estimation.algebra.known_margins import align_margin, read_margin
from surveymodels.estimation.population.rounded_counts import (
    SAME_COUNT,
    report_largest_gap,
    with_equal_sums,
)
from surveymodels.typing import Label


class KnownTotals:
    """The totals that ``Population.from_totals`` was given.

    ``frame`` has a column for each numeric total, and "Intercept" for the size if that is known. It
    has a row for each domain if ``by_domain``, and else one. Counts by level are kept beside it.
    """

    _may_be_rounded = True

    def __init__(
        self,
        totals: Mapping[Label, object] | pd.Series | pd.DataFrame,
        size: float | None,
        *,
        check_sizes: bool = True,
    ) -> None:
        self.by_domain = isinstance(totals, pd.DataFrame)
        self._level_counts: dict[Label, pd.Series] = {}
        if not self.by_domain:
            numbers = {}
            for name, total in dict(totals.items()).items():
                if isinstance(total, pd.Series | Mapping):
                    self._level_counts[name] = read_margin(pd.Series(total).rename_axis(name))
                else:
                    numbers[name] = total
            totals = pd.DataFrame(numbers, index=[0])
        self.frame = pd.DataFrame(totals).astype(np.dtype(float))

        sizes = self._stated_sizes(size)
        if sizes:
            first_size = float(next(iter(sizes.values())))
            self.frame["Intercept"] = self._agreed_size(sizes) if check_sizes else first_size

        not_finite = self.frame.columns[~np.isfinite(self.frame.to_numpy()).all(axis=0)]
        if len(not_finite):
            raise SurveyError(f"The total of {listing(not_finite)} is not finite. Give a number.")

    def _stated_sizes(self, size: float | None) -> dict[str, float]:
        """Return the population's size by each thing that gives it; {} if only "Intercept" does."""
        sizes = {
            f"the counts of {name!r}": counts.sum() for name, counts in self._level_counts.items()
        }
        if size is not None:
            if self.by_domain:
                raise SurveyError("Give each domain's size in a column 'Intercept', not in size=.")
            sizes["size"] = size
        if sizes and "Intercept" in self.frame:
            sizes["'Intercept'"] = self.frame["Intercept"].iloc[0]
        return sizes

    def _agreed_size(self, sizes: dict[str, float]) -> float:
        """Return the one size, once any counts that differ by rounding are made to agree."""
        values = np.array(list(sizes.values()), dtype=float)
        is_apart = np.abs(values - values[0]) > SAME_COUNT * abs(values[0])
        counts = self._level_counts
        stated = list(sizes)[len(counts) :]
        tables = [table.to_numpy() for table in counts.values()]
        tables += [np.array([sizes[name]], dtype=float) for name in stated]
        is_mendable = self._may_be_rounded and is_apart.any() and np.isfinite(values).all()
        agreeing = with_equal_sums(tables) if is_mendable else None
        if agreeing is None:
            check_equal_sums(sizes)
            return float(values[0])

        names = [f"{name} = {shown(level)}" for name in counts for level in counts[name].index]
        report_largest_gap([*names, *stated], np.concatenate(tables), np.concatenate(agreeing))
        for name, table in zip(counts, agreeing, strict=False):
            counts[name] = pd.Series(table, counts[name].index)
        return float(agreeing[0].sum())

    @property
    def size(self) -> float:
        """The number of units; NaN if it was not given."""
        return float(self.frame["Intercept"].sum()) if "Intercept" in self.frame else np.nan

    def size_se(self) -> float:
        """Return the standard error of ``size``."""
        return 0.0

    def of_columns(self, predictors: Predictors) -> np.ndarray:
        """Return the totals of the model matrix, a row for each domain."""
        totals = np.empty((len(self.frame), len(predictors.names)))
        for piece in predictors.blocks:
            names = predictors.names[piece.columns] if piece.factors else ["Intercept"]
            if len(piece.factors) == 1:  # a main effect, which may be given by its variable
                factor = predictors.factors[piece.factors[0]]
                if factor.levels is not None and factor.name in self._level_counts:
                    counts = align_margin(self._level_counts[factor.name], factor.levels)
                    totals[:, piece.columns] = counts @ piece.contrasts[0]
                    continue
                if factor.levels is None and factor.bare_column is not None:
                    names = [factor.bare_column]
            for name in names:
                self._check_has_total(name, predictors)
            totals[:, piece.columns] = self.frame[names]
        return totals

    def _check_has_total(self, name: Label, predictors: Predictors) -> None:
        if name in self.frame:
            return
        in_model = {*predictors.names, *(factor.name for factor in predictors.factors.values())}
        unused = [given for given in [*self.frame, *self._level_counts] if given not in in_model]
        if name == "Intercept" and self.by_domain:
            hint = "Give each domain's size in a column 'Intercept'."
        elif name == "Intercept":
            hint = "Give the population's size, with sv.Population.from_totals(totals, size=...)."
        elif unused:
            hint = f"Give one under that name; the model has no column {listing(unused)}."
        else:
            hint = "Give one under that name."
        raise SurveyError(f"The known totals have none for {name!r}. {hint}")


def check_equal_sums(sums: Mapping[str, float]) -> None:
    """Raise unless several counts of the same population agree."""
    (first, size), *others = sums.items()
    for name, other in others:
        if abs(other - size) > SAME_COUNT * abs(size):
            raise SurveyError(
                f"The population size is {size:,.12g} by {first} but {other:,.12g} by {name}, a "
                f"difference of {other - size:,.6g}. Rescale them to the same sum."
            )
