"""The encoding of text whose file does not state one."""

from __future__ import annotations

import codecs
import contextlib
import re
import unicodedata
from typing import TypeAlias

from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.io.extras import import_optional

#: For each code page that can decode all the sampled words, the words as it reads them.
_Readings: TypeAlias = dict[str, list[str]]

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WESTERN = "cp1252"
_MULTIBYTE = ("cp932", "gb18030", "cp949", "cp950", "euc_jp")
# In order of preference.
_CODE_PAGES = (
    *(_WESTERN, "cp1250", "cp1251", "cp1254", "cp1257", "cp1253", "cp1255", "cp1256", "cp874"),
    *_MULTIBYTE,
    *("mac_roman", "cp850", "iso8859_2", "koi8_r", "cp866"),
)
_ASCII = bytes(range(128))
_PUNCTUATION = "€£§°«»“”„…\u00a0\u2013\u2014\u2018\u2019"
# Any ASCII character but a letter, and the usual Western and East Asian punctuation.
_WORD_BREAK = re.compile(rf"[\x00-@\[-`{{-~{_PUNCTUATION}\u3000-\u3002\uff01-\uff20]")
# Japanese mixes these with Chinese characters in one word.
_JAPANESE_SCRIPTS = {"HIRAGANA": "CJK", "KATAKANA": "CJK", "KATAKANA-HIRAGANA": "CJK"}
# Four accented letters in a row, or a word of three, is another alphabet misread as Latin.
_RUN_OF_ACCENTS = re.compile(r"[^A-Za-z]{4}|^[^A-Za-z]{3}$")

# UTF-16 writes each digit, separator and Latin letter with a zero byte, always on one side.
_UTF16_SAMPLE_BYTES = 2000
_MIN_ZERO_BYTE_SHARE = 1 / 8  # fewer are stray zeros in a damaged file
_MAX_OTHER_SIDE_RATIO = 1 / 4  # zeros on both sides show UTF-32 or a binary file

_MAX_SAMPLED_WORDS = 300  # each is decoded and judged in every code page
_MIN_UTF8_SHARE = 1 / 3  # legacy text is seldom valid UTF-8 by chance, so more shows a mixed file
_MIN_NATURAL_SHARE = 0.8  # under 1, since the right code page also has symbols and odd names
_MIN_BYTES_FOR_STATISTICS = 16  # from fewer non-ASCII bytes, letter frequencies are only a guess


def to_utf8(data: bytes, encoding: str | None, file_name: str) -> bytes:
    """Return a text file's content in UTF-8, without a byte-order mark.

    See "Encodings", docs/files.md.
    """
    encoding = _encoding_of_mark(data) or encoding or _unmarked_utf16(data[:_UTF16_SAMPLE_BYTES])
    if b"\0" in data and not _is_utf16_or_utf32(encoding):
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise SurveyError(
            f"Line {line:,} of {file_name} holds a zero byte, so the file is damaged or is not a "
            "table in a known format. If it is text in UTF-16 or UTF-32, give its encoding=."
        )
    if encoding is None and data.isascii():
        return data

    encoding = encoding or detect_encoding(data, file_name)
    try:
        return data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        raise undecodable_error(error, file_name) from None


def undecodable_error(error: UnicodeDecodeError, file_name: str) -> SurveyError:
    """Return an error that shows the bytes around the place where decoding failed."""
    line = error.object.count(b"\n", 0, error.start) + 1
    excerpt = bytes(error.object[max(error.start - 12, 0) : error.end + 12])
    return SurveyError(
        f"{file_name} is not all {error.encoding}: see {excerpt!r} in line {line:,} of its text. "
        "Give the right encoding=, or correct that place if the file mixes two encodings."
    )


def detect_encoding(data: bytes, file_name: str) -> str:
    """Return "utf-8" or a legacy code page, with a warning if another would read as well."""
    try:
        data.decode()
    except UnicodeDecodeError as error:
        words = _non_ascii_words(data)
        if sum(map(_is_natural_in_utf8, words)) >= _MIN_UTF8_SHARE * len(words):
            raise undecodable_error(error, file_name) from None
    else:
        return "utf-8"
    return _choose_code_page(words, file_name)


def _encoding_of_mark(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    return None


def _is_utf16_or_utf32(encoding: str | None) -> bool:
    return codecs.lookup(encoding or "utf-8").name.startswith(("utf-16", "utf-32"))


def _unmarked_utf16(start: bytes) -> str | None:
    """Return the byte order of UTF-16 that the zero bytes show, or None for other text."""
    n_even_zeros = start[0::2].count(0)
    n_odd_zeros = start[1::2].count(0)
    n_fewer, n_more = sorted([n_even_zeros, n_odd_zeros])
    if n_more < _MIN_ZERO_BYTE_SHARE * len(start) or n_fewer >= _MAX_OTHER_SIDE_RATIO * n_more:
        return None
    return "utf-16-le" if n_odd_zeros > n_even_zeros else "utf-16-be"


def _non_ascii_words(data: bytes) -> list[bytes]:
    """Return an evenly spaced sample of the distinct words that have a byte above 127."""
    lines = (line for line in set(data.split(b"\n")) if line.translate(None, _ASCII))
    # No code page has ";" or a byte below "0" inside a letter, so these cut none in two.
    distinct = {word for line in lines for word in re.split(rb"[\x00-\x2f;]", line)}
    words = sorted(word for word in distinct if not word.isascii())
    step = len(words) // _MAX_SAMPLED_WORDS + 1
    return words[::step]


def _is_natural_in_utf8(word: bytes) -> bool:
    try:
        return _is_natural(word.decode())
    except UnicodeDecodeError:
        return False


def _choose_code_page(words: list[bytes], file_name: str) -> str:
    """Return the code page that gives the most natural words; warn or raise if that is in doubt."""
    readings: _Readings = {}
    for code_page in _CODE_PAGES:
        with contextlib.suppress(UnicodeDecodeError):
            readings[code_page] = [word.decode(code_page) for word in words]
    n_natural = {code_page: sum(map(_is_natural, texts)) for code_page, texts in readings.items()}
    most_natural = max(n_natural.values())
    likely = [code_page for code_page in readings if n_natural[code_page] == most_natural]

    chosen = None
    if most_natural >= _MIN_NATURAL_SHARE * len(words):
        chosen = _break_tie(likely, words)
    if chosen is None:
        raise _unknown_code_page_error(likely, readings, file_name)

    rival = _rival_code_page(chosen, likely, readings, words)
    if rival is not None or chosen != _WESTERN or most_natural < len(words):
        _warn_of_guess(chosen, rival, readings, file_name)
    return chosen


def _break_tie(code_pages: list[str], words: list[bytes]) -> str | None:
    """Choose among code pages that all give natural words, or return None."""
    has_latin_words = any(re.search(rb"[A-Za-z].*[A-Za-z]", word) for word in words)
    if len(code_pages) == 1 or (has_latin_words and code_pages[0] == _WESTERN):
        return code_pages[0]

    sample = b" ".join(words)
    if len(sample.translate(None, _ASCII)) < _MIN_BYTES_FOR_STATISTICS:
        return None
    detector = import_optional("charset_normalizer", "text in a legacy code page")
    match = detector.from_bytes(sample, cp_isolation=code_pages).best()
    if match is None:
        return None
    return next((page for page in code_pages if page in match.could_be_from_charset), None)


def _rival_code_page(
    chosen: str, likely: list[str], readings: _Readings, words: list[bytes]
) -> str | None:
    """Return a plausible code page that reads the words differently, if there is one."""
    plausible = list(likely)
    # Two high bytes in a row may be one East Asian character, wherever they stand.
    if any(re.search(rb"[\x80-\xff]{2}", word) for word in words):
        plausible += [code_page for code_page in _MULTIBYTE if code_page in readings]
    return next((page for page in plausible if readings[page] != readings[chosen]), None)


def _unknown_code_page_error(likely: list[str], readings: _Readings, file_name: str) -> SurveyError:
    """Return an error that shows a word in the likeliest code pages and the commonest valid one."""
    offered = dict.fromkeys([*likely[:4], next(iter(readings))])
    choices = "; ".join(f"encoding={page!r} gives {readings[page][0]!r}" for page in offered)
    return SurveyError(
        f"{file_name} is not in UTF-8, and its code page cannot be told: {choices}. Pass the "
        "encoding= that it was saved in."
    )


def _warn_of_guess(chosen: str, rival: str | None, readings: _Readings, file_name: str) -> None:
    """Show a word as it was read: the first on which the rival differs, if there is a rival."""
    if rival is None:
        example = repr(readings[chosen][0])
    else:
        pairs = zip(readings[chosen], readings[rival], strict=True)
        chosen_text, rival_text = next(pair for pair in pairs if pair[0] != pair[1])
        example = f"{chosen_text!r}, but encoding={rival!r} gives {rival_text!r}"
    warn(
        f"{file_name} does not state its code page. It was read with encoding={chosen!r}, which "
        f"gives {example}. Check the labels, and pass the right encoding=.",
        DataWarning,
    )


def _is_natural(text: str) -> bool:
    """Tell whether people write such text, as against what a wrong code page makes of it."""
    return all(word.isascii() or _is_natural_word(word) for word in _WORD_BREAK.split(text))


def _is_natural_word(word: str) -> bool:
    """Tell whether a word has only letters of one script, in the usual cases."""
    is_letters_and_accents = all(unicodedata.category(letter)[0] in "LM" for letter in word)
    if not is_letters_and_accents:
        return False

    scripts = {unicodedata.name(letter, "?").split()[0] for letter in word}
    if len({_JAPANESE_SCRIPTS.get(script, script) for script in scripts}) > 1:
        return False
    if scripts & {"HALFWIDTH", "MODIFIER"}:
        return False
    if scripts == {"LATIN"} and _RUN_OF_ACCENTS.search(word):
        return False

    has_no_inner_capital = word[1:] == word[1:].lower()
    is_all_capitals = word.replace("ß", "").isupper()
    return has_no_inner_capital or is_all_capitals
