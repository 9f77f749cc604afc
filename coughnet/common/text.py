"""Read users' text files, and the words and numbers in them."""

import logging
import math
import re
import unicodedata
from pathlib import Path

from coughnet.common.errors import InputError

MOST_BYTES = 1 << 30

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
    """The bytes of a local file of up to 1 GiB. Raises `InputError` if it cannot be read."""
    try:
        if not path.is_file():
            state = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {state}. Check the path.")
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path} is larger than {MOST_BYTES >> 30} GiB. Split it.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the path.") from error


def decode(data: bytes, path: Path) -> str:
    """The text of a file's bytes, with `\\n` line ends. `path` names the file in messages."""
    import chardet

    guess = chardet.detect(
        data,
        encoding_era=chardet.EncodingEra.MODERN_WEB,
        exclude_encodings=["cp1257"],  # Short French or Spanish text is often taken for Baltic.
        max_bytes=MOST_BYTES,
        prefer_superset=True,
    )
    encoding = guess["encoding"] or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path} is not {encoding} text at line {line}. Retype the special letters in that "
            "line, or save the file as UTF-8 text or CSV."
        ) from error
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text or CSV.")
    if not encoding.lower().startswith("utf") and (word := re.search(r"\w*[^\0-\x7f]\w*", text)):
        _log.warning(
            "%s is not UTF-8; read it as %s. If '%s' looks wrong, save the file as UTF-8.",
            *(path, encoding, word[0]),
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def tidy(text: str) -> str:
    """The text without surrounding spaces and invisible characters, with accents in one form."""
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
    """A name in the form in which names are compared: `Start (ms)` becomes `start_ms`."""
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
