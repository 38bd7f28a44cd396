"""Schemas by file name, and by their ids in a registry."""

import uuid
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote

import msgspec
from msgspec import Struct

from streamsketch.errors import InputError, UsageError, show
from streamsketch.messages.documents import decode_document
from streamsketch.messages.schemas import MAX_SCHEMA_BYTES, Schema, UnavailableError

MAX_CACHED = 256
MAX_REFERENCES = 100


class _Reference(Struct):
    name: str
    subject: str
    version: int


class _Registered(Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None


class _Json(Schema):
    def read(self, body: bytes) -> Any:
        return decode_document(body, allow_nan=True)


class Catalog:
    """`get` gives the registry's answer for a path, or None if it has no such thing."""

    def __init__(self, get: Callable[[str], bytes | None]) -> None:
        self._get = get
        # A schema that cannot be used is kept too, as the reason.
        self._cached: OrderedDict[object, Schema | str] = OrderedDict()

    def schema(self, name: int | uuid.UUID) -> Schema:
        if name not in self._cached:
            root = self._fetch(f"schemas/{'ids' if isinstance(name, int) else 'guids'}/{name}")
            if root is None:
                raise InputError(f"the registry has no schema {name}", "bad_schema")
            try:
                self._cached[name] = self._compiled(root)
            except InputError as fault:
                self._cached[name] = f"schema {name} cannot be used: {fault}"
            if len(self._cached) > MAX_CACHED:
                self._cached.popitem(last=False)
        self._cached.move_to_end(name)
        if isinstance(found := self._cached[name], str):
            raise InputError(found, "bad_schema")
        return found

    def _compiled(self, root: _Registered) -> Schema:
        kind = root.schema_type or "AVRO"
        if kind == "JSON":
            return _Json()
        texts, waiting, size = dict[str, str](), list(root.references or ()), len(root.schema)
        while waiting and size <= MAX_SCHEMA_BYTES:
            if (wanted := waiting.pop()).name in texts:
                continue
            if len(texts) == MAX_REFERENCES:
                raise InputError(f"it refers to more than {MAX_REFERENCES} schemas")
            path = f"subjects/{quote(wanted.subject, safe='')}/versions/{wanted.version}"
            if (found := self._fetch(f"{path}?deleted=true")) is None:
                raise InputError(f"the registry lacks its reference {show(wanted.name)}")
            texts[wanted.name], size = found.schema, size + len(found.schema)
            waiting += found.references or ()
        if size > MAX_SCHEMA_BYTES:
            raise InputError(f"with its references it is over {MAX_SCHEMA_BYTES:,} bytes long")
        if kind == "AVRO":
            from streamsketch.messages.schemas.avro import Avro

            return Avro(root.schema, list(texts.values()))
        if kind == "PROTOBUF":
            from streamsketch.messages.schemas.protobuf import Protobuf

            return Protobuf.of_texts(root.schema, texts)
        raise InputError(f"its type {show(kind)} is unknown")

    def _fetch(self, path: str) -> _Registered | None:
        try:
            body = self._get(path)
            return None if body is None else msgspec.json.decode(body, type=_Registered)
        except msgspec.DecodeError as error:
            raise UnavailableError(
                f"the schema registry's answer is not a schema: {error}"
            ) from None


def schema_in_file(name: str) -> Schema:
    """For Protobuf, the name may end in `#` and the name of a message."""
    file, _, message = name.rpartition("#") if ".proto#" in name else (name, "", "")
    path = Path(file)
    try:
        if path.suffix not in (".avsc", ".proto"):
            raise InputError("its name must end in .avsc or .proto; JSON needs no schema")
        text = _text_of(path)
        if path.suffix == ".proto":
            from streamsketch.messages.schemas.protobuf import Protobuf

            return Protobuf.of_file(path, message)
        from streamsketch.messages.schemas.avro import Avro

        def beside(type_name: str) -> str | None:
            names = type_name, type_name.rpartition(".")[2]
            files = (path.with_name(f"{each}.avsc") for each in names if "/" not in each)
            return next((_text_of(each) for each in files if each.is_file()), None)

        return Avro(text, [], beside)
    except InputError as fault:
        raise UsageError(f"schema {path} cannot be used: {fault}") from None


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SCHEMA_BYTES + 1)
        if len(data) > MAX_SCHEMA_BYTES:
            raise InputError(f"it is over {MAX_SCHEMA_BYTES:,} bytes long")
        return data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except OSError as error:
        raise InputError(str(error.strerror)) from None
    except UnicodeError:
        raise InputError("it is not UTF-8 text") from None
