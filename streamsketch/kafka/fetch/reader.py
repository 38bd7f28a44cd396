"""Fetching from each leader, one request ahead of what is being decoded.

A request names each topic's id and each leader's epoch. So a re-created topic or another leader
gives an error in place of data, until the caller has looked at the cluster and made a new reader.
"""

import time
import uuid
from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Any

from kafka import errors as faults
from kafka.protocol.consumer import FetchRequest

from streamsketch.errors import BrokerError
from streamsketch.kafka.adapter import OutOfRangeError, TopicDescription, UnreadableError
from streamsketch.kafka.admin import described
from streamsketch.kafka.client_settings import Value
from streamsketch.kafka.fetch.answer import (
    FIRST_VERSION,
    FIRST_WITH_IDS,
    LATEST_VERSION,
    FetchAnswer,
    PartitionAnswer,
)
from streamsketch.kafka.fetch.backlog import Backlog
from streamsketch.kafka.group_offsets import by_topic
from streamsketch.kafka.refusals import PassingError, Resources, cause_of, require_ok
from streamsketch.kafka.wire import Wire, address_of
from streamsketch.messages.record import Fetched
from streamsketch.storage.progress import Partition

SETTINGS = ("client.rack", "fetch.max.bytes", "fetch.min.bytes", "max.partition.fetch.bytes")
_FETCH_BYTES, _LEAST_FETCH_BYTES, _PARTITION_BYTES = 8 << 20, 1 << 20, 2 << 20
_POLL_BYTES = 4 << 20
_WAIT_MS, _PAUSE_SECONDS = 100, 0.1
_READ_COMMITTED = 1
_FOLLOWER_SECONDS = 60


@dataclass
class _Request:
    asked: dict[Partition, int]
    answer: Future[Any]
    sent_at: float
    deadline: float


class FetchingReader:
    def __init__(
        self,
        wire: Wire,
        positions: Mapping[Partition, int],
        topics: Mapping[str, TopicDescription],
        settings: Mapping[str, Value],
    ) -> None:
        self._wire, self._topics, self._settings = wire, topics, settings
        # One that gives data goes to the end, so that a busy one starves no other.
        self._backlogs = {partition: Backlog(at) for partition, at in positions.items()}
        self._leaders = {each: topics[each.topic].leaders[each.number] for each in positions}
        self._followers: dict[Partition, tuple[str, float]] = {}
        self._requests: dict[str, _Request] = {}
        self._paused_until: dict[str, float] = {}
        self._failing_since: dict[str, float] = {}

    def poll(self, seconds: float) -> dict[Partition, Fetched]:
        deadline = time.monotonic() + seconds
        while True:
            self._receive()
            self._send()
            if any(self._backlogs.values()):
                return self._hand_out()
            if (left := deadline - time.monotonic()) <= 0:
                return {}
            if answers := [each.answer for each in self._requests.values()]:
                wait(answers, left, FIRST_COMPLETED)
            else:
                time.sleep(min(left, _PAUSE_SECONDS))

    def positions(self) -> dict[Partition, int]:
        return {partition: backlog.position for partition, backlog in self._backlogs.items()}

    def close(self) -> None:
        self._wire.close()

    def _hand_out(self) -> dict[Partition, Fetched]:
        found, room = dict[Partition, Fetched](), _POLL_BYTES
        for partition, backlog in list(self._backlogs.items()):
            if backlog and room > 0:
                try:
                    records, size = backlog.take(room)
                except UnreadableError as fault:
                    if room < _POLL_BYTES:
                        continue  # the next poll tells it
                    raise UnreadableError(f"in {partition} {fault}") from None
                room -= max(1, size)
                if records:
                    found[partition] = records
        return found

    def _send(self) -> None:
        now, by_broker = time.monotonic(), dict[str, list[Partition]]()
        under_way = {each for request in self._requests.values() for each in request.asked}
        for partition in self._backlogs:
            follower, until = self._followers.get(partition, (None, 0))
            if address := follower if now < until else self._leaders[partition].address:
                by_broker.setdefault(address, []).extend({partition} - under_way)
        for address, partitions in by_broker.items():
            is_free = address not in self._requests and now >= self._paused_until.get(address, 0)
            if is_free and partitions:
                asked = {each: self._backlogs[each].next_fetch for each in partitions}
                request, seconds = self._request(asked, len(by_broker)), self._wire.request_seconds
                answer = self._wire.send(address, request, seconds)
                self._requests[address] = _Request(asked, answer, now, now + seconds)

    def _request(self, asked: dict[Partition, int], brokers: int) -> Any:
        setting, kind = self._settings.get, FetchRequest.FetchTopic

        def entry(partition: Partition) -> Any:
            # The broker cuts off the last batch, which is then fetched again. With large messages
            # that would be much of a small share.
            is_large = self._backlogs[partition].has_large_messages
            share = _FETCH_BYTES if is_large else _PARTITION_BYTES
            return kind.FetchPartition(
                partition=partition.number,
                current_leader_epoch=self._leaders[partition].epoch,
                fetch_offset=asked[partition],
                partition_max_bytes=setting("max.partition.fetch.bytes", share),
            )

        ids = {name: self._id_of(name) for name, _ in asked}
        return FetchRequest(
            max_wait_ms=_WAIT_MS,
            min_bytes=setting("fetch.min.bytes", 1),
            max_bytes=setting("fetch.max.bytes", max(_LEAST_FETCH_BYTES, _FETCH_BYTES // brokers)),
            isolation_level=_READ_COMMITTED,
            topics=[
                kind(topic=name, topic_id=ids[name], partitions=entries)
                for name, entries in by_topic(asked, entry)
            ],
            forgotten_topics_data=[],
            rack_id=setting("client.rack", ""),
            min_version=FIRST_VERSION,
            max_version=LATEST_VERSION if all(ids.values()) else FIRST_WITH_IDS - 1,
        )

    def _id_of(self, topic: str) -> uuid.UUID | None:
        return uuid.UUID(known) if (known := self._topics[topic].id) else None

    def _receive(self) -> None:
        """An answer waits until the last one is handed out, which bounds the memory."""
        for address, request in list(self._requests.items()):
            if any(self._backlogs[each] for each in request.asked):
                continue
            if not request.answer.done() and time.monotonic() < request.deadline:
                continue
            del self._requests[address]
            if request.answer.done() and request.answer.exception() is None:
                self._failing_since.pop(address, None)
                self._take(address, request.asked, request.answer.result())
                if not any(self._backlogs[each] for each in request.asked):
                    # Some brokers give an empty answer at once, and not after the wait.
                    soonest = request.sent_at + _WAIT_MS / 2000
                    self._paused_until[address] = max(soonest, self._paused_until.get(address, 0))
            else:
                self._failed(address, request)

    def _failed(self, address: str, request: _Request) -> None:
        self._wire.hang_up(address)
        self._followers = {each: at for each, at in self._followers.items() if at[0] != address}
        self._paused_until[address] = (now := time.monotonic()) + _PAUSE_SECONDS
        if now - self._failing_since.setdefault(address, now) > self._wire.request_seconds:
            error = request.answer.exception() if request.answer.done() else None
            cause = cause_of(error or faults.RequestTimedOutError())
            raise BrokerError(f"cannot fetch messages from broker {address}: {cause}")

    def _take(self, address: str, asked: dict[Partition, int], answer: FetchAnswer) -> None:
        by_id = answer.version >= FIRST_WITH_IDS
        names = {self._id_of(name) if by_id else name: name for name, _ in asked}
        require_ok(answer.error_code, "fetch messages", Resources(min(names.values())))
        moved, cut_off, refused = list[Partition](), list[Partition](), False
        for topic, partitions in answer.topics:
            for each in partitions:
                partition = Partition(names[topic], each.number)
                if not self._is_sound(partition, each, address):
                    refused = True
                elif each.records:
                    grew = self._backlogs[partition].extend(each.records, each.aborted)
                    (moved if grew else cut_off).append(partition)
        if cut_off and not moved:  # Kafka always sends the first batch of an answer whole
            raise UnreadableError(f"in {cut_off[0]} at offset {asked[cut_off[0]]}, it is cut short")
        if refused and not moved:
            self._paused_until[address] = time.monotonic() + _PAUSE_SECONDS
        if moved and not by_id:
            self._require_same_topics({each.topic for each in moved})
        for partition in moved:
            self._backlogs[partition] = self._backlogs.pop(partition)

    def _is_sound(self, partition: Partition, answer: PartitionAnswer, address: str) -> bool:
        kind, at = faults.for_code(answer.error_code), self._backlogs[partition].next_fetch
        if answer.error_code and address != self._leaders[partition].address:
            self._followers.pop(partition, None)  # it may only be behind
            return False
        if kind is faults.OffsetOutOfRangeError:
            raise OutOfRangeError(f"a position left the log: offset {at} of {partition}")
        if kind is faults.CorruptRecordError:
            raise UnreadableError(f"in {partition} at offset {at}, the broker found damage")
        try:
            require_ok(answer.error_code, f"fetch from {partition}", Resources(partition.topic))
        except PassingError:
            return False
        if "client.rack" in self._settings and (node := answer.preferred_read_replica) >= 0:
            for broker in self._wire.metadata().brokers:
                if broker.node_id == node:
                    until = time.monotonic() + _FOLLOWER_SECONDS
                    self._followers[partition] = address_of(broker), until
        return True

    def _require_same_topics(self, names: set[str]) -> None:
        """Before Kafka 3.1, fetches go by name. Ids are never reused, so a later match will do."""
        found = described(self._wire.metadata(names))
        for name in names:
            now, before = found.get(name), self._topics[name]
            if now is None or now.id != before.id or now.partitions < before.partitions:
                raise OutOfRangeError(f"topic '{name}' is not the one that was being read")
