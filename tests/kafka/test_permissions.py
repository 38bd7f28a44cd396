"""The manual's table of permissions, on a broker with StandardAuthorizer."""

import itertools
import re

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)

from streamsketch import BrokerError, KafkaSecurity, Publisher
from streamsketch.kafka.settings import CLIENTS
from tests.support.brokers import LIMITED_USERS, PASSWORD
from tests.support.streams import Streams, cell
from tests.support.tier import Tier
from tests.support.tools import ROOT, eventually

_ROW = re.compile(r"^\| ([a-z ]+) \| ([A-Za-z]+) \| ([a-z ]+) `(\w+)` \| (.+) \|$", re.MULTILINE)
_DENIAL = re.compile(r"Kafka denies the permission (\w+) on ([a-z ]+) '([^']+)'")
_KINDS = {
    "topic": ResourceType.TOPIC,
    "group": ResourceType.GROUP,
    "transactional id": ResourceType.TRANSACTIONAL_ID,
}
_users = itertools.cycle(LIMITED_USERS)


def listed(process, names, required=True):
    """The manual's rows for a process, as (operation, kind of resource, name)."""
    rows = _ROW.findall((ROOT / "docs/clusters.md").read_text())
    return {
        (operation, kind, name)
        for who, operation, kind, placeholder, without in rows
        if who == process and (without == "it cannot run") == required
        for name in names[placeholder]
    }


class User:
    def __init__(self, broker):
        self.name, self.address = next(_users), broker.addresses["SASL_PLAINTEXT"]
        settings = {"sasl_username": self.name, "sasl_password": PASSWORD}
        settings["security_protocol"] = "SASL_PLAINTEXT"
        self.security = KafkaSecurity(**settings)
        self.env = {f"STREAMSKETCH_{name.upper()}": value for name, value in settings.items()}
        self._admin = AdminClient({"bootstrap.servers": broker.address})

    def grant(self, operation, kind, name):
        binding = AclBinding(
            _KINDS[kind],
            name,
            ResourcePatternType["PREFIXED" if kind == "transactional id" else "LITERAL"],
            f"User:{self.name}",
            "*",
            AclOperation[operation.replace("Configs", "_Configs").upper()],
            AclPermissionType.ALLOW,
        )
        self._admin.create_acls([binding])[binding].result(30)

    def grant_when_asked(self, rights, complaint):
        """Each is granted only once the process names it, so none of them is too much."""
        lacking = set(rights)

        def grant_next():
            for operation, kind, name in _DENIAL.findall(complaint()):
                for right in [*lacking]:
                    same = kind == right[1] and name.startswith(right[2])
                    # Reading and writing allow describing.
                    if same and operation in (right[0], "Describe") and self._is_for(name, right):
                        self.grant(*right)
                        lacking.remove(right)
            return not lacking

        eventually(grant_next, 40, lambda: f"never asked for {lacking}: {complaint()}")

    @staticmethod
    def _is_for(name, right):
        return name == right[2] or right[1] == "transactional id"


def error_of(service):
    return lambda: service.status()["error"] or ""


def notices_of(service):
    return lambda: " ".join(service.status()["notices"])


def test_a_server_needs_what_the_manual_lists(apache_kafka, new_service, client):
    streams, user = Streams(apache_kafka), User(apache_kafka)
    names = {"INPUT": [streams.a, streams.b], "GROUP": [f"lag-{streams.a}"]}
    streams.publish()
    flags = "--brokers", user.address, "--client", client, "--group", *names["GROUP"]
    for topic in names["INPUT"]:  # so that the fetch itself is what Kafka refuses
        user.grant("Describe", "topic", topic)
    server = new_service(*streams.flags, *flags, env=user.env).start()
    user.grant_when_asked(listed("server", names), error_of(server))
    streams.check(server)
    streams.publish()
    streams.check(server)
    assert server.status()["state"] == "running"
    for right in listed("server", names, required=False):
        eventually(lambda right=right: f"{right[0]} on {right[1]}" in notices_of(server)())
        user.grant(*right)
    server.stop()
    streams.publish()
    streams.check(server.start())
    assert server.status()["notices"] == []


def test_workers_and_their_server_need_what_the_manual_lists(apache_kafka, new_service):
    streams = Streams(apache_kafka)
    tier, working, serving = Tier(streams, new_service), User(apache_kafka), User(apache_kafka)
    names = {"INPUT": [streams.a, streams.b], "PREFIX": ["shop-"]}
    names["GROUP"] = names["PARTIALS"] = [apache_kafka.new_topic(name=tier.topic)]
    streams.publish()
    flags = "--brokers", working.address
    worker = tier.worker(*flags, "--transactional-id-prefix=shop-", env=working.env).start()
    server = tier.server(*flags, env=serving.env).start()
    working.grant_when_asked(listed("worker", names), error_of(worker))
    serving.grant_when_asked(listed("server behind workers", names), error_of(server))
    streams.check(server)
    worker.until(state="running")


def test_a_publisher_needs_what_the_manual_lists(apache_kafka, client):
    user, topic = User(apache_kafka), apache_kafka.unused_name()
    options = {"create": True, "security": user.security, "client": client, "timeout": 10}

    def complaint():
        try:
            with Publisher(user.address, topic, **options) as publisher:
                publisher.add([1], ["x"], [1])
        except BrokerError as error:
            return str(error)
        return ""

    assert f"Describe on topic '{topic}'" in complaint()
    user.grant("Describe", "topic", topic)
    names = {"INPUT": [topic]}
    user.grant_when_asked(listed("publisher", names) | {("Create", "topic", topic)}, complaint)
    eventually(lambda: not complaint(), explain=complaint)
    assert apache_kafka.read(topic)


def test_compaction_that_cannot_be_seen_is_told_and_does_not_halt(apache_kafka, new_service):
    eager = {"cleanup_policy": "compact", "segment_ms": 1, "min_cleanable_dirty_ratio": 0}
    streams, user = Streams(apache_kafka, topic_config=eager), User(apache_kafka)
    for topic in (streams.a, streams.b):
        user.grant("Read", "topic", topic)
    streams.publish(1, "a", key=b"first")
    streams.publish(1, "a", key=b"same")
    flags = *streams.flags, "--brokers", user.address
    servers = [new_service(*flags, "--client", client, env=user.env) for client in CLIENTS]
    for server in servers:
        server.start().until(applied=2)
        server.stop()
    for key in (b"same", b"later", b"last"):
        apache_kafka.send(streams.a, [cell("user-1", "a0", 1)], key=key)
    eventually(lambda: len(apache_kafka.read(streams.a)) == 4)
    for server in servers:
        status = server.start().until(lambda status: status["applied"] == 5 or status["error"])
        assert (status["applied"], status["error"]) == (5, None)
        assert "DescribeConfigs on topic" in status["notices"][0]
        assert "compaction cannot be ruled out" in status["notices"][0]


@pytest.mark.parametrize("process", ["server", "worker", "server behind workers", "publisher"])
def test_the_manual_lists_each_process(process):
    assert listed(process, dict.fromkeys(["INPUT", "GROUP", "PARTIALS", "PREFIX"], "x"))
