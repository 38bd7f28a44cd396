"""What must hold for any bytes, under mappings that use every feature."""

import json
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from streamsketch.ingest.continuity import HaltError
from tests.support.mapped import ITEMS, TOTAL, Offline, Sent, as_bytes
from tests.support.reading import check_snapshot
from tests.support.schemas import MONEY, avro, frame, record

_LINE = record("Line", sku="string", price=["null", MONEY])
_AVRO = record(
    "Order", user=["null", "long"], items={"type": "array", "items": _LINE}, next=["null", "Order"]
)
_PROTO = """
syntax = "proto3";
import "google/protobuf/struct.proto";
import "google/protobuf/timestamp.proto";
message Order {
  message Line { string sku = 1; google.protobuf.Value price = 2; }
  int64 user = 1;
  repeated Line items = 2;
  map<int32, Order> more = 3;
  google.protobuf.Timestamp at = 4;
}
"""
_PRICES = ITEMS + 'value = { product = ["items.price", 2] }\n'
_MAPPINGS = [
    _PRICES + 'where = { "items.sku" = { not = "x" }, user = { min = 0 } }\nevent_id = "items.sku"',
    _PRICES + 'schema = "s.avsc"',
    _PRICES + 'schema = "s.proto"',
    TOTAL + 'changes = "debezium"\nevent_id = ["source.lsn", "op"]',
    'changes = "upsert"\nrow = ["$key.id", { time = "$key.at", every = "1d" }]\n'
    'column = "$headers.h"\nvalue = "total"',
]
_ROW = {"id": 1, "at": 1772341200, "user": 1, "total": "2.5"}
_DECIMAL = {
    "type": "bytes",
    "name": "org.apache.kafka.connect.data.Decimal",
    "parameters": {"scale": "2"},
}
DOCUMENTS = [
    _ROW | {"items": [{"sku": "pen", "price": {"scale": 1, "value": "AQ=="}}]},
    {
        "schema": {"type": "struct", "fields": [_DECIMAL | {"field": "total"}]},
        "payload": _ROW | {"total": "AQ=="},
    },
    {"op": "u", "before": _ROW, "after": json.dumps(_ROW), "source": {"lsn": 1}},
    {"op": "d", "before": _ROW, "source": {"lsn": 2}},
    {"op": "r", "after": _ROW, "source": {"lsn": 3, "table": "t"}},
]
SEEDS = [
    *map(as_bytes, DOCUMENTS),
    frame(1) + as_bytes(DOCUMENTS[0]) + b"\n" + as_bytes(DOCUMENTS[1]),
    avro(_AVRO, {"user": 1, "items": [{"sku": "pen", "price": b"\1"}], "next": None}, 1),
    frame(1) + b"\0\x08\1\x12\x0a\x0a\x03pen\x12\x03\x1a\x011\x22\x02\x08\1",
]


@cache
def _readers():
    with tempfile.TemporaryDirectory() as name:
        Path(name, "s.avsc").write_text(json.dumps(_AVRO))
        Path(name, "s.proto").write_text(_PROTO)
        return [Offline(Path(name), mapping) for mapping in _MAPPINGS]


def check_mapped(payload):
    """As a value, a key and a header, it has one clean outcome. Returns the cells it gave."""
    cells = 0
    for offline in _readers():
        for sent in (Sent(payload, _ROW, {"h": "x"}), Sent(_ROW, payload, {"h": payload})):
            before = offline.status
            offline.letters.clear()
            try:
                after = offline.send(sent).status
            except HaltError:
                assert offline.status == before
                continue
            assert after["offsets"] != before["offsets"]
            assert after["rejected"] - before["rejected"] == len(offline.letters) <= 1
            if offline.letters and not offline.ledger.progress.inputs["a"].changes:
                assert after["cells"] == before["cells"]
            cells += after["cells"] - before["cells"]
    return cells


def check_sums():
    for offline in _readers():
        assert np.isfinite(check_snapshot(offline.stored()).gram().values).all()
