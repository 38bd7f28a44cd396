"""Applying fetched messages to the ledger. The order of the steps makes it exactly once."""

from collections import Counter
from collections.abc import Mapping
from typing import Protocol

from streamsketch.errors import UsageError
from streamsketch.ingest.continuity import HaltError, anchor_of
from streamsketch.ingest.dead_letters import DeadLetter, DeadLetters
from streamsketch.ingest.ledger import Ledger
from streamsketch.ingest.readers import Readers
from streamsketch.messages.batch import Batch
from streamsketch.messages.bulk.intake import Outcome
from streamsketch.messages.record import Fetched
from streamsketch.messages.schemas import MissingExtraError
from streamsketch.storage.progress import Partition, TopicProgress


class Applier(Protocol):
    def apply(
        self, fetched: Mapping[Partition, Fetched], positions: Mapping[Partition, int]
    ) -> None:
        """Apply the messages and move the cursors to the positions."""


class MessageApplier:
    def __init__(
        self, ledger: Ledger, dead_letters: DeadLetters, readers: Readers, skip_gaps: bool
    ) -> None:
        self._ledger = ledger
        self._dead_letters = dead_letters
        self._readers = readers
        self._skip_gaps = skip_gaps

    def apply(
        self, fetched: Mapping[Partition, Fetched], positions: Mapping[Partition, int]
    ) -> None:
        ledger, halt = self._ledger, None
        # 1. Decode and check, outside the lock. Nothing changes yet.
        batch = Batch(ledger.sketch, halts=not self._skip_gaps)
        outcomes = self._read(batch, fetched)
        lasts = {partition: len(fetched[partition].values) - 1 for partition in outcomes}
        for partition, outcome in outcomes.items():
            if outcome.halt:
                index, fault = outcome.halt
                offset, lasts[partition] = fetched[partition].record(index).offset, index - 1
                positions = {each: positions[each] for each in outcomes} | {partition: offset}
                halt = HaltError(
                    f"no right sum exists past offset {offset} of {partition}: {fault}. "
                    "To reject such messages and go on, restart with --on-gap skip"
                )
        # 2. Keep dead letters before moving past them: a crash may repeat one, never lose one.
        letters = [
            DeadLetter(partition, fetched[partition].record(index), fault)
            for partition, outcome in outcomes.items()
            for index, fault in outcome.rejected
        ]
        if letters:
            self._dead_letters.keep(letters)
        if ledger.key_watch:
            ledger.key_watch.add(batch)
        # 3. Sketch, counters and positions change as one.
        #    The cells are added on another thread, while the next fetch is decoded.
        with ledger.changing_with(batch.stage if batch.changes_anything else None) as progress:
            for (topic, _), outcome in outcomes.items():
                progress.topics[topic].add(
                    counts_of(outcome, self._readers.of(topic, progress).signs)
                )
            for partition, position in positions.items():
                cursor = progress.topics[partition.topic].cursors[partition.number]
                cursor.position = position
                if lasts.get(partition, -1) >= 0:
                    cursor.anchor = anchor_of(fetched[partition].record(lasts[partition]))
        if halt:
            raise halt

    def _read(self, batch: Batch, fetched: Mapping[Partition, Fetched]) -> dict[Partition, Outcome]:
        """Up to the first message that halts."""
        outcomes = {}
        for partition, messages in fetched.items():
            try:
                reader = self._readers.of(partition.topic, self._ledger.progress)
                outcomes[partition] = batch.read(reader, messages)
            except (MissingExtraError, UsageError) as error:
                raise HaltError(f"cannot read {partition}: {error}") from None
            if outcomes[partition].halt:
                break
        batch.seal()
        self._readers.counts.add(outcomes.values())
        return outcomes


def counts_of(outcome: Outcome, signs: set[str]) -> TopicProgress:
    rejected = Counter[str](fault.reason for _, fault in outcome.rejected)
    counts = outcome.applied, outcome.cells, rejected, outcome.skipped, signs
    return TopicProgress(None, False, {}, *counts)
