"""A group's offsets, with kafka-python. The metadata of each says who wrote it.

A worker's holds the anchor, so that the next reader can prove that the log is still the same.
"""

from typing import Any

import msgspec
from kafka.structs import OffsetAndMetadata

from streamsketch.storage.progress import Anchor, Cursor

_OF_A_SERVER = "streamsketch server"


def for_lag_tools(position: int) -> Any:
    return OffsetAndMetadata(position, _OF_A_SERVER, -1)


def as_note(text: str) -> Any:
    return OffsetAndMetadata(0, text, -1)


def is_for_lag_tools(committed: Any) -> bool:
    return bool(committed.metadata == _OF_A_SERVER)


def from_cursor(cursor: Cursor) -> Any:
    return OffsetAndMetadata(cursor.position, msgspec.json.encode(cursor.anchor).decode(), -1)


def to_cursor(committed: Any) -> Cursor:
    try:
        anchor = msgspec.json.decode(committed.metadata or "", type=Anchor)
    except ValueError:  # nothing was read yet, or a person set the offset
        anchor = None
    behind = anchor is not None and anchor.offset < committed.offset
    return Cursor(committed.offset, committed.offset, anchor if behind else None)
