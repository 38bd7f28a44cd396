"""From a message's bytes to plain Python values. The first bytes tell JSON from MessagePack."""

import codecs
import itertools
import json
from typing import Any

import msgpack
import msgspec

from streamsketch.errors import InputError

MAX_MESSAGE_BYTES = 8 << 20
# An empty list or map costs one to three bytes in a message and some seventy in memory.
MAX_CONTAINERS = 500_000

MSGPACK_STARTS = frozenset([*range(0x80, 0xA0), *range(0xDC, 0xE0)])
_decode_json = msgspec.json.Decoder().decode


def decode_document(payload: bytes | None, allow_nan: bool = False) -> Any:
    """A dict or a list. Several lines of JSON are a list."""
    if not payload:
        what = "a tombstone: it has no value" if payload is None else "empty"
        raise InputError(f"the message is {what}", "empty")
    require_size(payload, MAX_MESSAGE_BYTES)
    if payload[0] in MSGPACK_STARTS:
        return _from_msgpack(payload)
    if looks_like_json(payload):
        return from_json(payload.removeprefix(codecs.BOM_UTF8), allow_nan)
    hint = "for Avro or Protobuf, set schema and framing in its mapping"
    if payload.startswith(b"Obj\1"):
        hint = "it is an Avro file, and only single records are read"
    raise InputError(
        f"the message is not a JSON or MessagePack object or list: it begins {payload[:8]!r}; "
        f"{hint}",
        "unknown_format",
    )


def looks_like_json(payload: bytes) -> bool:
    return payload.removeprefix(codecs.BOM_UTF8).lstrip()[:1] in (b"{", b"[")


def require_size(payload: bytes, limit: int, what: str = "the message") -> None:
    if len(payload) > limit:
        raise InputError(f"{what} has {len(payload):,} bytes; the limit is {limit:,}", "too_large")


def from_json(text: bytes, allow_nan: bool) -> Any:
    if len(text) > MAX_CONTAINERS:
        _limit_containers(text.count(b"[") + text.count(b"{"))
    try:
        return _one_json(text, allow_nan)
    except InputError as fault:
        if fault.reason != "malformed" or not (lines := _lines(text)):
            raise
    found = [_one_json(line, allow_nan) for line in lines]
    return [item for each in found for item in (each if isinstance(each, list) else [each])]


def _lines(text: bytes) -> list[bytes]:
    """If there are several, and the first looks whole."""
    first, _, rest = text.strip().partition(b"\n")
    if not rest or not first.rstrip().endswith((b"}", b"]")):
        return []
    _limit_containers(rest.count(b"\n"))
    return [first, *filter(bytes.strip, rest.split(b"\n"))]


def _one_json(text: bytes, allow_nan: bool) -> Any:
    try:
        try:
            return _decode_json(text)
        except msgspec.DecodeError:
            # Python and Jackson write these words, which JSON does not have.
            if not allow_nan or (b"NaN" not in text and b"Infinity" not in text):
                raise
            return json.loads(text.decode())
    except msgspec.ValidationError as error:
        raise InputError(f"a number cannot be held: {error}", "bad_value") from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply", "too_large") from None
    except ValueError as error:
        raise InputError(f"broken JSON: {error}", "malformed") from None


def _from_msgpack(payload: bytes) -> Any:
    try:
        if len(payload) < 1024:
            return msgpack.unpackb(payload, strict_map_key=False)
        # Lists are allocated at their claimed length, so first see that the elements are there.
        unpacker = msgpack.Unpacker(max_buffer_size=len(payload), read_size=len(payload))
        unpacker.feed(payload)
        unpacker.skip()
        made = itertools.count(1)

        def counted(container: object) -> object:
            _limit_containers(next(made))
            return container

        return msgpack.unpackb(
            payload, strict_map_key=False, list_hook=counted, object_hook=counted
        )
    except InputError:
        raise
    except msgpack.StackError:
        raise InputError("the MessagePack is nested too deeply", "too_large") from None
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        cause = str(error) or type(error).__name__
        raise InputError(f"broken MessagePack: {cause:.200}", "malformed") from None


def _limit_containers(count: int) -> None:
    if count > MAX_CONTAINERS:
        raise InputError(
            f"the message has more than {MAX_CONTAINERS:,} objects and lists", "too_large"
        )
