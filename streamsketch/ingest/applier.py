"""Applying fetched messages to the ledger. The order of the steps makes it exactly once."""

from collections import Counter
from collections.abc import Mapping
from typing import Protocol

from streamsketch.ingest.continuity import anchor_of
from streamsketch.ingest.dead_letters import DeadLetter, DeadLetters
from streamsketch.ingest.ledger import Ledger
from streamsketch.kafka.adapter import Fetched
from streamsketch.messages.batch import Batch, SideBatch
from streamsketch.storage.progress import Partition


class Applier(Protocol):
    def apply(
        self, fetched: Mapping[Partition, Fetched], positions: Mapping[Partition, int]
    ) -> None:
        """Apply the messages and move the cursors to the positions."""


class MessageApplier:
    def __init__(self, ledger: Ledger, dead_letters: DeadLetters) -> None:
        self._ledger = ledger
        self._dead_letters = dead_letters

    def apply(
        self, fetched: Mapping[Partition, Fetched], positions: Mapping[Partition, int]
    ) -> None:
        ledger = self._ledger
        # 1. Decode and check, outside the lock. Nothing changes yet.
        batches = {topic: self._new_batch(topic) for topic, _ in fetched}
        letters = [
            DeadLetter(partition, messages.record(index), fault)
            for partition, messages in fetched.items()
            for index, fault in batches[partition.topic].read(messages.values)
        ]
        # 2. Keep dead letters before moving past them: a crash may repeat one, never lose one.
        if letters:
            self._dead_letters.keep(letters)
        # 3. Sketch, counters and positions change as one.
        with ledger.changing(any(batch.applied for batch in batches.values())) as progress:
            for topic, batch in batches.items():
                batch.apply()
                rejected = Counter[str](
                    e.fault.reason for e in letters if e.partition.topic == topic
                )
                progress.topics[topic].count(batch.applied, batch.cells, rejected)
            for partition, position in positions.items():
                cursor = progress.topics[partition.topic].cursors[partition.number]
                cursor.position = position
                if partition in fetched:
                    cursor.anchor = anchor_of(fetched[partition].record(-1))

    def _new_batch(self, topic: str) -> Batch:
        return Batch(
            [
                SideBatch(self._ledger.sketch.sides[side], source.mapping)
                for side, source in self._ledger.progress.inputs.items()
                if source.topic == topic
            ]
        )
