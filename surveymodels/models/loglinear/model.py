"""The log-linear model."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.data.formula.syntax import quoted
from surveymodels.design.base import Design, sample_of
from surveymodels.display.page import count_figure
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public, public_methods
from surveymodels.estimation.population.population import PopulationLike
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.loglinear import ipf
from surveymodels.fitting.loglinear.conditional import ConditionalProbabilities
from surveymodels.fitting.loglinear.likelihood import TableLikelihood
from surveymodels.fitting.loglinear.structure import TableStructure
from surveymodels.inference.goodness import GoodnessOfFit
from surveymodels.inference.sparse_tables import warn_if_sparse
from surveymodels.models.base.attributes import sets_package_attributes
from surveymodels.models.base.fit_options import FitOptions
from surveymodels.models.base.likelihood import SurveyLikelihoodModel
from surveymodels.models.loglinear.frame import (
    TableFrame,
    TableInput,
    array_source,
    formula_source,
    read_table_frame,
)
from surveymodels.models.loglinear.results import LogLinearResults
from surveymodels.models.loglinear.specification import TableSpecification
from surveymodels.models.specification.inputs import ModelInput
from surveymodels.models.specification.parameters import Parameters
from surveymodels.typing import Column, Label


@public_methods
class LogLinearIPF(SurveyLikelihoodModel):
    """Hierarchical log-linear model, fitted to the weighted table by proportional fitting.

    Write the formula as ``"~ a*b + c"``; every variable is categorical, and a term implies its
    sub-terms. ``params`` holds the effect-coded terms that involve a target. The margin of the
    post-stratifiers is reproduced exactly and has no parameters.

    Parameters
    ----------
    endog, exog : DataFrame
        Without a formula: the targets, and any post-stratifiers.
    design, population, weighted
        As in :class:`SurveyLikelihoodModel`. ``weighted=False`` fits the table of counts.
    given : list of column names, optional
        The post-stratifiers f. The other variables are the targets e.
    margins : list of tuples, optional
        Further terms, as tuples of column names.
    structural_zeros : list of dicts or DataFrame, optional
        Impossible cells, as ``{variable: level}``; a variable left out means all its levels.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_sipp(), freq="n")
    >>> formula = "~ cover2*labor2*labor1 + cover2*cover1 + cover2*college + labor2*college"
    >>> given = ["cover1", "labor1", "college"]
    >>> fit = sv.LogLinearIPF.from_formula(formula, design, given=given).fit().gof()
    >>> round(fit.deviance, 2), fit.df
    (15.55, 15)
    """

    _has_kernel = True
    _results_class = LogLinearResults
    _formula_source = staticmethod(formula_source)
    _array_source = staticmethod(array_source)
    _frame: TableFrame

    @sets_package_attributes
    def __init__(
        self,
        endog: Column,
        exog: ArrayLike | None = None,
        *,
        design: Design | None = None,
        population: PopulationLike | None = None,
        weighted: bool = True,
        given: Label | Sequence[Label] = None,
        margins: Sequence[Label | Sequence[Label]] | None = None,
        structural_zeros: Sequence[Mapping[Label, Label]] | pd.DataFrame | None = None,
    ) -> None:
        self._options = {"given": given, "margins": margins}
        super().__init__(endog, exog, design=design, population=population, weighted=weighted)
        frame = self._frame
        structure = frame.structure
        zeros = [] if structural_zeros is None else structural_zeros
        is_structural_zero = structure.cells_matching(zeros)
        self._is_possible = ~is_structural_zero
        occupied = np.unique(frame.cells[is_structural_zero[frame.cells]])
        if occupied.size:
            raise SurveyError(
                f"The structural zeros {listing(structure.index()[occupied])} of "
                f"{listing(structure.names)} hold sampled units. Correct the data or the list."
            )

    @classmethod
    def _read(cls, source: ModelInput, options: Mapping[str, Any]) -> TableFrame:
        return read_table_frame(
            cast(TableInput, source), options.get("given"), options.get("margins")
        )

    def _specify(self) -> TableSpecification:
        """Find the cells that can have a positive fit, and put the likelihood on them."""
        frame = self._frame
        structure = frame.structure
        observed = np.bincount(frame.cells, frame.row_weights(self.weighted), structure.size)
        if (observed < 0).any():
            raise SurveyError(
                f"The cells {listing(structure.index()[observed < 0])} have a negative total "
                "weight. Calibrate with method='raking' or 'logit'."
            )
        support = ipf.find_support(structure, observed, self._is_possible)
        likelihood = TableLikelihood(structure, support)
        likelihood.to_public = structure.to_effects()

        specification: TableSpecification = TableSpecification(
            parameters=_parameters_of(structure),
            equation=likelihood,
            patterns=frame.cells,
            build_mean=lambda: ConditionalProbabilities(
                likelihood, specification.weighted_equation.reference.null
            ),
            facts=_facts_of(structure),
            allows_aliasing=True,
            is_possible=self._is_possible,
            possible_classes=_possible_classes(structure, self._is_possible),
            **self._identity(),
        )
        return specification

    def fit(
        self, start_params: ArrayLike | None = None, **options: Unpack[FitOptions]
    ) -> LogLinearResults:
        """Fit the model; the arguments are those of :meth:`SurveyEstimatingModel.fit`."""
        return cast(LogLinearResults, super().fit(start_params, **options))


def _facts_of(structure: TableStructure) -> dict[str, str]:
    """Return the rows of the summary that describe the table."""
    given = ", ".join(map(str, structure.names[: structure.n_given]))
    facts = {"Given": given} if given else {}
    return facts | {"Cells": count_figure(structure.size)}


def _possible_classes(structure: TableStructure, is_possible: np.ndarray) -> RowFunction | None:
    """Return probabilities that are zero only at the structural zeros; None if there are none."""
    if is_possible.all():
        return None
    return ConditionalProbabilities(TableLikelihood(structure, is_possible), np.empty((0, 0)))


def _parameters_of(structure: TableStructure) -> Parameters:
    """Name the effect-coded parameters as patsy would, such as ``a[S.1]:b[S.2]``."""
    names = []
    terms = {}
    for term, columns in structure.columns.items():
        variables = [structure.names[axis] for axis in term]
        coded_levels = [
            [f"{variable}[S.{level}]" for level in structure.levels[axis][:-1]]
            for variable, axis in zip(variables, term, strict=True)
        ]
        # Targets are named first, as they are what the term is about.
        order = sorted(range(len(term)), key=lambda place: term[place] < structure.n_given)
        for levels in itertools.product(*coded_levels):
            names.append(":".join(levels[place] for place in order))
        terms[":".join(str(variables[place]) for place in order)] = columns
    return Parameters(pd.Index(names), terms)


@public
def independence_test(design: Design, row: Label, column: Label) -> GoodnessOfFit:
    """Test that two categorical variables are independent, with Rao and Scott's corrections.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    row, column : column name

    Returns
    -------
    GoodnessOfFit
        Its ``pvalue`` is the second-order one, as in R's ``svychisq``. A table that is too sparse
        for it gets a warning, as in :func:`crosstab`.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().cluster, psu="dnum", fpc="fpc")
    >>> round(sv.independence_test(design, "awards", "band").pvalue, 4)
    0.4294
    """
    sample = sample_of(design)
    if row == column:
        raise SurveyError(f"row and column are both {row!r}. Name two variables.")
    test = LogLinearIPF.from_formula(f"~ {quoted(row)} + {quoted(column)}", design).fit().gof()

    rows = sample.table.labels(row)
    columns = sample.table.labels(column)
    is_used = sample.active & (rows.codes >= 0) & (columns.codes >= 0)
    warn_if_sparse(sample, rows.where(is_used).observed(), columns.where(is_used).observed())
    return test
