"""Reading the replicate weights that an agency supplies, and catching a wrong declaration.

The thresholds here are judgements. Each separates what a right declaration gives from a mistake.

See "Wrong declarations", docs/designs.md.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.data.columns.table import Table
from surveymodels.design.base import read_weights
from surveymodels.design.replicates.schemes import check_rho
from surveymodels.design.weights.stack import check_replicate_size
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing, nearest, shown
from surveymodels.typing import Column, Label

ReplicateWeights: TypeAlias = str | re.Pattern[str] | Sequence[Column] | pd.DataFrame | np.ndarray
SuppliedMethod = Literal["brr", "fay", "jk1", "jk2", "jkn", "bootstrap", "sdr", "other"]

_NUMBERED = re.compile(r"(?P<prefix>.*?)(?P<number>\d+)(?P<suffix>\D*)")
_MOST_OMITTED_BY_SLIP = 2  # a list that omits more of a series is taken to mean it

# A replicate's sum, over that of the main weight:
_SAME_SCALE = 3 / 2  # replicates beyond this ratio, either way, are factors or on another scale
_STRAY_GAP = 0.5  # a column is no replicate if its ratio is this far from 1...
_STRAY_MEDIAN_GAPS = 20  # ...and this many times as far as is usual among them
_WEIGHT_ABOVE_FLAGS = 2  # with a mean weight above this, zeros and ones cannot be weights
_SAME_WEIGHT = 1e-4  # the relative gap that rounding leaves between two copies of the main weight

# A row's factor is its replicate weight over its main weight.
_ROWS_CHECKED = 2000  # spread over the file; enough for a median
_EQUAL_MOVES = 0.25  # half-samples move all factors equally: within this share, at the median
_ZERO_FACTOR = 0.01  # a factor up to this is a row left out
_FEW_ZEROS = 0.01  # BRR leaves out half the rows; under this share, none was meant to be
# The replicate variance of a row's factor, which is about 1 under the right method:
_UNMOVED = 1e-6  # up to this, the row is in a certainty unit and says nothing
_MOST_FOR_FAY_AS_BRR = 0.95  # Fay weights declared as BRR give (1 - rho)**2
_LEAST_FOR_HALVES = 0.6  # half-samples with twice the right divisor give 0.5
_MOST_FOR_JK2_OR_FAY = 1.7  # two replicates a stratum, declared as "jk2", give 2
_MOST_FOR_OTHERS = 3  # BRR weights declared as "sdr" give 4


def replicate_columns(table: Table, weights: Column, repweights: ReplicateWeights) -> list[Column]:
    """Return the name or the values of each replicate, however ``repweights`` gives them."""
    if isinstance(repweights, pd.DataFrame):
        return [column for _, column in repweights.items()]
    if isinstance(repweights, np.ndarray) and repweights.ndim == 2:
        return list(repweights.T)

    columns = table.frame.columns
    main = weights if isinstance(weights, str) else None
    if not isinstance(repweights, str | re.Pattern):
        names = [column for column in repweights if isinstance(column, str)]
        if main in names or len(set(names)) < len(names):
            raise SurveyError("repweights must list each replicate once, and not the main weight.")
        _warn_of_partial_series(names, columns, main, max_omitted=_MOST_OMITTED_BY_SLIP)
        return list(repweights)

    matched = [name for name in columns if name != main and re.fullmatch(repweights, str(name))]
    if len(matched) < 2:
        raise SurveyError(
            f"repweights={repweights!r} matches the whole name of "
            f"{listing(matched) or 'no column'}. "
            f"Write a pattern such as r'PWGTP\\d+'. {nearest(repweights, columns)}"
        )
    _warn_of_partial_series(matched, columns, main, max_omitted=len(columns))
    return matched


def _series_of(name: Label) -> tuple[str, str] | None:
    """Return the text before and after a name's number; None if it has none, or is number 0."""
    match = _NUMBERED.fullmatch(str(name))
    if match is None or int(match["number"]) == 0:
        return None
    return match["prefix"], match["suffix"]


def _warn_of_partial_series(
    taken: Sequence[Label], columns: pd.Index, main: str | None, max_omitted: int
) -> None:
    """Warn if up to ``max_omitted`` columns of the same numbered series were left out."""
    series = {_series_of(name) for name in taken} - {None}
    used = {*taken, main}
    omitted = [name for name in columns if name not in used and _series_of(name) in series]
    if 0 < len(omitted) <= max_omitted:
        warn(
            f"repweights takes {len(taken)} columns but not {listing(omitted)}, of the same "
            "numbered series. With only some replicates the variance is wrong. Take them all, with "
            "a pattern that ends in \\d+, or drop the others from the data.",
            DataWarning,
        )


def read_stack(table: Table, weights: Column, columns: Sequence[Column]) -> np.ndarray:
    """Return the weights, sets by rows with the main one first, if they are on one scale."""
    if len(columns) < 2:
        raise SurveyError("repweights needs at least two replicates.")
    remedy = "Keep every replicate, and pass only the rows of the domain to study."
    check_replicate_size(len(columns), len(table), remedy)
    stack = np.empty((len(columns) + 1, len(table)))
    stack[0] = read_weights(table, weights, "weights")
    names = []
    for number, column in enumerate(columns, 1):
        stack[number] = table.finite(column, "repweights", "Use 0 for a row outside a replicate.")
        names.append(table.column(column, f"replicate {number}").name)

    ratios = stack[1:].sum(axis=1) / stack[0].sum()
    if _is_same_scale(np.median(ratios)):
        _check_stray_columns(stack, ratios, names)
        _warn_of_repeated_main_weight(stack, names)
    if not _is_same_scale(ratios.mean()):
        raise SurveyError(
            f"The replicate weights average {ratios.mean():.3g} times the main weight. If they are "
            "factors, multiply them by it; if one has implied decimals, rescale it."
        )
    return stack


def _is_same_scale(ratio: float) -> bool:
    return 1 / _SAME_SCALE < ratio < _SAME_SCALE


def _check_stray_columns(stack: np.ndarray, ratios: np.ndarray, names: Sequence[Label]) -> None:
    """Raise for a flag among the replicates, and warn of any other whose sum is far off."""
    gaps = np.abs(ratios - 1)
    is_stray = gaps > max(_STRAY_GAP, _STRAY_MEDIAN_GAPS * np.median(gaps))
    for stray in np.flatnonzero(is_stray).tolist():
        message = (
            f"The replicate {shown(names[stray])} adds to {ratios[stray]:.3g} times the main "
            "weight, far from the others. If it is a flag or another column, leave it out of "
            "repweights."
        )
        if np.isin(stack[stray + 1], (0, 1)).all() and stack[0].mean() > _WEIGHT_ABOVE_FLAGS:
            raise SurveyError(message)
        warn(message, DataWarning)


def _warn_of_repeated_main_weight(stack: np.ndarray, names: Sequence[Label]) -> None:
    """Warn of a copy of the main weight that lies outside the replicates' numbered series."""
    n_numbered = sum(_NUMBERED.fullmatch(str(name)) is not None for name in names)
    if n_numbered <= len(names) / 2:
        return
    for name, replicate in zip(names, stack[1:], strict=True):
        if _series_of(name) is None and np.allclose(replicate, stack[0], _SAME_WEIGHT, atol=0):
            warn(
                f"The replicate {shown(name)} is the main weight again, and counting it makes "
                "the variance too small. Leave it out of repweights.",
                DataWarning,
            )


def warn_if_another_method(
    stack: np.ndarray, coefficients: np.ndarray, method: SuppliedMethod
) -> None:
    """Warn unless the variance of a typical row's factor is near 1, as every right method gives.

    ``stack`` is sets by rows, and ``coefficients`` has one entry a replicate.
    """
    rows = np.flatnonzero(stack[0])
    rows = rows[:: max(1, len(rows) // _ROWS_CHECKED)]
    factors = stack[1:, rows] / stack[0, rows]
    moves = np.abs(factors - 1)
    row_variances = coefficients @ moves**2
    is_moved = row_variances > _UNMOVED
    variance = np.median(row_variances[is_moved]) if is_moved.any() else 1.0

    typical_move = np.median(moves)
    are_halves = np.median(np.abs(moves - typical_move)) < _EQUAL_MOVES * typical_move
    has_no_zeros = (factors <= _ZERO_FACTOR).mean() < _FEW_ZEROS
    most = _MOST_FOR_JK2_OR_FAY if method in ("jk2", "fay") else _MOST_FOR_OTHERS
    if method == "brr" and are_halves and has_no_zeros and variance < _MOST_FOR_FAY_AS_BRR:
        rho = 1 - np.sqrt(variance)
        advice = f"None is zero, so they look like method='fay' with rho={rho:.2g}."
    elif variance > most or (are_halves and variance < _LEAST_FOR_HALVES):
        advice = f"The variance would be about {variance:.2g} times what it should be."
    else:
        return
    warn(
        f"The replicate weights do not vary as method={method!r} says. {advice} Check the method "
        "and its constants in the survey's documentation; giving scale= confirms them.",
        DataWarning,
    )


def replicate_coefficients(
    method: SuppliedMethod,
    n_replicates: int,
    rho: float | None,
    scale: float | None,
    rscales: ArrayLike | None,
) -> np.ndarray:
    """Return what multiplies each replicate's squared deviation: ``scale`` times its ``rscales``.

    See "Supplied replicates", docs/designs.md.
    """
    if (rho is None) == (method == "fay"):
        raise SurveyError("method='fay' needs rho from the survey's documentation; no other does.")
    if method == "jkn" and rscales is None:
        raise SurveyError(
            "method='jkn' needs rscales: (n - 1)/n for each replicate's stratum. "
            "With one replicate a stratum, use method='jk2'."
        )
    if method == "other" and scale is None and rscales is None:
        raise SurveyError("method='other' needs scale or rscales from the survey's documentation.")
    rho = rho or 0
    check_rho(rho)

    if scale is None:
        scale = {
            "brr": 1 / n_replicates,
            "fay": 1 / (n_replicates * (1 - rho) ** 2),
            "jk1": (n_replicates - 1) / n_replicates,
            "bootstrap": 1 / (n_replicates - 1),
            "sdr": 4 / n_replicates,
        }.get(method, 1.0)
    rscales = np.asarray(1.0 if rscales is None else rscales, dtype=float)
    if rscales.shape not in ((), (n_replicates,)):
        raise SurveyError(
            f"rscales has {rscales.size} values for {n_replicates} replicates. Give one each."
        )
    are_rscales_valid = np.isfinite(rscales).all() and rscales.min() >= 0 and rscales.any()
    if not (0 < scale < np.inf and are_rscales_valid):
        raise SurveyError("scale must be positive, and rscales finite, not negative, not all 0.")
    return scale * rscales * np.ones(n_replicates)
