"""Running estimators over repeated samples, and summarising their errors."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import locate
from surveymodels.display import plotting
from surveymodels.display.progress import progress
from surveymodels.display.tabular import Tabular
from surveymodels.errors import DataWarning, SurveyError, SurveyWarning, warn
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public, public_methods
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.typing import Label, Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawn = TypeVar("Drawn")
Result = TypeVar("Result")
Event = tuple[int, str, str, str, bool]  # draw, estimator, kind, message, failed
_COLUMNS = ["estimate", "se", "lower", "upper"]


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
        truth = self.truth.to_numpy(dtype=float)
        estimate, se, lower, upper = (
            pd.DataFrame(part) for part in np.moveaxis(self.draws[name], 2, 0)
        )
        columns: dict[str, object] = {"truth": truth}

        def average(label: str, values: pd.DataFrame, root: bool = False) -> None:
            mean = values.mean()
            error = values.sem()
            columns[label] = np.sqrt(mean) if root else mean
            columns[f"{label}_mcse"] = error / (2 * np.sqrt(mean)) if root else error

        def squares(values: pd.DataFrame) -> pd.DataFrame:
            return (values - values.mean()) ** 2 * values.count() / (values.count() - 1)

        own = squares(estimate)
        base = squares(pd.DataFrame(self.draws[reference][:, :, 0]))
        average("bias", estimate - truth)
        average("sd", own, root=True)
        average("rmse", (estimate - truth) ** 2, root=True)
        average("mean_se", se)
        columns["design_effect"] = effect = own.mean() / base.mean()
        columns["design_effect_mcse"] = (own - effect * base).sem() / base.mean()
        slack = 1e-9 * np.abs(truth)  # an exact estimate has an interval of rounding error
        covered = (lower <= truth + slack) & (truth - slack <= upper)
        average("coverage", covered.astype(float).where(estimate.notna()))
        average("width", upper - lower)
        average(
            "marde", 100 * (estimate - truth).abs() / np.where(truth == 0, np.nan, np.abs(truth))
        )
        failed = int((self.failures["estimator"] == name).sum())
        columns |= {
            "draws": estimate.count(),
            "failed": failed,
            "absent": estimate.isna().sum() - failed,
        }
        return pd.DataFrame(columns).set_axis(self.truth.index)

    def plot(self, measure: str = "coverage", ax: Axes | None = None) -> Axes:
        """Draw one measure by target and estimator, with two Monte Carlo errors each way.

        Parameters
        ----------
        measure : str
            A column of :meth:`summary_frame` that has a Monte Carlo error.
        ax : Axes, optional
        """
        table = self.summary_frame()
        check_choice("measure", measure, [name for name in table if f"{name}_mcse" in table])
        table = table.reorder_levels([*range(1, table.index.nlevels), 0])
        value = table[measure]
        margin = 2 * table[f"{measure}_mcse"]
        limits = pd.DataFrame({"estimate": value, "lower": value - margin, "upper": value + margin})
        ax = plotting.dot_plot(limits, 1, measure, ax)
        ideal = {"coverage": 1 - self.alpha, "bias": 0, "design_effect": 1}.get(measure)
        if ideal is not None:
            ax.axvline(ideal, color="0.4", linewidth=1, linestyle="--")
        return ax

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        table = self.summary_frame()
        shown = ["truth", "bias", "sd", "mean_se", "rmse", "design_effect", "coverage", "draws"]
        counts = self.events.groupby(["estimator", "kind"])["draw"].nunique()
        notes = [f"{name}: {kind} in {count} draws." for (name, kind), count in counts.items()]
        return f"{len(next(iter(self.draws.values()))):,} simulated samples", table[shown], notes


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
    is_single = np.isscalar(truth)
    truth = (
        pd.Series([truth], ["target"], dtype=float) if is_single else pd.Series(truth, dtype=float)
    )
    found = {name: np.full((draws, len(truth), len(_COLUMNS)), np.nan) for name in estimators}
    events: list[Event] = []
    for number, stream in enumerate(progress(np.random.default_rng(rng).spawn(draws), "Drawing")):
        sample = _attempt(draw, stream, events, number, list(estimators))
        if sample is None:
            continue
        for name, estimator in estimators.items():
            result = _attempt(estimator, sample, events, number, [name])
            if result is not None:
                frame = result if isinstance(result, pd.DataFrame) else result.summary_frame(alpha)
                found[name][number] = _aligned(frame, truth.index, is_single, name)
    log = pd.DataFrame(events, columns=["draw", "estimator", "kind", "message", "failed"])
    study = Study(truth, found, log.astype({"failed": bool}), alpha)
    for name, failures in study.failures.groupby("estimator"):
        first = failures["message"].iloc[0]
        warn(
            f"{name!r} failed in {len(failures)} of {draws} draws, first with: {first}", DataWarning
        )
    return study


def _attempt(
    function: Callable[[Drawn], Result],
    argument: Drawn,
    events: list[Event],
    number: int,
    names: list[str],
) -> Result | None:
    """Call a function, recording its warnings and any failure under each name."""
    result = None
    seen = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SurveyWarning)
        try:
            result = function(argument)
        except (ValueError, ArithmeticError) as error:
            seen.append((type(error).__name__, str(error), True))
    seen += [(each.category.__name__, str(each.message), False) for each in caught]
    events += [(number, name, *event) for name in names for event in seen]
    return result


def _aligned(frame: pd.DataFrame, targets: pd.Index, is_single: bool, name: str) -> np.ndarray:
    values = frame.reindex(columns=_COLUMNS).to_numpy(dtype=float)
    if is_single and len(values) == 1:
        return values
    positions = locate(targets, frame.index)
    if (positions < 0).all():
        raise SurveyError(
            f"{name!r} estimates {listing(frame.index, 3)}, but truth is for "
            f"{listing(targets, 3)}. Index truth like the estimates."
        )
    return np.vstack([values, np.full(len(_COLUMNS), np.nan)])[positions]
