"""Servers tell workers their sampling rate, so that workers do not send what would be dropped.

It is a note on an offset, in a group that is named after the topic and the memory. So a small
server cannot lower the rate of a large one. With no note, workers send everything, which is never
wrong.
"""

import msgspec

from streamsketch.kafka.adapter import Admin
from streamsketch.storage.progress import Partition


class _Note(msgspec.Struct):
    topic_id: str | None
    rate: float


def _place(topic: str, memory: int) -> tuple[str, Partition]:
    return f"streamsketch.{topic}.rate.{memory}", Partition(topic, 0)


def announce_rate(admin: Admin, topic: str, topic_id: str | None, memory: int, rate: float) -> None:
    admin.leave_note(*_place(topic, memory), msgspec.json.encode(_Note(topic_id, rate)).decode())


def announced_rate(admin: Admin, topic: str, memory: int) -> float | None:
    """None while the servers are exact."""
    try:
        note = msgspec.json.decode(admin.note(*_place(topic, memory)), type=_Note)
    except ValueError:
        return None
    described = admin.describe([topic]).get(topic)
    return note.rate if described and described.id == note.topic_id and 0 < note.rate <= 1 else None
