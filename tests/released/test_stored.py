"""Pickles, a state folder and messages that release b23c726 wrote, through the public interface."""

import pickle
import shutil

import msgpack
import numpy as np
import pytest

from streamsketch import IncompatibleError, ProductSketch, errors
from tests.released.cells import CELLS, EXACT, GOLDEN, expected_sketch
from tests.support import reference

CONFIG = (GOLDEN / "config.toml").read_text("utf-8")
OFFSETS = {"golden-views": {0: 2}, "golden-orders": {0: 4}}


def unpickled(name):
    return pickle.loads((GOLDEN / f"pickles/{name}.pickle").read_bytes())


def messages(name):
    return msgpack.unpackb((GOLDEN / f"{name}.msgpack").read_bytes())


def assert_holds_the_cells(sketch, times=(1, 1)):
    assert (sorted(sketch.a.columns), sketch.b.columns) == (["clicks", "é"], ["total"])
    if sketch.method == "sample":
        assert sketch.product(["clicks", "é"]).values.tolist() == EXACT
        return
    for side, factor in zip("ab", times, strict=True):
        spec = sketch.method, sketch.size, 7
        names = getattr(sketch, side).columns
        expected = factor * expected_sketch(side, names, *spec, repeats=sketch.repeats)
        np.testing.assert_allclose(reference.stored(sketch)[side], expected, atol=1e-12)


@pytest.fixture(scope="module")
def broker(apache_kafka):
    """Its golden-views holds the released Publisher's batches: A's cells once."""
    for topic in OFFSETS:
        apache_kafka.new_topic(name=topic)
    apache_kafka.send("golden-views", messages("packed"))
    return apache_kafka


@pytest.mark.parametrize("method", [*reference.LINEAR_METHODS, "sample"])
def test_a_pickled_sketch_loads_with_its_limits_and_takes_retractions(method):
    sketch = unpickled(method)
    assert (type(sketch), sketch.method, sketch.seed) == (ProductSketch, method, 7)
    assert_holds_the_cells(sketch)
    with pytest.raises(errors.InputError, match="limit of 9 columns"):
        sketch.a.add_rows([1], np.ones((1, 8)))
    rows, columns, values = zip(*CELLS["a"], strict=True)
    sketch.a.add(rows, columns, np.negative(values))
    np.testing.assert_allclose(sketch.product().values, 0, atol=1e-12)


def test_a_pickled_sketch_of_a_server_keeps_its_offsets():
    sketch = unpickled("of-a-server")
    assert_holds_the_cells(sketch)
    assert sketch.product().offsets == OFFSETS
    with pytest.raises(IncompatibleError, match="twice"):
        sketch.merge(ProductSketch.load(GOLDEN / "state/checkpoint.npz"))


def test_pickled_results_settings_and_errors_load():
    held = unpickled("results")
    assert held["product"].to_pandas().to_numpy().tolist() == EXACT
    assert held["top"].to_pandas()["value"].tolist() == [124, 70]
    assert held["regress"].to_pandas()["coefficient"].item() == pytest.approx(70 / 5)
    assert held["svd"].s.item() == pytest.approx(np.hypot(70, 124))
    assert all("total" in repr(held[name]) for name in ("product", "top", "regress", "svd"))
    np.testing.assert_allclose(held["lstsq"].x, [1, 2, 5])
    assert held["low_rank"].s.tolist() == [3]
    assert held["security"].sasl_password == "example"
    assert all(type(each) is getattr(errors, type(each).__name__) for each in held["errors"])
    first, *_, delivery, service = held["errors"]
    assert (first.reason, delivery.delivered, service.status) == ("bad_key", 3, 503)


def test_a_state_folder_resumes_and_packed_batches_add_to_it(broker, new_service):
    service = new_service("--brokers", broker.address, config=CONFIG)
    shutil.copytree(GOLDEN / "state", service.state)
    status = service.start().until(state="halted")  # the folder is of another cluster
    assert (status["applied"], status["rejected"]) == (5, 1)
    assert service.last_product().offsets == OFFSETS
    service.stop()
    sketch = service.start("--on-gap=skip").client.snapshot(fresh=True)
    assert_holds_the_cells(sketch, times=(2, 1))


@pytest.mark.parametrize(
    ("method", "flag"), [("countsketch", "--size=4"), ("sample", "--budget=100")]
)
def test_a_server_adds_a_released_workers_partials(broker, new_service, method, flag):
    topic = broker.new_topic()
    broker.send(topic, messages(f"partials-{method}"))
    flags = "--brokers", broker.address, "--partials", topic, "--method", method, flag
    service = new_service(*flags, config=CONFIG).start()
    service.until(state="running", rejected=1)
    assert_holds_the_cells(service.client.snapshot())
