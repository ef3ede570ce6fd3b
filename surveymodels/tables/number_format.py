"""Numbers as a paper prints them."""

from __future__ import annotations

import numpy as np

NO_VALUE = "n/a"
LEAST_PVALUE = 0.001  # that is printed


def fixed(value: float, decimals: int) -> str:
    return f"{value:z,.{decimals}f}" if np.isfinite(value) else NO_VALUE


def percent(share: float, decimals: int = 1) -> str:
    """Format a share as a percentage that reads 0 or 100 only if it is so."""
    value = 100 * share
    step = 10.0**-decimals
    if 1e-9 < value < step / 2:
        return f"<{fixed(step, decimals)}"
    if 1e-9 < 100 - value < step / 2:
        return f">{fixed(100 - step, decimals)}"
    return fixed(value, decimals)


def decimals_for(size: float, digits: int) -> int:
    """Return the decimals that show some significant digits of a number."""
    return max(digits - 1 - int(np.floor(np.log10(size))), 0) if 0 < size < np.inf else 0


def pvalue_text(pvalue: float) -> str:
    return f"<{LEAST_PVALUE}" if pvalue < LEAST_PVALUE else fixed(pvalue, 3)
