"""Results of a log-linear fit."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import VarianceWarning, ignoring
from surveymodels.errors.hints import AIC, DESIGN, WALD_TEST, needing
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.assisted import hybrid
from surveymodels.estimation.assisted.sample_totals import sample_total
from surveymodels.estimation.intervals.anticipated_variance import AnticipatedVariance
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import ONE_PSU, Note, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.fitting.fitted_totals import fitted_total
from surveymodels.fitting.loglinear.conditional import ConditionalProbabilities
from surveymodels.inference.comparison import not_a_fit_error
from surveymodels.inference.goodness import CellTable, GoodnessOfFit
from surveymodels.linalg.matrices import indicator
from surveymodels.models.loglinear import table_tests
from surveymodels.models.loglinear.specification import TableSpecification
from surveymodels.models.results import SurveyResults
from surveymodels.models.results.absent import absent
from surveymodels.models.results.survey_results import fit_of, specification_of
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Domain

_NOT_ESTIMABLE = Note("not estimable")
_POOR_FIT = Note("the model fails its test of fit")
_POOR_FIT_PVALUE = 0.05  # the usual level; the hybrid is biased if the model is wrong
# A residual whose standard error is a smaller share of the fitted total is zero but for rounding.
_LEAST_RELATIVE_SE = 1e-6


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

    pseudo_rsquared = absent(
        "A log-linear model", "pseudo R-squared", needing("gof()", DESIGN), AIC, WALD_TEST
    )

    def _lone_psu_message(self, names: list[str]) -> str:
        return (
            f"The standard errors and p-values of {listing(names)} are too small: each rests on "
            "a single PSU or on empty cells, where the design shows no variance. Merge sparse "
            "levels, or report these estimates without tests."
        )

    def _boundary_message(self) -> str:
        return (
            f"Empty cells leave no finite estimate of {listing(self.lost_params)}. The fitted "
            "table, its degrees of freedom and the estimable conditional probabilities hold."
        )

    @property
    def params(self) -> pd.Series:
        """The effect-coded terms; missing where no finite estimate exists."""
        return super().params.mask(self._coefficients.inestimable)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficient table; see :meth:`SurveyResults.summary_frame`."""
        return super().summary_frame(alpha).assign(estimate=self.params)

    @cached_property
    def _cell_table(self) -> CellTable:
        return self._spec.cell_table(self._fit)

    def _record_by_cell(
        self, statistic: Statistic, class_axes: int, method: str, zeros: AnticipatedVariance | None
    ) -> Record:
        """Label proportions by cell. They add to 1 over the table's last ``class_axes``."""
        record = Record.of(
            self._fit.sample,
            statistic,
            EstimateIndex(self._spec.frame.structure.index(), class_axes),
            Estimator(method, model=self._spec.definition, wording="{method}"),
            kind="proportion",
            interval=IntervalRule(anticipated=zeros),
            notes=Notes(remarks=self._assisting_model.remarks),
        )
        return record.marking(ONE_PSU, self._fit.rests_on_one_psu(statistic))

    def _sampling_zeros(
        self, by_cell: np.ndarray, by_poststratum: np.ndarray
    ) -> AnticipatedVariance | None:
        """Return a variance for the cells that are fitted as zero only because none was seen."""
        is_possible = self._spec.is_possible.reshape(len(by_poststratum), -1)
        return self._assisting_model.sampling_zeros(
            by_cell.reshape(is_possible.shape), by_poststratum, lambda _: is_possible
        )

    def _fitted_totals(self, on_counts: bool = False) -> Statistic:
        """Return ``P(e | f)`` times the sample's total of the post-stratum f, for every cell."""
        spec = self._spec
        n_poststrata = spec.frame.structure.n_poststrata
        return fitted_total(
            self._fit, spec.mean, spec.frame.x, spec.poststrata, n_poststrata, on_counts=on_counts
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
        totals = self._fitted_totals()
        grand_totals = totals.values.sum(axis=1, keepdims=True)  # under each set of weights
        shares = totals.values / grand_totals
        grand_total = grand_totals[0, 0]
        used = self._fit.in_design_rows(np.zeros(len(self._fit.rows), dtype=np.intp))

        def influence() -> Influence:
            through_denominator = InfluenceTerm(indicator(used, 1), -shares[:1].T / grand_total)
            return totals.scaled(1 / grand_total).influence() + Influence(through_denominator)

        n_axes = len(self._spec.frame.structure.shape)
        zeros = self._sampling_zeros(shares[0], self._spec.equation.poststratum_totals(shares[0]))
        statistic = Statistic(shares, influence)
        return Estimates(self._record_by_cell(statistic, n_axes, "Fitted cell proportions", zeros))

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

        # One unit in each post-stratum that can be predicted, summed in a group of its own.
        poststrata = np.flatnonzero(mean.is_estimable)
        ones = np.ones(len(poststrata))
        sums = mean.sums(
            fit.stack, poststrata[:, None], poststrata, structure.n_poststrata, ones, slopes=True
        )
        is_inestimable = np.repeat(~mean.is_estimable, structure.n_classes)
        probabilities = np.where(is_inestimable, np.nan, sums.by_set)
        statistic = Statistic(probabilities, lambda: fit.influence(sums.slopes))

        n_targets = len(structure.shape) - structure.n_given
        zeros = self._sampling_zeros(
            np.nan_to_num(probabilities[0]), mean.is_estimable.astype(float)
        )
        record = self._record_by_cell(statistic, n_targets, "Conditional probabilities", zeros)
        return Estimates(record.marking(_NOT_ESTIMABLE, is_inestimable))

    @recorded
    def hybrid_total(self, domain: Domain = None) -> Estimates:
        """Return :meth:`SurveyResults.hybrid_total`, with a note if the model fails :meth:`gof`."""
        record = hybrid.hybrid_total(self._assisting_model, domain)
        if self._gof_pvalue < _POOR_FIT_PVALUE:
            record = record.noting(
                _POOR_FIT,
                f"The model fails its test of fit (p = {self._gof_pvalue:.2g}), so these totals "
                "may be biased by more than their intervals show. Add terms, or use direct_total.",
            )
        return Estimates(record)

    @cached_property
    def _gof_pvalue(self) -> float:
        with ignoring(VarianceWarning):  # the totals report for themselves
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
        likelihood = self._spec.equation
        fitted = self._spec.fitted_shares(self._fit, self._cell_table)
        n_poststrata = np.count_nonzero(likelihood.poststratum_totals(fitted))
        n_estimable = self._fit.solution.informed_directions.shape[1]
        df = np.count_nonzero(fitted) - n_poststrata - n_estimable
        return self._cell_table.against_saturated(fitted, likelihood.x, int(df))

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
        if not isinstance(restricted, SurveyResults):
            raise not_a_fit_error(restricted)
        restricted_fit = fit_of(restricted)
        return table_tests.nested_model_test(
            self._spec, self._fit, self._cell_table, specification_of(restricted), restricted_fit
        )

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
        on_counts = not spec.weighted
        structure = spec.frame.structure
        index = structure.index()
        observed = spec.outcome_total(
            fit, spec.poststrata, structure.n_poststrata, on_counts=on_counts
        )
        fitted = self._fitted_totals(on_counts)
        residual = observed - fitted

        se = np.sqrt(np.maximum(fit.sample.variances(residual, index), 0))
        has_error = se > _LEAST_RELATIVE_SE * fitted.estimate
        units_per_weight = self.nobs / fitted.estimate.sum()
        columns = {
            "observed": observed.estimate,
            "fitted": fitted.estimate,
            "pearson": residual.estimate * np.sqrt(units_per_weight / fitted.estimate),
            "standardized": np.where(has_error, residual.estimate / se, np.nan),
        }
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
        return table_tests.weight_independence_test(self._spec, self._fit)
