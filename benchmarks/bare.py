"""The Kafka clients with nothing to do: the limits for the service and the publisher.

They get the product's tuning of memory and its sizes of fetch.
"""

import time
from collections.abc import Callable
from contextlib import closing

import confluent_kafka
import kafka

from streamsketch.cli.tuning import tune_for_streaming


def poll_rate(brokers: str, topics: list[str], count: int) -> float:
    """Messages a second, after the first poll that has any."""
    tune_for_streaming()
    partitions = [(topic, number) for topic in topics for number in range(4)]
    consumer = kafka.KafkaConsumer(
        bootstrap_servers=brokers,
        auto_offset_reset="earliest",
        isolation_level="read_committed",
        max_poll_records=10_000,
        fetch_max_bytes=8 << 20,
        max_partition_fetch_bytes=2 << 20,
        fetch_max_wait_ms=100,
        metrics_enabled=False,
    )
    consumer.assign([kafka.TopicPartition(*each) for each in partitions])
    with closing(consumer):
        return _rate(lambda: sum(map(len, consumer.poll(timeout_ms=50).values())), count)


def _rate(poll: Callable[[], int], count: int) -> float:
    while not (first := poll()):
        pass
    started, seen = time.perf_counter(), first
    while seen < count:
        seen += poll()
    return (seen - first) / (time.perf_counter() - started)


def send_seconds(client: str, brokers: str, topic: str, payload: bytes, count: int) -> float:
    if client == "confluent":
        settings = {"enable.idempotence": True, "linger.ms": 1}
        producer = confluent_kafka.Producer({"bootstrap.servers": brokers, **settings})
        send = producer.produce
    else:
        producer = kafka.KafkaProducer(
            bootstrap_servers=brokers, enable_idempotence=True, metrics_enabled=False
        )
        send = producer.send
    with closing(producer):
        send(topic, b"[]")
        producer.flush()
        started = time.perf_counter()
        for _ in range(count):
            send(topic, payload)
        producer.flush()
        return time.perf_counter() - started
