"""Whether a labelled column holds categories or numbers."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from surveymodels.errors import DataWarning, warn
from surveymodels.errors.messages import listing, shown
from surveymodels.io.options import ReadOptions
from surveymodels.io.values.columns import apply_missing_and_types, cell_text
from surveymodels.io.values.missing import rows_with_codes, without_codes

#: Labels by code. The codes are all numbers or all text.
ValueLabels = Mapping[float | str, str]

_NO_ANSWER_LABEL = re.compile(
    r"refus|n.?t know|unknown|missing|no (answer|response)|\b(dk|na|n/a|niu)\b|inapp|skip"
    r"|not (appl|asked|stated|answered|ascertained|reported|in universe)",
    re.IGNORECASE,
)
_TOP_CODE_LABEL = re.compile(r"[+<>]|\b(more|over|above|older|less|under|top)", re.IGNORECASE)
_USUAL_MISSING_CODE = re.compile(r"9*[6-9]|8+|7+")  # 99, 997, 88 or 777
_MAX_SCALE_ANCHORS = 3  # a rating scale has labels on its two ends and perhaps its middle


def without_missing_codes(
    column: pd.Series, labels: ValueLabels, options: ReadOptions
) -> tuple[pd.Series, ValueLabels]:
    """Remove what ``missing=`` names, by code or by label, from a column and its labels."""
    named = options.missing_codes(column.name)
    if not named:
        return column, labels
    missing_codes = [*named, *(code for code, label in labels.items() if label in named)]
    is_missing = rows_with_codes(pd.Series(list(labels)), missing_codes)
    kept = {code: labels[code] for code, drop in zip(labels, is_missing, strict=True) if not drop}
    return without_codes(column, missing_codes), kept


def labelled_column(column: pd.Series, labels: ValueLabels, options: ReadOptions) -> pd.Series:
    """Return a column of codes as categories, or as the type that ``types=`` asks for.

    See "Stata, SPSS and SAS", docs/files.md.
    """
    declared_type = options.type_of(column.name)
    if labels and declared_type == "category":
        return _to_categories(column, labels)
    if labels and declared_type is None and _holds_categories(column, labels):
        return _to_categories(column, labels)
    warn_of_undeclared_codes(column, labels, options)
    return apply_missing_and_types(column, options)


def _holds_categories(column: pd.Series, labels: ValueLabels) -> bool:
    """Tell whether most values have labels, with a warning if some have none."""
    codes = sorted(column.dropna().unique().tolist())
    if column.dtype.kind in "if":
        has_fractions = any(code % 1 for code in codes)
        labels_repeat_codes = all(label == cell_text(code) for code, label in labels.items())
        if has_fractions or labels_repeat_codes:
            return False

    labelled = [code for code in codes if code in labels]
    unlabelled = [code for code in codes if code not in labels]
    if not unlabelled:
        return True
    has_labelled_ends = codes[0] in labels and codes[-1] in labels
    is_scale = has_labelled_ends and len(labelled) <= _MAX_SCALE_ANCHORS and len(unlabelled) > 1
    if len(labelled) <= len(unlabelled) or is_scale:
        return False

    name = shown(column.name)
    warn(
        f"Column {name} has labels on most values, but none on {listing(unlabelled)}. It was read "
        f"as categories. Pass missing={{{name}: [...]}} for codes that mean missing, "
        f"types={{{name}: 'number'}} for the codes, or types={{{name}: 'category'}}.",
        DataWarning,
    )
    return True


def _to_categories(column: pd.Series, labels: ValueLabels) -> pd.Series:
    """Return ordered categories, one for each code that has a label or occurs."""
    codes = sorted({*labels, *column.dropna().unique().tolist()})
    names = [labels.get(code) or str(cell_text(code)) for code in codes]
    # Two strata called "North" are still two strata.
    while len(set(names)) < len(names):
        n_uses = Counter(names)
        names = [
            f"{name} ({cell_text(code)})" if n_uses[name] > 1 else name
            for code, name in zip(codes, names, strict=True)
        ]
    positions = pd.Index(codes).get_indexer(column)
    return pd.Series(pd.Categorical.from_codes(positions, names, ordered=True), name=column.name)


def warn_of_undeclared_codes(column: pd.Series, labels: ValueLabels, options: ReadOptions) -> None:
    """Warn where 999 "Refused" would enter a mean."""
    if not labels or options.type_of(column.name) or column.dtype.kind not in "if":
        return
    values = np.unique(column.dropna())
    is_labelled = np.isin(values, list(labels))
    unlabelled = values[~is_labelled]

    suspects = {}
    for code in values[is_labelled].tolist():
        label = labels[code]
        is_odd_code = _is_set_apart(code, unlabelled) and not _TOP_CODE_LABEL.search(label)
        if is_odd_code or _NO_ANSWER_LABEL.search(label):
            suspects[int(code) if code % 1 == 0 else code] = label
    if suspects:
        name = shown(column.name)
        warn(
            f"Column {name} is not read as categories, so {listing(suspects)} "
            f"({listing(suspects.values())}) will count as values. If they mean missing, pass "
            f"missing={{{name}: {list(suspects)}}}; if not, types={{{name}: 'number'}}.",
            DataWarning,
        )


def _is_set_apart(code: float, sorted_values: np.ndarray) -> bool:
    """Tell whether a code is negative unlike the values, or is one like 99 past a gap above."""
    if len(sorted_values) == 0:
        return False
    if code < 0 <= sorted_values[0]:
        return True
    return code > sorted_values[-1] + 1 and bool(_USUAL_MISSING_CODE.fullmatch(cell_text(code)))
