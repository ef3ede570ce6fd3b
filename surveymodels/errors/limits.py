"""Size limits, checked before memory is taken."""

from __future__ import annotations

from surveymodels.errors import SizeLimitError

# See "Size limits", docs/input.md.
MAX_PARAMETERS = 5_000  # a Hessian or covariance matrix then takes 200 MB
MAX_CLASSES = 200  # an outcome with more is probably a measurement or an id
MAX_TABLE_CELLS = 20_000_000  # 160 MB for each array over the cells
MAX_MATRIX_ENTRIES = 1_500_000_000  # 12 GB of float64


def check_size(what: str, size: float, limit: int, remedy: str) -> None:
    """Raise if ``size`` is past ``limit``. ``what`` names the size in the message."""
    if size > limit:
        raise SizeLimitError(f"{what} would be {size:,.0f}; the limit is {limit:,}. {remedy}")
