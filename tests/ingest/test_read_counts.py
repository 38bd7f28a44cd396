"""The share of messages that could not be read in bulk."""

import numpy as np
import pytest

from streamsketch.ingest.continuity import HaltError
from streamsketch.messages import packed
from streamsketch.sketch.updates import make_cells
from tests.support.mapped import TOTAL, Offline, Sent, as_bytes
from tests.support.streams import Streams
from tests.support.tier import Tier

CELL = {"row": 1, "column": "x", "value": 1}
LARGE_LIST = as_bytes([CELL] * 3000)
UPSERT = 'changes = "upsert"\nrow = "$key"\nvalues = ["total"]'
((PACKED, _),) = packed.pack(make_cells(np.arange(99), ["x"] * 99, np.ones(99), 9), 1 << 20)


@pytest.mark.parametrize(
    ("mapping", "sent", "share"),
    [
        pytest.param("", [CELL] * 40, 0, id="bulk"),
        pytest.param("", [CELL] * 30 + [b"{broken"] * 10, 0.25, id="rejected"),
        pytest.param("", [[CELL]] * 40, 1, id="lists"),
        pytest.param("", [PACKED], 0, id="one packed batch"),
        pytest.param("", [PACKED] * 30 + [[CELL]] * 10, 0.25, id="many packed batches"),
        pytest.param("", [CELL] * 3, 0, id="a trickle"),
        pytest.param("", [LARGE_LIST] * 2, 1, id="a few large lists"),
        pytest.param(UPSERT, [Sent({"total": 1}, "k")], 1, id="a trickle that is never bulk"),
    ],
)
def test_what_counts(tmp_path, mapping, sent, share):
    offline = Offline(tmp_path, mapping)
    assert offline.read_counts.one_at_a_time_share is None
    assert offline.send(*sent).read_counts.one_at_a_time_share == share


def test_it_adds_up_fetches_and_is_not_stored(tmp_path):
    offline = Offline(tmp_path, "").send(*[CELL] * 300).send(*[[CELL]] * 100)
    assert offline.read_counts.one_at_a_time_share == 0.25
    assert offline.restarted().read_counts.one_at_a_time_share is None


def test_messages_from_a_halt_on_do_not_count(tmp_path):
    offline = Offline(tmp_path, TOTAL + 'changes = "debezium"')
    first = {"op": "c", "after": {"user": 1, "total": 1}, "source": {}}
    with pytest.raises(HaltError):
        offline.send(first, *[{"op": "t", "source": {}}] * 20)
    assert offline.read_counts.one_at_a_time_share == 1


def test_a_server_tells_it(kafka, new_service):
    streams = Streams(kafka)
    server = new_service(*streams.flags).start()
    assert server.status()["one_at_a_time_share"] is None
    kafka.send(streams.a, [PACKED, LARGE_LIST])
    assert server.until(applied=2)["one_at_a_time_share"] == 0.5


def test_a_worker_tells_it_and_its_server_does_not(apache_kafka, new_service):
    streams = Streams(apache_kafka)
    tier = Tier(streams, new_service)
    worker = tier.worker().start()
    server = tier.server().start()
    assert worker.status()["one_at_a_time_share"] is None
    apache_kafka.send(streams.a, [PACKED, LARGE_LIST])
    assert worker.until(applied=2)["one_at_a_time_share"] == 0.5
    assert server.until(applied=2)["one_at_a_time_share"] is None
