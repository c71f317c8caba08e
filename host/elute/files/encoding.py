"""Decodes the bytes of a text file, in the encoding that chardet detects."""

import io
import re
from itertools import filterfalse, islice

lazy import chardet

# Unrestricted, chardet misidentifies most short texts.
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1251", "gb18030", "cp932"),
)
_DEFAULT_ENCODING = "cp1252"
_MAX_SAMPLE_LINES = 1000
_MAX_SAMPLE_BYTES = 1 << 20
_WORD = re.compile(rb"[^\0-/:-?]+")
_TWO_NON_ASCII_BYTES = re.compile(rb"[\x80-\xff][^\x80-\xff]*[\x80-\xff]")


def detect_encoding(data: bytes) -> str:
    """Return the name of the codec for `data`."""
    if not (sample := _select_sample(data)):
        return _DEFAULT_ENCODING
    result = chardet.detect(sample, include_encodings=_ENCODINGS, compat_names=False)
    return result["encoding"] or _DEFAULT_ENCODING  # None for a binary file


def decode_text(data: bytes, encoding: str) -> str:
    """Return `data` as text with LF line endings and no byte order mark."""
    text = data.decode(encoding, "replace").removeprefix("\ufeff")
    if "\r" not in text:  # a far faster search than those below
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _select_sample(data: bytes) -> bytes:
    """Return the distinct words of `data` that have two or more non-ASCII bytes.

    chardet's models are of prose. Rows of numbers, repeated cells and isolated bytes such as the
    last in `mg/m³` mislead them. An empty sample saves the 0.1 s that they take to load.
    """
    if b"\0" in data[:256]:  # UTF-16 cannot be split at single bytes
        return data
    if data.isascii():
        return b""
    lines = islice(filterfalse(bytes.isascii, io.BytesIO(data)), _MAX_SAMPLE_LINES)
    words = dict.fromkeys(_WORD.findall(b"".join(lines)[:_MAX_SAMPLE_BYTES]))
    return b"".join(b" %b " % word for word in words if _TWO_NON_ASCII_BYTES.search(word))
