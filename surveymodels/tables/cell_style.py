"""The text in the cells of a descriptive table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from surveymodels.tables.number_format import NO_VALUE, decimals_for, fixed, percent

BRACKETS = {"se": "SE", "sd": "SD", "ci": "95% CI"}


@dataclass(frozen=True)
class CellStyle:
    spread: str
    decimals: int | None

    def heading(self, statistic: str) -> str:
        if statistic == "median":
            return "median (quartiles)"
        if statistic == "mean":
            return f"mean ({BRACKETS[self.spread]})"
        return f"% ({'n' if self.spread == 'sd' else BRACKETS[self.spread]})"

    def _decimals(self, rows: pd.DataFrame) -> int:
        """Choose one number of decimals for a variable, from its overall row."""
        first = rows.iloc[0]
        if self.decimals is not None:
            return self.decimals
        if first["statistic"] == "proportion":
            return 1
        if first["statistic"] == "median":
            most = decimals_for(first["q3"] - first["q1"] or abs(first["estimate"]) or 0.1, 3)
            values = rows[["estimate", "q1", "q3"]].dropna().to_numpy()
            return next((d for d in range(most) if (values.round(d) == values).all()), most)
        if self.spread != "sd" and first["se"] > 1e-6 * first["sd"] > 0:
            return decimals_for(first["se"], 2)
        return decimals_for(first["sd"] if first["sd"] > 0 else abs(first["estimate"]), 3)

    def cells(self, rows: pd.DataFrame) -> list[str]:
        decimals = self._decimals(rows)
        statistic = rows["statistic"].iloc[0]
        text = percent if statistic == "proportion" else fixed
        inside = ["lower", "upper"] if self.spread == "ci" else [self.spread]
        inside = ["q1", "q3"] if statistic == "median" else inside

        def cell(row: Mapping[str, float]) -> str:
            if np.isnan(row["estimate"]):
                return NO_VALUE
            if statistic == "proportion" and self.spread == "sd":
                spread = fixed(row["count"], 0)
            elif inside == ["se"] and not row["df"] > 0:  # one PSU would show an error of 0
                spread = NO_VALUE
            else:
                spread = " to ".join(text(row[name], decimals) for name in inside)
            return f"{text(row['estimate'], decimals)} ({spread})"

        return [cell(row) for row in rows.to_dict("records")]
