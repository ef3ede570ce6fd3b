"""The keywords of ``fit()``."""

from __future__ import annotations

from typing import TypedDict

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import check_choice
from surveymodels.errors.public_calls import check_keywords

# statsmodels' optimizers. All seek the solution that Newton's method finds here.
_METHODS = (
    "newton",
    "irls",
    "bfgs",
    "lbfgs",
    "nm",
    "powell",
    "cg",
    "ncg",
    "basinhopping",
    "minimize",
    "pinv",
    "qr",
)


class FitOptions(TypedDict, total=False):
    """The keywords of :meth:`SurveyEstimatingModel.fit`."""

    maxiter: int
    method: str
    tol: float | None
    use_t: bool | None
    disp: object
    full_output: object
    skip_hessian: object


def check_fit_options(options: FitOptions) -> None:
    """Refuse an unknown keyword or method, and a tolerance outside 0 to 1."""
    check_keywords("fit", "fit", options, FitOptions.__annotations__)
    check_choice("method", str(options.get("method", "newton")).lower(), _METHODS)
    tol = options.get("tol")
    if tol is not None and not 0 <= tol < 1:
        raise SurveyError(f"tol={tol} must be a small positive number, such as 1e-8.")
