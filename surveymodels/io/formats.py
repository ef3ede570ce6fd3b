"""What a file is, told by its content, and the unpacking of compressed files."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Literal, TypeAlias

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing

FileFormat: TypeAlias = Literal[
    "text", "xlsx", "parquet", "dta", "sav", "por", "sas7bdat", "xpt", "gzip", "bz2", "xz", "zip"
]

_SIGNATURE_BYTES = 1024  # every signature below lies within these
_SIGNATURES: dict[FileFormat, bytes] = {
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00\x01]",
    "sav": rb"\$FL[23]",
    "por": rb".{0,200}SPSS PORT FILE|.{456,480}SPSSPORT",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "parquet": rb"PAR1\x15",
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK\x03\x04",
}
# The signatures of formats that are refused, with what the user is told.
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password. Save it as a plain .xlsx",
    rb"\x00{12}\xc2\xea\x81\x63": "a SAS format catalog. Pass it as catalog= with the data file",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file, which only SAS opens. Save it as .sas7bdat",
    rb"RD[AX][23]\n|X\n\x00\x00\x00": "an R data file. Save it from R as Parquet, Stata or CSV",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]": "an archive. Unpack it first",
    rb"ARROW1\x00": "an Arrow file. Read it with pd.read_feather",
    rb"%PDF-": "a PDF document. Get the data as CSV",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)\b": "HTML or XML. Save it as CSV",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': "JSON. Read it with pd.read_json",
}
_DECOMPRESSORS = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_DAMAGE_ERRORS = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_ZIP_CLUTTER = re.compile(r"^__MACOSX/|\.DS_Store$|/$")  # what macOS adds, and folders

COMPRESSED = (*_DECOMPRESSORS, "zip")


def format_of(path: Path, file_name: str) -> FileFormat:
    """Return the format that the file's first bytes show. Extensions are too often wrong."""
    if path.is_dir():
        return "parquet"
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    for file_format, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return _zip_format(path, file_name) if file_format == "zip" else file_format
    for signature, explanation in _REFUSED.items():
        if re.match(signature, start, re.DOTALL):
            raise SurveyError(f"{file_name} is {explanation}.")
    return "text"


def damaged_file_error(file_name: str, cause: object) -> SurveyError:
    return SurveyError(
        f"{file_name} cannot be read ({cause}). It may be cut short or damaged: save or fetch it "
        "again."
    )


def unpack(path: Path, file_format: FileFormat, file_name: str, target: Path) -> None:
    """Write the one file that ``path`` holds to ``target``."""
    try:
        with target.open("wb") as unpacked:
            if file_format == "zip":
                with zipfile.ZipFile(path) as archive:
                    shutil.copyfileobj(archive.open(_only_member(archive, file_name)), unpacked)
            else:
                with _DECOMPRESSORS[file_format](path, "rb") as packed:  # type: ignore[operator]
                    shutil.copyfileobj(packed, unpacked)
    except _DAMAGE_ERRORS as error:
        raise damaged_file_error(file_name, error) from error


def _zip_format(path: Path, file_name: str) -> FileFormat:
    """Tell a workbook, which is a zip archive too, from a compressed file."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    except zipfile.BadZipFile as error:
        raise damaged_file_error(file_name, error) from error
    if "xl/workbook.bin" in members or {"mimetype", "content.xml"} <= set(members):
        raise SurveyError(f"{file_name} is an .xlsb or OpenDocument workbook. Save it as .xlsx.")
    return "xlsx" if "[Content_Types].xml" in members else "zip"


def _only_member(archive: zipfile.ZipFile, file_name: str) -> str:
    members = [member for member in archive.namelist() if not _ZIP_CLUTTER.search(member)]
    if len(members) != 1:
        raise SurveyError(
            f"{file_name} holds {len(members)} files ({listing(members)}). Unpack it and name one."
        )
    return members[0]
