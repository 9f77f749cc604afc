"""Decode users' text files and the numbers in them. Every reader goes through here."""

import codecs
import logging
import math
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

from coughnet.common.errors import InputError

MOST_BYTES = 1 << 30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257")
_CODE_PAGES_RARER = ("cp932", "gb18030", "cp949", "cp950", "cp874", "mac_roman", "cp850")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u202a\u202c"))
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"\d{1,3}(?P<group>[ ,.'\u00a0\u202f])\d{3}((?P=group)\d{3})*([.,]\d+)?")
# A spreadsheet saves True and False in its own language.
_TRUE = ("true", "wahr", "vrai", "waar", "verdadero", "verdadeiro", "vero", "sant", "prawda")
_FALSE = ("false", "falsch", "faux", "onwaar", "falso", "falskt", "fałsz")
TRUTHS = {
    **dict.fromkeys([*_TRUE, "1", "1_0", "1_00", "yes", "y"], True),
    **dict.fromkeys([*_FALSE, "0", "0_0", "0_00", "no", "n"], False),
}
"""The ways to write yes and no, by their `key`."""
_SURROGATE = re.compile(r"[\ud800-\udfff]")

_log = logging.getLogger(__name__)


def read_bytes(path: Path) -> bytes:
    """A small local file, or a message that says why it cannot be had."""
    try:
        if not path.is_file():
            state = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {state}. Check the path.")
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path} is larger than {MOST_BYTES >> 30} GiB. Split it.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the path.") from error


def decode(data: bytes, path: Path, evidence: Callable[[str], int] | None = None) -> str:
    """Text with `\\n` line ends, from any encoding that editors and spreadsheets write.

    Args:
        evidence: Rates a reading of a file in a legacy code page, which nothing marks.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding or b"\0" in data else _decode_legacy(data, path, evidence)
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text or CSV.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def _decode_legacy(data: bytes, path: Path, evidence: Callable[[str], int] | None) -> str:
    import charset_normalizer

    # Read in any one encoding, a mix would spell the same patient in two ways.
    lenient = data.decode("utf-8", "replace")
    bad = lenient.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f]", lenient)) - bad >= max(bad, 2):
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InputError(
            f"{path} is UTF-8 except for line {line}. Retype the accented or special letters in "
            "that line."
        )
    names = [*_CODE_PAGES, *_CODE_PAGES_RARER]
    # Western text has accents here and there; other scripts fill whole words with high bytes.
    if re.search(rb"[\x80-\xff]{3}", data):
        guess = charset_normalizer.from_bytes(data, cp_isolation=names).best()
        names = [guess.encoding, *names] if guess else names
        if not re.search(rb"[\x80-\xa7\xa9-\xb7\xb9-\xbf]", data):  # All are Cyrillic letters.
            names.insert(0, "cp1251")
    best = None
    for name in names:
        try:
            text = data.decode(name)
        except UnicodeDecodeError:
            continue
        rating = evidence(text) if evidence else 0
        if best is None or rating > best[0]:
            best = (rating, name, text)
    assert best is not None  # cp850 reads any bytes.
    example = re.search(r"\w*[^\x00-\x7f]\w*", best[2])
    _log.warning(
        "%s is not UTF-8; read it as %s. If '%s' looks wrong, save the file as UTF-8.",
        *(path, best[1], example.group() if example else ""),
    )
    return best[2]


def tidy(text: str) -> str:
    """Without surrounding spaces and invisible marks, and with accents in one form."""
    if text.isascii():
        return text.strip()
    text = encodable(text).translate(_INVISIBLE)
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ").strip()


def encodable(text: str) -> str:
    """Text that can be written as UTF-8: a byte of a file name that is not becomes `%FC`."""
    if text.isascii():
        return text
    return _SURROGATE.sub(lambda match: f"%{ord(match[0]) & 0xFF:02X}", text)


def key(text: str) -> str:
    """What is left of a name when case, spaces and punctuation do not count."""
    plain = unicodedata.normalize("NFKC", tidy(text))  # East Asian keyboards type wide letters.
    return "_".join(re.findall(r"[^\W_]+", plain.casefold()))


def number(text: str) -> float | None:
    """A finite number with a decimal point or comma, or None. `1,234` is 1.234."""
    if not _NUMBER.fullmatch(text):
        grouped = _GROUPED.fullmatch(text)
        if not grouped or (grouped[3] or " ")[0] == grouped["group"] != " ":
            return None
        text = text.replace(grouped["group"], "")
    value = float(text.replace(",", "."))
    return value if math.isfinite(value) else None
