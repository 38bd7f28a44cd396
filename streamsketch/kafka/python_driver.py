"""The adapter for kafka-python."""

import uuid
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka import errors as faults
from kafka.admin import ConfigResource
from kafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from kafka.net.compat import KafkaNetClient
from kafka.protocol.consumer import OffsetSpec

from streamsketch.errors import BrokerError
from streamsketch.kafka.adapter import (
    CONNECT_SECONDS,
    REQUEST_SECONDS,
    Admin,
    Headers,
    LogEdge,
    Member,
    Reader,
    TopicDescription,
    UnreadableError,
    Writer,
)
from streamsketch.kafka.python_errors import ConnectionFailures, translated
from streamsketch.kafka.python_member import DELIVERY_SECONDS, PythonMember
from streamsketch.kafka.python_offsets import as_note, for_lag_tools, is_for_lag_tools
from streamsketch.kafka.settings import Cluster, tls_context, uses_sasl
from streamsketch.messages.record import Fetched, Record
from streamsketch.storage.progress import Partition

_EDGES = {
    "start": (OffsetSpec.EARLIEST, "read_uncommitted"),
    "stable": (OffsetSpec.LATEST, "read_committed"),
    "end": (OffsetSpec.LATEST, "read_uncommitted"),
}


class PythonDriver:
    name = "kafka-python"

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._transactional_id = f"streamsketch-{uuid.uuid4()}"

    def admin(self) -> Admin:
        return _Admin(self._open(KafkaAdminClient), self._cluster.brokers)

    def reader(self, positions: Mapping[Partition, int]) -> Reader:
        consumer = self._open(
            KafkaConsumer,
            auto_offset_reset="none",  # any other value skips lost data with an INFO line
            isolation_level="read_committed",
            enable_auto_commit=False,
            allow_auto_create_topics=False,
            max_poll_records=10_000,
            fetch_max_bytes=8 << 20,
            max_partition_fetch_bytes=2 << 20,
            fetch_max_wait_ms=100,
            metadata_max_age_ms=10_000,
            metrics_enabled=False,
        )
        return _Reader(consumer, positions)

    def writer(self, max_message_bytes: int, timeout: float) -> Writer:
        return _Writer(self._producer(max_message_bytes, timeout), timeout)

    def member(
        self, group: str, topics: Collection[str], session_seconds: float, max_message_bytes: int
    ) -> Member:
        session_ms = int(session_seconds * 1000)
        consumer = self._open(
            KafkaConsumer,
            group_id=group,
            isolation_level="read_committed",  # which also waits for offsets in open transactions
            enable_auto_commit=False,
            allow_auto_create_topics=False,
            partition_assignment_strategy=[RoundRobinPartitionAssignor],
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(1000, session_ms // 4),
            request_timeout_ms=session_ms + REQUEST_SECONDS * 1000,
            metadata_max_age_ms=5000,
            metrics_enabled=False,
        )
        transactions = {
            "transactional_id": self._transactional_id,
            "transaction_timeout_ms": max(session_ms, 5000),
            "retry_backoff_ms": 20,
        }
        return PythonMember(
            consumer,
            topics,
            lambda: self._producer(max_message_bytes, DELIVERY_SECONDS, **transactions),
        )

    def _producer(self, max_message_bytes: int, timeout: float, **settings: Any) -> Any:
        timeout_ms = int(timeout * 1000)
        return self._open(
            KafkaProducer,
            enable_idempotence=True,
            allow_auto_create_topics=False,
            max_request_size=max_message_bytes,
            batch_size=min(1 << 16, max_message_bytes),
            request_timeout_ms=min(REQUEST_SECONDS * 1000, timeout_ms // 2),
            delivery_timeout_ms=timeout_ms,
            max_block_ms=timeout_ms,
            metrics_enabled=False,
            **settings,
        )

    def _open(self, kind: Any, **settings: Any) -> Any:
        security, networks = self._cluster.security, []

        def network(**config: Any) -> Any:
            networks.append(KafkaNetClient(**config))
            return networks[-1]

        shared = {
            "bootstrap_servers": self._cluster.addresses,
            "client_id": "streamsketch",
            "bootstrap_timeout_ms": CONNECT_SECONDS * 1000,
            "request_timeout_ms": REQUEST_SECONDS * 1000,
            "reconnect_backoff_max_ms": 1000,
            "security_protocol": security.security_protocol,
            "ssl_context": tls_context(security),
            "sasl_mechanism": security.sasl_mechanism if uses_sasl(security) else None,
            "sasl_plain_username": security.sasl_username,
            "sasl_plain_password": security.sasl_password,
            "kafka_client": network,
        }
        with ConnectionFailures() as failures:
            try:
                return kind(**shared | settings)
            except (faults.KafkaError, OSError) as error:
                for opened in networks:  # a failed constructor leaves its thread running
                    opened.close()
                raise BrokerError(
                    f"cannot connect to Kafka at {self._cluster.brokers}: {failures.first or error}"
                ) from error


class _Admin:
    def __init__(self, client: Any, brokers: str) -> None:
        self._client = client
        self._reaching = f"reach Kafka at {brokers}"

    def cluster_id(self) -> str | None:
        # The public describe_cluster raises KeyError on brokers that answer its first version.
        with translated(self._reaching):
            metadata = self._client._manager.run(self._client._get_cluster_metadata, [])  # noqa: SLF001
        return metadata.get("cluster_id") or None

    def topic_names(self) -> list[str]:
        with translated(self._reaching):
            return sorted(self._client.list_topics())

    def describe(self, topics: Collection[str]) -> dict[str, TopicDescription]:
        found = {}
        with translated(self._reaching):
            described = self._client.describe_topics(list(topics))
        for topic in described:
            fault = faults.for_code(topic["error_code"])
            if fault is faults.NoError:
                identity = topic.get("topic_id")
                found[topic["name"]] = TopicDescription(
                    str(identity) if str(identity or "").strip("0-") else None,
                    len(topic["partitions"]),
                )
            elif fault is not faults.UnknownTopicOrPartitionError:
                raise BrokerError(f"cannot describe topic '{topic['name']}': {fault.__name__}")
        return found

    def topic_config(self, topic: str) -> dict[str, str]:
        with suppress(faults.KafkaError, KeyError):
            resource = ConfigResource("topic", topic)
            found = self._client.describe_configs([resource], config_filter="all")["topic"][topic]
            return {name: entry["value"] for name, entry in found.items() if entry["value"]}
        return {}

    def offsets(self, partitions: Collection[Partition], edge: LogEdge) -> dict[Partition, int]:
        spec, isolation = _EDGES[edge]
        wanted = {TopicPartition(*partition): spec for partition in partitions}
        with translated("list offsets"):
            found = self._client.list_partition_offsets(wanted, isolation)
        return {Partition(*partition): each.offset for partition, each in found.items()}

    def create_topic(self, topic: str, partitions: int, config: Mapping[str, str]) -> None:
        wanted = {topic: {"num_partitions": partitions, "configs": config}}
        with translated(f"create topic '{topic}'"), suppress(faults.TopicAlreadyExistsError):
            self._client.create_topics(wanted, wait_for_metadata=True)

    def commit(self, group: str, offsets: Mapping[Partition, int]) -> None:
        wanted = {TopicPartition(*key): for_lag_tools(at) for key, at in offsets.items()}
        with translated(f"commit offsets to group '{group}'"):
            held = self._client.list_group_offsets({group: list(wanted)})[group].values()
            if any(each.offset >= 0 and not is_for_lag_tools(each) for each in held):
                raise BrokerError(
                    f"group '{group}' belongs to workers or to another consumer, so lag tools get "
                    "no offsets from this server; give it a --group of its own"
                )
            self._alter(group, wanted)

    def leave_note(self, group: str, partition: Partition, text: str) -> None:
        with translated(f"commit to group '{group}'"):
            self._alter(group, {TopicPartition(*partition): as_note(text)})

    def note(self, group: str, partition: Partition) -> str:
        with translated(f"read the offsets of group '{group}'"):
            held = self._client.list_group_offsets({group: [TopicPartition(*partition)]})[group]
        return "".join(each.metadata or "" for each in held.values())

    def close(self) -> None:
        self._client.close()

    def _alter(self, group: str, offsets: Mapping[Any, Any]) -> None:
        for fault in self._client.alter_group_offsets(group, offsets).values():
            if fault is not faults.NoError:
                raise fault()


class _Fetched:
    def __init__(self, records: list[Any]) -> None:
        self._records = records
        self.values = [record.value for record in records]

    def record(self, index: int) -> Record:
        record = self._records[index]
        return Record(record.offset, record.timestamp, record.value, record.key)

    def headers(self, index: int) -> list[tuple[str, bytes | None]]:
        return list(self._records[index].headers)


class _Reader:
    def __init__(self, consumer: Any, positions: Mapping[Partition, int]) -> None:
        self._consumer = consumer
        self._partitions = {partition: TopicPartition(*partition) for partition in positions}
        consumer.assign(list(self._partitions.values()))
        for partition, offset in positions.items():
            consumer.seek(self._partitions[partition], offset)

    def poll(self, seconds: float) -> dict[Partition, Fetched]:
        try:
            with translated("fetch messages"):
                polled = self._consumer.poll(timeout_ms=seconds * 1000)
        except (BrokerError, MemoryError):
            raise
        except Exception as error:  # each decompression library has errors of its own
            raise UnreadableError(f"{type(error).__name__}: {error}") from error
        return {Partition(*partition): _Fetched(records) for partition, records in polled.items()}

    def positions(self) -> dict[Partition, int]:
        with translated("read positions"):
            return {
                partition: self._consumer.position(theirs, timeout_ms=REQUEST_SECONDS * 1000)
                for partition, theirs in self._partitions.items()
            }

    def close(self) -> None:
        self._consumer.close(autocommit=False, timeout_ms=1000)


class _Writer:
    def __init__(self, producer: Any, timeout: float) -> None:
        self._producer = producer
        self._timeout = timeout

    def send(
        self,
        topic: str,
        value: bytes | None,
        key: bytes | None = None,
        headers: Headers | None = None,
    ) -> Callable[[], None]:
        doing = f"write to topic '{topic}'"
        with translated(doing):
            future = self._producer.send(topic, value, key, headers)

        def confirm() -> None:
            with translated(doing):
                future.get(timeout=self._timeout + 1)

        return confirm

    def close(self) -> None:
        with suppress(faults.KafkaError):  # callers have confirmed all that they care about
            self._producer.close(timeout=1)
