"""What can happen to a topic while, or before, it is read."""

import signal

import pytest

from tests.support.halts import assert_halted
from tests.support.streams import Streams, cell
from tests.support.tools import eventually, run_cli


@pytest.fixture
def serve(new_service):
    return lambda streams: new_service(*streams.flags)


def test_aborted_data_never_counts_and_a_final_marker_is_no_lag(apache_kafka, serve):
    streams = Streams(apache_kafka, partitions=2)
    service = serve(streams).start()
    with apache_kafka.producer(transactional_id=streams.a) as producer:
        producer.init_transactions()
        for commit in (True, False, True, False):
            producer.begin_transaction()
            for side, topic in (("a", streams.a), ("b", streams.b)):
                for message in streams.draw(side, 60, counts=commit):
                    producer.send(topic, message)
            producer.flush()
            if commit and streams.count > 120:
                assert service.until_fresh_fails("transaction is still open").status == 504
            producer.commit_transaction() if commit else producer.abort_transaction()
            streams.check(service)
            service.until(lag=0)
    service.stop()
    streams.check(service.start())
    service.until(lag=0)


def test_restart_after_retention_gap_halts_and_skip_records_it(apache_kafka, serve):
    streams = Streams(apache_kafka)
    streams.publish()
    service = serve(streams).start()
    streams.check(service)
    service.stop()
    streams.publish(50, "a", counts=False)
    apache_kafka.delete_records(streams.a, before=150)
    assert_halted(service.start(), streams, "offsets 100 to 149 of topic")
    service.stop()
    streams.publish()
    streams.check(service.start("--on-gap=skip"))
    service.stop()
    (gap,) = service.start().status()["gaps"]
    assert (gap["kind"], gap["topic"], gap["partition"]) == ("retention", streams.a, 0)
    assert service.metric("gaps_skipped_total") == 1


def test_retention_up_to_the_checkpoint_is_no_gap(apache_kafka, serve):
    streams = Streams(apache_kafka)
    streams.publish()
    service = serve(streams).start()
    streams.check(service)
    service.stop()
    streams.publish()
    apache_kafka.delete_records(streams.a, before=100)
    streams.check(service.start())
    assert service.status()["gaps"] == service.status()["notices"] == []


@pytest.mark.parametrize(("length", "running"), [(20, False), (300, False), (300, True)])
def test_recreated_topic_halts_and_skip_adds_it(apache_kafka, serve, length, running):
    streams = Streams(apache_kafka)
    streams.publish()
    service = serve(streams).start()
    streams.check(service)
    if running:  # or it might see the new topic while that is empty, with a true lag of 0
        service.process.send_signal(signal.SIGSTOP)
    else:
        service.stop()
    apache_kafka.delete_topic(streams.b)
    apache_kafka.new_topic(name=streams.b)
    apache_kafka.send(streams.b, [cell("user-1", "b0", 5)] * length)
    if running:
        service.process.send_signal(signal.SIGCONT)
    else:
        service.start()
    assert_halted(service, streams, "deleted and re-created")
    assert service.status()["lag"] != 0
    service.until(lag=length)
    service.stop()
    streams.expected.b.add(["user-1"], ["b0"], [5 * length])
    streams.count += length
    streams.check(service.start("--on-gap=skip"))
    assert [gap["kind"] for gap in service.status()["gaps"]] == ["recreated"]


def test_first_start_on_a_lost_head_runs_and_says_so(apache_kafka, serve):
    streams = Streams(apache_kafka)
    streams.publish(40, "a", counts=False)
    streams.publish()
    apache_kafka.delete_records(streams.a, before=40)
    service = serve(streams).start()
    streams.check(service)
    assert f"oldest messages of topic '{streams.a}' were gone" in service.status()["notices"][0]


def test_compacted_topic_with_offset_gaps_runs_and_says_so(apache_kafka, serve):
    eager = {"cleanup_policy": "compact", "segment_ms": 1, "min_cleanable_dirty_ratio": 0}
    streams = Streams(apache_kafka, topic_config=eager)
    streams.publish(1, "a", key=b"first")
    streams.publish(50, "a", counts=False, key=b"same")
    for key in (b"same", b"later", b"last"):
        streams.publish(1, "a", key=key)
    streams.expected.b.add(*zip(*[(f"user-{n}", "y", 1) for n in range(300)], strict=True))
    everyone = b"[%s]" % b",".join(cell(f"user-{n}", "y", 1) for n in range(300))
    apache_kafka.send(streams.b, [everyone], key=b"b")
    streams.count += 1
    eventually(lambda: len(apache_kafka.read(streams.a)) == 4)
    service = serve(streams).start()
    streams.check(service)
    assert "is compacted" in service.until(lag=0)["notices"][0]


@pytest.mark.parametrize("running", [True, False])
def test_added_partitions_are_read_from_their_start(apache_kafka, serve, running):
    streams = Streams(apache_kafka)
    streams.publish()
    service = serve(streams).start()
    streams.check(service)
    if not running:
        service.stop()
    with apache_kafka.admin() as admin:
        admin.create_partitions({streams.a: 3})
        eventually(lambda: len(admin.describe_topics([streams.a])[0]["partitions"]) == 3)
    streams.publish(sides="a", partition=2)
    streams.check(service if running else service.start())


def test_missing_topic_is_named_and_read_once_it_appears(kafka, serve):
    streams = Streams(kafka, create=False)
    kafka.new_topic(name=streams.a)
    service = serve(streams).start()
    service.until(lambda status: status["error"], state="starting")
    answer = service.get("/readyz")
    assert answer.status_code == 503
    assert f"topic '{streams.b}' does not exist" in answer.json()["error"]
    assert eventually(lambda: service.log().count("does not exist")) == 1
    assert "does not exist" in run_cli("query", "top", "--url", service.url).stderr
    kafka.new_topic(name=streams.b)
    streams.publish()
    streams.check(service)
    assert service.get("/readyz").status_code == 200


def test_every_codec_is_read(apache_kafka, serve):
    streams = Streams(apache_kafka)
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        streams.publish(compression_type=codec)
    streams.check(serve(streams).start())
