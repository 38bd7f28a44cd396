"""Row keys and their 64-bit fingerprints, which need no seed. Part of the stored format.

integer k ≥ 0       k
integer k < 0       mix(k mod 2⁶⁴)
text                as the integer, if it is one's plain decimal form; else XXH3-64 of NFC UTF-8
several fields      XXH3-64 of their texts joined by the byte FF, which UTF-8 never holds
"""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from streamsketch.errors import InputError, show
from streamsketch.sketch.arrays import Words
from streamsketch.sketch.hashing import mix

_LOWEST, _HIGHEST = -(2**63), 2**64 - 1
_DECIMAL = re.compile(r"0|-?[1-9][0-9]{0,19}")
_DECIMAL_LINE = re.compile(r"\n-?[0-9]+\n")
_SHORT_DECIMAL_LINES = re.compile(r"\n(?:[1-9][0-9]{0,18}+\n|0\n)*+")


def fingerprint(key: object) -> int:
    """The fingerprint of one key: an integer, text, or a list or tuple of those."""
    if isinstance(key, str):
        if _DECIMAL.fullmatch(key) and _LOWEST <= int(key) <= _HIGHEST:
            return fingerprint(int(key))
        return xxh3_64_intdigest(_field_bytes(key))
    if isinstance(key, list | tuple):
        if not key:
            raise InputError("a row key of several fields needs at least one", "bad_key")
        if len(key) == 1 and not isinstance(key[0], list | tuple):
            return fingerprint(key[0])
        return xxh3_64_intdigest(b"\xff".join([_field_bytes(field) for field in key]))
    number = _integer(key)
    return number if number >= 0 else int(mix(np.array([number + 2**64], dtype=np.uint64))[0])


def field_texts(key: object) -> list[str]:
    """The same key as a list of texts, which a URL can carry."""
    fingerprint(key)  # it refuses what is not a key
    fields = key if isinstance(key, list | tuple) else [key]
    return [_field_bytes(field).decode() for field in fields]


def fingerprints(keys: Sequence[Any] | NDArray[Any]) -> Words:
    """The fingerprints of many keys. Each row of a two-dimensional array is one key."""
    if isinstance(keys, np.ndarray):
        if keys.ndim == 1 and keys.dtype.kind in "iuf":
            return _of_numbers(keys)
        if keys.dtype.kind not in "iuOUT" and keys.size:
            if keys.dtype.kind != "f":
                raise InputError(f"row keys are integers or text, not {keys.dtype}", "bad_key")
            _of_numbers(keys.ravel())  # tolist would hide a narrow float's lost digits
        if keys.ndim == 2 and keys.size:
            return joint_fingerprints(keys.T.tolist())
        return fingerprints(keys.tolist())
    with suppress(TypeError, UnicodeError):
        return _of_texts(keys)
    kinds = set(map(type, keys))
    if kinds == {int} and min(keys) >= _LOWEST and max(keys) < -_LOWEST:
        return _of_numbers(np.array(keys, dtype=np.int64))
    if kinds == {int, str}:
        with suppress(UnicodeError):
            return _of_texts(_as_texts(keys))
    return np.fromiter(map(fingerprint, keys), np.uint64, len(keys))


def joint_fingerprints(fields: Sequence[Sequence[Any]]) -> Words:
    """Of keys of several fields, given field by field."""
    if len(fields) == 1:
        return fingerprints(fields[0])
    if all(set(map(type, each)) <= {int, str} for each in fields):
        with suppress(UnicodeError):
            encoded = (map(str.encode, _normal(_as_texts(each))) for each in fields)
            joined = map(b"\xff".join, zip(*encoded, strict=True))
            return np.fromiter(map(xxh3_64_intdigest, joined), np.uint64, len(fields[0]))
    return np.fromiter(map(fingerprint, zip(*fields, strict=True)), np.uint64, len(fields[0]))


def _as_texts(keys: Sequence[int | str]) -> list[str]:
    return [each if isinstance(each, str) else str(_integer(each)) for each in keys]


def _normal(texts: Iterable[str]) -> Iterable[str]:
    return map(partial(unicodedata.normalize, "NFC"), texts)


def _of_texts(keys: Sequence[str]) -> Words:
    """In a few passes of C. `TypeError` if one is not text."""
    lines = "\n" + "\n".join(keys) + "\n"
    has_integers = _DECIMAL_LINE.search(lines)
    if (
        has_integers
        and _SHORT_DECIMAL_LINES.fullmatch(lines)
        and lines.count("\n") == len(keys) + 1
    ):
        return np.fromiter(map(int, keys), np.uint64, len(keys))
    encoded = map(str.encode, keys if lines.isascii() else _normal(keys))
    found = np.fromiter(map(xxh3_64_intdigest, encoded), np.uint64, len(keys))
    if has_integers:
        at = list(itertools.compress(itertools.count(), map(_DECIMAL.fullmatch, keys)))
        found[at] = np.fromiter(map(fingerprint, map(keys.__getitem__, at)), np.uint64, len(at))
    return found


def _of_numbers(keys: NDArray[Any]) -> Words:
    if keys.dtype.kind == "f":
        exact = (np.abs(keys) < _exact_below(keys.dtype)) & (keys == np.floor(keys))
        if not exact.all():
            _integer(keys[np.argmin(exact)])
    if keys.dtype.kind == "u":
        return keys.astype(np.uint64, copy=False)
    signed = keys.astype(np.int64, copy=False)
    result = signed.view(np.uint64)
    if len(signed) and signed.min() < 0:
        return np.where(signed < 0, mix(result.copy()), result)
    return result


def _exact_below(dtype: Any) -> float:
    """Below this, a float of the type stands for one integer only."""
    return float(2 ** min(np.finfo(dtype).nmant + 1, 53))


def _integer(key: object) -> int:
    if isinstance(key, int | np.integer) and not isinstance(key, bool | np.timedelta64):
        if _LOWEST <= int(key) <= _HIGHEST:
            return int(key)
        raise InputError(f"row key {show(key)} does not fit 64 bits; send it as text", "bad_key")
    if isinstance(key, float | np.floating):
        if not float(key).is_integer():
            raise InputError(f"row key {float(key)} is not a whole number", "bad_key")
        if abs(float(key)) >= _exact_below(type(key)):
            raise InputError(
                f"row key {float(key)} is a float too large to keep every digit; "
                "send an integer or text",
                "bad_key",
            )
        return int(key)
    raise InputError(f"a row key is an integer or text, not {show(key)}", "bad_key")


def _field_bytes(field: object) -> bytes:
    if not isinstance(field, str):
        return b"%d" % _integer(field)
    try:
        return unicodedata.normalize("NFC", field).encode()
    except UnicodeEncodeError:
        raise InputError(f"row key {show(field)} is not valid Unicode", "bad_key") from None
