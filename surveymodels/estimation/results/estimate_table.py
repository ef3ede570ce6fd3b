"""What can be read off a set of estimates: values, errors, intervals, notes and plots."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from surveymodels.data.columns.labels import locate
from surveymodels.design.variance.degrees import missing_information
from surveymodels.design.variance.extra_variance import is_pooled
from surveymodels.display import plotting
from surveymodels.display.tabular import Tabular
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.intervals.rule import IntervalMethod
from surveymodels.estimation.records.notes import Note
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.removal.records import plain_record, record_from
from surveymodels.estimation.results import reliability
from surveymodels.estimation.results.interval_choice import IntervalChoice
from surveymodels.estimation.results.shown_notes import UNDEFINED, notes_to_show
from surveymodels.persistence.plain import Plain
from surveymodels.persistence.removal import Removable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PRINTED_ALPHA = 0.05  # of the intervals in the printed table, which ``notes`` describes
_NCHS_ALPHA = 0.05  # the standard judges 95% intervals
_FINGERPRINT_SIZE = 500  # the most estimates that a file holds to check the rebuilt ones
_ROUNDING = 1e-14  # a smaller standard error, relative to its estimate, is printed as 0
_MAX_COV_ENTRIES = MAX_MATRIX_ENTRIES // 4


@public_methods
class EstimateTable(Removable, Tabular):
    """The part of :class:`Estimates` that derives nothing new."""

    _public_class = "Estimates"

    def __init__(self, record: Record) -> None:
        self._record = record
        self._se = record.se  # at once, so that any warning comes from the call that estimates

    def _series(self, values: ArrayLike, name: str) -> pd.Series:
        return pd.Series(values, self._record.entries.index, name=name, copy=True)

    @property
    def estimate(self) -> pd.Series:
        """The point estimates."""
        return self._series(self._record.values, "estimate")

    @property
    def se(self) -> pd.Series:
        """The standard errors; for predictions, the roots of their mean squared errors."""
        return self._series(self._se, "se")

    @property
    def n(self) -> pd.Series:
        """The unweighted number of sampled units in each entry's domain."""
        return self._series(np.rint(self._record.units()).astype(int), "n")

    @property
    def cv(self) -> pd.Series:
        """The coefficients of variation: the standard errors over the size of the estimates."""
        return self._series(self._se / np.abs(self._record.values), "cv")

    @property
    def df(self) -> pd.Series:
        """Degrees of freedom: each domain's own if the estimate is direct, else the design's."""
        return self._series(self._record.df, "df")

    @property
    def frac_miss_info(self) -> pd.Series:
        """The fraction of missing information of pooled estimates; otherwise 0."""
        record = self._record
        fractions = missing_information(record.se**2, record.between_variances, record.df)
        return self._series(fractions, "frac_miss_info")

    fmi = frac_miss_info

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over the standard errors that their intervals rest on."""
        return self._series(self._record.values / self._intervals.interval_se, "t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for the hypothesis of zero, from Student's t on ``df``."""
        df = np.where(self._record.df > 0, self._record.df, np.nan)
        lower_tail = special.stdtr(df, -self.tvalues.abs().to_numpy())
        return self._series(2 * lower_tail, "pvalue")

    @property
    def _intervals(self) -> IntervalChoice:
        return IntervalChoice(self._record)

    @property
    def notes(self) -> pd.Series:
        """Cautions in words, such as "negative" or "no sample"; empty where there is none."""
        return self._note_texts(notes_to_show(self._record, _PRINTED_ALPHA, None))

    @property
    def remarks(self) -> list[str]:
        """Cautions about all the entries, in full sentences. They are printed under the table."""
        return list(self._record.notes.remarks)

    def _note_texts(self, marks: Mapping[Note, np.ndarray]) -> pd.Series:
        """Return each entry's notes as one text, given the entries that have each note."""
        texts = np.full(self._record.size, "", dtype=object)
        for note, is_marked in marks.items():
            texts[is_marked] = [
                f"{text}; {note.text}" if text else note.text for text in texts[is_marked]
            ]
        return self._series(texts, "note")

    def cov(self) -> pd.DataFrame:
        """Return the covariance matrix, which is built only when asked for.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.mean(design, "api00", domain="stype").cov().shape
        (3, 3)
        """
        index = self._record.entries.index
        remedy = "Use .se, or reduce the estimates with .sum() or .contrast() first."
        check_size("The entries of cov()", len(index) ** 2, _MAX_COV_ENTRIES, remedy)
        matrix = self._record.sample.covariance(self._record.statistic, index)
        undefined = np.isnan(self._se)
        matrix[undefined] = np.nan
        matrix[:, undefined] = np.nan
        return pd.DataFrame(matrix, index, index)

    @property
    def interval_method(self) -> IntervalMethod:
        """The name of the interval that :meth:`conf_int` and the printed table give by default."""
        return self._intervals.default

    def conf_int(self, alpha: float = 0.05, method: IntervalMethod | None = None) -> pd.DataFrame:
        """Return confidence limits.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : str, optional
            The default is ``interval_method``: "wilson" for class totals and rates from
            ``greg_total``, "anticipated" for its other results, "prediction" for those of
            ``prediction_total``, "woodruff" for quantiles, "link" for predicted means, "log" for
            variances, "fisher" for correlations, "logit" for the shares of tables and histograms,
            and otherwise "wald" with Student's t. Proportions and percentages also have "logit"
            and "korn-graubard".

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.mean(design, "awards").conf_int(method="logit").loc["Yes"].round(2).tolist()
        [0.55, 0.68]
        """
        methods = self._intervals.methods
        if method in ("logit", "korn-graubard") and method not in methods:
            raise SurveyError(
                f"For these estimates, method={method!r} is not known: it is for proportions. "
                f"Select any proportions among them first, or use {listing(methods)}."
            )
        if method is None:
            method = self.interval_method
        check_choice("For these estimates, method", method, methods)
        lower, upper = methods[method](alpha)
        return pd.DataFrame({"lower": lower, "upper": upper}, self._record.entries.index)

    def summary_frame(
        self, alpha: float = 0.05, method: IntervalMethod | None = None
    ) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower``, ``upper``, ``df`` and ``note`` as columns.

        Parameters
        ----------
        alpha, method
            As in :meth:`conf_int`.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.mean(design, "api00").summary_frame().round(1)
               estimate   se  lower  upper   df note
        api00     656.6  9.2  638.3  674.8  199
        """
        limits = self.conf_int(alpha, method)
        notes = self._note_texts(notes_to_show(self._record, alpha, method))
        columns = [self.estimate, self.se, limits, self.df, notes]
        frame = pd.concat([column.reset_index(drop=True) for column in columns], axis=1)
        frame.attrs["interval"] = method or self.interval_method
        return frame.set_axis(self._record.entries.index)

    def reliability(
        self,
        *,
        max_cv: float | None = None,
        min_n: float | None = None,
        min_df: float | None = None,
    ) -> pd.DataFrame:
        """Say which estimates are fit to publish.

        With no threshold, proportions are judged by the standard of the US National Center for
        Health Statistics.

        Parameters
        ----------
        max_cv, min_n, min_df : float, optional
            Your own limits on the coefficient of variation, unweighted n and degrees of freedom.

        Returns
        -------
        DataFrame
            ``estimate``, ``n``, ``cv``, ``reliable``, and the ``reason`` where it is not.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.mean(design, "awards", domain="stype").reliability().loc[("H", "No"), "reason"]
        'n under 30; effective n under 30; interval 0.30 or wider'
        """
        record = self._record
        wholes = record.estimand.wholes
        n = self.n.to_numpy()
        cv = self.cv.to_numpy()
        if any(limit is not None for limit in (max_cv, min_n, min_df)):
            faults = reliability.by_thresholds(cv, n, record.df, max_cv, min_n, min_df)
        elif np.isfinite(wholes).all():
            lower, upper = self._intervals.korn_graubard(_NCHS_ALPHA, max_size_ratio=1)
            limits = lower / wholes, upper / wholes
            faults = reliability.by_nchs(
                record.values / wholes, self._se / wholes, n, record.df, limits
            )
        else:
            raise SurveyError(
                "The NCHS standard is for proportions. Give max_cv=, min_n= or min_df= for others."
            )

        marks = {Note(words): is_marked for words, is_marked in faults.items()}
        marks[UNDEFINED] = np.isnan(record.values + self._se)
        reason = self._note_texts(marks).to_numpy()
        columns = {
            "estimate": record.values,
            "n": n,
            "cv": cv,
            "reliable": reason == "",
            "reason": reason,
        }
        return pd.DataFrame(columns, record.entries.index)

    def design_effects(self, replace: bool = False) -> pd.Series:
        """Return the variance over that of a simple random sample with the domain's size.

        Available for the results of ``total``, ``mean`` and ``ratio``.

        Parameters
        ----------
        replace : bool
            Compare with sampling with replacement. Needed if the weights do not add to the
            population size.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().cluster, weights="pw", psu="dnum")
        >>> sv.mean(design, "api00").design_effects().round(1).tolist()
        [9.5]
        """
        simple_variance = self._record.support.simple_variance
        if simple_variance is None:
            raise SurveyError("Design effects belong to the results of total, mean and ratio.")
        return self._series(self._se**2 / simple_variance(replace), "design_effect")

    def compare(self, reference: EstimateTable) -> pd.DataFrame:
        """Set these estimates beside others, usually direct ones, entry by entry.

        Parameters
        ----------
        reference : Estimates

        Returns
        -------
        DataFrame
            ``estimate``, ``se`` and ``relative_error`` (the standard error over the *reference*
            estimate), and the same with the prefix ``reference_``, missing where it has no entry.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> res = sv.SurveyMNLogit.from_formula("band ~ meals", design).fit()
        >>> res.hybrid_total("stype").compare(sv.total(design, "band", domain="stype")).shape
        (9, 6)
        """
        index = self._record.entries.index
        reference_index = record_of(reference).entries.index
        positions = locate(index, reference_index)
        if index.names != reference_index.names or (positions < 0).all():
            raise SurveyError(
                f"The estimates are by {list(index.names)} and the reference by "
                f"{list(reference_index.names)}, with no entry in common. Use the same domains."
            )

        # An absent entry has the position -1, and so gets the NaN.
        reference_estimate = np.append(reference.estimate, np.nan)[positions]
        reference_se = np.append(reference.se, np.nan)[positions]
        columns = {
            "estimate": self._record.values,
            "se": self._se,
            "relative_error": self._se / np.abs(reference_estimate),
            "reference_estimate": reference_estimate,
            "reference_se": reference_se,
            "reference_relative_error": reference_se / np.abs(reference_estimate),
        }
        return pd.DataFrame(columns, index)

    def plot(
        self, alpha: float = 0.05, method: IntervalMethod | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the estimates with their intervals, and return the Matplotlib axes.

        Parameters
        ----------
        alpha, method
            As in :meth:`conf_int`.
        ax : Axes, optional

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> ax = sv.mean(design, "awards", domain="stype").plot()
        """
        return plotting.dot_plot(
            self.summary_frame(alpha, method),
            self._record.entries.classes,
            self._axis_label(alpha),
            ax,
        )

    def _axis_label(self, alpha: float) -> str:
        return f"{self._record.estimand.title} ({100 * (1 - alpha):g}% interval)"

    def _plain_parts(self) -> Plain:
        return {"record": plain_record(self._record)}

    def _take_parts(self, parts: Plain) -> None:
        EstimateTable.__init__(self, record_from(parts["record"]))

    def _fingerprint(self) -> np.ndarray:
        stride = 1 + len(self._se) // _FINGERPRINT_SIZE
        return np.r_[self._record.values[::stride], np.nansum(self._se)]

    def _differs_from_stored(self, message: str) -> None:
        super()._differs_from_stored(message)
        self._record = self._record.noting(Note("not as it was saved"), message)

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        """Return the title, the table and the remarks under it."""
        record = self._record
        marks = notes_to_show(record, _PRINTED_ALPHA, None)
        remarks = self.remarks
        general = [note for note in record.notes.marks if marks[note].all()]
        if general and record.size > 1:  # said once, not in every row
            remarks.insert(0, f"Every entry: {'; '.join(note.text for note in general)}.")
            marks = {note: is_marked for note, is_marked in marks.items() if note not in general}

        frame = self.summary_frame().assign(note=self._note_texts(marks).to_numpy())
        if (frame["note"] == "").all():
            frame = frame.drop(columns="note")
        if is_pooled(record.statistic.extras):
            frame.insert(frame.columns.get_loc("df") + 1, "fmi", self.frac_miss_info.to_numpy())
        is_known = self._se < _ROUNDING * np.abs(record.values)
        frame["se"] = np.where(is_known, 0.0, self._se)

        title = f"{record.estimand.title}, with 95% {self._intervals.printed_name} intervals"
        return title, frame, remarks


Result = TypeVar("Result", bound=EstimateTable)


def record_of(estimates: EstimateTable) -> Record:
    """Return all that some estimates know. Other modules read nothing else of them."""
    return estimates._record  # noqa: SLF001


def with_record(estimates: Result, record: Record) -> Result:
    """Return estimates of the same class, such as margins, that hold another record."""
    twin = copy.copy(estimates)
    EstimateTable.__init__(twin, record)
    return twin
