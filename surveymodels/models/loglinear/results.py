"""Results of a log-linear fit."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.errors import SurveyError, VarianceWarning
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.assisted import hybrid
from surveymodels.estimation.assisted.sample_totals import sample_total
from surveymodels.estimation.intervals.anticipated_variance import AnticipatedVariance
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import Note, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.fitting.fitted_totals import fitted_total
from surveymodels.fitting.loglinear.conditional import ConditionalProbabilities
from surveymodels.fitting.loglinear.likelihood import TableLikelihood
from surveymodels.fitting.loglinear.structure import TableStructure
from surveymodels.inference.comparison import check_same_rows, zero_difference_test
from surveymodels.inference.goodness import CellTable, GoodnessOfFit
from surveymodels.linalg.matrices import RepeatedRows, dense, diagonal, indicator
from surveymodels.models.loglinear.specification import TableSpecification
from surveymodels.models.results import SurveyResults
from surveymodels.models.results.survey_results import fit_of
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Domain, Label

_NOT_ESTIMABLE = Note("not estimable")
_POOR_FIT = Note("the model fails its test of fit")


@public_methods
class LogLinearResults(SurveyResults):
    """Results of :class:`LogLinearIPF`: those of every model, and the methods for tables.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_sipp(), freq="n")
    >>> sv.LogLinearIPF.from_formula("~ labor1 * labor2", design).fit().params.index[-1]
    'labor1[S.employed]:labor2[S.employed]'
    """

    _spec: TableSpecification

    def _boundary_message(self) -> str:
        return (
            f"Empty cells leave no finite estimate of {listing(self.lost_params)}. The fitted "
            "table, its degrees of freedom and the estimable conditional probabilities hold."
        )

    @property
    def params(self) -> pd.Series:
        """The effect-coded terms; missing where no finite estimate exists."""
        return super().params.mask(self._fit.inestimable)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficient table; see :meth:`SurveyResults.summary_frame`."""
        return super().summary_frame(alpha).assign(estimate=self.params)

    @cached_property
    def _table(self) -> CellTable:
        return CellTable(self._fit, self._spec.frame.cells, self._kernel.stratum)

    @property
    def _kernel(self) -> TableLikelihood:
        return self._spec.equation

    @property
    def _fitted_shares(self) -> np.ndarray:
        return self._kernel.fitted(self._fit.solution.params, self._table.observed)

    def _by_cell(
        self, statistic: Statistic, classes: int, method: str, zeros: AnticipatedVariance | None
    ) -> Record:
        return Record.of(
            self._fit.sample,
            statistic,
            EstimateIndex(self._spec.frame.structure.index(), classes),
            Estimator(method, model=self._spec.definition, wording="{method}"),
            kind="proportion",
            interval=IntervalRule(anticipated=zeros),
            notes=Notes(remarks=self._spec.frame.remarks),
        )

    def _sampling_zeros(self, cells: np.ndarray, strata: np.ndarray) -> AnticipatedVariance | None:
        possible = self._spec.possible.reshape(len(strata), -1)
        return self._assisting_model.sampling_zeros(
            cells.reshape(possible.shape), strata, lambda _: possible
        )

    def _cell_totals(self, on_counts: bool = False) -> Statistic:
        spec = self._spec
        size = self._spec.frame.structure.n_poststrata
        return fitted_total(
            self._fit, spec.mean, spec.frame.x, spec.poststrata, size, on_counts=on_counts
        )

    @recorded
    def cell_proportions(self) -> Estimates:
        """Return the fitted share of every cell: P(e given f) times the weighted share of f.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_sipp(), freq="n")
        >>> res = sv.LogLinearIPF.from_formula("~ labor1 + college", design).fit()
        >>> res.cell_proportions().estimate.round(3).tolist()
        [0.523, 0.436, 0.022, 0.019]
        """
        totals = self._cell_totals()
        fit = self._fit
        whole = totals.values.sum(axis=1, keepdims=True)
        shares = totals.values / whole
        used = np.full(len(fit.sample), -1)
        used[fit.rows] = 0

        def influence() -> Influence:
            through_whole = Influence(
                InfluenceTerm(indicator(used, 1), -shares[:1].T / whole[0, 0])
            )
            return totals.scaled(1 / whole[0, 0]).influence() + through_whole

        classes = len(self._spec.frame.structure.shape)
        zeros = self._sampling_zeros(shares[0], self._kernel.stratum_totals(shares[0]))
        statistic = Statistic(shares, influence)
        return Estimates(self._by_cell(statistic, classes, "Fitted cell proportions", zeros))

    @recorded
    def conditional_probabilities(self) -> Estimates:
        """Return P(e given f); missing for an empty post-stratum that the model cannot predict.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_sipp(), freq="n")
        >>> res = sv.LogLinearIPF.from_formula("~ labor2 * labor1", design, given="labor1").fit()
        >>> res.conditional_probabilities().estimate.round(3).tolist()
        [0.988, 0.012, 0.604, 0.396]
        """
        fit = self._fit
        mean = cast(ConditionalProbabilities, self._spec.mean)
        structure = self._spec.frame.structure
        strata = np.flatnonzero(mean.estimable)
        ones = np.ones(len(strata))
        sums = mean.sums(
            fit.stack, strata[:, None], strata, structure.n_poststrata, ones, slopes=True
        )
        unknown = np.repeat(~mean.estimable, structure.n_classes)
        values = np.where(unknown, np.nan, sums.by_set)
        statistic = Statistic(values, lambda: fit.influence(sums.slopes))
        classes = len(structure.shape) - structure.n_given
        zeros = self._sampling_zeros(np.nan_to_num(values[0]), 1.0 * mean.estimable)
        record = self._by_cell(statistic, classes, "Conditional probabilities", zeros)
        return Estimates(record.marking(_NOT_ESTIMABLE, unknown))

    @recorded
    def hybrid_total(self, domain: Domain = None) -> Estimates:
        """Return :meth:`SurveyResults.hybrid_total`, with a note if the model fails :meth:`gof`."""
        result = hybrid.hybrid_total(self._assisting_model, domain)
        if self._fit_pvalue < 0.05:
            result = result.noting(
                _POOR_FIT,
                f"The model fails its test of fit (p = {self._fit_pvalue:.2g}), so these totals "
                "may be biased by more than their intervals show. Add terms, or use direct_total.",
            )
        return Estimates(result)

    @cached_property
    def _fit_pvalue(self) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VarianceWarning)  # the totals report for themselves
            return self.gof().pvalue

    @recorded
    def direct_total(self, domain: Domain = None) -> Estimates:
        """Return the Horvitz-Thompson totals of the targets, laid out like :meth:`hybrid_total`.

        Parameters
        ----------
        domain : column or list of columns, optional

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_sipp(), freq="n")
        >>> res = sv.LogLinearIPF.from_formula("~ labor2 * labor1", design, given="labor1").fit()
        >>> res.hybrid_total("college").compare(res.direct_total("college")).shape
        (4, 6)
        """
        model = self._assisting_model
        method = "Horvitz-Thompson total"
        return Estimates(sample_total(model, domain, method, model.outcome_total))

    def gof(self) -> GoodnessOfFit:  # type: ignore[override]
        """Test the model against the saturated one.

        Cells fitted as zero, and the parameters lost with them, do not count in ``df``.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_sipp(), freq="n")
        >>> sv.LogLinearIPF.from_formula("~ labor1 + college", design).fit().gof().df
        1
        """
        fitted = self._fitted_shares
        strata = np.count_nonzero(self._kernel.stratum_totals(fitted))
        df = np.count_nonzero(fitted) - strata - self._fit.solution.informed_directions.shape[1]
        return self._table.against_saturated(fitted, self._kernel.x, int(df))

    def lr_test(self, restricted: LogLinearResults) -> GoodnessOfFit:  # type: ignore[override]
        """Test a nested log-linear model against this one.

        Parameters
        ----------
        restricted : LogLinearResults
            With the same variables and ``given``, and some of this model's terms.

        Returns
        -------
        GoodnessOfFit

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_sipp(), freq="n")
        >>> small = sv.LogLinearIPF.from_formula("~ labor1*labor2 + college", design).fit()
        >>> large = sv.LogLinearIPF.from_formula("~ labor1*labor2 + labor1*college", design).fit()
        >>> large.lr_test(small).df
        1
        """
        check_same_rows(self._fit, fit_of(restricted))
        large = self._spec.frame.structure
        small = getattr(restricted._spec.frame, "structure", None)

        def named(structure: TableStructure, axes: Iterable[int]) -> frozenset[Label]:
            return frozenset(structure.names[axis] for axis in axes)

        kept = {named(small, term) for term in small.terms} if small else set()
        if not (
            small
            and set(small.names) == set(large.names)
            and named(small, range(small.n_given)) == named(large, range(large.n_given))
            and kept < {named(large, term) for term in large.terms}
        ):
            raise SurveyError(
                "The restricted model must have the same variables and given=, and fewer terms. "
                "Call lr_test on the larger fit."
            )
        order = [small.names.index(name) for name in large.names]
        smaller, possible = (
            cells.reshape(small.shape).transpose(order).ravel()
            for cells in (restricted._fitted_shares, restricted._spec.possible)
        )
        if not np.array_equal(possible, self._spec.possible):
            raise SurveyError("The two models have different structural zeros. Give both the same.")
        is_kept = np.concatenate(
            [[named(large, t) in kept] * len(c) for t, c in large.columns.items()]
        )
        shared, extra = (self._kernel.x[:, np.flatnonzero(m)] for m in (is_kept, ~is_kept))
        entries = float(extra.shape[0]) * extra.shape[1]
        check_size(
            "Cells times restrictions", entries, MAX_MATRIX_ENTRIES // 6, "Test fewer terms."
        )
        return self._table.nested_test(self._fitted_shares, smaller, shared, extra)

    def residuals(self) -> pd.DataFrame:
        """Return each cell's ``observed`` and ``fitted`` total, and two residuals.

        ``pearson`` treats the table as a simple random sample. ``standardized`` is the
        difference over its design-based standard error.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_sipp(), freq="n")
        >>> sv.LogLinearIPF.from_formula("~ labor1 + college", design).fit().residuals().shape
        (4, 4)
        """
        fit = self._fit
        spec = self._spec
        on_counts = not self._spec.weighted
        structure = spec.frame.structure
        index = spec.frame.structure.index()
        observed = spec.outcome_total(
            fit, spec.poststrata, structure.n_poststrata, on_counts=on_counts
        )
        fitted = self._cell_totals(on_counts)
        gap = observed - fitted
        se = np.sqrt(np.maximum(fit.sample.variances(gap, index), 0))
        per_unit = self.nobs / fitted.estimate.sum()
        columns = {"observed": observed.estimate, "fitted": fitted.estimate}
        columns["pearson"] = gap.estimate * np.sqrt(per_unit / fitted.estimate)
        columns["standardized"] = np.where(se > 1e-6 * fitted.estimate, gap.estimate / se, np.nan)
        return pd.DataFrame(columns, index)

    def weight_independence_test(self) -> ContrastResults:
        """Test that the weights are unrelated to the targets within post-strata.

        This is assumption A2 of Thibaudeau, Slud and Gottschalck, which ``weighted=False`` needs.
        It is a Wald test that the model's weighted margins are unchanged when each weight is
        replaced by the mean weight of its post-stratum. It does not assume that the model fits.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
        >>> res = sv.LogLinearIPF.from_formula("~ awards", design, given="sch_wide").fit()
        >>> res.weight_independence_test().df_num
        1
        """
        fit = self._fit
        kernel = self._kernel
        sample = self._fit.sample
        cells = np.full(len(sample), -1)
        cells[fit.rows] = self._spec.frame.cells
        members = indicator(cells, kernel.n_rows)
        weighted, counts = (sample.stack.totals(members, on_counts=on) for on in (False, True))
        units = np.array([kernel.stratum_totals(row) for row in counts])
        units[units == 0] = 1
        mean_weight = (np.array([kernel.stratum_totals(row) for row in weighted]) / units)[
            :, kernel.stratum
        ]
        left, right = kernel.centred(counts[0] / units[0, kernel.stratum])
        basis = RepeatedRows(left, cells)
        loadings = diagonal(np.ones(kernel.n_params)) if right is None else dense(right).T
        own = InfluenceTerm(basis, loadings, scale=1.0 * (cells >= 0))
        averaged = InfluenceTerm(
            basis, loadings, scale=-mean_weight[0, cells] * (cells >= 0), on_counts=True
        )
        gap = (kernel.x.T @ (weighted - mean_weight * counts).T).T
        margins = sample.total(members).mapped(Transformation(kernel.x.T))
        return zero_difference_test(
            sample, Statistic(gap, lambda: Influence(own, averaged)), margins
        )
