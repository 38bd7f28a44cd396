"""The worker's loop: read the assigned partitions, and trade each second of them for a partial.

A partial and its input offsets are committed in one transaction, under the generation of the group
in which that input was read. Whatever goes wrong, the draft is dropped and the committed offsets
say where to read from.
"""

import logging
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass

from streamsketch.errors import BrokerError
from streamsketch.ingest import continuity
from streamsketch.ingest.applier import MessageApplier
from streamsketch.ingest.continuity import BreakError, HaltError
from streamsketch.ingest.dead_letters import DeadLetters
from streamsketch.ingest.health import Health
from streamsketch.ingest.loop import POLL_SECONDS, SURVEY_SECONDS, LoopOptions, ReconnectingLoop
from streamsketch.ingest.readers import Readers, Schemas
from streamsketch.ingest.resume import ResumingReader
from streamsketch.ingest.survey import (
    Survey,
    compacted_among,
    describe_all,
    take_survey,
    topics_to_read,
)
from streamsketch.ingest.workers.draft import PartialDraft
from streamsketch.ingest.workers.rate import announced_rate
from streamsketch.ingest.workers.topic import (
    HEADER_BYTES,
    USUAL_LIMIT,
    ensure_partials_topic,
    needed_limit,
)
from streamsketch.kafka.adapter import Admin, Assignment, Driver, Member
from streamsketch.sketch.pair import SketchPair
from streamsketch.storage.inputs import Inputs
from streamsketch.storage.progress import Cursor, Partition, Progress

log = logging.getLogger("streamsketch")

_MEMBERSHIP_SECONDS = 0.2
# Beyond the session, for which a rebalance may wait on a dead member.
_SETTLING_SECONDS = 60


@dataclass(frozen=True)
class Job:
    empty_sketch: SketchPair
    inputs: Inputs
    schemas: Schemas
    partials: str
    partial_seconds: float
    session_seconds: float


@dataclass
class Tally:
    """Since this process started. Only what was committed is in `progress`."""

    progress: Progress
    partitions: int = 0
    partials: int = 0
    partial_bytes: int = 0
    dropped: int = 0
    # What the servers last said; None while they are exact.
    rate: float | None = None
    rate_error: str | None = None


class Worker(ReconnectingLoop):
    def __init__(
        self, driver: Driver, job: Job, letters: DeadLetters, health: Health, options: LoopOptions
    ) -> None:
        super().__init__(driver, health, options)
        self.tally = Tally(Progress.empty(job.inputs))
        self._job = job
        self._dead_letters = letters
        self._topics: list[str] = []
        self._topics_changed = False
        self._readers = Readers(job.schemas, job.empty_sketch)
        self._room = 0
        self._commit_failed = False
        self._needed_limit = needed_limit(job.empty_sketch.state)

    def _consume(self, admin: Admin) -> None:
        self._topics, self._topics_changed = self._topics_now(admin), False
        describe_all(admin, self._topics)
        limit = self._prepare_topic(admin)
        group, session_seconds = self._options.group, self._job.session_seconds
        with closing(self._driver.member(group, self._topics, session_seconds, limit)) as member:
            while not self._stopping.is_set() and not self._topics_changed:
                assignment = self._await_assignment(admin, member)
                if assignment and assignment.partitions:
                    self._work_or_halt(admin, member, assignment)
                elif assignment:  # a spare, as there are more workers than partitions
                    self._health.connected()

    def _topics_now(self, admin: Admin) -> list[str]:
        return topics_to_read(admin, Progress.empty(self._job.inputs))

    def _survey(self, admin: Admin, progress: Progress) -> None:
        """When a pattern matches other topics, the worker joins the group again."""
        topics = self._topics_now(admin)
        self._topics_changed |= topics != self._topics
        self._health.observe(take_survey(admin, topics), progress, False)

    def _await_assignment(self, admin: Admin, member: Member) -> Assignment | None:
        """None only when told to stop."""
        patience = self._job.session_seconds + _SETTLING_SECONDS
        deadline = time.monotonic() + patience
        while True:
            self._health.beat()
            assignment = member.assignment(_MEMBERSHIP_SECONDS)
            self.tally.partitions = len(assignment.partitions) if assignment else 0
            if not self.tally.partitions:
                self._survey(admin, Progress({}, {}))
            if assignment or self._stopping.is_set():
                return assignment
            if time.monotonic() > deadline:
                group = self._options.group
                raise BrokerError(f"group '{group}' has not settled in {patience:g} s; rejoining")

    def _prepare_topic(self, admin: Admin) -> int:
        topic = self._job.partials
        ensure_partials_topic(admin, topic, self._job.empty_sketch.state)
        config = admin.topic_config(topic)
        limit = int(config.get("max.message.bytes", max(USUAL_LIMIT, self._needed_limit)))
        if limit < self._needed_limit or "compact" in config.get("cleanup.policy", ""):
            raise HaltError(
                f"topic '{topic}' cannot carry partials. Give it cleanup.policy=delete "
                f"and a max.message.bytes of at least {self._needed_limit}, and restart"
            )
        self._room = min(limit, USUAL_LIMIT) - HEADER_BYTES
        return limit

    def _work_or_halt(self, admin: Admin, member: Member, assignment: Assignment) -> None:
        try:
            self._work(admin, member, assignment)
        except BreakError as error:
            can_skip = error.found.kind == "retention"
            raise HaltError(error.found.explanation_in_a_tier(can_skip)) from None

    def _work(self, admin: Admin, member: Member, assignment: Assignment) -> None:
        committed = member.committed(assignment.partitions)
        survey = take_survey(admin, self._topics)
        progress = self._starting_point(assignment, committed, survey)
        progress.cluster_id = admin.cluster_id()
        draft = PartialDraft(self._job.empty_sketch, progress)
        compacted = compacted_among(admin, self._topics)
        with closing(ResumingReader(self._driver, progress.cursors(), survey, compacted)) as reader:
            if not self._commit_failed:
                self._health.connected()
            while self._commit(admin, member, assignment, draft) and not self._stopping.is_set():
                if not self._fill(admin, member, assignment, draft, reader):
                    break
        self.tally.dropped += bool(draft.cursors())

    def _starting_point(
        self, assignment: Assignment, committed: Mapping[Partition, Cursor], survey: Survey
    ) -> Progress:
        progress = Progress.empty(self._job.inputs)
        for partition in assignment.partitions:
            topic, start = progress.topic(partition.topic), survey.starts.get(partition, 0)
            topic.id = survey.topics[partition.topic].id
            topic.cursors[partition.number] = committed.get(partition, Cursor(start, start))
        while True:
            try:
                continuity.require_positions_in_logs(progress, survey)
            except BreakError as error:
                # Going back over a truncated log would hand the servers offsets that they hold.
                if self._options.on_gap == "halt" or error.found.kind != "retention":
                    raise
                continuity.skip(progress, error.found)
            else:
                return progress

    def _fill(
        self,
        admin: Admin,
        member: Member,
        assignment: Assignment,
        draft: PartialDraft,
        reader: ResumingReader,
    ) -> bool:
        """Read until the partial is due. False if the assignment was lost meanwhile."""
        skip_gaps, progress = self._options.on_gap == "skip", draft.ledger.progress
        applier = MessageApplier(draft.ledger, self._dead_letters, self._readers, skip_gaps)
        now = time.monotonic()
        due, membership_due, survey_due = now + self._job.partial_seconds, now, now
        while (now := time.monotonic()) < due and not self._stopping.is_set():
            self._health.beat()
            if now >= membership_due:
                if member.assignment(0) is not assignment:
                    return False
                membership_due = now + _MEMBERSHIP_SECONDS
            if now >= survey_due:
                self._survey(admin, progress)
                if self._topics_changed:
                    return False
                self._follow_servers(admin, draft)
                survey_due = now + SURVEY_SECONDS
            fetched, positions = reader.poll(POLL_SECONDS)
            if positions:
                self._apply(applier, fetched, positions)
        return True

    def _follow_servers(self, admin: Admin, draft: PartialDraft) -> None:
        if not (memory := self._job.empty_sketch.limits.memory):
            return
        tally = self.tally
        try:
            tally.rate, tally.rate_error = announced_rate(admin, self._job.partials, memory), None
        except BrokerError as error:
            if tally.rate_error is None:
                log.warning("%s; partials may hold more than the servers need", error)
            tally.rate_error = str(error)
        else:
            if tally.rate is not None:
                draft.follow(tally.rate)

    def _commit(
        self, admin: Admin, member: Member, assignment: Assignment, draft: PartialDraft
    ) -> bool:
        """False if the partial may not have been committed."""
        topics = describe_all(admin, self._topics)
        known = draft.ledger.progress.topics
        if any(topic.cursors and topic.id != topics[name].id for name, topic in known.items()):
            raise BrokerError("an input topic was re-created; joining the group again")
        if not (cursors := draft.cursors()):
            return True
        messages = draft.messages(self._room)
        try:
            member.commit(assignment, self._job.partials, messages, cursors)
        except BrokerError as error:
            self._health.lost(f"{error}; that input will be read again")
            self._commit_failed = True
            self._stopping.wait(_MEMBERSHIP_SECONDS)
            self._prepare_topic(admin)  # it may have been deleted or changed
            return False
        self._commit_failed = False
        self._health.connected()
        for name, read in draft.committed().topics.items():
            self.tally.progress.topic(name).add(read)
        self.tally.partials += 1
        self.tally.partial_bytes += sum(map(len, messages))
        return True
