"""The public ``Population``, and the arguments that may stand for one."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from pandas.api import types

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.columns.table import no_such_column
from surveymodels.data.query.conditions import Condition
from surveymodels.design.base import Design, sample_of
from surveymodels.errors import SurveyError
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.population import streaming
from surveymodels.estimation.population.contents import (
    PopulationContents,
    PopulationRows,
    SurveyRows,
    TotalsOnly,
)
from surveymodels.estimation.population.estimated_totals import EstimatedTotals, by_variable
from surveymodels.estimation.population.known_totals import KnownTotals
from surveymodels.estimation.population.streaming import POPULATION
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.persistence.freezing import snapshot
from surveymodels.persistence.storage import Recipe, Stored, with_recipe
from surveymodels.typing import Column, Frame, Label


@public_methods
class Population(Stored):
    """Auxiliary variables for the whole population. A bare DataFrame is accepted in its place.

    Parameters
    ----------
    data : DataFrame, Dask DataFrame, path or design
        A row for each unit, or for each cell. A path is a Parquet file or folder, which is
        streamed; a Dask frame is reduced partition by partition. A design, such as a first phase,
        stands for its population, and its sampling error is counted.
    counts : column name, optional
        The number of units in each row's cell.

    Examples
    --------
    >>> import surveymodels as sv
    >>> sv.Population(sv.datasets.load_norway().population, counts="persons")
    Population of 5 rows, counted by 'persons'
    """

    _contents: PopulationContents

    def __init__(
        self, data: Frame | Design | str | os.PathLike[str], *, counts: Label = None
    ) -> None:
        if isinstance(data, Design):
            if counts is not None:
                raise SurveyError("A design's weights are its counts. Leave counts= out.")
            self._contents = SurveyRows.of(sample_of(data))
            self._remember(Recipe(Population, "", data))
            return

        data = _private_copy(data)
        names = streaming.column_names(data)
        if not (counts is None or types.is_scalar(counts)):
            raise TypeError("counts must be the name of a column of the population.")
        if counts is not None and counts not in names:
            raise no_such_column(counts, names, POPULATION)
        rows = PopulationRows(data, counts)
        rows.check_counts()
        self._contents = rows

        recipe = Recipe(Population, "", counts=counts)
        recipe.args = (data,)  # set apart, since Recipe would copy it again
        if isinstance(data, str):
            recipe.fingerprint = self._fingerprint().tolist()
        self._remember(recipe)

    def _fingerprint(self) -> np.ndarray:
        return self._contents.fingerprint()

    def subset(self, condition: Column) -> Population:
        """Return the units that meet a condition, to go with the same subset of a design.

        Parameters
        ----------
        condition : str or boolean array
            As in :meth:`SurveyDesign.subset`. A streamed population takes only a query.

        Examples
        --------
        >>> import surveymodels as sv
        >>> sv.Population(sv.datasets.load_api().population).subset("stype == 'H'")
        Population of 755 rows
        """
        rows = self._contents
        if not isinstance(rows, PopulationRows):
            raise SurveyError("Totals cannot be divided. Give from_totals those of the subset.")
        if isinstance(rows, SurveyRows):
            raise SurveyError("Take the subset of the design itself, and pass that.")
        if not rows.is_streamed:
            return Population(rows.frame_where(condition), counts=rows.count_column)
        if not isinstance(condition, str):
            raise SurveyError("Give a streamed population its condition as text, as in 'age > 15'.")
        return self._restore_subset(condition, Condition(condition).outer)

    def _restore_subset(self, condition: str, outer: dict[str, object]) -> Population:
        """Return a streamed subset; ``outer`` has the caller's variables that the query names."""
        query = Condition(condition, outer)
        rows = cast(PopulationRows, self._contents).streamed_where(query)
        subset = copy.copy(self)
        subset._contents = rows  # noqa: SLF001
        return with_recipe(subset, Recipe(self, "_restore_subset", condition, query.namespace()))

    @classmethod
    def from_totals(
        cls,
        totals: Mapping[str, object] | pd.Series | pd.DataFrame | Estimates | list[Estimates],
        *,
        size: float | None = None,
    ) -> Population:
        """Describe a population by totals alone, which serve linear GREG and calibration.

        Parameters
        ----------
        totals : dict, Series or DataFrame
            Keyed by variable, with a dict of counts by level for a categorical one, or by
            model-matrix column ("Intercept", "stype[T.H]"). A frame has model-matrix columns
            and a row for each domain, with the domain variables as its index. Results of
            ``sv.total`` from another survey, alone, listed or in the dict, add their variance.
        size : float, optional
            The number of units, if no counts and no "Intercept" give it.

        Examples
        --------
        >>> import surveymodels as sv
        >>> sv.Population.from_totals({"stype": {"E": 4421, "H": 755, "M": 1018}, "api99": 3914069})
        Population known by its totals
        """
        given: Any = by_variable(totals) if isinstance(totals, Estimates | list) else totals
        has_estimates = isinstance(given, Mapping) and any(
            isinstance(total, Estimates) for total in given.values()
        )
        totals_class = EstimatedTotals if has_estimates else KnownTotals

        population = object.__new__(cls)  # the constructor takes rows
        population._contents = TotalsOnly(totals_class(snapshot(given), size))
        return with_recipe(population, Recipe(Population, "from_totals", totals, size=size))

    def __repr__(self) -> str:
        return f"Population {self._contents.describe()}"


def contents_of(population: Population) -> PopulationContents:
    """Return what a population holds. Other modules read nothing else of it."""
    return population._contents  # noqa: SLF001


def _private_copy(data: Frame | str | os.PathLike[str]) -> pd.DataFrame | str:
    """Return a path or a frame that the caller's later changes, of directory too, cannot reach."""
    if isinstance(data, str | os.PathLike):
        return os.path.abspath(data) if os.path.exists(data) else os.fspath(data)
    if streaming.is_dask(data):
        return cast(pd.DataFrame, data).copy()  # of the graph: frame[...] = would change it
    return snapshot(as_frame(data, POPULATION))


PopulationLike: TypeAlias = (
    Population | Frame | Design | Estimates | list[Estimates] | str | os.PathLike[str]
)


def as_population(population: PopulationLike | None) -> Population:
    """Return the ``Population`` that a user's ``population=`` stands for."""
    if population is None:
        raise SurveyError(
            "This needs the population's covariates: pass population= here or to the model. "
            "hybrid_total() needs none."
        )
    if isinstance(population, pd.Series):
        raise TypeError("For known totals, pass sv.Population.from_totals(totals).")
    if isinstance(population, Estimates | list) or _is_totals(population):
        return Population.from_totals(population)
    return population if isinstance(population, Population) else Population(population)


def _is_totals(given: object) -> bool:
    """Tell a dict of totals from a dict of columns, which it would pass for as one unit."""
    if not isinstance(given, Mapping):
        return False
    not_by_level = [value for value in given.values() if not isinstance(value, Mapping)]
    return bool(not_by_level) and all(map(np.isscalar, not_by_level))
