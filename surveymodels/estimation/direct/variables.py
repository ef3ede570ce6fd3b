"""The rows, domains and values that a direct estimator works on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.design.samples.sample import Sample
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.typing import Column, Columns, Domain, Label


@dataclass(frozen=True)
class Analysis:
    """The rows that one estimate uses, by domain, and what to say of those left out."""

    domains: Labels  # -1 for a row without weight or with a missing value
    index: pd.Index | None  # of the domains, if any were asked for
    remarks: tuple[str, ...]

    @property
    def is_used(self) -> np.ndarray:
        """A mask of the rows that are used."""
        return self.domains.codes >= 0


def read_analysis(sample: Sample, variables: dict[str, Column], domain: Domain) -> Analysis:
    """Return the complete rows by domain, and warn of the rows that are left out.

    ``variables`` has each column under the name of its argument, such as "y".
    """
    table = sample.table
    missing = {
        table.column(column, role).name: table.missing(column) for role, column in variables.items()
    }
    for column in table.column_list(domain):
        labels = table.labels(column, "domain")
        missing[labels.name] = labels.codes < 0

    keep, report = sample.complete_rows(missing, "the estimate")
    if not keep.any():
        raise SurveyError(f"No row is left: {report} Check how the columns were read.")

    domains = table.groups(domain, "domain", keep)
    index = domains.levels if table.column_list(domain) else None
    return Analysis(domains, index, (report,) if report else ())


def read_values(sample: Sample, column: Column, role: str, analysis: Analysis) -> np.ndarray:
    """Return a numeric column, with zero in the rows that are not used."""
    return sample.table.finite(column, role, "Correct it, or set it missing.", analysis.is_used)


def listed_columns(sample: Sample, columns: Columns) -> list[Column]:
    """Return one column or several as a list. They may be given as a part of ``frame.columns``."""
    if isinstance(columns, pd.Index) and columns.isin(sample.table.frame.columns).all():
        columns = columns.tolist()
    return sample.table.column_list(columns)


def variable_level(names: Sequence[Label]) -> pd.Index:
    """Return the labels of the level "variable", or raise if one is repeated."""
    index = pd.Index(names, name="variable")
    if index.has_duplicates:
        raise SurveyError(f"{listing(index[index.duplicated()])} is listed twice. List each once.")
    return index
