"""The caller's functions and constants that a formula uses, kept so that they pickle."""

from __future__ import annotations

import re
from collections.abc import Sequence

from surveymodels.errors import outside_frame
from surveymodels.persistence.freezing import frozen
from surveymodels.persistence.pickling import Namespace, Reduced
from surveymodels.persistence.portable import portable
from surveymodels.typing import Label

_QUOTED_TEXT = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`""")
# A name that is neither an attribute nor a keyword argument, and its bracket if it is called.
_NAME_AND_BRACKET = re.compile(r"(?<![\w.])([^\W\d]\w*)\b(?!\s*=[^=])(\s*\()?")


class Formula(str):
    """The text of a formula, with the values of the outside names in it."""

    namespace: dict[str, object]

    def __new__(cls, text: str, namespace: dict[str, object]) -> Formula:
        formula = super().__new__(cls, text)
        formula.namespace = namespace
        return formula

    def __reduce__(self) -> Reduced:
        return Formula, (str(self), portable(Namespace(self.namespace, self)))


def caller_namespace() -> dict[str, object]:
    """Return the names that the user's calling line can see."""
    frame = outside_frame()[0]
    names = dict(frame.f_locals)
    # Before Python 3.12 a comprehension sees only the locals that its own code names.
    while frame.f_code.co_name in ("<listcomp>", "<dictcomp>", "<setcomp>") and frame.f_back:
        frame = frame.f_back
        names = {**frame.f_locals, **names}
    return {**frame.f_globals, **names}


def capture(formula: str, columns: Sequence[Label]) -> Formula:
    """Attach to a formula the caller's values of the names that are not columns."""
    if isinstance(formula, Formula):
        return formula
    if not isinstance(formula, str):
        raise TypeError(f"A formula must be text such as 'y ~ x', not {type(formula).__name__}.")

    visible = caller_namespace()
    code = _QUOTED_TEXT.sub("", formula)
    namespace = {}
    for name, bracket in _NAME_AND_BRACKET.findall(code):
        if name not in visible:
            continue
        is_needed = _is_outside_function(visible[name]) if bracket else name not in columns
        if is_needed:
            namespace[name] = visible[name]
    return Formula(formula, frozen(Namespace(namespace, formula), classes=True))


def _is_outside_function(value: object) -> bool:
    """Tell a function other than patsy's, of which formulas have versions built in."""
    is_from_patsy = str(getattr(value, "__module__", "")).startswith("patsy")
    return callable(value) and not is_from_patsy
