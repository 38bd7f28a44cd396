"""The process, its thread or its disk fails."""

import resource
import sys

import pytest

from tests.support.crashes import flowing, survive_kills
from tests.support.streams import Streams, assert_same_product
from tests.support.tools import eventually, one_line_error

RARELY = "--checkpoint-seconds=3600"


def test_kill_at_random_moments_loses_and_doubles_nothing(apache_kafka, new_service):
    _, killed_in_a_checkpoint = survive_kills(apache_kafka, new_service, "numba", kills=10)
    assert killed_in_a_checkpoint


def test_sigterm_under_load_writes_a_last_checkpoint(kafka, new_service):
    streams = Streams(kafka, partitions=2)
    service = new_service(*streams.flags, RARELY).start()
    with flowing(streams) as rounds:
        seen = service.until(lambda status: status["applied"] > 1000)["applied"]
        service.stop()
    assert (
        int(service.start().log().split(" messages held")[0].split()[-1].replace(",", "")) >= seen
    )
    streams.check(service, rejected=len(rounds))


def checkpoint_twice(streams, service):
    for _ in range(2):
        streams.publish()
        streams.check(service.start())
        service.stop()
    return service.state / "checkpoint.npz", service.state / "checkpoint.previous.npz"


def flip_a_bit(data):
    return data[:5000] + bytes([data[5000] ^ 4]) + data[5001:]


@pytest.mark.parametrize(
    "damage",
    [flip_a_bit, lambda data: data[:-100], lambda data: b""],
    ids=["flipped", "cut", "empty"],
)
def test_damaged_checkpoint_falls_back_and_replays(kafka, new_service, damage):
    streams = Streams(kafka)
    service = new_service(*streams.flags, RARELY)
    current, _ = checkpoint_twice(streams, service)
    current.write_bytes(damage(current.read_bytes()))
    streams.check(service.start())
    assert "200 messages held" in service.log()
    assert "resumed from the checkpoint before it" in service.status()["notices"][0]


def test_a_kill_between_the_two_renames_of_a_checkpoint_loses_nothing(kafka, new_service):
    streams = Streams(kafka)
    service = new_service(*streams.flags, RARELY)
    current, previous = checkpoint_twice(streams, service)
    current.replace(previous)
    streams.check(service.start())
    assert "400 messages held" in service.log()
    service.stop()
    assert current.exists()


def test_two_damaged_checkpoints_refuse_every_start(kafka, new_service):
    streams = Streams(kafka)
    service = new_service(*streams.flags, RARELY)
    for file in checkpoint_twice(streams, service):
        file.write_bytes(flip_a_bit(file.read_bytes()))
    for _ in range(2):
        assert "checkpoint.npz is damaged" in one_line_error(service.refusal(), 1)


@pytest.mark.parametrize("fault", ["full", "gone"])
def test_failing_disk_keeps_the_old_checkpoint_and_says_so(kafka, new_service, fault):
    streams = Streams(kafka)
    service = new_service(*streams.flags, "--checkpoint-seconds=0.1").start()
    streams.publish()
    service.until(lambda status: status["checkpoint"]["age_seconds"] == 0, applied=200)
    folder = service.state
    before = (folder / "checkpoint.npz").read_bytes()
    if fault == "gone":  # root could write whatever the permissions say
        folder = folder.rename(service.folder / "unmounted")
    elif hasattr(resource, "prlimit"):
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (len(before) // 2, -1))
    else:
        pytest.skip("only Linux can limit another process's files")

    streams.publish()
    status = service.until(lambda status: status["error"], state="running")
    assert "cannot write the checkpoint" in status["error"]
    assert (
        service.metric("checkpoint_failures_total") > 0 < service.metric("checkpoint_age_seconds")
    )
    assert (folder / "checkpoint.npz").read_bytes() == before
    streams.check(service)

    if fault == "gone":
        folder.rename(service.state)
    else:
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (-1, -1))
    service.until(error=None)
    service.kill()
    streams.check(service.start())
    assert not list(service.state.glob("*.partial"))


def test_second_server_and_changed_settings_are_refused(kafka, new_service):
    streams = Streams(kafka)
    streams.publish()
    service = new_service(*streams.flags).start()
    streams.check(service)
    assert "in use by another server" in one_line_error(service.refusal(), 1)
    service.stop()
    before = {file: file.read_bytes() for file in service.state.iterdir()}
    (service.folder / "mapped.toml").write_text('[a]\nrow = "id"\nvalues = ["x"]')
    for flag, cause in {
        "--seed=1": "seed 0, but the configuration has seed 1",
        "--size=64": "size 4096, but the configuration has size 64",
        "--method=sparse-jl": "method countsketch, but",
        "--topic-b=other": "has it from topic 'other'",
        "--max-columns=2": "does not fit the limits",
        "mapped.toml": "the mapping row = ('id',), values = ('x',)",
    }.items():
        assert cause in one_line_error(service.refusal(flag), 1)
    assert {file: file.read_bytes() for file in service.state.iterdir()} == before
    streams.check(service.start("--max-columns=6"))


FAULTS = {
    "dies": ("MessageApplier.apply = lambda *_: 1 / 0", "the ingest thread died"),
    "hangs": ("MessageApplier.apply = lambda *_: time.sleep(600)", "has not responded"),
    "spins": (
        "ResumingReader.poll = lambda *_: time.sleep(0.05) or ({}, {})",
        "has lag but has stood",
    ),
    "tears": (
        "Batch.stage = lambda self, stage=Batch.stage: lambda add=stage(self): add() or 1 / 0",
        "the ingest thread died",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_broken_ingest_thread_fails_liveness_and_a_restart_recovers(kafka, new_service, fault):
    patch, cause = FAULTS[fault]
    program = (
        "import time; from streamsketch.cli import main; "
        "from streamsketch.ingest.applier import *; "
        f"from streamsketch.ingest.resume import *; {patch}; main()"
    )
    streams = Streams(kafka)
    service = new_service(*streams.flags, "--checkpoint-seconds=0.1", config="stall_seconds = 3")
    service.start(command=[sys.executable, "-c", program]).until(state="running")
    eventually(lambda: service.get("/healthz").status_code == 200)
    streams.publish()
    # A thread that hangs leaves lag too, and the probe may name that first.
    eventually(lambda: cause in service.get("/healthz").json().get("error", ""))
    assert service.get("/healthz").status_code == 503
    assert service.get("/readyz").status_code == 503
    service.process.terminate()
    service.process.wait(10)
    streams.check(service.start())


def test_a_snapshot_restores_a_lost_state_folder(kafka, new_service):
    streams = Streams(kafka)
    streams.publish()
    first, second = new_service(*streams.flags).start(), new_service(*streams.flags)
    second.state.mkdir()
    (second.state / "checkpoint.npz").write_bytes(first.get("/v1/snapshot", fresh=True).content)
    streams.publish()
    streams.check(second.start())
    assert "200 messages held" in second.log()
    assert_same_product(second.client.product(), first.client.product(fresh=True))
