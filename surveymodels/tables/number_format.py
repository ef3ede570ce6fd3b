"""Numbers as a paper prints them."""

from __future__ import annotations

import numpy as np

NO_VALUE = "n/a"
LEAST_PRINTED_PVALUE = 0.001
_PERCENT_ROUNDING = 1e-9  # a percentage this near 0 or 100 is exactly that, but for rounding


def fixed(value: float, decimals: int) -> str:
    """Format a number with fixed decimals and thousands separators, or as "n/a"."""
    return f"{value:z,.{decimals}f}" if np.isfinite(value) else NO_VALUE


def percent(share: float, decimals: int = 1) -> str:
    """Format a share as a percentage that reads 0 or 100 only if it is so."""
    percentage = 100 * share
    step = 10.0**-decimals
    if _PERCENT_ROUNDING < percentage < step / 2:
        return f"<{fixed(step, decimals)}"
    if _PERCENT_ROUNDING < 100 - percentage < step / 2:
        return f">{fixed(100 - step, decimals)}"
    return fixed(percentage, decimals)


def decimals_for(magnitude: float, digits: int) -> int:
    """Return the number of decimals that shows ``digits`` significant digits of a magnitude."""
    if not 0 < magnitude < np.inf:
        return 0
    leading_power = int(np.floor(np.log10(magnitude)))
    return max(digits - 1 - leading_power, 0)


def pvalue_text(pvalue: float) -> str:
    return f"<{LEAST_PRINTED_PVALUE}" if pvalue < LEAST_PRINTED_PVALUE else fixed(pvalue, 3)
