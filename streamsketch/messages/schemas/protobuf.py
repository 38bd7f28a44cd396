"""Protobuf messages as dicts. An unset field has its default, or is null if it is optional."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from streamsketch.errors import InputError, show
from streamsketch.messages.documents import require_size
from streamsketch.messages.fields import NANOS, SECONDS, Stamp
from streamsketch.messages.schemas import MAX_NESTING, MAX_RECORD_BYTES, Schema, protoc

_ROOT = "streamsketch-root.proto"
_MAX_VALUES = 2_000_000
_JSON_TYPES = {f"google.protobuf.{name}" for name in ("Struct", "Value", "ListValue")}
_WRAPPER_FILES = ("google/protobuf/wrappers.proto", "google/type/decimal.proto")


class Protobuf(Schema):
    def __init__(self, files: list[Any], message: str = "") -> None:
        from google.protobuf.descriptor_pool import DescriptorPool

        self._pool, self._file = DescriptorPool(), files[-1]
        try:
            for file in files:
                self._pool.AddSerializedFile(file.SerializeToString())
        except TypeError as error:
            raise InputError(f"{error!s:.300}") from None
        names = [each.name for each in self._file.message_type]
        short = message.removeprefix(f"{self._file.package}.")
        if not names or (message and short not in names):
            raise InputError(f"it has no message {show(message)}, but {show(names)}")
        self._bare = [names.index(short) if message else 0]

    @classmethod
    def of_file(cls, path: Path, message: str) -> Self:
        protoc.require_extra()
        return cls(protoc.compiled(str(path.absolute()), {}, path.absolute().parent), message)

    @classmethod
    def of_texts(cls, text: str, references: Mapping[str, str]) -> Self:
        protoc.require_extra()
        return cls(protoc.compiled(_ROOT, {**references, _ROOT: text}))

    def read(self, body: bytes) -> Any:
        return self._read(self._bare, body)

    def read_framed(self, body: bytes, wanted: Schema | None) -> Any:
        """It begins with the path to its type within the file: a count, then the indexes."""
        count, at = _zigzag(body, 0)
        if not 0 <= count <= MAX_NESTING:
            raise InputError(
                "the Protobuf message does not begin with its type's index", "malformed"
            )
        indexes = []
        for _ in range(count):
            index, at = _zigzag(body, at)
            indexes.append(index)
        return self._read(indexes or [0], body[at:])

    def _read(self, indexes: list[int], body: bytes) -> Any:
        from google.protobuf.message import DecodeError
        from google.protobuf.message_factory import GetMessageClass

        require_size(body, MAX_RECORD_BYTES, "the Protobuf message")
        name, types = self._file.package, self._file.message_type
        for index in indexes:
            if not 0 <= index < len(types):
                raise InputError(f"the Protobuf schema has no message at {indexes}", "malformed")
            name, types = f"{name}.{types[index].name}", types[index].nested_type
        try:
            kind = GetMessageClass(self._pool.FindMessageTypeByName(name.lstrip(".")))
            message = kind.FromString(body)
            if body and not message.ListFields() and message.ByteSize():
                raise DecodeError("none of its fields is in the schema")
            return _plain(message, itertools.count())
        except InputError:
            raise
        except (DecodeError, ValueError) as error:
            cause = f"the Protobuf message does not fit its schema: {error!s:.200}"
            raise InputError(cause, "malformed") from None


def _zigzag(data: bytes, start: int) -> tuple[int, int]:
    """The number, and where the next begins."""
    number = 0
    for count, byte in enumerate(data[start : start + 5]):
        number |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return number >> 1 ^ -(number & 1), start + count + 1
    raise InputError("the Protobuf message does not begin with its type's index", "malformed")


def _plain(message: Any, made: Iterator[int]) -> Any:
    kind = message.DESCRIPTOR
    if kind.full_name == "google.protobuf.Timestamp":
        return Stamp(message.seconds * SECONDS + message.nanos, NANOS)
    if kind.full_name == "google.type.Money":
        return {"scale": 9, "value": message.units * 10**9 + message.nanos}
    if kind.file.name in _WRAPPER_FILES:
        return message.value
    if kind.full_name in _JSON_TYPES:
        from google.protobuf.json_format import MessageToDict

        return MessageToDict(message)
    return {field.name: _field(message, field, made) for field in kind.fields}


def _field(message: Any, field: Any, made: Iterator[int]) -> Any:
    if next(made) > _MAX_VALUES:
        raise InputError(f"the Protobuf message has more than {_MAX_VALUES:,} fields", "too_large")
    if field.has_presence and not field.has_default_value and not message.HasField(field.name):
        return None
    value = getattr(message, field.name)
    if not field.is_repeated:
        return _value(value, field, made)
    if field.message_type and field.message_type.GetOptions().map_entry:
        inner = field.message_type.fields_by_name["value"]
        return {str(key): _value(value[key], inner, made) for key in sorted(value)}
    return [_value(each, field, made) for each in value]


def _value(value: Any, field: Any, made: Iterator[int]) -> Any:
    if field.enum_type:
        known = field.enum_type.values_by_number.get(value)
        return known.name if known else value
    return _plain(value, made) if field.message_type else value
