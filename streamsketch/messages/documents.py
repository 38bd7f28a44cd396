"""From a message's bytes to plain Python values. The first bytes tell JSON from MessagePack."""

import codecs
import itertools
from typing import Any

import msgpack
import msgspec

from streamsketch.errors import InputError

MAX_MESSAGE_BYTES = 8 << 20
# An empty list or map costs one to three bytes in a message and some seventy in memory.
MAX_CONTAINERS = 500_000

MSGPACK_STARTS = frozenset([*range(0x80, 0xA0), *range(0xDC, 0xE0)])
_decode_json = msgspec.json.Decoder().decode


def decode_document(payload: bytes | None) -> Any:
    """A dict or a list."""
    if not payload:
        what = "a tombstone: it has no value" if payload is None else "empty"
        raise InputError(f"the message is {what}", "empty")
    if len(payload) > MAX_MESSAGE_BYTES:
        raise InputError(
            f"the message has {len(payload):,} bytes; the limit is {MAX_MESSAGE_BYTES:,}",
            "too_large",
        )
    if payload[0] in MSGPACK_STARTS:
        return _from_msgpack(payload)
    text = payload.removeprefix(codecs.BOM_UTF8).lstrip()
    if text[:1] in (b"{", b"["):
        return _from_json(text)
    hint = "; it looks like Avro or Protobuf" if payload.startswith((b"\0", b"Obj\1")) else ""
    raise InputError(
        f"the message is not a JSON or MessagePack object or list: it begins {payload[:8]!r}{hint}",
        "unknown_format",
    )


def _from_json(text: bytes) -> Any:
    if len(text) > MAX_CONTAINERS:
        _limit_containers(text.count(b"[") + text.count(b"{"))
    try:
        return _decode_json(text)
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
