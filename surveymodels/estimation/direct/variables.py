"""The rows, domains and values that a direct estimator works on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.design.samples.sample import Sample
from surveymodels.errors import SurveyError
from surveymodels.typing import Column, Domain


@dataclass(frozen=True)
class Analysis:
    domains: Labels  # -1 for a row without weight or with a missing value
    index: pd.Index | None  # of the domains, if any were asked for
    remarks: tuple[str, ...]

    @property
    def keep(self) -> np.ndarray:
        return self.domains.codes >= 0


def read_analysis(sample: Sample, variables: dict[str, Column], domain: Domain) -> Analysis:
    """Find the complete rows and their domains, and report the rows that are left out."""
    table = sample.table
    missing = {table.column(v, role).name: table.missing(v) for role, v in variables.items()}
    for column in table.several(domain):
        labels = table.labels(column, "domain")
        missing[labels.name] = labels.codes < 0
    keep, report = sample.complete(missing, "the estimate")
    if not keep.any():
        raise SurveyError(f"No row is left: {report} Check how the columns were read.")
    domains = table.groups(domain, "domain", keep)
    index = domains.levels if table.several(domain) else None
    return Analysis(domains, index, (report,) if report else ())


def read_values(sample: Sample, column: Column, role: str, analysis: Analysis) -> np.ndarray:
    """Return a numeric column, with zero in the rows that are not used."""
    return sample.table.finite(column, role, "Correct it, or set it missing.", analysis.keep)
