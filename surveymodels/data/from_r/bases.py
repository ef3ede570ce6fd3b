"""R's bases for a smooth curve: orthogonal polynomials and natural cubic splines."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from surveymodels.data.columns.numbers import to_numbers
from surveymodels.data.from_r.learner import Learned, Learner
from surveymodels.data.from_r.vectors import column_of
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, MAX_PARAMETERS, check_size
from surveymodels.errors.messages import listing

_MAX_BASIS_ENTRIES = MAX_MATRIX_ENTRIES // 3  # a share of the limit, to leave memory for copies
_CUBIC = 3


def check_basis_size(n_rows: int, width: int) -> None:
    """Refuse a basis past the limits before it is built."""
    remedy = "Give the spline fewer degrees of freedom."
    check_size("The columns of a spline", width, MAX_PARAMETERS, remedy)
    check_size(
        "Rows times the columns of a spline", float(n_rows) * width, _MAX_BASIS_ENTRIES, remedy
    )


def _finite(x: Any, freq: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the finite values, and the number of units that have each."""
    values = to_numbers(column_of(x))
    is_finite = np.isfinite(values)
    counts = np.ones(len(values)) if freq is None else freq
    return values[is_finite], counts[is_finite]


def _whole(name: str, value: Any, least: int) -> int:
    if np.ndim(value) or value != int(value) or value < least:
        raise SurveyError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


# poly


def _learn_poly(
    freq: np.ndarray | None,
    x: Any,
    *others: Any,
    degree: int = 1,
    raw: bool = False,
    simple: bool = False,
) -> Learned:
    """Learn each variable's recurrence. ``simple`` only drops attributes in R."""
    if len(others) == 1 and not np.ndim(others[0]):  # poly(x, 2)
        degree = others[0]
        others = ()
    if not all(map(np.ndim, others)):
        raise SurveyError("name its arguments, as in poly(x, degree=2, raw=TRUE).")
    degree = _whole("degree", degree, least=1)
    variables = [x, *others]
    check_basis_size(len(x), (degree + 1) ** len(variables))
    recurrences = [None if raw else _recurrence(*_finite(each, freq), degree) for each in variables]
    return {"degree": degree, "recurrences": recurrences}


def _recurrence(values: np.ndarray, counts: np.ndarray, degree: int) -> dict[str, list[float]]:
    """Return the constants of the polynomials that are orthonormal over the units, unweighted.

    With ``p[0] = 1 / norms[0]``, each next one is
    ``p[k + 1] = ((x - centres[k]) p[k] - norms[k] p[k - 1]) / norms[k + 1]``.
    See "R's polynomials and splines", docs/formulas.md.
    """
    n_distinct = len(np.unique(values))
    if degree >= n_distinct:
        raise SurveyError(
            f"poly() of degree {degree} needs more than the {n_distinct} distinct values that its "
            "variable has. Lower the degree."
        )
    mean = np.average(values, weights=counts)
    centred = values - mean
    centres = []
    norms = [float(np.sqrt(counts.sum()))]
    previous = np.zeros(len(values))
    current = np.full(len(values), 1 / norms[0])
    for _ in range(degree):
        centre = counts @ (centred * current**2)
        following = (centred - centre) * current - norms[-1] * previous
        centres.append(float(mean + centre))
        norms.append(float(np.sqrt(counts @ following**2)))
        previous, current = current, following / norms[-1]
    return {"centres": centres, "norms": norms}


def _polynomials(values: np.ndarray, degree: int, recurrence: Learned | None) -> list[np.ndarray]:
    """Return ones, and then the polynomial of each degree; with no recurrence, the powers."""
    if recurrence is None:
        return [values**power for power in range(degree + 1)]
    norms = recurrence["norms"]
    columns = [np.zeros(len(values)), np.full(len(values), 1 / norms[0])]
    for centre, (norm, next_norm) in zip(
        recurrence["centres"], itertools.pairwise(norms), strict=True
    ):
        columns.append(((values - centre) * columns[-1] - norm * columns[-2]) / next_norm)
    return [np.ones(len(values)), *columns[2:]]


def _apply_poly(learned: Learned, *args: Any) -> np.ndarray:
    """Return the products whose degrees add to at most the degree, the first changing fastest."""
    degree = learned["degree"]
    by_variable = [
        _polynomials(to_numbers(column_of(x)), degree, recurrence)
        for x, recurrence in zip(args, learned["recurrences"], strict=False)
    ]
    columns = []
    for degrees in itertools.product(range(degree + 1), repeat=len(by_variable)):
        if 0 < sum(degrees) <= degree:
            factors = [each[power] for each, power in zip(by_variable, degrees[::-1], strict=True)]
            columns.append(np.prod(factors, axis=0))
    return np.column_stack(columns)


poly = Learner(_learn_poly, _apply_poly)


# ns


def _learn_ns(
    freq: np.ndarray | None,
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> Learned:
    """Place the knots: the boundary at the extremes, and the others at evenly spaced quantiles."""
    values, counts = _finite(x, freq)
    boundary = [values.min(), values.max()] if Boundary_knots is None else Boundary_knots
    lower, upper = np.sort(np.asarray(boundary, dtype=float))

    if knots is None:
        least_df = 2 if intercept else 1
        n_knots = 0 if df is None else _whole("df", df, least_df) - least_df
        check_basis_size(len(values), n_knots + 2)
        is_inside = (values >= lower) & (values <= upper)
        shares = np.linspace(0, 1, n_knots + 2)[1:-1]
        knots = _quantiles(values[is_inside], counts[is_inside], shares)
    knots = np.sort(np.asarray(knots, dtype=float).ravel())
    check_basis_size(len(values), len(knots) + 2)

    if not (lower < upper and (knots > lower).all() and (knots < upper).all()):
        raise SurveyError(
            f"The knots of ns(), {listing(knots) or 'none'}, must lie strictly between its "
            f"boundary knots, {lower:g} and {upper:g}. Lower df, or give knots= within that range."
        )
    return {
        "knots": knots.tolist(),
        "boundary": [float(lower), float(upper)],
        "intercept": bool(intercept),
    }


def _quantiles(values: np.ndarray, counts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return what ``np.quantile`` gives once each value is repeated as often as it is counted."""
    order = np.argsort(values)
    cumulative = np.cumsum(counts[order])
    ranks = shares * (cumulative[-1] - 1)
    below = values[order[np.searchsorted(cumulative, np.floor(ranks), side="right")]]
    above = values[order[np.searchsorted(cumulative, np.ceil(ranks), side="right")]]
    return below + (ranks % 1) * (above - below)


def _apply_ns(learned: Learned, x: Any, *_: object) -> np.ndarray:
    """Return the cubic splines with no curvature at the boundary, and straight beyond it.

    See "R's polynomials and splines", docs/formulas.md.
    """
    lower, upper = learned["boundary"]
    knots = np.r_[[lower] * (_CUBIC + 1), learned["knots"], [upper] * (_CUBIC + 1)]
    b_splines = np.eye(len(knots) - _CUBIC - 1)[:, 0 if learned["intercept"] else 1 :]
    curvature = BSpline(knots, b_splines, _CUBIC)([lower, upper], nu=2)
    # Adding zero turns -0.0 into 0.0, whose sign would choose another reflection than R's.
    rotation, _triangle = linalg.qr(curvature.T + 0.0)
    natural = BSpline(knots, b_splines @ rotation[:, 2:], _CUBIC)

    values = to_numbers(column_of(x))
    inside = values.clip(lower, upper)
    basis = natural(inside)
    beyond = np.flatnonzero(values != inside)
    basis[beyond] += (values - inside)[beyond, None] * natural(inside[beyond], nu=1)
    return basis


ns = Learner(_learn_ns, _apply_ns)
