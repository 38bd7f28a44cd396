"""Workers in a consumer group, and servers that add up their partials."""

import signal
import sys
import time

import numpy as np
import pytest

from streamsketch import Publisher, ServiceError
from tests.support.brokers import PASSWORD, USER
from tests.support.crashes import flowing
from tests.support.streams import Streams, assert_same_product
from tests.support.tier import Tier, commits_more
from tests.support.tools import eventually

# Runs a worker that sends itself a signal once, at a chosen step of its third transaction.
SABOTAGE = """
import os, signal; from streamsketch.cli import main
from streamsketch.kafka.transactions import TransactionalMember
step, calls = getattr(TransactionalMember, "{step}"), []
def sabotaged(*arguments, **options):
    calls.append(1)
    if len(calls) == 3:
        print("sabotage", flush=True); os.kill(os.getpid(), signal.{signal})
    return step(*arguments, **options)
setattr(TransactionalMember, "{step}", sabotaged); main()
"""
NEVER_ASSIGNED_AT_FIRST = """
from streamsketch.cli import main; from streamsketch.kafka import transactions
from streamsketch.ingest.workers import worker
member, worker._SETTLING_SECONDS = transactions.TransactionalMember, 0
assignment, close = member.assignment, member.close
member.assignment = lambda *_: None
member.close = lambda self: (setattr(member, "assignment", assignment), close(self))
main()
"""


def sabotaged(worker, step, signal_name):
    worker.start(command=[sys.executable, "-c", SABOTAGE.format(step=step, signal=signal_name)])
    eventually(lambda: "sabotage" in worker.log(), explain=worker.log)
    return worker


@pytest.mark.timeout(400)
@pytest.mark.long
def test_workers_join_leave_die_and_pause_while_server_and_broker_restart(own_kafka, new_service):
    streams = Streams(own_kafka, partitions=8)
    tier = Tier(streams, new_service)
    first, second, third = tier.worker(), tier.worker("--client=confluent"), tier.worker()
    server, replica = tier.server().start(), tier.server("--client=confluent")
    with flowing(streams, batch=60, pause=0.1) as rounds:
        commits_more(first.start())
        commits_more(second.start())
        sabotaged(third, "_end", "SIGKILL")
        commits_more(first)
        server.kill()
        server.start()
        # The first pause leaves a stale generation; the second, offsets in an open transaction.
        for step in ("_open", "_end"):
            third.kill()
            sabotaged(third, step, "SIGSTOP")
            # Until they commit, the others may show their partitions from before it joined.
            for worker in (first, second):
                commits_more(worker)
            eventually(
                lambda: sum(w.status()["assigned_partitions"] for w in (first, second)) == 16
            )
            commits_more(first)
            third.process.send_signal(signal.SIGCONT)
            third.until(lambda status: status["partials"]["dropped"])
            commits_more(third)
        own_kafka.kill()
        time.sleep(1)
        own_kafka.start()
        for worker in (first, second, third):
            commits_more(worker)
        second.stop()
        replica.start()
        commits_more(first)
    for service in (server, replica):
        streams.check(service, rejected=len(rounds))
        assert service.until(lag=0)["gaps"] == []
    np.testing.assert_array_equal(server.client.product().values, replica.client.product().values)


@pytest.mark.parametrize(
    "settings",
    [
        {"size": 8192},
        {"size": 1 << 17},
        {"method": "sparse-jl", "size": 512, "repeats": 3},
        {"method": "rademacher", "size": 64},
        {"method": "gaussian", "size": 64},
        {"method": "sample", "budget": 70_000},
    ],
    ids=str,
)
def test_every_method_with_partials_of_many_messages(apache_kafka, new_service, settings):
    streams, random = Streams(apache_kafka, partitions=2, **settings), np.random.default_rng(0)
    tier = Tier(streams, new_service)
    streams.publish()
    skewed = random.zipf(1.3, 400_000) % 40
    cells = random.integers(30_000, size=400_000), skewed, random.normal(size=400_000)
    with (
        Publisher(apache_kafka.address, streams.a) as a,
        Publisher(apache_kafka.address, streams.b) as b,
    ):
        for publisher, side in ((a, streams.expected.a), (b, streams.expected.b)):
            publisher.add(*cells)
            side.add(*cells)
    tier.worker().start()
    found = tier.server().start().client.product(fresh=True)
    assert_same_product(found, streams.expected.product())


def test_fresh_and_lag_cover_both_hops(apache_kafka, new_service):
    streams = Streams(apache_kafka, partitions=2)
    tier = Tier(streams, new_service)
    server = tier.server().start()
    server.until(state="running")
    with pytest.raises(ServiceError, match="no worker has written"):
        server.client.top(fresh=True, timeout=0.5)
    streams.publish()
    apache_kafka.send(streams.a, [b"junk"])
    env = {
        "STREAMSKETCH_SECURITY_PROTOCOL": "SASL_PLAINTEXT",
        "STREAMSKETCH_SASL_USERNAME": USER,
        "STREAMSKETCH_SASL_PASSWORD": PASSWORD,
    }
    worker = tier.worker("--brokers", apache_kafka.addresses["SASL_PLAINTEXT"], env=env).start()
    streams.check(server, rejected=1)
    worker.until(applied=200, rejected=1)
    assert [worker.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]
    assert worker.metric("worker_messages_applied_total") == 200
    assert "junk" in (worker.state / "dead-letters.jsonl").read_text()
    worker.stop()

    streams.publish(25)
    server.until(lag=50)
    assert server.until_fresh_fails(r"50 earlier messages .* workers").status == 504
    apache_kafka.send(tier.topic, [b"not a partial"])
    worker.start()
    streams.check(server, rejected=2)
    assert sum(server.client.product().offsets[streams.b].values()) == 125


def test_a_worker_takes_up_added_partitions(apache_kafka, new_service):
    streams = Streams(apache_kafka)
    tier = Tier(streams, new_service)
    worker, server = tier.worker().start(), tier.server().start()
    for count in (2, 3):
        worker.until(assigned_partitions=count)
        with apache_kafka.admin() as admin:
            admin.create_partitions({streams.a: count})
    worker.until(assigned_partitions=4)
    streams.publish()
    streams.check(server)


def test_a_worker_whose_group_never_settles_says_so_and_joins_again(apache_kafka, new_service):
    streams = Streams(apache_kafka)
    tier = Tier(streams, new_service)
    streams.publish()
    worker = tier.worker().start(command=[sys.executable, "-c", NEVER_ASSIGNED_AT_FIRST])
    streams.check(tier.server().start())
    assert "has not settled" in worker.log()
