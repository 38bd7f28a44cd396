"""Arrow's arrays as columns, and Arrow's reader for delimited text that has nothing odd in it."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from streamsketch.sketch.arrays import Flags, Indices
from streamsketch.tables.block import Column, Texts
from streamsketch.tables.decoding import line_endings
from streamsketch.tables.names import PADDING

_QUOTE = ord('"')


def column_of(chunks: Any) -> Column:
    array = chunks.combine_chunks()
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    with suppress(pa.ArrowNotImplementedError):
        if not (coded := array.dictionary_encode("encode")).null_count:
            return Column(_cells(coded.dictionary), _numbers(coded.indices).astype(np.intp))
    return Column.of(_cells(array))


def chosen(texts: Texts, kept: Flags) -> Texts:
    # `pa.array` would take the time to import pandas.
    bits = pa.py_buffer(np.packbits(kept, bitorder="little"))
    return Texts(texts.array.filter(pa.Array.from_buffers(pa.bool_(), len(kept), [None, bits])))


def joined(parts: list[Texts]) -> Texts:
    return Texts(pa.concat_arrays([part.array for part in parts]))


def positions_in(texts: Texts, among: Texts | None) -> Indices:
    """Of each text, or −1."""
    if among is None:
        return np.full(len(texts), -1)
    found = pc.index_in(texts.array, among.array)
    is_found = pc.is_valid(found)
    positions = np.full(len(texts), -1)
    positions[_flags(is_found)] = _numbers(found.filter(is_found))
    return positions


def matches(texts: Texts, pattern: str) -> Flags:
    """Where each starts with the pattern, in the syntax of RE2. A null does not."""
    found = pc.match_substring_regex(texts.array, f"^(?:{pattern})")
    return _flags(pc.and_kleene(found, pc.is_valid(found)))


def has_any(texts: Any, wanted: set[str]) -> bool:
    """In any letter case, and with any padding."""
    if not any(map(str.isdigit, wanted)) and pc.all(pc.ascii_is_decimal(texts)).as_py():
        return False  # ids, which spares the far slower search
    padding, *words = ("".join(f"\\x{{{ord(e):x}}}" for e in each) for each in (PADDING, *wanted))
    pattern = f"^[{padding}]*(?:{'|'.join(words)})[{padding}]*$"
    return bool(pc.any(pc.match_substring_regex(texts, pattern, ignore_case=True)).as_py())


def plain_table(text: str, delimiter: str, width: int) -> Any:
    """All cells as text. None unless each line is one row that the csv module reads alike."""
    data, names = text.encode(), list(map(str, range(width)))
    if not delimiter.isascii() or delimiter == " " or not _is_plainly_quoted(data, delimiter):
        return None
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    lines = line_endings(data) + (not data.endswith((b"\n", b"\r")))
    return table if len(table) == lines else None


def _is_plainly_quoted(data: bytes, delimiter: str) -> bool:
    """Each quote opens a cell, closes one, or is one of a doubled pair."""
    if _QUOTE not in data:
        return True
    octets, is_edge = np.frombuffer(b"\n%b\n" % data, np.uint8), np.zeros(256, bool)
    is_edge[list(f'"\r\n{delimiter}'.encode())] = True
    quotes = np.flatnonzero(octets == _QUOTE)
    beside = np.concatenate([octets[quotes[::2] - 1], octets[quotes[1::2] + 1]])
    return len(quotes) % 2 == 0 and bool(is_edge[beside].all())


def _cells(array: Any) -> Any:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    # With nulls, numpy would turn integers into floats, and long ids would lose digits.
    if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and not array.null_count):
        return _numbers(array)
    if pa.types.is_timestamp(kind):
        return _timestamp_texts(array).to_pylist()
    if pa.types.is_date(kind) or pa.types.is_time(kind):
        return _without_zero_fraction(array.cast(pa.string())).to_pylist()
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        with suppress(pa.ArrowInvalid):  # if it is not UTF-8, Python says so below
            array.validate(full=True)
            return Texts(array)
    return array.to_pylist()


def _flags(array: Any) -> Flags:
    flags: Flags = _numbers(array.cast(pa.uint8())).astype(bool)
    return flags


def _numbers(array: Any) -> Any:
    """With NaN for null. Arrow's own `to_numpy` would take the time to import pandas."""
    if array.null_count:
        return np.array(array.to_pylist(), f"f{array.type.byte_width}")
    return np.from_dlpack(array)


def _timestamp_texts(array: Any) -> Any:
    """Made by Arrow, for Python's datetime has no nanoseconds. A zoned one is stored as UTC."""
    texts = _without_zero_fraction(array.cast(pa.timestamp(array.type.unit)).cast(pa.string()))
    return pc.replace_substring_regex(texts, " (.*)", r"T\1Z" if array.type.tz else r"T\1")


def _without_zero_fraction(texts: Any) -> Any:
    return pc.replace_substring_regex(texts, r"\.0+$|(\.\d*[1-9])0+$", r"\1")
