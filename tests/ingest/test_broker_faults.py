"""The broker dies or loses data. A broker is slow to start, so both clients share each one."""

import shutil

import pytest

from streamsketch.kafka.settings import CLIENTS
from tests.support.crashes import flowing
from tests.support.halts import assert_halted
from tests.support.streams import Streams


def servers(new_service, streams):
    return [new_service(*streams.flags, "--client", client) for client in CLIENTS]


@pytest.mark.long
def test_broker_down_at_start_and_killed_in_mid_stream(own_kafka, new_service):
    streams = Streams(own_kafka, partitions=2)
    streams.publish()
    own_kafka.kill()
    services = [each.start() for each in servers(new_service, streams)]
    for service in services:
        assert own_kafka.address in service.until(state="disconnected")["error"]
        assert service.last_product().values.size == 0
    own_kafka.start()
    for service in services:
        streams.check(service)
    with flowing(streams) as rounds:
        services[0].until(lambda status: status["applied"] > 1500)
        own_kafka.kill()
        for service in services:
            service.until(state="disconnected")
            assert service.last_product().values.any()
            assert [service.get(p).status_code for p in ("/healthz", "/readyz")] == [200, 503]
            assert "disconnected" in service.get("/v1/top", fresh=True, timeout=0.1).json()["error"]
        services[0].stop()
        services[0].start()
        own_kafka.start()
    for service in services:
        streams.check(service, rejected=len(rounds))


@pytest.mark.long
def test_truncated_log_halts_even_if_it_has_grown_again(own_kafka, new_service, tmp_path):
    streams = Streams(own_kafka)
    streams.publish()
    own_kafka.kill()
    shutil.copytree(own_kafka.data, tmp_path / "backup")
    own_kafka.start()
    streams.publish(50, "a")
    running, stopped = (servers(new_service, streams) for _ in range(2))
    for service in running + stopped:
        streams.check(service.start())
    for service in stopped:
        service.stop()
    own_kafka.kill()
    shutil.rmtree(own_kafka.data)
    shutil.move(tmp_path / "backup", own_kafka.data)
    own_kafka.start()
    for service in running:
        assert_halted(service, streams, "it ends at offset 100")
        service.stop()
        streams.check(service.start("--on-gap=skip"))
    before = streams.frozen()
    streams.publish(80, "a")
    for service in stopped:
        assert_halted(service.start(), before, "the message at offset 149 is not the one")
    for service in running:
        streams.check(service)
        assert [gap["kind"] for gap in service.status()["gaps"]] == ["truncation"]


@pytest.mark.long
def test_another_cluster_halts_and_skip_adds_it(own_kafka, new_service):
    streams = Streams(own_kafka)
    streams.publish()
    services = [each.start() for each in servers(new_service, streams)]
    for service in services:
        streams.check(service)
    own_kafka.kill()
    own_kafka.format()
    own_kafka.start()
    for topic in (streams.a, streams.b):
        own_kafka.new_topic(name=topic)
    before = streams.frozen()
    streams.publish(150)
    for service in services:
        assert_halted(service, before, "the sketch is of Kafka cluster")
        service.stop()
        streams.check(service.start("--on-gap=skip"))
        assert [gap["kind"] for gap in service.status()["gaps"]] == ["cluster"]


def test_batch_damaged_on_the_brokers_disk_halts(apache_kafka, new_service):
    streams = Streams(apache_kafka)
    streams.publish()
    services = [each.start() for each in servers(new_service, streams)]
    for service in services:
        streams.check(service)
        service.stop()
    streams.publish(sides="a", counts=False)
    (segment,) = apache_kafka.data.glob(f"{streams.a}-0/*.log")
    with segment.open("r+b") as file:
        start = file.read().rindex(b"user-")
        file.seek(start)
        file.write(b"U")
    for service in services:
        assert "cannot be read" in service.start().until(state="halted")["error"]
        assert service.status()["applied"] < 300
