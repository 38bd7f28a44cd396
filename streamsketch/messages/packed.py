"""The packed batch: a MessagePack map whose arrays are little-endian bytes.

version     1, or 2 if it has `times`
layout      "cells" or "rows"
key_type    "int64", "uint64", or "fingerprint" (see sketch/keys.py) for keys of any kind
keys        bin: n × 8 bytes
columns     a list of c names
codes       bin: n × uint16, each cell's position in `columns`; for "cells" only
values      bin: float64; n of them for "cells", n × c row by row for "rows"
times       bin: n × int64, each key's time in seconds since 1970
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any

import msgpack
import msgspec
import numpy as np
from numpy.typing import NDArray

from streamsketch.errors import InputError, show
from streamsketch.messages.documents import MAX_MESSAGE_BYTES, MSGPACK_STARTS
from streamsketch.sketch.keys import fingerprints
from streamsketch.sketch.updates import (
    Cells,
    Rows,
    Update,
    checked_values,
    distinct_names,
    require_equal_lengths,
    some_rows,
)

VERSION = 2
_KEY_TYPES = {"int64": "<i8", "uint64": "<u8", "fingerprint": "<u8"}
_SHARED_FIELDS = {"version", "layout", "key_type", "keys", "columns", "values"}
_FIELDS = {"cells": _SHARED_FIELDS | {"codes"}, "rows": _SHARED_FIELDS}
# In one message. A wider update is cut up, and each message names only its own columns.
MAX_NAMES = 1 << 16
_CELL_BYTES = 8 + 2 + 8


class _Fields(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    version: int
    layout: str
    key_type: str
    keys: memoryview
    # A list is allocated at its claimed length.
    columns: Annotated[list[str | int], msgspec.Meta(max_length=MAX_NAMES)]
    values: memoryview
    codes: memoryview | msgspec.UnsetType = msgspec.UNSET
    times: memoryview | msgspec.UnsetType = msgspec.UNSET


_decode_fields = msgspec.msgpack.Decoder(_Fields).decode


def document_in(payload: memoryview) -> dict[str, Any] | None:
    """With views in place of copies of its arrays. None if the payload may be anything else."""
    if not 0 < len(payload) <= MAX_MESSAGE_BYTES or payload[0] not in MSGPACK_STARTS:
        return None
    try:
        fields = msgspec.structs.asdict(_decode_fields(payload))
    except ValueError:  # the general reader names the fault
        return None
    return {name: field for name, field in fields.items() if field is not msgspec.UNSET}


def unpack(document: dict[Any, Any], max_value: float) -> Update:
    version, layout = document.get("version"), document.get("layout")
    if type(version) is not int or not 1 <= version <= VERSION:
        raise InputError(
            f"packed batch version {show(version)} is unknown; this release reads up to {VERSION}",
            "unknown_format",
        )
    of_version = {"times"} if version == 2 else set()
    if not isinstance(layout, str) or document.keys() != _FIELDS.get(layout, set()) | of_version:
        raise InputError(
            f"a packed batch has layout 'cells' or 'rows', the fields "
            f"{', '.join(sorted(_SHARED_FIELDS))} and, for cells, codes; version 2 has times too"
        )
    key_type, columns = document["key_type"], document["columns"]
    if not isinstance(key_type, str) or key_type not in _KEY_TYPES:
        raise InputError(f"key_type is one of {', '.join(_KEY_TYPES)}, not {show(key_type)}")
    if not isinstance(columns, list) or len(columns) > MAX_NAMES:
        raise InputError(f"columns must be a list of at most {MAX_NAMES:,} names")
    keys = fingerprints(_array(document, "keys", _KEY_TYPES[key_type]))
    names = distinct_names(columns)
    values = checked_values(_array(document, "values", "<f8"), max_value)
    times = _array(document, "times", "<i8") if of_version else None
    if times is not None and len(times) != len(keys):
        raise InputError(f"there are {len(times)} times for {len(keys)} keys", "bad_time")
    if layout == "rows":
        if len(values) != len(keys) * len(names):
            raise InputError(
                f"{len(values)} values do not fill {len(keys)} rows of {len(names)} columns"
            )
        return Rows(keys, names, values.reshape(len(keys), len(names)), times)
    codes = _array(document, "codes", "<u2")
    require_equal_lengths(keys, codes, values)
    if len(codes) and codes.max() >= len(names):
        raise InputError(f"code {codes.max()} is past the {len(names)} columns", "bad_column")
    return Cells(keys, names, codes, values, times)


def _array(document: dict[Any, Any], field: str, dtype: str) -> NDArray[Any]:
    data, width = document[field], np.dtype(dtype).itemsize
    if not isinstance(data, bytes | memoryview) or len(data) % width:
        raise InputError(f"{field} must be raw bytes, a multiple of {width} long")
    if isinstance(data, memoryview):  # a copy is aligned, and does not keep the whole fetch alive
        return np.frombuffer(data, np.uint8).copy().view(dtype)
    return np.require(np.frombuffer(data, dtype), requirements="A")


def pack(update: Update, max_bytes: int) -> Iterator[tuple[bytes, int]]:
    """Messages of at most `max_bytes` that add up to the update, each with its count of cells."""
    if not update.names:
        return
    if isinstance(update, Cells):
        update = _with_distinct_names(update)
    row_bytes = _CELL_BYTES if isinstance(update, Cells) else 8 + 8 * len(update.names)
    row_bytes += 8 * (update.times is not None)
    overhead = len(msgpack.packb(update.names)) + 128
    if isinstance(update, Cells) and (len(update.names) > MAX_NAMES or overhead > max_bytes // 8):
        step = max(1, max_bytes // (row_bytes + overhead // len(update.names) + 1))
        for cells in _with_own_names(update, min(step, MAX_NAMES)):
            yield from _pack_within(cells, max_bytes)
        return
    step = max(1, max(max_bytes - overhead, max_bytes // 2) // row_bytes)
    for start in range(0, max(1, len(update.keys)), step):
        yield from _pack_within(some_rows(update, slice(start, start + step)), max_bytes)


def _pack_within(update: Update, max_bytes: int) -> Iterator[tuple[bytes, int]]:
    if len(update.names) <= MAX_NAMES and len(payload := _encode(update)) <= max_bytes:
        yield payload, update.values.size
        return
    if len(update.names) > 1:
        halves = _split_columns(update)
    elif (middle := len(update.keys) // 2) > 0:
        halves = some_rows(update, slice(middle)), some_rows(update, slice(middle, None))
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
        yield replace(some_rows(cells, part), names=names, codes=codes)
    if names := list(itertools.compress(cells.names, unused.tolist())):
        yield replace(some_rows(cells, slice(0)), names=names)


def _with_distinct_names(cells: Cells) -> Cells:
    """Two spellings of one name, such as 7 and "7", leave it in `names` twice."""
    codes = {name: code for code, name in enumerate(dict.fromkeys(cells.names))}
    if len(codes) == len(cells.names):
        return replace(cells, names=list(codes))
    recoded = np.array([codes[name] for name in cells.names], dtype=np.intp)
    return replace(cells, names=list(codes), codes=recoded[cells.codes])


def _split_columns(update: Update) -> tuple[Update, Update]:
    names, middle = update.names, len(update.names) // 2
    if isinstance(update, Rows):
        return (
            replace(update, names=names[:middle], values=update.values[:, :middle]),
            replace(update, names=names[middle:], values=update.values[:, middle:]),
        )
    low, high = (
        some_rows(update, np.flatnonzero((update.codes < middle) == e)) for e in (True, False)
    )
    return replace(low, names=names[:middle]), replace(
        high, names=names[middle:], codes=high.codes - middle
    )


def _encode(update: Update) -> bytes:
    document = {
        "version": 1 if update.times is None else 2,
        "layout": "cells" if isinstance(update, Cells) else "rows",
        "key_type": "fingerprint",
        "keys": _raw(update.keys, "<u8"),
        "columns": update.names,
        "values": _raw(update.values, "<f8"),
    }
    if isinstance(update, Cells):
        document["codes"] = _raw(update.codes, "<u2")
    if update.times is not None:
        document["times"] = _raw(update.times, "<i8")
    payload: bytes = msgpack.packb(document)
    return payload


def _raw(array: NDArray[Any], dtype: str) -> memoryview:
    return np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data
