"""Windows through Apache Kafka: kills, workers, files, and every way to ask."""

import io
import json
from datetime import date

import numpy as np
import pandas as pd
import pytest

from streamsketch import ProductSketch, Publisher, StreamsketchError
from tests.support.inprocess import serving
from tests.support.streams import Streams
from tests.support.tier import Tier
from tests.support.timed import DAY, START, ages, assert_answers_for, events, exact_product, fill
from tests.support.tools import run_cli


def send(broker, streams, frame):
    for side, own in frame.groupby("side"):
        cells = own.rename(columns={"key": "row"}).drop(columns="side").to_dict("records")
        broker.send(getattr(streams, side), [json.dumps(each).encode() for each in cells])


def config(streams, settings):
    lines = [f"{name} = {json.dumps(value)}" for name, value in settings.items()]
    return "\n".join([*lines, *(f'{side}.topic = "{getattr(streams, side)}"' for side in "ab")])


@pytest.mark.parametrize("settings", [{"memory": "4MB"}, {"size": 64}], ids=str)
def test_panes_expire_with_the_offsets_through_kills(apache_kafka, new_service, settings):
    frame, streams = events(), Streams(apache_kafka, 2, window="7d", **settings)
    tier = Tier(streams, new_service)
    plain = new_service(*streams.flags, "--checkpoint-seconds=0.05")
    processes = plain, tier.worker("--client=confluent"), tier.server()
    for end in (1500, 3000):
        for each in processes:
            each.kill()
        send(apache_kafka, streams, frame[end - 1500 : end].sample(frac=1, random_state=0))
        for each in processes:
            each.start()
        live = frame[:end][ages(frame[:end]) < 7]
        for server in processes[::2]:
            assert_answers_for(server.client.product(fresh=True), live, settings)
            assert server.status()["applied"] == end
    assert plain.metric("window_end_timestamp_seconds") == START + 20 * DAY
    assert plain.metric("window_age_seconds") > 365 * DAY


@pytest.mark.parametrize(
    "settings", [{"method": "sample"}, {"method": "gaussian", "size": 16}], ids=str
)
def test_two_workers_that_read_different_days(apache_kafka, tmp_path, settings):
    frame, streams = events(), Streams(apache_kafka)
    frame = frame[(frame.side == "b") | (ages(frame) > 3)]
    for side, own in frame.groupby("side"):
        with Publisher(apache_kafka.address, getattr(streams, side)) as publisher:
            publisher.add(own.key, own.column, own.value, time=own.time)
    text = config(streams, settings | {"window": "7d"})
    with serving(apache_kafka, tmp_path, text, workers=2) as client:
        assert_answers_for(client.product(fresh=True), frame[ages(frame) < 7], settings)


def test_workers_follow_the_rate_of_a_full_pane_and_send_the_next_whole(apache_kafka, tmp_path):
    streams, keys = Streams(apache_kafka), np.arange(60_000)
    text = config(streams, {"memory": "100kB", "window": "2d", "pane": "1d"})
    with (
        serving(apache_kafka, tmp_path, text, workers=1) as client,
        Publisher(apache_kafka.address, streams.a) as publisher,
    ):
        for turn in range(2):
            publisher.add(keys + 10**6 * turn, keys % 2, np.ones(len(keys)), time=START)
            publisher.flush()
            found = client.gram(columns="0", fresh=True)
            assert 0 < abs(found.values.item() - 30_000 * (turn + 1)) < 4 * found.stderr.item()
        for day, exact in ((1, False), (2, True)):
            publisher.add(keys[:100], ["0"] * 100, np.ones(100), time=START + day * DAY)
            publisher.flush()
            assert client.gram(fresh=True).exact == exact
            assert client.gram(last="1d").values.max() == 100
        assert client.status()["exact_until"] is None


def test_the_routes_the_client_and_the_command_take_spans(kafka, new_service):
    frame, streams = events(), Streams(kafka, memory="4MB", window="7d")
    send(kafka, streams, frame)
    service, local = new_service(*streams.flags).start(), fill(streams.expected, frame)
    client = service.client
    for span in (
        {"last": "3d"},
        {"since": date(2022, 1, 23), "until": "2022-01-26T00:00:00+00:00"},
        {"a_last": "5d", "b_last": "1d", "half_life": "2d"},
    ):
        found, expected = client.top(3, fresh=True, **span), local.top(3, **span)
        pd.testing.assert_frame_equal(found.to_pandas(), expected.to_pandas())
        assert found.span == expected.span == client.product(**span).span
    expected = local.history("c0", "c1", last="4d").to_pandas()
    pd.testing.assert_frame_equal(client.history("c0", "c1", last="4d").to_pandas(), expected)
    result = run_cli("query", "history", "-ac0", "-bc1", "--last=4d", "--url", service.url)
    assert pd.read_csv(io.StringIO(result.stdout)).value.tolist() == expected.value.tolist()
    assert "2022-01-24T00:00:00Z until 2022-01-28T00:00:00Z" in result.stderr
    assert service.get("/v1/top", last="3").status_code == 422
    with pytest.raises(StreamsketchError, match="since or last"):
        client.top(last="1d", since="2022-01-01")
    before = service.status()["sketch"]["window"]["expired"]
    send(kafka, streams, frame[:5])
    assert client.top(fresh=True).rejected == 0
    assert service.metric("updates_expired_total") == before + 5


def test_files_with_times_are_published_multiplied_and_merged(kafka, tmp_path):
    frame, streams = events(), Streams(kafka)
    spelled = frame.assign(time=pd.to_datetime(frame.time, unit="s", utc=True))
    layout = "--row=key", "--column=column", "--value=value", "--time=time"
    spelled[frame.side == "a"].to_csv(a := tmp_path / "a.csv", index=False)
    spelled[frame.side == "b"].to_parquet(b := tmp_path / "b.parquet")
    for path, topic in ((a, streams.a), (b, streams.b)):
        sent = run_cli("publish", path, "--brokers", kafka.address, "--topic", topic, *layout)
        assert sent.returncode == 0, sent.stderr
    settings = {"memory": "4MB", "window": "7d"}
    with serving(kafka, tmp_path, config(streams, settings)) as client:
        assert_answers_for(client.product(fresh=True), frame[ages(frame) < 7], {})
        assert client.status()["sketch"]["window"]["seconds"] == 7 * DAY
    saved, flags = tmp_path / "s.npz", ("--memory=4MB", "--window=7d", "--last=2d")
    printed = run_cli("multiply", a, b, *layout, *flags, "--save", saved).stdout
    found = pd.read_csv(io.StringIO(printed)).set_index(["a", "b"]).value
    expected = exact_product(frame[ages(frame) < 2]).stack()
    assert found[expected.index].tolist() == expected.tolist()
    fill(ProductSketch(**settings), frame).save(other := tmp_path / "other.npz")
    assert run_cli("merge", saved, other, "--out", tmp_path / "sum.npz").returncode == 0
    doubled = frame.assign(value=2 * frame.value)[ages(frame) < 7]
    assert_answers_for(ProductSketch.load(tmp_path / "sum.npz").product(), doubled, {})
    assert "--window and --time go together" in run_cli("multiply", a, b, *layout).stderr
