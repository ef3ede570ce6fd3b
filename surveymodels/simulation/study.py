"""Running estimators over repeated samples, and summarising their errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, TypeVar, get_args

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import locate
from surveymodels.display import plotting
from surveymodels.display.progress import progress
from surveymodels.display.tabular import Tabular
from surveymodels.errors import DataWarning, SurveyError, collecting, warn
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public, public_methods
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.typing import Label, Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawn = TypeVar("Drawn")
Result = TypeVar("Result")
#: The columns of a study's summary that have a Monte Carlo error.
Measure: TypeAlias = Literal[
    "bias", "sd", "rmse", "mean_se", "design_effect", "coverage", "width", "marde"
]

_DRAW_COLUMNS = ["estimate", "se", "lower", "upper"]
_ROUNDING = 1e-9  # relative; an exact estimate covers the truth only to rounding error


class _Event(NamedTuple):
    """An error or warning: one row of ``Study.events``."""

    draw: int
    estimator: str
    kind: str
    message: str
    failed: bool


@public_methods
@dataclass(frozen=True, repr=False)
class Study(Tabular):
    """What :func:`repeat` returns.

    Attributes
    ----------
    truth : Series
    draws : dict of arrays
        For each estimator: draws by targets by (estimate, se, lower, upper); NaN where it failed
        or gave no entry.
    events : DataFrame
        Every error and warning, by ``draw`` and ``estimator``, with its ``kind`` and ``message``.
    alpha : float

    Examples
    --------
    >>> import surveymodels as sv
    >>> schools = sv.datasets.load_api().population
    >>> study = sv.simulation.repeat(
    ...     lambda rng: sv.simulation.simple_sample(schools, 100, rng=rng),
    ...     {"HT": lambda design: sv.total(design, "stype")},
    ...     schools["stype"].value_counts(),
    ...     draws=5,
    ... )
    >>> len(study.summary_frame()), len(study.failures)
    (3, 0)
    >>> ax = study.plot("bias")
    """

    truth: pd.Series
    draws: Mapping[str, np.ndarray]
    events: pd.DataFrame
    alpha: float

    @property
    def failures(self) -> pd.DataFrame:
        """The events that were errors."""
        return self.events[self.events["failed"]]

    def summary_frame(self, reference: str | None = None) -> pd.DataFrame:
        """Summarise each estimator and target, over the draws that gave an estimate.

        Parameters
        ----------
        reference : str, optional
            The estimator whose variance the design effect divides by; by default the first.

        Returns
        -------
        DataFrame
            ``truth``, ``bias``, ``sd``, ``rmse``, ``mean_se``, ``design_effect``, ``coverage``,
            ``width`` and ``marde`` (mean absolute error in percent of the truth), each followed by
            its Monte Carlo error ``*_mcse``; then the ``draws`` used, those that ``failed``, and
            those with the target ``absent``. A missing interval counts as a miss.
        """
        reference = next(iter(self.draws)) if reference is None else reference
        check_choice("reference", reference, self.draws)
        frames = {name: self._summary(name, reference) for name in self.draws}
        return pd.concat(frames, names=["estimator"])

    def _summary(self, name: str, reference: str) -> pd.DataFrame:
        """Return one estimator's rows of the summary, from arrays of draws by targets.

        See "Simulation studies", docs/formulas.md.
        """
        truth = self.truth.to_numpy(dtype=float)
        estimate = self._drawn(name, "estimate")
        lower = self._drawn(name, "lower")
        upper = self._drawn(name, "upper")
        error = estimate - truth
        variance_terms = _variance_terms(estimate)
        reference_terms = _variance_terms(self._drawn(reference, "estimate"))

        slack = _ROUNDING * np.abs(truth)
        is_covered = (lower <= truth + slack) & (truth - slack <= upper)
        percent_error = 100 * np.abs(error) / np.where(truth == 0, np.nan, np.abs(truth))
        measures = {
            "bias": _mean_with_mcse(error),
            "sd": _root_mean_with_mcse(variance_terms),
            "rmse": _root_mean_with_mcse(error**2),
            "mean_se": _mean_with_mcse(self._drawn(name, "se")),
            "design_effect": _ratio_with_mcse(variance_terms, reference_terms),
            "coverage": _mean_with_mcse(np.where(np.isnan(estimate), np.nan, is_covered)),
            "width": _mean_with_mcse(upper - lower),
            "marde": _mean_with_mcse(percent_error),
        }

        columns: dict[str, object] = {"truth": truth}
        for measure, (value, mcse) in measures.items():
            columns[measure] = value
            columns[f"{measure}_mcse"] = mcse
        n_failed = int((self.failures["estimator"] == name).sum())
        columns["draws"] = _count(estimate)
        columns["failed"] = n_failed
        columns["absent"] = len(estimate) - _count(estimate) - n_failed
        return pd.DataFrame(columns).set_axis(self.truth.index)

    def _drawn(self, name: str, column: str) -> np.ndarray:
        """Return one of an estimator's ``_DRAW_COLUMNS``, as draws by targets."""
        return self.draws[name][:, :, _DRAW_COLUMNS.index(column)]

    def plot(self, measure: Measure = "coverage", ax: Axes | None = None) -> Axes:
        """Draw one measure by target and estimator, with two Monte Carlo errors each way.

        Parameters
        ----------
        measure : str
            A column of :meth:`summary_frame` that has a Monte Carlo error.
        ax : Axes, optional
        """
        table = self.summary_frame()
        check_choice("measure", measure, get_args(Measure))
        table = table.reorder_levels([*range(1, table.index.nlevels), 0])  # the estimator last
        value = table[measure]
        margin = 2 * table[f"{measure}_mcse"]
        limits = pd.DataFrame({"estimate": value, "lower": value - margin, "upper": value + margin})
        ax = plotting.dot_plot(limits, series_levels=1, label=measure, ax=ax)

        ideal = {"coverage": 1 - self.alpha, "bias": 0, "design_effect": 1}.get(measure)
        if ideal is not None:
            ax.axvline(ideal, color="0.4", linewidth=1, linestyle="--")
        return ax

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        table = self.summary_frame()
        columns = ["truth", "bias", "sd", "mean_se", "rmse", "design_effect", "coverage", "draws"]
        counts = self.events.groupby(["estimator", "kind"])["draw"].nunique()
        notes = [f"{name}: {kind} in {count} draws." for (name, kind), count in counts.items()]
        n_draws = len(next(iter(self.draws.values())))
        return f"{n_draws:,} simulated samples", table[columns], notes


def _count(terms: np.ndarray) -> np.ndarray:
    """Return each target's number of draws that are not NaN."""
    return (~np.isnan(terms)).sum(axis=0)


def _mean(terms: np.ndarray) -> np.ndarray:
    """Return each target's mean over those draws; unlike ``np.nanmean``, silently NaN for none."""
    return np.nansum(terms, axis=0) / _count(terms)


def _mcse(terms: np.ndarray) -> np.ndarray:
    """Return the Monte Carlo standard error of that mean."""
    mcse = np.sqrt(_mean(_variance_terms(terms)) / _count(terms))
    return np.where(np.isinf(terms).any(axis=0), np.nan, mcse)


def _variance_terms(estimates: np.ndarray) -> np.ndarray:
    """Return squared deviations, scaled so that their mean over draws is the sample variance."""
    n_draws = _count(estimates)
    return (estimates - _mean(estimates)) ** 2 * n_draws / (n_draws - 1)


def _mean_with_mcse(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _mean(terms), _mcse(terms)


def _root_mean_with_mcse(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the square root of each target's mean, and its error by the delta method."""
    root = np.sqrt(_mean(terms))
    return root, _mcse(terms) / (2 * root)


def _ratio_with_mcse(
    numerator: np.ndarray, denominator: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each target's ratio of means over paired draws, and its linearized error."""
    ratio = _mean(numerator) / _mean(denominator)
    return ratio, _mcse(numerator - ratio * denominator) / _mean(denominator)


@public
def repeat(
    draw: Callable[[np.random.Generator], Drawn],
    estimators: Mapping[str, Callable[[Drawn], Estimates | pd.DataFrame]],
    truth: pd.Series | Mapping[Label, float] | float,
    *,
    draws: int = 1000,
    alpha: float = 0.05,
    rng: Seed = None,
) -> Study:
    """Draw many samples, and apply several estimators to each.

    An estimator that raises a ``ValueError`` or an arithmetic error on a draw is counted as
    failed there, and the study goes on. The package's warnings are recorded in ``events``.

    Parameters
    ----------
    draw : callable
        Takes a random generator and returns a design, or whatever the estimators take.
    estimators : dict of callables
        Each returns ``Estimates``, or a frame like its ``summary_frame()``.
    truth : Series or float
        The population values, indexed like the estimates.
    draws : int
    alpha : float
    rng : int or Generator, optional
        Each draw gets its own stream, so results do not depend on the number of draws.

    Returns
    -------
    Study

    Examples
    --------
    >>> import surveymodels as sv
    >>> schools = sv.datasets.load_api().population
    >>> study = sv.simulation.repeat(
    ...     lambda rng: sv.simulation.simple_sample(schools, 100, rng=rng),
    ...     {"mean": lambda design: sv.mean(design, "api00")},
    ...     schools["api00"].mean(),
    ...     draws=20,
    ...     rng=1,
    ... )
    >>> study.summary_frame()["draws"].tolist()
    [20]
    """
    if draws < 2 or not estimators:
        raise SurveyError("A study needs at least two draws and one estimator.")
    is_scalar_truth = np.isscalar(truth)
    if is_scalar_truth:
        truth = pd.Series([truth], ["target"], dtype=float)
    else:
        truth = pd.Series(truth, dtype=float)

    shape = (draws, len(truth), len(_DRAW_COLUMNS))
    by_estimator = {name: np.full(shape, np.nan) for name in estimators}
    events: list[_Event] = []
    streams = np.random.default_rng(rng).spawn(draws)
    for draw_number, stream in enumerate(progress(streams, "Drawing")):
        sample = _call_and_log(draw, stream, events, draw_number, list(estimators))
        if sample is None:
            continue
        for name, estimator in estimators.items():
            estimates = _call_and_log(estimator, sample, events, draw_number, [name])
            if estimates is None:
                continue
            if not isinstance(estimates, pd.DataFrame):
                estimates = estimates.summary_frame(alpha)
            by_estimator[name][draw_number] = _by_target(
                estimates, truth.index, is_scalar_truth, name
            )

    event_table = pd.DataFrame(events, columns=list(_Event._fields))
    event_table["failed"] = event_table["failed"].to_numpy(dtype=bool)
    study = Study(truth, by_estimator, event_table, alpha)
    for name, failures in study.failures.groupby("estimator"):
        first_message = failures["message"].iloc[0]
        warn(
            f"{name!r} failed in {len(failures)} of {draws} draws, first with: {first_message}",
            DataWarning,
        )
    return study


def _call_and_log(
    function: Callable[[Drawn], Result],
    argument: Drawn,
    events: list[_Event],
    draw_number: int,
    estimator_names: list[str],
) -> Result | None:
    """Return ``function(argument)``, or None if it fails.

    Its failure and its warnings are appended to ``events``, once for each of the estimators.
    """
    returned = None
    problems = []
    with collecting(obeys_new_filters=True) as cautions:
        try:
            returned = function(argument)
        except (ValueError, ArithmeticError) as error:
            problems.append((type(error).__name__, str(error), True))
    problems += [(each.category.__name__, each.message, False) for each in dict.fromkeys(cautions)]

    for name in estimator_names:
        for kind, message, failed in problems:
            events.append(_Event(draw_number, name, kind, message, failed))
    return returned


def _by_target(
    estimates: pd.DataFrame, targets: pd.Index, is_scalar_truth: bool, estimator_name: str
) -> np.ndarray:
    """Return targets by ``_DRAW_COLUMNS``, with NaN for a target that was not estimated."""
    values = estimates.reindex(columns=_DRAW_COLUMNS).to_numpy(dtype=float)
    if is_scalar_truth and len(values) == 1:
        return values
    positions = locate(targets, estimates.index)
    if (positions < 0).all():
        raise SurveyError(
            f"{estimator_name!r} estimates {listing(estimates.index, 3)}, but truth is for "
            f"{listing(targets, 3)}. Index truth like the estimates."
        )
    absent_row = np.full(len(_DRAW_COLUMNS), np.nan)  # taken by the position -1
    return np.vstack([values, absent_row])[positions]
