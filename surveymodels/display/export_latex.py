"""LaTeX tables in which labels stay text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from surveymodels.display.page import Block, Page

_MAX_UNWRAPPED_LENGTH = 50  # a longer note or label would push the numbers off the page
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SUBSCRIPT_ZERO = 0x2080
_SUPERSCRIPT_ZERO = 0x2070  # followed by 4 to 9; 1 to 3 are in Latin-1, which pdfLaTeX knows
_CONTROL_CHARACTERS = [*range(32), 127]


def _greek_letter(latex_name: str) -> str:
    case = "CAPITAL" if latex_name[0].isupper() else "SMALL"
    unicode_name = latex_name.upper().replace("LAMBDA", "LAMDA")
    return unicodedata.lookup(f"GREEK {case} LETTER {unicode_name}")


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
    | {chr(_SUBSCRIPT_ZERO + digit): f"$_{digit}$" for digit in range(10)}
    | {chr(_SUPERSCRIPT_ZERO + digit): f"$^{digit}$" for digit in (0, *range(4, 10))}
    | {_greek_letter(name): f"$\\{name}$" for name in _GREEK_NAMES.split()}
    | dict.fromkeys(_CONTROL_CHARACTERS, "")
)


def _escaped(text: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(text.split())).translate(_ESCAPES)
    text = re.sub(r"([-,])(?=\1)", r"\1\\kern0pt", text)  # a pair would be set as one sign
    return re.sub(r"(?<![^ (}])-(?=\d)", "$-$", text)  # a hyphen that starts a number is a minus


def _row(cells: Sequence[str]) -> str:
    return " & ".join(map(_escaped, cells)) + r" \\"


def _head(block: Block) -> list[str]:
    """Return the lines above a table's rows: its rules, any spanner and the column names."""
    lines = [r"\toprule"]
    if block.is_facts:
        return lines
    if block.spanner:
        n_labels = block.n_label_columns
        n_values = block.frame.shape[1]
        spanner = rf"\multicolumn{{{n_values}}}{{c}}{{{_escaped(block.spanner)}}} \\"
        lines.append("& " * n_labels + spanner)
        lines.append(rf"\cmidrule(l){{{n_labels + 1}-{n_labels + n_values}}}")
    return [*lines, _row(block.header()), r"\midrule"]


def _column_type(is_left_aligned: bool, cells: Sequence[str]) -> str:
    if not is_left_aligned:
        return "r"
    needs_wrapping = any(len(cell) > _MAX_UNWRAPPED_LENGTH and " " in cell for cell in cells)
    return r"p{0.3\linewidth}" if needs_wrapping else "l"


def block_latex(block: Block, longtable: bool = False, caption: str = "") -> str:
    """Return one table as a ``block_latex``, or as a ``longtable``, which holds its own caption."""
    environment = "longtable" if longtable else "tabular"
    rows = block.rows()
    column_types = "".join(
        _column_type(is_left_aligned, [row[column] for row in rows])
        for column, is_left_aligned in enumerate(block.left_aligned())
    )

    head = _head(block)
    lines = [rf"\begin{{{environment}}}{{{column_types}}}"]
    if longtable:
        if caption:
            lines.append(caption + r" \\")
        lines += [*head, r"\endfirsthead", *head, r"\endhead"]
    else:
        lines += head
    lines += [*map(_row, rows), r"\bottomrule", rf"\end{{{environment}}}"]
    return "\n".join(lines)


def page_latex(
    page: Page, caption: str | None = None, label: str | None = None, longtable: bool = False
) -> str:
    """Return a page's tables under one caption, with its notes. ``caption`` is not escaped."""
    if caption is None:
        caption = _escaped(page.title)
    heading = rf"\caption{{{caption}}}"
    if label is not None:
        heading += rf"\label{{{label}}}"
    notes = [rf"{{\footnotesize\raggedright\noindent {_escaped(note)}\par}}" for note in page.notes]

    if longtable:
        first_block, *later_blocks = page.blocks
        lines = [block_latex(first_block, longtable=True, caption=heading)]
        for block in later_blocks:
            # Every longtable takes a number, with a caption or without.
            lines.append(block_latex(block, longtable=True) + r"\addtocounter{table}{-1}")
        lines += notes
    else:
        lines = [r"\begin{table}[htbp]", r"\centering", heading, r"\smallskip"]
        for block in page.blocks:
            lines += [block_latex(block), r"\par\smallskip"]
        lines += [*notes, r"\end{table}"]
    return "\n".join(lines) + "\n"
