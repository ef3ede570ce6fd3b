"""LaTeX tables in which labels stay text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from surveymodels.display.page import Block, Page

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
_GREEK += " upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"


def _greek_letter(name: str) -> str:
    case = "CAPITAL" if name[0].isupper() else "SMALL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('MBD', 'MD')}")


_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "_%&$#{}"}
    # At the start of a row, these would be read as an argument of the line break or rule above.
    | {sign: f"{{{sign}}}" for sign in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",
    }
    # Signs that are common in labels, and that pdfLaTeX does not know.
    | {"≤": r"$\leq$", "≥": r"$\geq$", "≠": r"$\neq$", "≈": r"$\approx$", "∞": r"$\infty$"}
    | {"\N{MINUS SIGN}": "$-$"}
    | {chr(0x2080 + digit): f"$_{digit}$" for digit in range(10)}
    | {chr(0x2070 + digit): f"$^{digit}$" for digit in (0, *range(4, 10))}
    | {_greek_letter(name): f"$\\{name}$" for name in _GREEK.split()}
    | dict.fromkeys([*range(32), 127], "")
)


def _escaped(text: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(text.split())).translate(_ESCAPES)
    text = re.sub(r"([-,])(?=\1)", r"\1\\kern0pt", text)  # a pair would be set as one sign
    return re.sub(r"(?<![^ (}])-(?=\d)", "$-$", text)


def _line(cells: Sequence[str]) -> str:
    return " & ".join(map(_escaped, cells)) + r" \\"


def _head(block: Block) -> list[str]:
    if block.is_facts:
        return [r"\toprule"]
    lines = [r"\toprule"]
    width = block.frame.shape[1]
    if block.spanner:
        spanner = rf"\multicolumn{{{width}}}{{c}}{{{_escaped(block.spanner)}}} \\"
        lines += ["& " * block.stubs + spanner]
        lines += [rf"\cmidrule(l){{{block.stubs + 1}-{block.stubs + width}}}"]
    return [*lines, _line(block.header()), r"\midrule"]


def _column_type(is_left: bool, cells: Sequence[str]) -> str:
    """Wrap long notes and labels, which would push the numbers off the page."""
    if is_left and any(len(cell) > 50 and " " in cell for cell in cells):
        return r"p{0.3\linewidth}"
    return "l" if is_left else "r"


def tabular(block: Block, longtable: bool = False, caption: str = "") -> str:
    name = "longtable" if longtable else "tabular"
    rows = block.rows()
    columns = "".join(
        _column_type(left, [row[at] for row in rows]) for at, left in enumerate(block.flush_left())
    )
    head = _head(block)
    if longtable:
        head = [*([caption + r" \\"] if caption else []), *head, r"\endfirsthead", *head]
        head += [r"\endhead"]
    lines = [*head, *map(_line, rows), r"\bottomrule"]
    return "\n".join([rf"\begin{{{name}}}{{{columns}}}", *lines, rf"\end{{{name}}}"])


def page_latex(
    page: Page, caption: str | None = None, label: str | None = None, longtable: bool = False
) -> str:
    caption = rf"\caption{{{_escaped(page.title) if caption is None else caption}}}"
    caption += "" if label is None else rf"\label{{{label}}}"
    notes = [rf"{{\footnotesize\raggedright\noindent {_escaped(n)}\par}}" for n in page.notes]
    if longtable:
        first, *others = page.blocks
        # Every longtable takes a number, with a caption or without.
        later = [tabular(block, True) + r"\addtocounter{table}{-1}" for block in others]
        lines = [tabular(first, True, caption), *later, *notes]
    else:
        tables = [tabular(block) + "\n\\par\\smallskip" for block in page.blocks]
        lines = [r"\begin{table}[htbp]", r"\centering", caption, r"\smallskip", *tables, *notes]
        lines += [r"\end{table}"]
    return "\n".join(lines) + "\n"
