"""What is known about every unit of the population."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from surveymodels.data.columns.labels import crossed
from surveymodels.data.columns.table import Table, as_frame, no_such_column
from surveymodels.data.formula.predictors import Predictors
from surveymodels.data.query.conditions import Condition, rows_meeting
from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import MissingDataWarning, SurveyError, warn
from surveymodels.errors.messages import counted
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.algebra.other_samples import seen_from, warn_if_nested
from surveymodels.estimation.population import streaming
from surveymodels.estimation.population.estimated_totals import EstimatedTotals, by_variable
from surveymodels.estimation.population.fitted_values import by_group
from surveymodels.estimation.population.groups import group_keys, merged_keys, population_groups
from surveymodels.estimation.population.known_totals import KnownTotals
from surveymodels.estimation.population.streaming import POPULATION, Summary
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import Matrix, indicator
from surveymodels.persistence.freezing import snapshot
from surveymodels.persistence.storage import Recipe, Stored
from surveymodels.typing import Column, Frame, Label

_WEIGHT = "weight in the design"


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

    _known: KnownTotals | None = None
    _survey: Sample | None = None  # if its rows are a sample, and its counts their weights
    _conditions: tuple[Condition, ...] = ()  # of a streamed population

    def __init__(
        self, data: Frame | Design | str | os.PathLike[str], *, counts: Label = None
    ) -> None:
        if isinstance(data, Design):
            self._of_design(data, counts)
            return
        if isinstance(data, str | os.PathLike):
            data = os.path.abspath(data) if os.path.exists(data) else os.fspath(data)
        elif streaming.is_dask(data):
            data = cast(pd.DataFrame, data).copy()  # of the graph: frame[...] = would change it
        else:
            data = snapshot(as_frame(data, POPULATION))
        names = streaming.column_names(data)
        if not (counts is None or types.is_scalar(counts)):
            raise TypeError("counts must be the name of a column of the population.")
        if counts is not None and counts not in names:
            raise no_such_column(counts, names, POPULATION)
        self._data = data
        self._counts = counts
        if isinstance(data, pd.DataFrame) and counts is not None:
            _with_counts(Table(data, POPULATION), [], counts)
        self._recipe = Recipe(Population, "", counts=counts)
        self._recipe.args = (data,)  # already a private copy
        if isinstance(data, str):
            self._recipe.fingerprint = self._fingerprint().tolist()

    def _of_design(self, design: Design, counts: Label) -> None:
        if counts is not None:
            raise SurveyError("A design's weights are its counts. Leave counts= out.")
        self._survey = sample = sample_of(design)
        table = sample.table.with_columns({_WEIGHT: sample.weights})
        self._data = table.frame[sample.active]
        self._counts = _WEIGHT
        self._recipe = Recipe(Population, "", design)

    def _fingerprint(self) -> np.ndarray:
        is_file = self._known is None and isinstance(self._data, str)
        return streaming.parquet_fingerprint(self._data) if is_file else np.empty(0)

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
        if self._known is not None:
            raise SurveyError("Totals cannot be divided. Give from_totals those of the subset.")
        if self._survey is not None:
            raise SurveyError("Take the subset of the design itself, and pass that.")
        if isinstance(self._data, pd.DataFrame):
            truth = rows_meeting(Table(self._data, POPULATION), condition)
            _warn_of_unknown(int(np.isnan(truth).sum()))
            if not (truth == 1).any():
                raise SurveyError("No row of the population meets the condition. Check its values.")
            return Population(self._data[truth == 1], counts=self._counts)
        if not isinstance(condition, str):
            raise SurveyError("Give a streamed population its condition as text, as in 'age > 15'.")
        return self._restore_subset(condition, Condition(condition).outer)

    def _restore_subset(self, condition: str, outer: dict[str, object]) -> Population:
        part = copy.copy(self)
        part._conditions = (*self._conditions, Condition(condition, outer))
        part._recipe = Recipe(self, "_restore_subset", condition, outer)
        return part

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
        population = object.__new__(cls)
        given: Any = by_variable(totals) if isinstance(totals, Estimates | list) else totals
        is_estimated = isinstance(given, Mapping) and any(
            isinstance(v, Estimates) for v in given.values()
        )
        population._known = (EstimatedTotals if is_estimated else KnownTotals)(
            snapshot(given), size
        )
        population._recipe = Recipe(Population, "from_totals", totals, size=size)
        return population

    def __repr__(self) -> str:
        if self._known is not None:
            return "Population known by its totals"
        data = self._data
        if isinstance(data, pd.DataFrame):
            what = f"of {len(data):,} rows"
        else:
            what = f"in {data}" if isinstance(data, str) else "in a Dask frame"
        what += "".join(f", where {condition.text}" for condition in self._conditions)
        return f"Population {what}" + (
            "" if self._counts is None else f", counted by {self._counts!r}"
        )


def _warn_of_unknown(rows: int) -> None:
    if rows:
        message = f"The condition is missing in {counted(rows, 'row')} of the population, left out."
        warn(message, MissingDataWarning)


PopulationLike: TypeAlias = (
    Population | Frame | Design | Estimates | list[Estimates] | str | os.PathLike[str]
)


def as_population(population: PopulationLike | None) -> Population:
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
    values = list(given.values()) if isinstance(given, Mapping) else []
    scalars = [value for value in values if not isinstance(value, Mapping)]
    return bool(scalars) and all(map(np.isscalar, scalars))


def known_totals(population: Population) -> KnownTotals | None:
    return population._known


def _with_counts(table: Table, columns: Sequence[Label], name: Label) -> tuple[Table, np.ndarray]:
    """Return the cells that hold any unit, and their counts."""
    if name is None:
        return table, np.broadcast_to(1.0, len(table))
    remedy = "Give the number of units in each cell; 0 is allowed."
    counts = table.finite(name, "counts", remedy)
    table.refuse((counts < 0) & (name != _WEIGHT), name, "negative", remedy, counts)
    rows = np.flatnonzero(counts)
    return table.select(columns, rows), counts[rows]


def reduce_population(
    population: Population,
    columns: Sequence[Label],
    summarise: Callable[[Table, np.ndarray], Summary],
    merge: Callable[[Summary, Summary], Summary],
) -> Summary:
    """Read the population once, summarising each part with the counts of its rows."""
    if population._known is not None:
        raise SurveyError(
            "Totals alone serve only a linear model or calibration. Give a Population with a row "
            "for each unit, or cell counts."
        )
    name = population._counts
    conditions = population._conditions
    needed = [*columns, *([] if name is None else [name])]

    def of_table(table: Table) -> tuple[Summary | None, int]:
        """Also count the rows in which a condition is unknown."""
        unknown = 0
        for condition in conditions:
            truth = condition(table) if len(table) else np.empty(0)
            unknown += int(np.isnan(truth).sum())
            table = table.select(list(table.frame.columns), np.flatnonzero(truth == 1))
        if not len(table):
            return None, unknown
        cells, counts = _with_counts(table, columns, name)
        return (summarise(cells, counts) if len(counts) else None), unknown

    def of_both(
        a: tuple[Summary | None, int], b: tuple[Summary | None, int]
    ) -> tuple[Summary | None, int]:
        both = b[0] if a[0] is None else a[0] if b[0] is None else merge(a[0], b[0])
        return both, a[1] + b[1]

    available = streaming.column_names(population._data) if conditions else []
    needed += [column for condition in conditions for column in condition.columns(available)]
    found, unknown = streaming.reduce_source(population._data, needed, of_table, of_both)
    _warn_of_unknown(unknown)
    if found is None:
        raise SurveyError("The population has no rows. Check the filter or file that made it.")
    return found


def cell_counts(population: Population, columns: Sequence[Label]) -> tuple[Table, np.ndarray]:
    """Return the distinct combinations of some columns, and how many units have each."""
    columns = list(dict.fromkeys(columns))

    def summarise(table: Table, counts: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        cells = population_groups(table, columns)
        return group_keys(table, columns, cells), np.bincount(cells.codes, counts)

    def merge(
        first: tuple[pd.DataFrame, np.ndarray], second: tuple[pd.DataFrame, np.ndarray]
    ) -> tuple[pd.DataFrame, np.ndarray]:
        keys, places = merged_keys(first[0], second[0])
        return keys, np.bincount(places, np.r_[first[1], second[1]])

    keys, counts = reduce_population(population, columns, summarise, merge)
    return Table(keys, POPULATION), counts


def population_margin(population: Population, columns: Sequence[Label]) -> pd.Series:
    """Return the population's counts by some columns."""
    table, counts = cell_counts(population, columns)
    cells = crossed([table.labels(name) for name in columns])
    return pd.Series(np.bincount(cells.codes, counts), cells.levels)


def is_estimated(population: Population) -> bool:
    return population._survey is not None or isinstance(population._known, EstimatedTotals)


def survey_total(
    population: Population,
    host: Sample,
    columns: Sequence[Label],
    values: Callable[[Table], tuple[Matrix, np.ndarray, int]],
) -> Statistic:
    """Return totals over a population that is a design, as a function of the host's base weights.

    ``values`` gives the rows' values, their groups, and the number of groups.
    """
    sample = cast(Sample, population._survey)
    warn_if_nested(host, sample)
    rows = np.flatnonzero(sample.weights)
    found, groups, size = values(sample.table.select(list(dict.fromkeys(columns)), rows))
    if size == 1:
        placed = sparse.csr_array(indicator(rows, len(sample)).T @ sparse.csr_array(found))
    else:
        placed = by_group(found, rows, groups, (len(sample), size * found.shape[1]))
    total = sample.total(placed)
    return seen_from(host, sample, total, DomainRows.whole(sample.active, total.size))[0]


def estimated_column_totals(
    population: Population, host: Sample, predictors: Predictors
) -> Statistic | None:
    """Return :func:`column_totals` with its error, if the population is itself estimated."""
    if isinstance(population._known, EstimatedTotals):
        return population._known.statistic(host, predictors)
    if population._survey is None:
        return None

    def matrix(table: Table) -> tuple[Matrix, np.ndarray, int]:
        return predictors.encode(table).matrix(), np.zeros(len(table), dtype=np.intp), 1

    return survey_total(population, host, predictors.columns, matrix)


def column_totals(population: Population, predictors: Predictors) -> np.ndarray:
    """Return the population total of each column of a model matrix."""
    if population._known is not None:
        return population._known.of_columns(predictors).sum(axis=0)

    def summarise(table: Table, counts: np.ndarray) -> np.ndarray:
        return predictors.encode(table).weighted_sum(counts)

    return reduce_population(population, predictors.columns, summarise, np.add)
