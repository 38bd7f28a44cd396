import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from streamsketch import ProductSketch
from tests.support.streams import Streams, assert_same_product
from tests.support.tools import ROOT, one_line_error


@pytest.mark.long
def test_history_from_dask_starts_a_service_once(kafka, new_service, tmp_path):
    random, expected = np.random.default_rng(0), ProductSketch()
    for name in ("views", "orders"):
        (tmp_path / name).mkdir()
    for day in range(5):
        users, pages = random.integers(500, size=900), random.choice(["/", "/pricing"], 900)
        views = pd.DataFrame({"user_id": users, "page": pages})
        orders = pd.DataFrame({"total": random.random(200), "items": random.integers(9, size=200)})
        expected.a.add(users, pages, np.ones(900))
        expected.b.add_rows(users[:200], orders)
        views.to_parquet(tmp_path / f"views/{day}.parquet")
        orders["customer_id"] = users[:200].astype(str)
        orders.to_parquet(tmp_path / f"orders/{day}.parquet")
    example = [sys.executable, ROOT / "consumers/backfill.py", "views", "orders", "history.npz"]
    subprocess.run(example, cwd=tmp_path, check=True)

    streams, history = Streams(kafka), tmp_path / "history.npz"
    kafka.send(streams.b, [json.dumps({"customer_id": 7, "total": 500}).encode()])
    expected.b.add([7], ["total"], [500])
    service = new_service(ROOT / "consumers/shop.toml", *streams.flags, "--initial", history)
    for _ in range(2):
        assert_same_product(service.start().client.product(fresh=True), expected.product())
        service.kill()
    history.unlink()
    assert_same_product(service.start().client.product(fresh=True), expected.product())


def test_an_initial_sketch_that_would_be_wrong_is_refused(kafka, new_service, tmp_path):
    streams, saved = Streams(kafka), tmp_path / "saved.npz"
    streams.publish()
    plain, fresh = new_service(*streams.flags).start(), new_service(*streams.flags)
    plain.client.snapshot(fresh=True).save(saved)
    with_offsets = plain.get("/v1/snapshot").content
    plain.stop()
    assert "began without an initial" in one_line_error(plain.refusal("--initial", saved), 1)
    assert "count them twice" in one_line_error(fresh.refusal("--initial", saved), 1)
    ProductSketch(seed=1).save(saved)
    assert "seed 1" in one_line_error(fresh.refusal("--initial", saved), 1)
    assert not list(fresh.state.iterdir())

    saved.write_bytes(with_offsets)
    streams.publish()
    streams.check(fresh.start("--initial", saved))
