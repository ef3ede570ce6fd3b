"""A record without its sample, as plain values and back. See docs/confidentiality.md."""

from __future__ import annotations

import numpy as np

from surveymodels.data.definitions import Variable
from surveymodels.design.samples.rowless import would_be_recomputed
from surveymodels.errors import SurveyError, SurveyWarning, VarianceWarning, ignoring, warn
from surveymodels.errors.messages import without_rows
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.estimand import Estimand
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import LINEARIZED, Note, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import SimpleVariance, Support
from surveymodels.estimation.removal.errors import errors_from, plain_errors
from surveymodels.estimation.removal.intervals import plain_rule, rule_from
from surveymodels.persistence.plain import Plain, index_from, plain_index

_MOST_WITH_COVARIANCE = 2000  # entries, whose covariance takes 16 MB in a file


def plain_record(record: Record) -> Plain:
    """Return all that a record says of its entries, and nothing of any row."""
    with_covariance = record.size <= _MOST_WITH_COVARIANCE
    if not with_covariance:
        warn(
            f"The covariance of {record.size:,} estimates would take {4e-6 * record.size**2:,.0f} "
            "MB, so only their standard errors are kept, and they cannot be summed or compared. "
            f"Do that first, or select at most {_MOST_WITH_COVARIANCE:,}.",
            VarianceWarning,
        )
    entries = record.entries
    support = record.support
    with ignoring(SurveyWarning):  # they were given with the estimates
        return {
            "errors": plain_errors(
                record.sample, record.statistic, support.rows, with_covariance=with_covariance
            ),
            "index": plain_index(entries.index),
            "classes": entries.classes,
            "roles": dict(entries.roles),
            "omitted": plain_index(entries.omitted),
            "estimand": _plain_estimand(record.estimand),
            "support": _plain_support(support),
            "interval": plain_rule(record.interval),
            "notes": _plain_notes(record),
        }


def record_from(plain: Plain) -> Record:
    sample, statistic, rows = errors_from(plain["errors"])
    entries = EstimateIndex(
        index_from(plain["index"]), plain["classes"], plain["roles"], index_from(plain["omitted"])
    )
    support = plain["support"]
    labels = {name: index_from(index) for name, index in support["weighted_labels"].items()}
    return Record(
        sample,
        statistic,
        entries,
        _estimand_from(plain["estimand"]),
        Support(
            rows,
            support["sizes"],
            _simple_variance_from(support["simple_variances"]),
            support["is_independent"],
            labels,
        ),
        rule_from(plain["interval"]),
        _notes_from(plain["notes"]),
    )


def _plain_estimand(estimand: Estimand) -> Plain:
    """Keep only the title of the definition, whose steps hold each row's weights."""
    return {
        "title": str(estimand.title),
        "counts_units": estimand.counts_units,
        "kind": estimand.kind,
        "wholes": np.array(estimand.wholes),
        "is_amount": np.array(estimand.is_amount),
        "is_total": bool(estimand.is_total),
        "size_power": estimand.size_power,
    }


def _estimand_from(plain: Plain) -> Estimand:
    variables = () if plain["counts_units"] else (Variable(plain["title"]),)
    return Estimand(
        Estimator(plain["title"], variables, wording="{method}"),
        plain["kind"],
        plain["wholes"],
        plain["is_amount"],
        plain["is_total"],
        plain["size_power"],
    )


def _plain_support(support: Support) -> Plain:
    simple_variances: dict[bool, np.ndarray | str] = {}  # each, or why there is none
    if support.simple_variance is not None:
        for with_replacement in (False, True):
            try:
                simple_variances[with_replacement] = support.simple_variance(with_replacement)
            except SurveyError as error:
                simple_variances[with_replacement] = str(error)
    labels = support.weighted_labels
    return {
        "sizes": None if support.sizes is None else np.array(support.sizes),
        "simple_variances": simple_variances,
        "is_independent": support.is_independent,
        "weighted_labels": {name: plain_index(index) for name, index in labels.items()},
    }


def _simple_variance_from(kept: dict[bool, np.ndarray | str]) -> SimpleVariance | None:
    def simple_variance(with_replacement: bool) -> np.ndarray:
        variances = kept[bool(with_replacement)]
        if isinstance(variances, str):
            raise SurveyError(variances)
        return variances

    return simple_variance if kept else None


def _plain_notes(record: Record) -> Plain:
    notes = record.notes.marking(LINEARIZED, would_be_recomputed(record.sample, record.statistic))
    unknown_se = np.isnan(record.se) & ~np.isnan(record.values)
    if notes.unknown_se is not None:
        unknown_se |= notes.unknown_se
    return {
        "marks": [
            (note.text, note.from_any_source, np.array(is_marked))
            for note, is_marked in notes.marks.items()
        ],
        "remarks": [without_rows(remark) for remark in notes.remarks],
        "unknown_se": unknown_se if unknown_se.any() else None,
    }


def _notes_from(plain: Plain) -> Notes:
    marks = {Note(text, from_any): is_marked for text, from_any, is_marked in plain["marks"]}
    return Notes(marks, tuple(plain["remarks"]), plain["unknown_se"])
