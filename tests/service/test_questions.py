"""Questions and warnings on their way through the service, `Client` and the command line."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from streamsketch import IncompleteAnswerWarning, ProductSketch, Publisher
from tests.support.streams import Streams, cell
from tests.support.tier import Tier
from tests.support.tools import eventually, run_cli


def test_the_client_and_the_command_ask_as_the_library_does(kafka, new_service):
    streams = Streams(kafka, memory="1MB")
    streams.publish(600)
    service, local = new_service(*streams.flags).start(), streams.expected
    asked = {"a": ["a1", "a2"], "gram": "a", "per_column": True, "cells": "present", "min_keys": 2}
    for by, options in ("lift", asked), ("correlation", {"b": "b0", "sure": True}):
        found = service.client.top(2, by, **options, fresh=True)
        assert (found.by, found.exact, found.notices) == (by, True, ())
        pd.testing.assert_frame_equal(found.to_pandas(), local.top(2, by, **options).to_pandas())
    matrix = service.client.gram("b", ["b1", "b2"], measure="jaccard")
    assert matrix.measure == "jaccard"
    np.testing.assert_allclose(
        matrix.values, local.gram("b", ["b1", "b2"], measure="jaccard").values
    )
    fit = service.client.regress("b0", intercept=True, labelled=True)
    assert fit.intercept == pytest.approx(
        local.regress("b0", intercept=True, labelled=True).intercept
    )
    flags = (
        "-k2",
        "--by=lift",
        "-aa1",
        "-aa2",
        "--gram=a",
        "--per-column",
        "--cells=present",
        "--min-keys=2",
    )
    printed = run_cli("query", "top", *flags, "--url", service.url).stdout
    expected = local.top(2, "lift", **asked).to_pandas()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed)), expected)
    check_recommend(service, local)


def check_recommend(service, local):
    known = [{"a": ["a1", "new", "a1"]}, {"key": "user-3", "by": "rate"}]
    for asked in *known, {"key": (5, 5)}, {"key": ""}:
        found = service.client.recommend(**asked)
        expected = local.recommend(**asked)
        pd.testing.assert_frame_equal(found.to_pandas(), expected.to_pandas())
        assert (found.by, found.notices) == (expected.by, expected.notices)
        assert bool(found) == (asked in known)
    refused = service.get("/v1/recommend")
    assert (refused.status_code, "the cart is empty" in refused.json()["error"]) == (422, True)
    printed = run_cli("query", "recommend", "-aa1", "-aa2", "--by=cosine", "--url", service.url)
    expected = local.recommend(a=["a1", "a2"], by="cosine").to_pandas()
    assert len(expected)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed.stdout)), expected)


def test_every_answer_counts_what_was_rejected(kafka, new_service, tmp_path):
    streams = Streams(kafka)
    service = new_service(*streams.flags).start()
    kafka.send(streams.a, [cell(1, "x", 2)])
    kafka.send(streams.b, [b"{broken"] * 3)
    for query in "product", "top":
        result = run_cli("query", query, "--fresh", "--url", service.url)
        assert result.returncode == 1
        assert "rejected, and that this answer lacks: 3" in result.stderr
    kafka.send(streams.b, [cell(1, "y", 4)])
    result = run_cli("query", "product", "--fresh", "--url", service.url)
    assert (result.returncode, result.stderr.count("rejected")) == (0, 1)
    for route in "product", "gram", "top", "svd", "regression?target=y", "heatmap":
        assert service.get(f"/v1/{route}").json().items() >= {"rejected": 3, "gaps": 0}.items()
    for ask in service.client.product, service.client.top, service.client.svd:
        with pytest.warns(IncompleteAnswerWarning, match="3 rejected messages"):
            assert "this answer lacks: 3" in repr(ask())
    ProductSketch().merge(service.client.snapshot()).save(tmp_path / "sum")
    saved = run_cli("query", "top", "--snapshot", tmp_path / "sum", "--format=json")
    assert json.loads(saved.stdout)["rejected"] == 3


def test_every_answer_counts_the_gaps(apache_kafka, new_service):
    streams = Streams(apache_kafka)
    streams.publish()
    service = new_service(*streams.flags).start()
    streams.check(service)
    service.stop()
    apache_kafka.delete_topic(streams.b)
    apache_kafka.new_topic(1, streams.b)
    service.start("--on-gap=skip").until(state="running")
    with pytest.warns(IncompleteAnswerWarning, match="1 skipped gaps"):
        assert service.client.top(fresh=True).gaps == 1


def test_a_service_may_have_only_side_a(kafka, new_service):
    topic = kafka.new_topic()
    kafka.send(
        topic, [cell(key, name, 1) for key in range(4) for name in ("milk", "tea")[: 1 + key % 2]]
    )
    service = new_service("--brokers", kafka.address, "--topic-a", topic, "--memory=1MB").start()
    (entry,) = service.client.top(a="milk", gram="a", by="jaccard", fresh=True)
    assert (entry.b, entry.value, entry.score) == ("tea", 2, 0.5)
    assert [(e["a"], e["b"]) for e in service.get("/v1/heatmap").json()["entries"]] == [
        ("milk", "tea")
    ]
    eventually(
        lambda: service.metric("frobenius_norm", matrix="product") == pytest.approx(28**0.5), 30
    )
    service.stop()
    assert "has B from no topic" in service.refusal("--topic-b", topic).stderr


def test_the_heatmap_of_2900_columns_per_side(kafka, new_service):
    streams = Streams(kafka, size=16, max_columns=2900)
    for topic in streams.a, streams.b:
        with Publisher(kafka.address, topic) as publisher:
            publisher.add_rows([0], np.arange(2900.0)[None])
    found = new_service(*streams.flags).start().get("/v1/heatmap", fresh=True).json()
    assert (found["matching"], found["entries"][0]["value"]) == ([2900, 2900], 2899**2)


@pytest.mark.parametrize("settings", [{"memory": "1MB"}, {"size": 2}], ids=str)
def test_rounding_in_a_worker_reaches_the_answer(apache_kafka, new_service, settings):
    streams = Streams(apache_kafka, **settings)
    apache_kafka.send(streams.a, [cell(1, "x", value) for value in (0.01, 1e15, -1e15)])
    apache_kafka.send(streams.b, [cell(1, "y", 100)])
    tier = Tier(streams, new_service)
    tier.worker().start()
    server = tier.server().start()
    server.until(applied=4)
    found = server.client.product()
    assert abs(found.values.item() - 1) < found.stderr.item()


@pytest.mark.parametrize(("sketch", "by"), [({"memory": "1MB"}, "correlation"), ({}, "cosine")])
def test_metrics_name_the_strongest_sure_pairs_with_no_watch(kafka, new_service, sketch, by):
    streams, keys = Streams(kafka, **sketch), np.arange(3000)
    with Publisher(kafka.address, streams.a) as a, Publisher(kafka.address, streams.b) as b:
        a.add(keys, [f'"{key % 30}\\' for key in keys], np.ones(3000))
        b.add(keys[:300], keys[:300] % 3, np.ones(300))
        b.add(keys[7::30], ["twin"] * 100, np.full(100, 2))
    service = new_service(*streams.flags, config="top_pairs = 1\nquality_seconds = 0.1").start()
    service.client.status(fresh=True)
    pair = {"a": '"7\\', "b": "twin", "by": by}
    eventually(lambda: service.metric("top_pair_score", **pair) == pytest.approx(1))
    error = service.metric("top_pair_stderr", **pair)
    assert service.metric("top_pair_value") == pytest.approx(200, abs=4 * error)
    assert service.get("/metrics").text.count("\nstreamsketch_top_pair_") == 3
    assert [service.metric("side_cells_total", side=side) for side in "ab"] == [3000, 400]
    found = service.get("/v1/columns", contains="2", limit=2).json()
    assert (found["a"], found["b"]["names"]) == (
        {"names": ['"2\\', '"12\\'], "matching": 12},
        ["2"],
    )
