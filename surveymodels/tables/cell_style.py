"""The text in the cells of a descriptive table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from surveymodels.tables.characteristics import SummaryStatistic
from surveymodels.tables.number_format import NO_VALUE, decimals_for, fixed, percent

SpreadMeasure = Literal["se", "sd", "ci"]

_SPREAD_HEADINGS = {"se": "SE", "sd": "SD", "ci": "95% CI"}
_SE_DIGITS = 2  # significant digits of a standard error, which set the mean's decimals
_SPREAD_DIGITS = 3  # the same, of a standard deviation or an interquartile range
_NEGLIGIBLE_SE = 1e-6  # times the standard deviation: a calibrated mean's error is only rounding
_SCALE_OF_ZEROS = 0.1  # stands in for the spread where the median and both quartiles are 0


@dataclass(frozen=True)
class CellStyle:
    """What stands in brackets after an estimate, and the decimals if the user has set them.

    ``rows`` are one variable's rows of ``Description.summary_frame``, the overall row first.
    """

    spread: SpreadMeasure
    decimals: int | None

    def heading(self, statistic: SummaryStatistic) -> str:
        """Return the words after a variable's name, such as "mean (SE)"."""
        if statistic == "median":
            return "median (quartiles)"
        if statistic == "mean":
            return f"mean ({_SPREAD_HEADINGS[self.spread]})"
        if self.spread == "sd":
            return "% (n)"
        return f"% ({_SPREAD_HEADINGS[self.spread]})"

    def cells(self, rows: pd.DataFrame) -> list[str]:
        """Return the text of each row, such as "662.3 (9.4)"."""
        decimals = self._decimals(rows)
        statistic = rows["statistic"].iloc[0]

        def text(number: float) -> str:
            return (
                percent(number, decimals) if statistic == "proportion" else fixed(number, decimals)
            )

        def in_brackets(row: Mapping[str, float]) -> str:
            """Return the quartiles of a median, or else the spread that was asked for."""
            if statistic == "median":
                return f"{text(row['q1'])} to {text(row['q3'])}"
            if self.spread == "ci":
                return f"{text(row['lower'])} to {text(row['upper'])}"
            if self.spread == "se":  # one PSU would show an error of 0
                return text(row["se"]) if row["df"] > 0 else NO_VALUE
            if statistic == "proportion":
                return fixed(row["count"], 0)
            return text(row["sd"])

        return [
            NO_VALUE
            if np.isnan(row["estimate"])
            else f"{text(row['estimate'])} ({in_brackets(row)})"
            for row in rows.to_dict("records")
        ]

    def _decimals(self, rows: pd.DataFrame) -> int:
        """Choose one number of decimals for a variable, from its overall row."""
        if self.decimals is not None:
            return self.decimals
        overall = rows.iloc[0]
        if overall["statistic"] == "proportion":
            return 1
        if overall["statistic"] == "median":
            return _decimals_of_quartiles(rows)
        if self.spread != "sd" and overall["se"] > _NEGLIGIBLE_SE * overall["sd"] > 0:
            return decimals_for(overall["se"], _SE_DIGITS)
        scale = overall["sd"] if overall["sd"] > 0 else abs(overall["estimate"])
        return decimals_for(scale, _SPREAD_DIGITS)


def _decimals_of_quartiles(rows: pd.DataFrame) -> int:
    """Return the decimals that suit the interquartile range, or fewer if those lose nothing."""
    overall = rows.iloc[0]
    interquartile_range = overall["q3"] - overall["q1"]
    scale = interquartile_range or abs(overall["estimate"]) or _SCALE_OF_ZEROS
    most_decimals = decimals_for(scale, _SPREAD_DIGITS)
    quartiles = rows[["estimate", "q1", "q3"]].to_numpy()
    quartiles = quartiles[~pd.isna(quartiles).any(axis=1)]
    for decimals in range(most_decimals):
        if (quartiles.round(decimals) == quartiles).all():
            return decimals
    return most_decimals
