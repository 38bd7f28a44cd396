"""Schemas that several tests share, and messages written under them."""

import importlib
import io
import subprocess
import sys

import fastavro


def record(name, **fields):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": n, "type": t} for n, t in fields.items()],
    }


MONEY = {"type": "bytes", "logicalType": "decimal", "precision": 12, "scale": 2}
ORDER = record("Order", user="string", total=["null", "double"])
USER_PROTO = 'syntax = "proto3"; package people; message User { int64 id = 1; }'
ORDER_PROTO = """
syntax = "proto3";
package shop;
import "people/user.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
import "google/type/money.proto";
message Other { string text = 1; }
message Order {
  enum Status { NEW = 0; PAID = 1; }
  message Line { string sku = 1; google.type.Money price = 2; }
  people.User user = 1;
  Status status = 2;
  repeated Line items = 3;
  google.protobuf.Timestamp at = 4;
  google.protobuf.DoubleValue tip = 5;
  map<string, int32> extras = 6;
  oneof payment { double cash = 7; double card = 8; }
}
"""


def avro(schema, value, number=None):
    file = io.BytesIO()
    fastavro.schemaless_writer(file, schema, value)
    return (b"" if number is None else frame(number)) + file.getvalue()


def frame(number):
    return b"\0" + number.to_bytes(4)


def order_module(folder):
    """Writes the two files, and gives the classes that protoc generates from them."""
    (folder / "people").mkdir()
    (folder / "people/user.proto").write_text(USER_PROTO)
    (folder / "order.proto").write_text(ORDER_PROTO)
    if "order_pb2" not in sys.modules:
        (types,) = importlib.import_module("google.type").__path__
        command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", f"-Igoogle/type={types}"]
        subprocess.run(
            [*command, "--python_out=.", "order.proto", "people/user.proto"], cwd=folder, check=True
        )
        sys.path.append(str(folder))
    return importlib.import_module("order_pb2")
