"""Kafka's four codecs. None is allowed to make more than a stated number of bytes."""

import gzip
import io
import struct
from collections.abc import Callable
from typing import Any

import cramjam
import lz4.frame
import zstandard

from streamsketch.kafka.adapter import UnreadableError

# Twice the largest message that a partial needs.
MAX_UNPACKED_BYTES = 128 << 20
_STEP = 1 << 18
# Java frames snappy so: this mark, two versions, and then blocks with their lengths.
_XERIAL, _XERIAL_BYTES = b"\x82SNAPPY\0", 16
_LENGTH = struct.Struct(">I")


def unpacked(codec: int, packed: memoryview) -> bytes:
    if codec not in _CODECS:
        raise UnreadableError(f"its compression type {codec} is unknown")
    name, unpack = _CODECS[codec]
    try:
        return unpack(packed)
    except (UnreadableError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own
        raise UnreadableError(f"it is not valid {name}: {error!s:.200}") from error


def _require_small(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise UnreadableError(f"it unpacks to more than {MAX_UNPACKED_BYTES >> 20} MiB")


def _read(stream: Any) -> bytes:
    parts, size = [], 0
    with stream:
        while part := stream.read(_STEP):
            _require_small(size := size + len(part))
            parts.append(part)
    return b"".join(parts)


def _snappy(packed: memoryview) -> bytes:
    blocks, at = [packed], _XERIAL_BYTES
    if packed[: len(_XERIAL)] == _XERIAL:
        blocks = []
        while at < len(packed):
            start = at + _LENGTH.size
            blocks.append(packed[start : (at := start + _LENGTH.unpack_from(packed, at)[0])])
    snappy: Any = cramjam.snappy
    _require_small(sum(map(snappy.decompress_raw_len, blocks)))
    return b"".join(map(snappy.decompress_raw, blocks))


def _zstd(packed: memoryview) -> bytes:
    return _read(zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True))


_CODECS: dict[int, tuple[str, Callable[[memoryview], bytes]]] = {
    1: ("gzip", lambda packed: _read(gzip.GzipFile(fileobj=io.BytesIO(packed)))),
    2: ("snappy", _snappy),
    3: ("lz4", lambda packed: _read(lz4.frame.LZ4FrameFile(io.BytesIO(packed)))),
    4: ("zstd", _zstd),
}
