"""The oldest messages of each topic. No group is joined, and no offset is committed."""

import time
from contextlib import closing
from dataclasses import dataclass, field

from streamsketch.errors import BrokerError
from streamsketch.ingest.survey import (
    MissingTopicError,
    compaction_of,
    take_survey,
    topics_to_read,
)
from streamsketch.kafka.drivers import open_driver
from streamsketch.messages.record import Fetched, Stretch
from streamsketch.service.config import Config
from streamsketch.storage.progress import Progress

MESSAGES_PER_TOPIC = 2000
_BYTES_PER_TOPIC = 16 << 20
_PATIENCE_SECONDS = 20


@dataclass
class TopicSample:
    compacted: bool
    # Each message by itself, after its partition's number.
    messages: list[tuple[int, Fetched]] = field(default_factory=list)
    is_whole: bool = True


def take_samples(config: Config) -> dict[str, TopicSample]:
    driver = open_driver(config.cluster)
    try:
        with closing(driver.admin()) as admin:
            survey = take_survey(admin, topics_to_read(admin, Progress.empty(config.inputs)))
            compacted = compaction_of(admin, survey.topics).compacted
    except MissingTopicError as error:
        raise BrokerError(str(error).partition(";")[0]) from None
    samples = {name: TopicSample(name in compacted) for name in survey.topics}
    filled = [each for each, start in survey.starts.items() if start < survey.stable[each]]
    for name, sample in samples.items():
        if not (partitions := [each for each in filled if each.topic == name]):
            continue
        counts = dict.fromkeys(partitions, -(-MESSAGES_PER_TOPIC // len(partitions)))
        room = dict.fromkeys(partitions, _BYTES_PER_TOPIC // len(partitions))
        deadline, waiting = time.monotonic() + _PATIENCE_SECONDS, set(partitions)
        starts = {each: survey.starts[each] for each in partitions}
        with closing(driver.reader(starts, survey.topics)) as reader:
            while waiting and time.monotonic() < deadline:
                for partition, fetched in reader.poll(0.1).items():
                    for index, value in enumerate(fetched.values):
                        if min(counts[partition], room[partition]) <= 0:
                            sample.is_whole = False
                            waiting.discard(partition)
                            break
                        sample.messages.append(
                            (partition.number, Stretch(fetched, index, index + 1))
                        )
                        counts[partition] -= 1
                        room[partition] -= len(value or b"")
                positions = reader.positions()
                waiting = {each for each in waiting if positions[each] < survey.stable[each]}
        sample.is_whole &= not waiting
        sample.messages.sort(key=lambda each: each[0])
    return samples
