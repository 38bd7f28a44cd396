"""Group membership and transactions, with kafka-python.

The consumer here only holds a place in the group: its partitions stay paused. A plain reader
fetches them, so that no rebalance can move a position under a half-made partial.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from kafka import ConsumerRebalanceListener, TopicPartition
from kafka import errors as faults

from streamsketch.errors import BrokerError
from streamsketch.kafka import python_offsets
from streamsketch.kafka.adapter import Assignment
from streamsketch.kafka.python_errors import translated
from streamsketch.storage.progress import Cursor, Partition

# A dead worker's open transaction hides its offsets until the broker aborts it.
_COMMITTED_SECONDS = 60
DELIVERY_SECONDS = 30


class _Listener(ConsumerRebalanceListener):  # type: ignore[misc]
    """Called on the library's own thread."""

    def __init__(self, consumer: Any) -> None:
        self.assignment: Assignment | None = None
        self._consumer = consumer

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        self._consumer.pause(*assigned)
        partitions = sorted(Partition(*each) for each in assigned)
        self.assignment = Assignment(partitions, self._consumer.group_metadata())

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        self.assignment = None
        # The library forgets a rejoin that new metadata began, if that outlasts one poll.
        self._consumer._coordinator.request_rejoin()  # noqa: SLF001

    on_partitions_lost = on_partitions_revoked


class PythonMember:
    def __init__(
        self, consumer: Any, topics: Collection[str], open_producer: Callable[[], Any]
    ) -> None:
        self._consumer = consumer
        self._listener = _Listener(consumer)
        self._open_producer = open_producer
        self._producer: Any = None
        consumer.subscribe(list(topics), listener=self._listener)

    def assignment(self, seconds: float) -> Assignment | None:
        with translated("take part in the group"):
            self._consumer.poll(timeout_ms=max(1, seconds * 1000))
        return self._listener.assignment

    def committed(self, partitions: Collection[Partition]) -> dict[Partition, Cursor]:
        with translated("read the group's offsets"):
            self._ready_producer()  # first end any transaction that this worker left open
            found = {
                each: self._consumer.committed(
                    TopicPartition(*each), metadata=True, timeout_ms=_COMMITTED_SECONDS * 1000
                )
                for each in partitions
            }
        return {
            partition: python_offsets.to_cursor(each)
            for partition, each in found.items()
            if each is not None and not python_offsets.is_for_lag_tools(each)
        }

    def commit(
        self,
        assignment: Assignment,
        topic: str,
        messages: Sequence[bytes],
        cursors: Mapping[Partition, Cursor],
    ) -> None:
        theirs = {
            TopicPartition(*key): python_offsets.from_cursor(each) for key, each in cursors.items()
        }
        try:
            with translated(f"commit a partial to topic '{topic}'"):
                producer = self._ready_producer()
                producer.begin_transaction()
                for sent in [producer.send(topic, each, partition=0) for each in messages]:
                    sent.get(timeout=DELIVERY_SECONDS)  # its own limit fails on a deleted topic
                producer.send_offsets_to_transaction(theirs, assignment.generation)
                producer.commit_transaction()
        except BrokerError:
            self._close_producer()  # the next one has the same id, and so aborts what is open
            raise

    def close(self) -> None:
        self._close_producer()
        with suppress(faults.KafkaError):
            self._consumer.close(autocommit=False, timeout_ms=1000)

    def _ready_producer(self) -> Any:
        if self._producer is None:
            self._producer = self._open_producer()
            try:
                self._producer.init_transactions()
            except faults.KafkaError:
                self._close_producer()
                raise
        return self._producer

    def _close_producer(self) -> None:
        producer, self._producer = self._producer, None
        if producer is not None:
            with suppress(faults.KafkaError):
                producer.close(timeout=0)
