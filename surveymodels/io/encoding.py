"""The encoding of text whose file does not state one."""

from __future__ import annotations

import codecs
import re
import unicodedata

from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.io.extras import require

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
_CODE_PAGES = (
    *(_WESTERN, "cp1250", "cp1251", "cp1254", "cp1257", "cp1253", "cp1255", "cp1256", "cp874"),
    *_MULTIBYTE,
    *("mac_roman", "cp850", "iso8859_2", "koi8_r", "cp866"),
)
_ASCII = bytes(range(128))
_PUNCTUATION = "€£§°«»“”„…\u00a0\u2013\u2014\u2018\u2019"
_ONE_SCRIPT = {"HIRAGANA": "CJK", "KATAKANA": "CJK", "KATAKANA-HIRAGANA": "CJK"}
_SAMPLED_WORDS = 300
_FEWEST_FOR_STATISTICS = 16


def to_utf8(data: bytes, encoding: str | None, name: str) -> bytes:
    """Return a text file's content in UTF-8, without a byte-order mark."""
    marked = next((code for mark, code in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:2000])
    if b"\0" in data and not codecs.lookup(encoding or "utf-8").name.startswith(
        ("utf-16", "utf-3")
    ):
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise SurveyError(
            f"Line {line:,} of {name} holds a zero byte, so the file is damaged or is not a table "
            "in a known format. If it is text in UTF-16 or UTF-32, give its encoding=."
        )
    if encoding is None and data.isascii():
        return data
    encoding = encoding or detect(data, name)
    try:
        return data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        raise undecodable(error, name) from None


def undecodable(error: UnicodeDecodeError, name: str) -> SurveyError:
    line = error.object.count(b"\n", 0, error.start) + 1
    near = bytes(error.object[max(error.start - 12, 0) : error.end + 12])
    return SurveyError(
        f"{name} is not all {error.encoding}: see {near!r} in line {line:,} of its text. Give "
        "the right encoding=, or correct that place if the file mixes two encodings."
    )


def detect(data: bytes, name: str) -> str:
    """Return the encoding of ``data``, with a warning if another would read as well."""
    try:
        data.decode()
    except UnicodeDecodeError as error:
        words = _non_ascii_words(data)
        # Legacy text is seldom valid UTF-8 by chance, so such words show a mixed file.
        valid = sum(_is_natural(_decoded(word, "utf-8")) for word in words)
        if valid >= len(words) / 3:
            raise undecodable(error, name) from None
    else:
        return "utf-8"
    return _code_page(words, name)


def _unmarked_utf16(start: bytes) -> str | None:
    even = start[0::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) < len(start) / 8 or min(even, odd) >= max(even, odd) / 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _non_ascii_words(data: bytes) -> list[bytes]:
    """Return distinct stretches with a high byte. No code page has bytes below "0" in a letter."""
    lines = (line for line in set(data.split(b"\n")) if line.translate(None, _ASCII))
    found = {word for line in lines for word in re.split(rb"[\x00-\x2f;]", line)}
    words = sorted(word for word in found if not word.isascii())
    return words[:: len(words) // _SAMPLED_WORDS + 1]


def _decoded(word: bytes, encoding: str) -> str | None:
    try:
        return word.decode(encoding)
    except UnicodeDecodeError:
        return None


def _code_page(words: list[bytes], name: str) -> str:
    readings = {code: [_decoded(word, code) for word in words] for code in _CODE_PAGES}
    readings = {code: texts for code, texts in readings.items() if None not in texts}
    scores = {code: sum(map(_is_natural, texts)) for code, texts in readings.items()}
    best = max(scores.values())
    likely = [code for code, score in scores.items() if score == best]
    chosen = _most_likely(likely, words) if best >= 0.8 * len(words) else None
    if chosen is None:
        tried = list(dict.fromkeys([*likely[:4], *list(readings)[:1]]))
        choices = "; ".join(f"encoding={code!r} gives {readings[code][0]!r}" for code in tried)
        raise SurveyError(
            f"{name} is not in UTF-8, and its code page cannot be told: {choices}. Pass the "
            "encoding= that it was saved in."
        )
    # Two high bytes in a row may be one East Asian character, wherever they stand.
    paired = any(re.search(rb"[\x80-\xff]{2}", word) for word in words)
    rivals = [*likely, *(code for code in _MULTIBYTE if paired and code in readings)]
    rivals = [code for code in rivals if readings[code] != readings[chosen]]
    if rivals or chosen != _WESTERN or best < len(words):
        pairs = zip(readings[chosen], readings[(rivals or [chosen])[0]], strict=True)
        ours, theirs = max(pairs, key=lambda pair: pair[0] != pair[1])
        other = f", but encoding={rivals[0]!r} gives {theirs!r}" if rivals else ""
        warn(
            f"{name} does not state its code page. It was read with encoding={chosen!r}, which "
            f"gives {ours!r}{other}. Check the labels, and pass the right encoding=.",
            DataWarning,
        )
    return chosen


def _most_likely(codes: list[str], words: list[bytes]) -> str | None:
    """Choose among code pages that all give natural words, or return None."""
    accented = any(re.search(rb"[A-Za-z].*[A-Za-z]", word) for word in words)
    if len(codes) == 1 or (accented and codes[0] == _WESTERN):
        return codes[0]
    sample = b" ".join(words)
    if len(sample.translate(None, _ASCII)) < _FEWEST_FOR_STATISTICS:
        return None
    detector = require("charset_normalizer", "text in a legacy code page")
    match = detector.from_bytes(sample, cp_isolation=codes).best()
    fitting = [] if match is None else match.could_be_from_charset
    return next((code for code in codes if code in fitting), None)


def _is_natural(text: str | None) -> bool:
    """Tell whether people write such text: letters of one script, in the usual cases."""
    if text is None:
        return False
    for word in re.split(rf"[\x00-@\[-`{{-~{_PUNCTUATION}\u3000-\u3002\uff01-\uff20]", text):
        if word.isascii():
            continue
        if not all(unicodedata.category(letter)[0] in "LM" for letter in word):
            return False
        scripts = {unicodedata.name(letter, "?").split()[0] for letter in word}
        if len({_ONE_SCRIPT.get(script, script) for script in scripts}) > 1:
            return False
        if scripts & {"HALFWIDTH", "MODIFIER"}:
            return False
        if scripts == {"LATIN"} and re.search(r"[^A-Za-z]{4}|^[^A-Za-z]{3}$", word):
            return False
        if word[1:] != word[1:].lower() and not word.replace("ß", "").isupper():
            return False
    return True
