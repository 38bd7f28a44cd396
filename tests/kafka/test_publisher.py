import threading

import msgpack
import numpy as np
import pytest

from streamsketch import BrokerError, DeliveryError, InputError, Publisher
from streamsketch.demo.broker import free_port
from tests.support.streams import Streams
from tests.support.tools import eventually


def test_batches_are_split_under_the_topics_limit(apache_kafka, new_service, client):
    streams, random = (
        Streams(apache_kafka, 2, topic_config={"max_message_bytes": 20_000}),
        np.random.default_rng(0),
    )
    cells = (
        random.integers(-500, 500, 30_000),
        random.integers(9, size=30_000),
        random.random(30_000),
    )
    rows = (
        np.arange(20),
        random.random((20, 2000)),
        [f"a rather long name {n}" for n in range(2000)],
    )
    with Publisher(apache_kafka.address, streams.a, client=client) as publisher:
        publisher.add(*cells)
    assert publisher.delivered == 30_000
    with Publisher(apache_kafka.address, streams.b, client=client) as publisher:
        publisher.add_rows(*rows)
    streams.expected.a.add(*cells)
    streams.expected.b.add_rows(*rows)
    records = apache_kafka.read(streams.a) + apache_kafka.read(streams.b)
    assert {msgpack.unpackb(record.value)["version"] for record in records} == {1}
    streams.count = len(records)
    streams.check(new_service(*streams.flags).start())


def test_a_refused_message_raises_with_what_was_delivered(apache_kafka, client):
    topic = apache_kafka.new_topic(cleanup_policy="compact")  # which takes no message without a key
    publisher = Publisher(apache_kafka.address, topic, client=client)
    publisher.add([1], ["x"], [1])
    with pytest.raises(DeliveryError, match="confirmed the first 0 cells"):
        publisher.close()


@pytest.mark.long
def test_a_broker_that_dies_raises(own_kafka):
    topic = own_kafka.new_topic()
    publishers = [
        Publisher(own_kafka.address, topic, timeout=2, client=c)
        for c in ("kafka-python", "confluent")
    ]
    for publisher in publishers:
        publisher.add([1, 2], ["x", "x"], [1, 1])
        publisher.flush()
    own_kafka.kill()
    for publisher in publishers:
        with pytest.raises(DeliveryError) as failure, publisher:
            publisher.add([3], ["x"], [1])
        assert failure.value.delivered == 2


def test_a_bad_call_sends_nothing(kafka):
    topic = kafka.new_topic()
    with Publisher(kafka.address, topic) as publisher, pytest.raises(InputError, match="finite"):
        publisher.add(range(200_000), ["x"] * 200_000, [1] * 199_999 + [np.nan])
    assert kafka.read(topic) == []


def test_a_missing_topic_is_created_only_if_asked(kafka):
    topic = kafka.unused_name()
    with pytest.raises(BrokerError, match=f"topic '{topic}' does not exist"):
        Publisher(kafka.address, topic)
    with Publisher(kafka.address, topic, create=True) as publisher:
        publisher.add([1], ["x"], [1])
    assert len(kafka.read(topic)) == 1


def test_a_wrong_address_is_named_and_leaves_no_thread():
    address, before = f"127.0.0.1:{free_port()}", set(threading.enumerate())
    with pytest.raises(BrokerError, match=f"cannot connect to Kafka at {address}: .*(?i:refused)"):
        Publisher(address, "a")
    eventually(lambda: set(threading.enumerate()) <= before, 10)
