"""Work and no progress: the process says so, and makes new clients or exits."""

import sys

import pytest

from tests.support.proxy import Proxy
from tests.support.streams import Streams
from tests.support.tier import Tier
from tests.support.tools import eventually

IMPATIENT = """
import os, time
from streamsketch.cli import main, running
from streamsketch.ingest import applier, health, resume
from streamsketch.kafka import membership
health.STALL_SECONDS, running._UNHEALTHY_SECONDS, membership._NEGLECT_SECONDS = 1.5, 1, 0
{}
main()
"""
# Each reader that is made while the file exists gives nothing for ever, and raises nothing.
DEAF_READERS = """
make = resume.ResumingReader.__init__
def deaf(self, *arguments):
    make(self, *arguments)
    if os.path.exists("deaf"):
        self.poll = lambda seconds: time.sleep(seconds) or ({}, {})
resume.ResumingReader.__init__ = deaf
"""
HANGS = "applier.MessageApplier.apply = lambda *_: time.sleep(600)"


def start_with(service, fault):
    return service.start(command=[sys.executable, "-c", IMPATIENT.format(fault)])


@pytest.mark.parametrize("behind_a_worker", [False, True])
def test_a_client_that_gives_nothing_is_told_and_replaced(
    apache_kafka, new_service, behind_a_worker
):
    streams = Streams(apache_kafka)
    streams.publish()
    tier = Tier(streams, new_service)
    reading = tier.worker() if behind_a_worker else new_service(*streams.flags)
    (reading.folder / "deaf").touch()
    start_with(reading, DEAF_READERS).until_error("has lag but has stood at 0", state="stalled")
    eventually(lambda: "connecting anew" in reading.log())
    assert reading.metric("state", state="stalled") == 1
    assert [reading.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 503]
    (reading.folder / "deaf").unlink()
    streams.check(tier.server().start() if behind_a_worker else reading)
    reading.until(state="running")


def test_a_worker_that_hangs_says_so_and_gives_up_its_partitions(apache_kafka, new_service):
    streams = Streams(apache_kafka)
    streams.publish()
    tier = Tier(streams, new_service)
    hanging = start_with(tier.worker(), HANGS)
    hanging.until_error("has not responded", state="stalled")
    eventually(lambda: "WARNING stalled" in hanging.log(), explain=hanging.log)
    tier.worker().start()
    streams.check(tier.server().start())


def test_a_process_that_stays_unhealthy_exits_and_loses_nothing(kafka, new_service):
    streams = Streams(kafka)
    streams.publish()
    server = start_with(new_service(*streams.flags, config="stall_seconds = 1"), HANGS)
    assert server.process.wait(60) == 1
    assert "exiting, so as to be restarted: the ingest thread has not responded" in server.log()
    streams.check(server.start())


def test_workers_settle_and_deliver_over_a_slow_link(apache_kafka, new_service):
    streams = Streams(apache_kafka, partitions=2)
    streams.publish()
    tier, flags = Tier(streams, new_service), ("--brokers", apache_kafka.proxied_address)
    with Proxy(apache_kafka.proxied_address, apache_kafka.behind_the_proxy, round_trip=0.12):
        workers = [tier.worker(*flags).start(), tier.worker(*flags, "--client=confluent").start()]
        for worker in workers:
            worker.until(assigned_partitions=2)
        server = tier.server().start()
        streams.check(server)
        dropped = [worker.status()["partials"]["dropped"] for worker in workers]
        streams.publish()
        streams.check(server)
        assert [worker.status()["partials"]["dropped"] for worker in workers] == dropped
