"""Size limits, checked before memory is taken."""

from __future__ import annotations

from surveymodels.errors import SizeLimitError

MAX_PARAMETERS = 5_000
MAX_CLASSES = 200
MAX_TABLE_CELLS = 20_000_000
MAX_MATRIX_ENTRIES = 1_500_000_000  # 12 GB of float64


def check_size(what: str, size: float, limit: int, remedy: str) -> None:
    """Raise if ``size`` is past ``limit``."""
    if size > limit:
        raise SizeLimitError(f"{what} would be {size:,.0f}; the limit is {limit:,}. {remedy}")
