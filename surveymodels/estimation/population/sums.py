"""The sum of a model's predictions over the population, by domain, in one pass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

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
from surveymodels.estimation.population.members import Members, member_counts
from surveymodels.estimation.population.population import Population, contents_of
from surveymodels.fitting.fitted_values import RowFunction, Sums
from surveymodels.linalg.matrices import Matrix, RowSource, indicator
from surveymodels.typing import Label


@runtime_checkable
class _EncodesAreas(Protocol):
    """Predictors whose rows need their area too, which has no total."""

    def with_areas(self, x: RowSource, table: Table) -> RowSource: ...


@dataclass
class PopulationSums:
    """The sums of a function, and the number of units, in each domain."""

    keys: pd.DataFrame  # the domain variables of each domain
    sizes: np.ndarray  # NaN if known totals do not give them
    members: Members  # of those units, over whom the sums are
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
    members: Label = None,
) -> PopulationSums:
    """Sum the function under every set of parameters, with its slopes under the first.

    ``shares`` and ``bounded`` are those of :meth:`RowFunction.sums`. The column ``members`` has the
    number of times that each unit's value counts.
    """

    def summarise(table: Table, counts: np.ndarray) -> PopulationSums:
        domains = population_groups(table, domain)
        x = encoder.encode(table)
        groups = domains.codes
        keys = group_keys(table, domain, domains)
        sizes = np.bincount(groups, counts)
        numeric = [name for name in encoder.numeric_columns if table.kind(name) == "number"]
        variable_totals = {name: float(table.numbers(name) @ counts) for name in numeric}
        row_members = Members.of(counts, None if members is None else member_counts(table, members))
        patterns = x.patterns(domains) if isinstance(x, LazyModelMatrix) else None
        if patterns is not None:
            rows = patterns.first_rows()
            x = x.take(rows)
            groups = groups[rows]
            row_members = row_members.added(patterns.codes, len(rows))
        with np.errstate(all="ignore"):  # a Dask worker does not inherit the caller's setting
            sums = row_members.sums(
                function, stack, x, groups, len(sizes), shares=shares, bounded=bounded
            )
        domain_members = row_members.added(groups, len(sizes))
        return PopulationSums(keys, sizes, domain_members, sums, variable_totals)

    known = contents_of(population).known_totals
    if known is not None and members is not None:
        raise SurveyError(
            f"members={members!r} needs each unit's number of members, which totals do not give. "
            "Give a Population with a row for each unit, or cell counts."
        )
    if known is not None and function.is_linear:
        return _from_totals(known, encoder, function, stack, domain, shares, bounded)
    columns = [*encoder.columns, *domain]
    if members is not None:
        columns.append(members)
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
    members = first.members.combined(second.members, added)
    sums = first.sums.combined(second.sums, added)
    return PopulationSums(keys, sizes, members, sums, variable_totals)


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
    means: RowSource = known.of_columns(encoder) / np.where(counts == 0, 1, counts)[:, None]
    if isinstance(encoder, _EncodesAreas):
        means = encoder.with_areas(means, table)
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
    keys = group_keys(table, domain, domains)
    return PopulationSums(keys, sizes, Members(sizes), sums, frame.sum().to_dict())
