"""Messages that must be skipped whole, with their reasons. Each would create the column "new"."""

import json

import msgpack

GOOD = {"row": 1, "column": "new", "value": 1}
PACKED = {
    "version": 1,
    "layout": "rows",
    "key_type": "int64",
    "keys": bytes(8),
    "columns": ["new"],
    "values": bytes(8),
}


def _json(document):
    return json.dumps(document).encode()


BAD_MESSAGES = [
    (None, "empty"),
    (b"", "empty"),
    (_json(GOOD)[:-1], "malformed"),
    (_json(GOOD) * 2, "malformed"),
    (b'{"row": "\xff", "column": "new", "value": 1}', "malformed"),
    (b'{"row": 1, "column": "new", "value": NaN}', "malformed"),
    (msgpack.packb(GOOD)[:-1], "malformed"),
    (b"\xdd\xff\xff\xff\xff", "malformed"),
    (b"\0\0\0\0\x07\x06new", "unknown_format"),
    (b"1,new,1", "unknown_format"),
    (msgpack.packb(PACKED | {"version": 3}), "unknown_format"),
    (b"[" * 5000, "too_large"),
    (b'{"row": 1, "column": "new", "value": 1e999}', "bad_value"),
    (msgpack.packb(GOOD | {"value": float("nan")}), "bad_value"),
    (msgpack.packb(PACKED | {"values": b"\xff" * 8}), "bad_value"),
    (_json(GOOD | {"value": 2e15}), "bad_value"),
    (_json(GOOD | {"value": "1"}), "bad_value"),
    (_json(GOOD | {"value": True}), "bad_value"),
    (_json([GOOD, GOOD | {"value": None}]), "bad_value"),
    (_json(GOOD | {"row": True}), "bad_key"),
    (_json(GOOD | {"row": 1.5}), "bad_key"),
    (_json(GOOD | {"row": 2**64}), "bad_key"),
    (_json({"row": 1, "values": {"new": 1, "": 1}}), "bad_column"),
    (_json({"row": 1, "values": {"new": 1, "n" * 1025: 1}}), "bad_column"),
    (_json({"rows": [1, 2], "columns": ["new"], "values": [1, 2]}), "bad_shape"),
    (_json({"row": 1, "values": {"new": 2}, "olde": {"new": 1}}), "bad_shape"),
    (msgpack.packb(PACKED | {"values": bytes(16)}), "bad_shape"),
    (_json({"column": "new", "value": 1}), "missing_field"),
    (_json({"row": 1, "values": dict.fromkeys(["new", *"stuvwxyz"], 1)}), "column_limit"),
]
