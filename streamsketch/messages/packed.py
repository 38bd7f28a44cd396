"""The packed batch, version 1: a MessagePack map whose arrays are little-endian bytes.

version     1
layout      "cells" or "rows"
key_type    "int64", "uint64", or "fingerprint" (see sketch/keys.py) for keys of any kind
keys        bin: n × 8 bytes
columns     a list of c names
codes       bin: n × uint16, each cell's position in `columns`; for "cells" only
values      bin: float64; n of them for "cells", n × c row by row for "rows"
"""

import itertools
from collections.abc import Iterator
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from streamsketch.errors import InputError, show
from streamsketch.sketch.keys import fingerprints
from streamsketch.sketch.updates import (
    Cells,
    Rows,
    Update,
    checked_values,
    distinct_names,
    require_equal_lengths,
)

VERSION = 1
_KEY_TYPES = {"int64": "<i8", "uint64": "<u8", "fingerprint": "<u8"}
_SHARED_FIELDS = {"version", "layout", "key_type", "keys", "columns", "values"}
_FIELDS = {"cells": _SHARED_FIELDS | {"codes"}, "rows": _SHARED_FIELDS}
# In one message. A wider update is cut up, and each message names only its own columns.
MAX_NAMES = 1 << 16
_CELL_BYTES = 8 + 2 + 8


def unpack(document: dict[Any, Any], max_value: float) -> Update:
    version, layout = document.get("version"), document.get("layout")
    if type(version) is not int or version != VERSION:
        raise InputError(
            f"packed batch version {show(version)} is unknown; this release reads {VERSION}",
            "unknown_format",
        )
    if not isinstance(layout, str) or document.keys() != _FIELDS.get(layout):
        raise InputError(
            f"a packed batch has layout 'cells' or 'rows', the fields "
            f"{', '.join(sorted(_SHARED_FIELDS))} and, for cells, codes"
        )
    key_type, columns = document["key_type"], document["columns"]
    if not isinstance(key_type, str) or key_type not in _KEY_TYPES:
        raise InputError(f"key_type is one of {', '.join(_KEY_TYPES)}, not {show(key_type)}")
    if not isinstance(columns, list) or len(columns) > MAX_NAMES:
        raise InputError(f"columns must be a list of at most {MAX_NAMES:,} names")
    keys = fingerprints(_array(document, "keys", _KEY_TYPES[key_type]))
    names = distinct_names(columns)
    values = checked_values(_array(document, "values", "<f8"), max_value)
    if layout == "rows":
        if len(values) != len(keys) * len(names):
            raise InputError(
                f"{len(values)} values do not fill {len(keys)} rows of {len(names)} columns"
            )
        return Rows(keys, names, values.reshape(len(keys), len(names)))
    codes = _array(document, "codes", "<u2")
    require_equal_lengths(keys, codes, values)
    if len(codes) and codes.max() >= len(names):
        raise InputError(f"code {codes.max()} is past the {len(names)} columns", "bad_column")
    return Cells(keys, names, codes, values)


def _array(document: dict[Any, Any], field: str, dtype: str) -> NDArray[Any]:
    data, width = document[field], np.dtype(dtype).itemsize
    if not isinstance(data, bytes) or len(data) % width:
        raise InputError(f"{field} must be raw bytes, a multiple of {width} long")
    return np.require(np.frombuffer(data, dtype), requirements="A")


def pack(update: Update, max_bytes: int) -> Iterator[tuple[bytes, int]]:
    """Messages of at most `max_bytes` that add up to the update, each with its count of cells."""
    if not update.names:
        return
    if isinstance(update, Cells):
        update = _with_distinct_names(update)
    row_bytes = _CELL_BYTES if isinstance(update, Cells) else 8 + 8 * len(update.names)
    overhead = len(msgpack.packb(update.names)) + 128
    if isinstance(update, Cells) and (len(update.names) > MAX_NAMES or overhead > max_bytes // 8):
        step = max(1, max_bytes // (_CELL_BYTES + overhead // len(update.names) + 1))
        for cells in _with_own_names(update, min(step, MAX_NAMES)):
            yield from _pack_within(cells, max_bytes)
        return
    step = max(1, max(max_bytes - overhead, max_bytes // 2) // row_bytes)
    for start in range(0, max(1, len(update.keys)), step):
        yield from _pack_within(_some_rows(update, slice(start, start + step)), max_bytes)


def _pack_within(update: Update, max_bytes: int) -> Iterator[tuple[bytes, int]]:
    if len(update.names) <= MAX_NAMES and len(payload := _encode(update)) <= max_bytes:
        yield payload, update.values.size
        return
    if len(update.names) > 1:
        halves = _split_columns(update)
    elif (middle := len(update.keys) // 2) > 0:
        halves = _some_rows(update, slice(middle)), _some_rows(update, slice(middle, None))
    else:
        raise InputError(f"one cell does not fit a message of {max_bytes} bytes", "too_large")
    for half in halves:
        yield from _pack_within(half, max_bytes)


def _with_own_names(cells: Cells, step: int) -> Iterator[Cells]:
    """Stretches of the cells. Columns that have no cell go last, so that they exist too."""
    unused = np.ones(len(cells.names), bool)
    for part in (slice(start, start + step) for start in range(0, len(cells.keys), step)):
        used, codes = np.unique(cells.codes[part], return_inverse=True)
        unused[used] = False
        names = list(map(cells.names.__getitem__, used.tolist()))
        yield Cells(cells.keys[part], names, codes, cells.values[part])
    if names := list(itertools.compress(cells.names, unused.tolist())):
        yield Cells(cells.keys[:0], names, cells.codes[:0], cells.values[:0])


def _with_distinct_names(cells: Cells) -> Cells:
    """Two spellings of one name, such as 7 and "7", leave it in `names` twice."""
    codes = {name: code for code, name in enumerate(dict.fromkeys(cells.names))}
    if len(codes) == len(cells.names):
        return cells
    recoded = np.array([codes[name] for name in cells.names], dtype=np.intp)
    return Cells(cells.keys, list(codes), recoded[cells.codes], cells.values)


def _some_rows(update: Update, part: slice) -> Update:
    if isinstance(update, Cells):
        return Cells(update.keys[part], update.names, update.codes[part], update.values[part])
    return Rows(update.keys[part], update.names, update.values[part])


def _split_columns(update: Update) -> tuple[Update, Update]:
    keys, names, values, middle = update.keys, update.names, update.values, len(update.names) // 2
    if isinstance(update, Rows):
        return (
            Rows(keys, names[:middle], values[:, :middle]),
            Rows(keys, names[middle:], values[:, middle:]),
        )
    low = update.codes < middle
    return (
        Cells(keys[low], names[:middle], update.codes[low], values[low]),
        Cells(keys[~low], names[middle:], update.codes[~low] - middle, values[~low]),
    )


def _encode(update: Update) -> bytes:
    document = {
        "version": VERSION,
        "layout": "cells" if isinstance(update, Cells) else "rows",
        "key_type": "fingerprint",
        "keys": _raw(update.keys, "<u8"),
        "columns": update.names,
        "values": _raw(update.values, "<f8"),
    }
    if isinstance(update, Cells):
        document["codes"] = _raw(update.codes, "<u2")
    payload: bytes = msgpack.packb(document)
    return payload


def _raw(array: NDArray[Any], dtype: str) -> memoryview:
    return np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data
