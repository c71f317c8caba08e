"""Normalises compound names, so that different spellings compare equal."""

import re
import unicodedata
from functools import lru_cache

_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-"))


def normalize_nfc(name: str) -> str:
    """Return `name` in Unicode NFC. macOS may store é as e and a combining accent."""
    return unicodedata.normalize("NFC", name)


@lru_cache(maxsize=4096)
def make_name_key(name: str) -> str:
    """Return a key that ignores letter case and word separators, but not signs: NO2- is not NO2."""
    normalized = unicodedata.normalize("NFKC", name).translate(_DASHES).casefold().strip()
    return re.sub(r"(?<=[^\W_])[\s_-]+(?=[^\W_])|[\s_]+", " ", normalized)
