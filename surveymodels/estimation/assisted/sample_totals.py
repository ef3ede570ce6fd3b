"""What every model-assisted total shares: its labels and notes, and totals over the sample."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.estimation.assisted import item_nonresponse
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.typing import Domain

# A weighted count of a few units has about the tail of Student's t with this many more.
_EXTRA_DF = 3


def sample_total(
    model: AssistingModel,
    domain: Domain,
    method: str,
    total: Callable[[np.ndarray, int], Statistic],
    rows: np.ndarray | None = None,
    *,
    is_scaled: bool = False,
) -> Record:
    """Return a weighted total by domain over the fit's rows, or over ``rows``.

    ``total`` gets each row's domain and the number of domains. Unless it ``is_scaled`` for the rows
    with a missing value already, the others carry their weight.
    """
    sample = model.fit.sample
    rows = model.fit.rows if rows is None else rows
    domains = model.sample_domains(domain, rows)
    _check_size(model, domains.size)
    statistic = total(domains.codes, domains.size)
    if not is_scaled:
        statistic = item_nonresponse.carried(statistic, sample, rows[domains.codes >= 0])

    cells = np.full(len(sample), -1)
    cells[rows] = domains.codes
    support = Support(DomainRows.of(cells, domains.size, model.mean.width, _EXTRA_DF))
    index = domains.levels if sample.table.column_list(domain) else None
    record = record_of_totals(model, statistic, index, model.estimator(method), support)
    return noting_missing_values(model, record)


def record_of_totals(
    model: AssistingModel,
    statistic: Statistic,
    domains: pd.Index | None,
    estimator: Estimator,
    support: Support,
) -> Record:
    """Label totals by domain and class."""
    return Record.of(
        model.fit.sample,
        statistic,
        EstimateIndex.of(domains, model.classes, model.outcome),
        estimator,
        kind="count" if model.is_share else "value",
        is_total=True,
        support=support,
        notes=Notes(remarks=model.remarks),
    )


def noting_missing_values(model: AssistingModel, record: Record) -> Record:
    """Say so if the totals leave out some rows, and so take them as missing at random."""
    has_domain = record.support.rows.cells[model.fit.rows] >= 0
    # A model of the response has assumptions of its own for the outcomes that were not observed.
    is_accounted_for = has_domain | ~model.is_observed
    if is_accounted_for.sum() == model.fit.sample.active.sum():
        return record
    return record.noting(item_nonresponse.NOTE, item_nonresponse.REMARK)


def _check_size(model: AssistingModel, domains: int) -> None:
    entries = float(domains) * model.mean.width * max(len(model.fit.stack), model.x.shape[1])
    what = "Domains times classes times parameters (or replicates)"
    check_size(what, entries, MAX_MATRIX_ENTRIES, "Use fewer domains.")
