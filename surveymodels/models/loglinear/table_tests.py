"""Tests that only a log-linear model has: of a nested model, and of the weights."""

from __future__ import annotations

from collections.abc import Iterable
from typing import cast

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.loglinear.structure import TableStructure
from surveymodels.inference.comparison import check_same_rows, zero_difference_test
from surveymodels.inference.goodness import CellTable, GoodnessOfFit
from surveymodels.linalg.matrices import RepeatedRows, dense, diagonal, indicator
from surveymodels.models.loglinear.specification import TableSpecification
from surveymodels.models.specification.specification import Specification
from surveymodels.typing import Label

_MOST_CONTRAST_ENTRIES = MAX_MATRIX_ENTRIES // 6  # the test holds a few dense arrays this large


def nested_model_test(
    spec: TableSpecification,
    fit: Fit,
    table: CellTable,
    restricted_spec: Specification,
    restricted_fit: Fit,
) -> GoodnessOfFit:
    """Return Rao and Scott's tests of a restricted model against a larger, whose ``table`` it is.

    The two may list their variables in different orders.
    See "Tests of tables", docs/formulas.md.
    """
    check_same_rows(fit, restricted_fit)
    large = spec.frame.structure
    if not _is_nested(restricted_spec, large):
        raise SurveyError(
            "The restricted model must have the same variables and given=, and fewer terms. "
            "Call lr_test on the larger fit."
        )
    restricted = cast(TableSpecification, restricted_spec)
    small = restricted.frame.structure
    if not np.array_equal(_reordered(restricted.is_possible, small, large), spec.is_possible):
        raise SurveyError("The two models have different structural zeros. Give both the same.")

    shared_terms = _named_terms(small)
    is_shared = np.zeros(spec.equation.n_params, dtype=bool)
    for term, columns in large.columns.items():
        is_shared[columns] = _names_of(large, term) in shared_terms
    shared_columns = spec.equation.x[:, np.flatnonzero(is_shared)]
    tested_columns = spec.equation.x[:, np.flatnonzero(~is_shared)]
    entries = float(tested_columns.shape[0]) * tested_columns.shape[1]
    check_size("Cells times restrictions", entries, _MOST_CONTRAST_ENTRIES, "Test fewer terms.")

    large_shares = spec.fitted_shares(fit, table)
    small_shares = restricted.fitted_shares(restricted_fit, restricted.cell_table(restricted_fit))
    return table.nested_test(
        large_shares, _reordered(small_shares, small, large), shared_columns, tested_columns
    )


def _is_nested(restricted: Specification, large: TableStructure) -> bool:
    """Tell whether a model has the same targets and post-stratifiers, and only some terms."""
    if not isinstance(restricted, TableSpecification):
        return False
    small = restricted.frame.structure
    return (
        set(small.names) == set(large.names)
        and _names_of(small, range(small.n_given)) == _names_of(large, range(large.n_given))
        and _named_terms(small) < _named_terms(large)
    )


def _names_of(structure: TableStructure, axes: Iterable[int]) -> frozenset[Label]:
    return frozenset(structure.names[axis] for axis in axes)


def _named_terms(structure: TableStructure) -> set[frozenset[Label]]:
    return {_names_of(structure, term) for term in structure.terms}


def _reordered(by_cell: np.ndarray, source: TableStructure, target: TableStructure) -> np.ndarray:
    """Put (cells,) of one table in the order of another that has the same variables."""
    axes = [source.names.index(name) for name in target.names]
    return by_cell.reshape(source.shape).transpose(axes).ravel()


def weight_independence_test(spec: TableSpecification, fit: Fit) -> ContrastResults:
    """Return the Wald test that the model's margins are the same under post-strata's mean weights.

    Totals are (sets of weights, cells), with the full sample's first.
    See "Weights and targets of a log-linear model", docs/formulas.md.
    """
    likelihood = spec.equation
    poststratum = likelihood.poststratum  # of each cell
    sample = fit.sample
    cells = fit.in_design_rows(spec.frame.cells)
    cell_indicators = indicator(cells, likelihood.n_rows)

    totals = sample.stack.totals(cell_indicators, on_counts=False)
    counts = sample.stack.totals(cell_indicators, on_counts=True)
    poststratum_totals = np.array([likelihood.poststratum_totals(by_cell) for by_cell in totals])
    poststratum_counts = np.array([likelihood.poststratum_totals(by_cell) for by_cell in counts])
    poststratum_counts[poststratum_counts == 0] = 1
    mean_weight = (poststratum_totals / poststratum_counts)[:, poststratum]
    difference = (likelihood.x.T @ (totals - mean_weight * counts).T).T

    # A row moves the difference by its centred columns, times its weight less the mean weight.
    centred = likelihood.centred(counts[0] / poststratum_counts[0, poststratum])
    basis = RepeatedRows(centred.basis, cells)
    if centred.to_params is None:
        loadings = diagonal(np.ones(likelihood.n_params))
    else:
        loadings = dense(centred.to_params).T
    is_used = cells >= 0
    through_weight = InfluenceTerm(basis, loadings, scale=is_used.astype(float))
    through_count = InfluenceTerm(
        basis, loadings, scale=np.where(is_used, -mean_weight[0, cells], 0.0), on_counts=True
    )

    statistic = Statistic(difference, lambda: Influence(through_weight, through_count))
    margins = sample.total(cell_indicators).mapped(Transformation(likelihood.x.T))
    return zero_difference_test(sample, statistic, margins)
