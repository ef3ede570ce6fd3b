"""A workbook's archive, without the parts that have no bearing on its cells' values.

openpyxl warns of each style, extension or print setting that it would lose on saving. Its warnings
cannot be muted for one thread, so it is not shown those parts.
"""

from __future__ import annotations

import io
import re
import zipfile
from typing import IO, Any
from xml.etree import ElementTree

_STYLES = "xl/styles.xml"
_NOT_READ = re.compile(r"docProps/custom\.xml|xl/chartsheets/")
_ROOT = re.compile(rb"<((?:\w+:)?)(worksheet|workbook)[\s>]")
_ROOT_WITHIN = 1000  # bytes, which leaves room for a declaration and a comment
_DEFINED_NAMES = re.compile(rb"<((?:\w+:)?definedNames)>.*?</\1>", re.DOTALL)
_DEFAULT_STYLE = (
    "<styleSheet><fonts><font/></fonts><fills><fill><patternFill/></fill></fills>"
    "<borders><border/></borders><cellStyleXfs><xf/></cellStyleXfs>"
    '<cellStyles><cellStyle name="Normal" xfId="0"/></cellStyles></styleSheet>'
)


class ValuesArchive(zipfile.ZipFile):
    """An archive to read, whose sheets end at their last row and whose styles are only formats."""

    def namelist(self) -> list[str]:
        return [name for name in super().namelist() if not _NOT_READ.match(name)]

    def open(self, name: str | zipfile.ZipInfo, *args: Any, **kwargs: Any) -> IO[bytes]:
        with super().open(name, *args, **kwargs) as member:
            xml = member.read()
        return io.BytesIO(_number_formats(xml) if name == _STYLES else _without_settings(xml))


def _without_settings(xml: bytes) -> bytes:
    """Leave out a workbook's named ranges, or all that follows a sheet's rows."""
    root = _ROOT.search(xml, endpos=_ROOT_WITHIN)
    if root is None:
        return xml
    prefix, kind = root.groups()
    if kind == b"workbook":
        return _DEFINED_NAMES.sub(b"", xml)
    for end_of_rows in (b"</%bsheetData>" % prefix, b"<%bsheetData/>" % prefix):
        position = xml.rfind(end_of_rows)
        if position >= 0:
            return b"%b%b</%bworksheet>" % (xml[:position], end_of_rows, prefix)
    return xml


def _number_formats(xml: bytes) -> bytes:
    """Return a style sheet with the cells' number formats, which tell dates, and one style."""
    given = ElementTree.fromstring(xml)
    styles = ElementTree.fromstring(_DEFAULT_STYLE)
    styles.extend(given.findall("{*}numFmts"))
    cell_formats = ElementTree.SubElement(styles, "cellXfs")
    for number in [each.get("numFmtId", "0") for each in given.findall("{*}cellXfs/*")] or ["0"]:
        ElementTree.SubElement(cell_formats, "xf", numFmtId=number)
    return ElementTree.tostring(styles)
