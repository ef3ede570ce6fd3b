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
from surveymodels.io.values.columns import cell_text, is_code, retyped, without_codes

#: Labels by code. The codes are all numbers or all text.
ValueLabels = Mapping[float | str, str]

_NO_ANSWER = re.compile(
    r"refus|n.?t know|unknown|missing|no (answer|response)|\b(dk|na|n/a|niu)\b|inapp|skip"
    r"|not (appl|asked|stated|answered|ascertained|reported|in universe)",
    re.IGNORECASE,
)
_TOP_CODE = re.compile(r"[+<>]|\b(more|over|above|older|less|under|top)", re.IGNORECASE)
_SCALE_ANCHORS = 3


def without_named_codes(
    column: pd.Series, labels: ValueLabels, options: ReadOptions
) -> tuple[pd.Series, ValueLabels]:
    """Remove what ``missing=`` names, by code or by label, from a column and its labels."""
    named = options.missing_codes(column.name)
    if not named:
        return column, labels
    missing = [*named, *(code for code, label in labels.items() if label in named)]
    dropped = is_code(pd.Series(list(labels)), missing)
    kept = {code: labels[code] for code, drop in zip(labels, dropped, strict=True) if not drop}
    return without_codes(column, missing), kept


def labelled_column(column: pd.Series, labels: ValueLabels, options: ReadOptions) -> pd.Series:
    """Return a column of codes as categories, or as the type that ``types=`` asks for."""
    kind = options.type_of(column.name)
    if labels and (kind == "category" or (kind is None and _holds_categories(column, labels))):
        return _categories(column, labels)
    warn_of_undeclared_codes(column, labels, options)
    return retyped(column, options)


def _holds_categories(column: pd.Series, labels: ValueLabels) -> bool:
    seen = sorted(column.dropna().unique().tolist())
    known = [code for code in seen if code in labels]
    bare = [code for code in seen if code not in labels]
    if column.dtype.kind in "if":
        has_fractions = any(code % 1 for code in seen)
        if has_fractions or all(labels[code] == cell_text(code) for code in labels):
            return False
    if not bare:
        return True
    is_anchored_scale = (
        len(known) <= _SCALE_ANCHORS and len(bare) > 1 and {seen[0], seen[-1]} <= set(known)
    )
    if len(known) <= len(bare) or is_anchored_scale:
        return False
    name = shown(column.name)
    warn(
        f"Column {name} has labels on most values, but none on {listing(bare)}. It was read as "
        f"categories. Pass missing={{{name}: [...]}} for codes that mean missing, "
        f"types={{{name}: 'number'}} for the codes, or types={{{name}: 'category'}}.",
        DataWarning,
    )
    return True


def _categories(column: pd.Series, labels: ValueLabels) -> pd.Series:
    codes = sorted({*labels, *column.dropna().unique().tolist()})
    names = [labels.get(code) or str(cell_text(code)) for code in codes]
    # Two strata called "North" are still two strata.
    while max((uses := Counter(names)).values(), default=1) > 1:
        names = [
            f"{name} ({cell_text(code)})" if uses[name] > 1 else name
            for code, name in zip(codes, names, strict=True)
        ]
    positions = pd.Index(codes).get_indexer(column)
    return pd.Series(pd.Categorical.from_codes(positions, names, ordered=True), name=column.name)


def warn_of_undeclared_codes(column: pd.Series, labels: ValueLabels, options: ReadOptions) -> None:
    """Warn where 999 "Refused" would enter a mean."""
    if not labels or options.type_of(column.name) or column.dtype.kind not in "if":
        return
    seen = np.unique(column.dropna())
    is_labelled = np.isin(seen, list(labels))
    ordinary = seen[~is_labelled]
    suspects = {}
    for code in seen[is_labelled].tolist():
        label = labels[code]
        is_apart = len(ordinary) > 0 and (
            code < 0 <= ordinary[0]
            or (code > ordinary[-1] + 1 and bool(re.fullmatch(r"9*[6-9]|8+|7+", cell_text(code))))
        )
        if _NO_ANSWER.search(label) or (is_apart and not _TOP_CODE.search(label)):
            suspects[int(code) if code % 1 == 0 else code] = label
    if suspects:
        name = shown(column.name)
        warn(
            f"Column {name} is not read as categories, so {listing(suspects)} "
            f"({listing(suspects.values())}) will count as values. If they mean missing, pass "
            f"missing={{{name}: {list(suspects)}}}; if not, types={{{name}: 'number'}}.",
            DataWarning,
        )
