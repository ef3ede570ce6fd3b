"""The sum of a model's predictions over the population, by domain, in one pass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.labels import index_labels
from surveymodels.data.columns.table import Table
from surveymodels.data.formula.predictors import LazyModelMatrix, Predictors
from surveymodels.data.sample_rows import NeedsRows
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.estimation.population.groups import group_keys, merged_keys, population_groups
from surveymodels.estimation.population.known_totals import KnownTotals
from surveymodels.estimation.population.population import Population, contents_of
from surveymodels.fitting.fitted_values import RowFunction, Sums
from surveymodels.linalg.matrices import Matrix, indicator
from surveymodels.typing import Label


@dataclass
class PopulationSums:
    """The sums of a function, and the number of units, in each domain."""

    keys: pd.DataFrame  # the domain variables of each domain
    sizes: np.ndarray  # NaN if known totals do not give them
    sums: Sums
    # Over all the domains: of each numeric variable that was read, or that has a known total.
    variable_totals: Mapping[Label, float]

    @property
    def index(self) -> pd.Index | None:
        """The domains, unless the sums are of the whole population."""
        return self.domains if self.keys.shape[1] else None

    @cached_property
    def domains(self) -> pd.Index:
        return population_groups(Table(self.keys), list(self.keys.columns)).levels


def population_sums(
    population: Population,
    encoder: Predictors,
    function: RowFunction,
    stack: np.ndarray,
    domain: Sequence[Label],
    *,
    shares: bool = False,
    bounded: bool = True,
) -> PopulationSums:
    """Sum the function under every set of parameters, with its slopes under the first.

    ``shares`` and ``bounded`` are those of :meth:`RowFunction.sums`.
    """

    def summarise(table: Table, counts: np.ndarray) -> PopulationSums:
        domains = population_groups(table, domain)
        x = encoder.encode(table)
        groups = domains.codes
        keys = group_keys(table, domain, domains)
        sizes = np.bincount(groups, counts)
        numeric = [name for name in encoder.numeric_columns if table.kind(name) == "number"]
        variable_totals = {name: float(table.numbers(name) @ counts) for name in numeric}
        patterns = x.patterns(domains) if isinstance(x, LazyModelMatrix) else None
        if patterns is not None:
            rows = patterns.first_rows()
            x = x.take(rows)
            groups = groups[rows]
            counts = np.bincount(patterns.codes, counts)
        with np.errstate(all="ignore"):  # a Dask worker does not inherit the caller's setting
            sums = function.sums(
                stack, x, groups, len(sizes), counts, slopes=True, shares=shares, bounded=bounded
            )
        return PopulationSums(keys, sizes, sums, variable_totals)

    known = contents_of(population).known_totals
    if known is not None and function.is_linear:
        return _from_totals(known, encoder, function, stack, domain, shares, bounded)
    columns = [*encoder.columns, *domain]
    if function.reads_cells:
        return summarise(*contents_of(population).cell_counts(columns))
    contents = contents_of(population)
    at_caller = False
    if contents.has_workers:
        try:
            function = function.without_rows(stack[0], encoder.sample_rows)
            encoder = encoder.without_rows()  # as ``summarise`` reads them
        except NeedsRows:
            at_caller = True
    return contents.reduce(columns, summarise, _merged, at_caller=at_caller)


def _merged(first: PopulationSums, second: PopulationSums) -> PopulationSums:
    """Add the sums of two parts of a population, which may have different domains."""
    keys, places = merged_keys(first.keys, second.keys)
    have_same_domains = np.array_equal(places, np.tile(np.arange(len(keys)), 2))
    adding = indicator(places, len(keys)).T

    def added(one: Matrix, other: Matrix) -> Matrix:
        if have_same_domains:
            return one + other
        if sparse.issparse(one):  # slopes, with a row for each domain and value
            by_value = sparse.identity(one.shape[0] // len(first.sizes))
            return sparse.csr_array(sparse.kron(adding, by_value) @ sparse.vstack([one, other]))
        both = np.concatenate([one, other])
        return (adding @ both.reshape(len(places), -1)).reshape(-1, *both.shape[1:])

    sizes = added(first.sizes, second.sizes)
    variable_totals = {
        name: total + second.variable_totals.get(name, np.nan)
        for name, total in first.variable_totals.items()
    }
    return PopulationSums(keys, sizes, first.sums.combined(second.sums, added), variable_totals)


def _from_totals(
    known: KnownTotals,
    encoder: Predictors,
    function: RowFunction,
    stack: np.ndarray,
    domain: Sequence[Label],
    shares: bool,
    bounded: bool,
) -> PopulationSums:
    """Treat each row of totals as that many units at their mean, which is exact if linear."""
    frame = known.frame
    given = list(frame.index.names) if known.by_domain else []
    if not set(domain) <= set(given):
        raise SurveyError(
            f"Totals by {listing(domain)} need auxiliary totals for each domain: pass "
            "Population.from_totals a frame with those variables as its index."
        )
    table = Table(frame.index.to_frame(index=False) if given else frame[[]], "the totals")
    if given and index_labels(frame.index).size < len(frame):
        raise SurveyError("The totals list a domain twice. Give each one row.")
    domains = population_groups(table, domain)

    has_size = "Intercept" in frame
    counts = frame["Intercept"].to_numpy() if has_size else np.ones(len(frame))
    means = known.of_columns(encoder) / np.where(counts == 0, 1, counts)[:, None]
    sums = function.sums(
        stack,
        means,
        domains.codes,
        domains.size,
        counts,
        slopes=True,
        shares=shares and has_size,
        bounded=bounded,
    )
    sizes = np.bincount(domains.codes, counts) if has_size else np.full(domains.size, np.nan)
    return PopulationSums(group_keys(table, domain, domains), sizes, sums, frame.sum().to_dict())
