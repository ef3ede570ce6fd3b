"""The result of every estimator, and the estimates that can be derived from it."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.algebra import arithmetic, benchmarking, derivations
from surveymodels.estimation.algebra.contrasts import ContrastWeights
from surveymodels.estimation.algebra.operators import Numbers, Operators
from surveymodels.estimation.algebra.smooth_function import SeriesFunction
from surveymodels.estimation.records.definition import Sign
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.equality import domain_differences, equality_f_test
from surveymodels.estimation.results.estimate_table import EstimateTable, record_of, with_record
from surveymodels.persistence.storage import Recipe, recorded, with_recipe
from surveymodels.typing import Label


@public_methods
class Estimates(EstimateTable, Operators["Estimates"]):
    """Estimates with their design-based covariance, indexed by domain and then class.

    Estimators return these; the constructor is not public. Every method that returns
    ``Estimates`` carries the covariance along. So do ``+ - * /`` with numbers or with other
    estimates, which are aligned by label, and selection with ``estimates[label]``.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
    >>> sv.total(design, "awards").proportions().estimate.round(3).to_dict()
    {'No': 0.361, 'Yes': 0.639}
    """

    __iter__ = None  # selection is by label, so counting up from 0 would find nothing

    @recorded
    def sum(self, over: Label | Sequence[Label] = None) -> Estimates:
        """Add the estimates over some index levels.

        Parameters
        ----------
        over : level name or list of them, optional
            The default adds all entries.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.total(design, "awards", domain="stype").sum(over="stype").estimate.round().tolist()
        [2354.0, 3840.0]
        """
        entries = self._record.entries
        levels = entries.levels if over is None else list(map(entries.level, _as_list(over)))
        return Estimates(derivations.summed(self._record, levels))

    @recorded
    def scale(self, factors: float | Mapping[Label, float] | pd.Series) -> Estimates:
        """Multiply by known constants, such as 1 over the household size.

        Parameters
        ----------
        factors : float, dict or Series
            One factor for each class. A Series whose index is named applies to that level.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.total(design, "awards").scale({"No": 1, "Yes": 0.5}).estimate.round().tolist()
        [2354.0, 1920.0]
        """
        if isinstance(factors, numbers.Real) and factors == 1:
            return self._unchanged()
        return Estimates(derivations.scaled(self._record, factors))

    def _unchanged(self) -> Estimates:
        """Return a copy of the same class, which can be given a recipe of its own."""
        return with_record(self, self._record)

    @recorded
    def per_unit(self) -> Estimates:
        """Divide totals over a population by the size of each domain, which gives its means.

        Examples
        --------
        >>> import surveymodels as sv
        >>> api = sv.datasets.load_api()
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals", api.simple, fpc="fpc").fit()
        >>> res.greg_total("stype", population=api.population).per_unit().estimate.round().tolist()
        [675.0, 623.0, 642.0]
        """
        return Estimates(derivations.per_unit(self._record))

    @recorded
    def proportions(self) -> Estimates:
        """Divide each class by the sum over classes in its domain, or each domain by the whole.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.total(design, "enroll", domain="stype").proportions().estimate.round(2).tolist()
        [0.51, 0.25, 0.24]
        """
        return Estimates(derivations.proportions(self._record))

    @recorded
    def ratio(
        self,
        numerator: Label | Sequence[Label],
        denominator: Label | Sequence[Label],
        *,
        level: Label = None,
    ) -> Estimates:
        """Divide one sum of classes by another, within each domain.

        Parameters
        ----------
        numerator, denominator : label or list of labels
        level : level name, optional
            Where the labels are, if more than one level has them.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.total(design, "stype").ratio("H", ["H", "M"]).estimate.round(3).tolist()
        [0.431]
        """
        entries = self._record.entries
        top = _as_list(numerator)
        bottom = _as_list(denominator)
        position = entries.level_of(top + bottom) if level is None else entries.level(level)
        return Estimates(derivations.ratio(self._record, top, bottom, position))

    @recorded
    def contrast(self, weights: ContrastWeights) -> Estimates:
        """Return linear combinations of the estimates.

        Parameters
        ----------
        weights : str, dict, Series, array or DataFrame
            By the labels of one level (giving a contrast within each entry of the others), by
            whole index entries, or by position. A frame or matrix has a row for each contrast.
            Text is as in ``t_test``: "E - H = 10" gives E - H - 10, and "E:Yes" is a whole entry.
            Several texts go between commas, in a list, or in a dict that names them.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> means = sv.mean(design, "api00", domain="stype")
        >>> means.contrast({"E": 1, "H": -1}).estimate.round(1).tolist()
        [60.8]
        >>> means.contrast("E - H, (E + M) / 2 - H").estimate.round(1).to_dict()
        {'E - H': 60.8, '(E + M) / 2 - H': 54.8}
        """
        return Estimates(derivations.contrast(self._record, weights))

    @recorded
    def standardize(self, level: Label, shares: Mapping[Label, float] | pd.Series) -> Estimates:
        """Average over one level with the shares of a standard population, as for age.

        A domain with no sample in one of its groups is undefined.

        Parameters
        ----------
        level : level name
        shares : dict or Series
            Counts or shares by label. They are scaled to add to 1.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> means = sv.mean(design, "api00", domain=["awards", "stype"])
        >>> means.standardize("stype", {"E": 5, "H": 3, "M": 2}).estimate.round().tolist()
        [619.0, 670.0]
        """
        position = self._record.entries.level(level)
        if not isinstance(shares, pd.Series | Mapping):
            raise TypeError(
                f"shares must be a dict or Series by the labels of {level!r}. Of Estimates, pass "
                ".estimate; to count their error too, use (means * shares).sum(level)."
            )
        return Estimates(derivations.standardized(self._record, position, shares))

    @recorded
    def apply(self, function: SeriesFunction) -> Estimates:
        """Return a smooth function of the estimates, with its variance.

        Parameters
        ----------
        function : callable
            Takes the estimates as a Series and returns a Series, a dict or a number, such as
            ``np.log`` or ``lambda e: e["a"] / e["b"]``. A function of one number is applied to
            each. A result that draws on an undefined entry is undefined.

        Examples
        --------
        >>> import numpy as np, surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.mean(design, "api00").apply(np.log).se.round(4).tolist()
        [0.0141]
        """
        return Estimates(derivations.applied(self._record, function))

    @recorded
    def independent(self) -> Estimates:
        """Declare these estimates independent of those from any other sample, to combine them.

        Estimates from the same sample keep their covariance all the same.

        Examples
        --------
        >>> import surveymodels as sv
        >>> api = sv.datasets.load_api()
        >>> one = sv.mean(sv.SurveyDesign(api.simple, fpc="fpc"), "api00")
        >>> other = sv.mean(sv.SurveyDesign(api.stratified, strata="stype", fpc="fpc"), "api00")
        >>> (one - other.independent()).se.round(1).tolist()
        [13.2]
        """
        support = replace(self._record.support, is_independent=True)
        return with_record(self, self._record.revised(support=support))

    @recorded
    def benchmark(self, totals: Estimates | pd.Series | Mapping[Label, float] | float) -> Estimates:
        """Adjust the totals of areas so that they add to reliable totals at a higher level.

        What is known stays: a total with no error, and the observed part of a prediction. For means
        or rates, write ``(means * sizes).benchmark(totals) / sizes``.

        Parameters
        ----------
        totals : Estimates, Series, dict or float
            By some of these estimates' levels, such as the class, or region and class. Numbers
            count as exact; estimates add their own error. The classes of an area keep their sum
            if the totals allow it.

        Examples
        --------
        >>> import surveymodels as sv
        >>> api = sv.datasets.load_api()
        >>> res = sv.SurveyGLM.from_formula("enroll ~ stype", api.simple, fpc="fpc").fit()
        >>> counties = res.prediction_total("cname", population=api.population)
        >>> counties.benchmark(3.8e6).sum().estimate.round().tolist()
        [3800000.0]
        """
        benchmarking.check_totals(self._record)
        return Estimates(benchmarking.benchmarked(self._record, self._operand(totals)))

    def equality_test(self, level: Label = None) -> ContrastResults:
        """Test that the domains are equal, for every class at once, by the adjusted Wald F.

        Parameters
        ----------
        level : level name, optional
            Compare its labels within each combination of the other levels. The default compares
            all domains, or all entries if there is no domain.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.mean(design, "api00", domain="stype").equality_test().df_num
        2
        """
        differences = self.contrast(domain_differences(self._record, level))
        cov = differences.cov().to_numpy()
        has_design_df = self._record.df.dtype.kind == "i"  # no other survey or imputation adds
        df = record_of(self.sum()).df[0] if has_design_df else record_of(differences).df.min()
        return equality_f_test(record_of(differences), cov, df.item())

    @recorded
    def __getitem__(self, key: object) -> Estimates:
        """Select entries as ``Series.loc`` does, or by a label of any one level."""
        return Estimates(derivations.selected(self._record, key))

    @property
    def loc(self) -> Estimates:
        """``estimates.loc[label]`` is ``estimates[label]``."""
        return self

    def _operand(self, other: Estimates | Numbers) -> Record:
        if isinstance(other, Estimates):
            return record_of(other)
        return arithmetic.known_numbers(other, beside=self._record)

    def _combined(self, sign: Sign, other: object, is_reflected: bool = False) -> Estimates:
        """Apply an arithmetic operator; ``is_reflected`` puts these estimates on its right."""
        if isinstance(other, np.ndarray | list | tuple):
            raise TypeError(
                "Estimates are aligned by label, not by position. Give a dict, or "
                "pd.Series(values, estimates.estimate.index)."
            )
        if not isinstance(other, Estimates | numbers.Real | pd.Series | Mapping):
            return NotImplemented
        with np.errstate(all="ignore"):
            if isinstance(other, numbers.Real):
                combined = self._with_number(sign, float(other), is_reflected)
            else:
                combined = Estimates(self._combined_record(sign, other, is_reflected))
        return with_recipe(combined, Recipe(self, "_restore_combined", sign, other, is_reflected))

    _restore_combined = _combined  # the name in stored files

    @recorded
    def _restore_earlier_limits(self) -> Estimates:
        """Return predicted totals as an earlier file had them.

        Their limits were beta's or Wald's, and benchmarking moved their observed part too.
        """
        interval = replace(self._record.interval, predictive=None, observed=None)
        return with_record(self, self._record.revised(interval=interval))

    def _with_number(self, sign: Sign, number: float, is_reflected: bool) -> Estimates:
        """Return the result with a number, by a way that keeps the interval where there is one."""
        if sign == "*":
            return self.scale(number)
        if sign == "/" and not is_reflected and number != 0:
            return self.scale(1 / number)

        is_complement = sign == "-" and is_reflected
        if sign != "/" and number == 0 and not is_complement:
            return self._unchanged()
        record = self._combined_record(sign, number, is_reflected)
        if is_complement:
            record = derivations.complement(record, number, self._record)
        return Estimates(record)

    def _combined_record(
        self, sign: Sign, other: Estimates | Numbers, is_reflected: bool
    ) -> Record:
        if is_reflected:
            return arithmetic.combine(self._operand(other), sign, self._record)
        return arithmetic.combine(self._record, sign, self._operand(other))


def _as_list(labels: Label | Sequence[Label]) -> list[Label]:
    return list(labels) if isinstance(labels, list | tuple | set | pd.Index) else [labels]
