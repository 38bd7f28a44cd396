"""A place in a consumer group, kept by a thread of its own, whatever the worker is busy with.

It speaks Kafka's classic group protocol with round-robin assignment, as any consumer can. It reads
no messages, so no rebalance can move a position under a half-made partial.
"""

import itertools
import threading
import time
from collections.abc import Collection, Mapping
from contextlib import closing, suppress
from typing import Any

from kafka import errors as faults
from kafka.protocol.consumer import (
    ConsumerProtocolAssignment,
    ConsumerProtocolSubscription,
    HeartbeatRequest,
    JoinGroupRequest,
    LeaveGroupRequest,
    SyncGroupRequest,
)

from streamsketch.errors import BrokerError
from streamsketch.kafka.adapter import Assignment, DeniedError, partitions_of
from streamsketch.kafka.admin import described
from streamsketch.kafka.group_offsets import by_topic
from streamsketch.kafka.refusals import RefusedError, Resources, require_ok
from streamsketch.kafka.wire import Wire
from streamsketch.storage.progress import Partition

_STRATEGY = "roundrobin"
_RETRY_SECONDS = 0.2
_RECOUNT_SECONDS = 5
# Beyond the session. A worker that has not asked for so long is stuck, and others must take over.
_NEGLECT_SECONDS = 20
_JOIN_AGAIN = (
    faults.RebalanceInProgressError,
    faults.IllegalGenerationError,
    faults.UnknownMemberIdError,
    faults.MemberIdRequiredError,
)


class Membership:
    def __init__(
        self, wire: Wire, group: str, topics: Collection[str], session_seconds: float
    ) -> None:
        self._wire, self._group, self._topics = wire, group, sorted(topics)
        self._session_seconds = session_seconds
        self._member_id = ""
        self._assignment: Assignment | None = None
        # If this member leads: the group's topics, and the partitions that it shared out.
        self._shared_out: tuple[set[str], set[Partition]] | None = None
        self._fault: Exception | None = None
        self._asked_at = self._answered_at = self._counted_at = time.monotonic()
        self._assigned, self._closing = threading.Event(), threading.Event()
        threading.Thread(target=self._run, name="membership", daemon=True).start()

    def assignment(self, seconds: float) -> Assignment | None:
        self._asked_at = time.monotonic()
        self._assigned.wait(seconds)
        silent = time.monotonic() - self._answered_at > self._session_seconds
        fault = self._fault
        if fault and (
            silent or isinstance(fault, DeniedError) or not isinstance(fault, BrokerError)
        ):
            raise fault
        return self._assignment

    def close(self, wire: Wire) -> None:
        """Leaves over another wire, as this one may be waiting for a rebalance."""
        self._closing.set()
        self._leave(wire)

    def _run(self) -> None:
        heartbeat_seconds = min(1, self._session_seconds / 4)
        with closing(self._wire):
            while not self._closing.is_set():
                try:
                    self._wire.insist(self._step, _RETRY_SECONDS)
                except BrokerError as error:
                    self._fault = error
                    self._closing.wait(heartbeat_seconds if self._is_denied else _RETRY_SECONDS)
                except Exception as error:
                    self._fault = error
                    return
                else:
                    self._fault, self._answered_at = None, time.monotonic()
                    self._closing.wait(heartbeat_seconds if self._assignment else 0)
            self._leave(self._wire)  # a join may have ended after the close

    @property
    def _is_denied(self) -> bool:
        return isinstance(self._fault, DeniedError)

    def _step(self) -> None:
        try:
            if time.monotonic() - self._asked_at > self._session_seconds + _NEGLECT_SECONDS:
                self._leave(self._wire)
                self._closing.wait(_RETRY_SECONDS)
            elif self._assignment is None:
                self._join()
            else:
                self._heartbeat(self._assignment)
        except RefusedError as error:
            if error.kind not in _JOIN_AGAIN:
                raise
            self._hold(None)
            if error.kind is faults.UnknownMemberIdError:
                self._member_id = ""

    def _hold(self, assignment: Assignment | None) -> None:
        self._assignment = assignment
        if assignment:
            self._assigned.set()
        else:
            self._assigned.clear()

    def _ask(self, kind: Any, seconds: float, wire: Wire | None = None, **fields: Any) -> Any:
        wire, group = wire or self._wire, self._group
        request = kind(group_id=group, member_id=self._member_id, **fields)
        answer = wire.ask(wire.coordinator("group", group), request, seconds)
        if answer.error_code == faults.MemberIdRequiredError.errno:
            self._member_id = answer.member_id
        require_ok(answer.error_code, f"take part in group '{group}'", Resources(group=group))
        return answer

    def _heartbeat(self, held: Assignment) -> None:
        # Short enough to try a new connection within the session.
        seconds = min(self._wire.request_seconds, max(1, self._session_seconds / 3))
        self._ask(HeartbeatRequest, seconds, generation_id=held.generation)
        if self._shared_out and time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            topics, partitions = self._shared_out
            if self._partitions_of(topics) != partitions:
                self._hold(None)

    def _join(self) -> None:
        session_ms = int(self._session_seconds * 1000)
        seconds = self._session_seconds + self._wire.request_seconds  # it waits for the others
        wanted = ConsumerProtocolSubscription(topics=self._topics, user_data=b"", version=0)
        joined = self._ask(
            JoinGroupRequest,
            seconds,
            session_timeout_ms=session_ms,
            rebalance_timeout_ms=session_ms,
            protocols=[(_STRATEGY, wanted.encode())],
            max_version=7,
            protocol_type="consumer",
        )
        self._member_id, self._shared_out = joined.member_id, None
        synced = self._ask(
            SyncGroupRequest,
            seconds,
            generation_id=joined.generation_id,
            protocol_name=_STRATEGY,
            assignments=self._share_out(joined.members) if joined.leader == self._member_id else [],
            protocol_type="consumer",
        )
        given = synced.assignment
        mine = ConsumerProtocolAssignment.decode(given).partitions() if given else []
        partitions = sorted(Partition(*each) for each in mine)
        self._hold(Assignment(partitions, joined.generation_id, self._member_id))

    def _share_out(self, members: list[Any]) -> list[tuple[str, bytes]]:
        wishes = {
            each.member_id: ConsumerProtocolSubscription.decode(each.metadata).topics
            for each in members
        }
        topics = set[str]().union(*wishes.values())
        self._shared_out = topics, self._partitions_of(topics)
        return [
            (member, _encoded(share))
            for member, share in round_robin(wishes, self._shared_out[1]).items()
        ]

    def _partitions_of(self, topics: Collection[str]) -> set[Partition]:
        self._counted_at = time.monotonic()
        return set(partitions_of(described(self._wire.metadata(topics))))

    def _leave(self, wire: Wire) -> None:
        self._hold(None)
        if self._member_id:
            with suppress(BrokerError):  # the session ends by itself
                self._ask(LeaveGroupRequest, 1, wire, max_version=2)
            self._member_id = ""


def round_robin(
    wishes: Mapping[str, Collection[str]], partitions: Collection[Partition]
) -> dict[str, list[Partition]]:
    shares: dict[str, list[Partition]] = {member: [] for member in wishes}
    turns = itertools.cycle(sorted(wishes))
    for partition in sorted(partitions):
        shares[next(each for each in turns if partition.topic in wishes[each])].append(partition)
    return shares


def _encoded(share: list[Partition]) -> bytes:
    listed = by_topic(share, lambda each: each.number)
    assignment = ConsumerProtocolAssignment(assigned_partitions=listed, user_data=b"", version=0)
    return bytes(assignment.encode())
