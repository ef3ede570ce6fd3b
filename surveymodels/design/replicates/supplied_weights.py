"""Reading the replicate weights that an agency ships, and catching a wrong declaration."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TypeAlias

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
_NUMBERED = re.compile(r"(.*?)(\d+)(\D*)")


def replicate_columns(table: Table, weights: Column, repweights: ReplicateWeights) -> list[Column]:
    main = weights if isinstance(weights, str) else None
    if isinstance(repweights, pd.DataFrame):
        return [column for _, column in repweights.items()]
    if isinstance(repweights, np.ndarray) and repweights.ndim == 2:
        return list(repweights.T)
    if not isinstance(repweights, str | re.Pattern):
        names = [column for column in repweights if isinstance(column, str)]
        if main in names or len(set(names)) < len(names):
            raise SurveyError("repweights must list each replicate once, and not the main weight.")
        _warn_of_partial_series(names, table.frame.columns, main, 2)
        return list(repweights)
    columns = table.frame.columns
    found = [name for name in columns if name != main and re.fullmatch(repweights, str(name))]
    if len(found) < 2:
        raise SurveyError(
            f"repweights={repweights!r} matches the whole name of {listing(found) or 'no column'}. "
            f"Write a pattern such as r'PWGTP\\d+'. {nearest(repweights, columns)}"
        )
    _warn_of_partial_series(found, table.frame.columns, main, len(columns))
    return found


def _warn_of_partial_series(
    taken: Sequence[Label], columns: pd.Index, main: str | None, most: int
) -> None:
    """Warn if up to ``most`` columns of the same numbered series were left out."""

    def series(name: Label) -> tuple[str, str] | None:
        found = _NUMBERED.fullmatch(str(name))
        return (found[1], found[3]) if found and int(found[2]) else None

    stems = {series(name) for name in taken} - {None}
    used = {*taken, main}
    left = [name for name in columns if name not in used and series(name) in stems]
    if 0 < len(left) <= most:
        warn(
            f"repweights takes {len(taken)} columns but not {listing(left)}, of the same numbered "
            "series. With only some replicates the variance is wrong. Take them all, with a "
            "pattern that ends in \\d+, or drop the others from the data.",
            DataWarning,
        )


def read_stack(table: Table, weights: Column, columns: Sequence[Column]) -> np.ndarray:
    if len(columns) < 2:
        raise SurveyError("repweights needs at least two replicates.")
    check_replicate_size(len(columns), len(table))
    stack = np.empty((len(columns) + 1, len(table)))
    stack[0] = read_weights(table, weights, "weights")
    for row, column in zip(stack[1:], columns, strict=True):
        row[:] = table.finite(column, "repweights", "Use 0 for a row outside a replicate.")
    names = [table.column(column, f"replicate {at}").name for at, column in enumerate(columns, 1)]
    ratios = stack[1:].sum(axis=1) / stack[0].sum()
    if 2 / 3 < np.median(ratios) < 3 / 2:
        _check_strangers(stack, ratios, names)
    ratio = ratios.mean()
    if not 2 / 3 < ratio < 3 / 2:
        raise SurveyError(
            f"The replicate weights average {ratio:.3g} times the main weight. If they are "
            "factors, multiply them by it; if one has implied decimals, rescale it."
        )
    return stack


def _check_strangers(stack: np.ndarray, ratios: np.ndarray, names: Sequence[Label]) -> None:
    """Object to a flag, an id or a second main weight among the replicates."""
    spread = np.median(np.abs(ratios - 1))
    for at in np.flatnonzero(np.abs(ratios - 1) > max(0.5, 20 * spread)).tolist():
        message = (
            f"The replicate {shown(names[at])} adds to {ratios[at]:.3g} times the main weight, far "
            "from the others. If it is a flag or another column, leave it out of repweights."
        )
        if np.isin(stack[at + 1], (0, 1)).all() and stack[0].mean() > 2:
            raise SurveyError(message)
        warn(message, DataWarning)
    numbered = [_NUMBERED.fullmatch(str(name)) for name in names]
    for at, found in enumerate(numbered if sum(map(bool, numbered)) > len(names) / 2 else ()):
        if not (found and int(found[2])) and np.allclose(stack[at + 1], stack[0], 1e-4, 0):
            warn(
                f"The replicate {shown(names[at])} is the main weight again, and counting it makes "
                "the variance too small. Leave it out of repweights.",
                DataWarning,
            )


def warn_if_another_method(stack: np.ndarray, multipliers: np.ndarray, method: str) -> None:
    """Check that one row's own variance comes out near 1, as it does under every right method."""
    rows = np.flatnonzero(stack[0])
    rows = rows[:: max(1, len(rows) // 2000)]
    factors = stack[1:, rows] / stack[0, rows]
    moved = multipliers @ (factors - 1) ** 2
    own = np.median(moved[moved > 1e-6]) if (moved > 1e-6).any() else 1.0
    distance = np.abs(factors - 1)
    are_halves = np.median(np.abs(distance - np.median(distance))) < 0.25 * np.median(distance)
    if method == "brr" and are_halves and (factors <= 0.01).mean() < 0.01 and own < 0.95:
        advice = f"None is zero, so they look like method='fay' with rho={1 - np.sqrt(own):.2g}."
    elif own > (1.7 if method in ("jk2", "fay") else 3) or (are_halves and own < 0.6):
        advice = f"The variance would be about {own:.2g} times what it should be."
    else:
        return
    warn(
        f"The replicate weights do not vary as method={method!r} says. {advice} Check the method "
        "and its constants in the survey's documentation; giving scale= confirms them.",
        DataWarning,
    )


def coefficients(
    method: str, count: int, rho: float | None, scale: float | None, rscales: ArrayLike | None
) -> np.ndarray:
    if (rho is None) == (method == "fay"):
        raise SurveyError("method='fay' needs rho from the survey's documentation; no other does.")
    if method == "jkn" and rscales is None:
        raise SurveyError(
            "method='jkn' needs rscales: (n - 1)/n for each replicate's stratum. "
            "With one replicate a stratum, use method='jk2'."
        )
    if method == "other" and scale is None and rscales is None:
        raise SurveyError("method='other' needs scale or rscales from the survey's documentation.")
    check_rho(rho or 0)
    if scale is None:
        scale = {
            "brr": 1 / count,
            "fay": 1 / (count * (1 - (rho or 0)) ** 2),
            "jk1": (count - 1) / count,
            "bootstrap": 1 / (count - 1),
            "sdr": 4 / count,
        }.get(method, 1.0)
    each = np.asarray(1.0 if rscales is None else rscales, dtype=float)
    if each.shape not in ((), (count,)):
        raise SurveyError(f"rscales has {each.size} values for {count} replicates. Give one each.")
    if not (0 < scale < np.inf and np.isfinite(each).all() and each.min() >= 0 and each.any()):
        raise SurveyError("scale must be positive, and rscales finite, not negative, not all 0.")
    return scale * each * np.ones(count)
