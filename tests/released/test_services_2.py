"""State folders and messages that release fb8333c wrote, in the hands of today's server.

The folders are of another Kafka cluster, so a server resumes from them only by skipping that gap.
"""

import pickle
import shutil
from collections import Counter

import msgpack
import pytest

from streamsketch import IncompatibleError, ProductSketch
from streamsketch.storage.partials import decode_part
from tests.released.by_hand import (
    assert_near_the_truth,
    assert_product,
    cells_in_partials,
    cells_in_snapshot,
    entries,
    projected,
)
from tests.released.cells_2 import DAYS, GOLDEN, TIERS, live
from tests.released.events_2 import (
    EVENTS,
    MAY_1,
    MAY_3,
    TABLE,
    balance,
    order,
    refund,
    view,
)
from tests.support.adaptive import assert_whole_under_the_rate
from tests.support.inprocess import nonzero, publish, serving, status_when

EVENTS_PRODUCT = {("home", "sku.pen"): 6, ("home", "amount"): 10, ("cart", "sku.ink"): 4}
EVENTS_OFFSETS = {topic: {0: len(messages)} for topic, messages in EVENTS.items()}
EXACT_UNTIL = {"sampled": 1798140062.3658621, "window-sampled": 1798140080.2289608}


def unpacked(path):
    return msgpack.unpackb(path.read_bytes())


def config_in(folder):
    return (folder / "config.toml").read_text("utf-8")


def resumed(broker, golden, folder, **settings):
    shutil.copytree(golden / "state", folder / "state")
    return serving(broker, folder, config_in(golden), on_gap="skip", **settings)


def assert_is_the_events_sketch(sketch):
    found = sketch.product()
    assert {pair: value for pair, value in entries(found).items() if value} == EVENTS_PRODUCT
    assert (found.offsets, found.rejected, found.exact) == (EVENTS_OFFSETS, 1, True)


def test_a_servers_checkpoint_and_pickles_keep_its_offsets_and_rejections():
    checkpoint = ProductSketch.load(GOLDEN / "events/state/checkpoint.npz")
    held = pickle.loads((GOLDEN / "pickles/of-a-server.pickle").read_bytes())
    assert_is_the_events_sketch(checkpoint)
    assert_is_the_events_sketch(held["sketch"])
    with pytest.raises(IncompatibleError, match="twice"):
        held["sketch"].merge(checkpoint)
    top = held["top"]
    assert (top.by, top.offsets, top.rejected) == ("jaccard", EVENTS_OFFSETS, 1)
    assert top.to_pandas()["score"].tolist() == [1, 1]


def test_every_kind_of_mapping_resumes_and_still_skips_its_event_ids(apache_kafka, tmp_path):
    new = {
        "golden-2-views-web": view("e5", "u2", "home"),
        "golden-2-orders-eu": order(2, "u1", "pen", 10, 1.5),
        "golden-2-orders-us": order(2, "u2", "ink", 2, 4),
        "golden-2-refunds": refund(12, 5, 6),
    }
    for topic, old in EVENTS.items():
        publish(apache_kafka, apache_kafka.new_topic(name=topic), [*old, new[topic]])
    with resumed(apache_kafka, GOLDEN / "events", tmp_path) as client:
        assert nonzero(client) == {
            ("home", "sku.pen"): 2 * 18,
            ("home", "amount"): 2 * 6,
            ("home", "sku.ink"): 12,
            ("cart", "sku.ink"): 12,
        }
        status = client.status()
    assert (status["applied"], status["rejected"]) == (7 + 4, 1 + 1)
    assert status["skipped_by_reason"] == {"duplicate": 1 + 8, "filtered": 1 + 1}


def test_a_window_resumes_with_its_event_ids_and_replaces_stored_rows(apache_kafka, tmp_path):
    clicks = [*TABLE["golden-2-clicks"], view("e3", "u2", "home", MAY_1)]
    publish(apache_kafka, apache_kafka.new_topic(name="golden-2-clicks"), clicks)
    balances = [balance("u2", 7, MAY_3)]
    publish(apache_kafka, apache_kafka.new_topic(name="golden-2-balances"), balances)
    with resumed(apache_kafka, GOLDEN / "table", tmp_path) as client:
        assert nonzero(client) == {("home", "balance"): 30 + 7, ("cart", "balance"): 7}
        assert client.product("home", "balance", b_last="1d").values.item() == 7
        assert client.status()["skipped_by_reason"] == {"duplicate": 2}


def test_packed_batches_put_each_update_in_the_pane_of_its_time(kafka, tmp_path):
    config = 'memory = "1MB"\nwindow = "6d"\n'
    for side, messages in unpacked(GOLDEN / "packed.msgpack").items():
        topic = kafka.new_topic()
        kafka.send(topic, messages)
        config += f'{side}.topic = "{topic}"\n'
    with serving(kafka, tmp_path, config) as client:
        for days in range(1, 7):
            updates = [each for each in DAYS if each.day > 5 - days]
            assert_product(client.product(last=f"{days}d", fresh=True), updates)


@pytest.fixture(scope="module", params=TIERS)
def tier(request):
    return request.param


@pytest.fixture(scope="module")
def broker(apache_kafka, tier):
    """It has the tier's input topics, as a server of partials asks for their ends."""
    for side in "ab":
        apache_kafka.new_topic(name=f"golden-2-{tier}-{side}")
    return apache_kafka


def partials_of(tier):
    """Under "first", those that the server's checkpoint holds, and under "later" the rest."""
    return unpacked(GOLDEN / f"tiers/{tier}/partials.msgpack")


def as_held(tier, updates):
    size = TIERS[tier][0].get("size")
    return projected(live(updates), size) if size else live(updates)


def answer_with_all_partials(client, tier):
    _, first, later = TIERS[tier]
    status = status_when(client, lambda status: status["applied"] >= len(first + later))
    assert (status["applied"], status["rejected"]) == (len(first + later), 0)
    found = client.product()
    for side in "ab":
        count = sum(each.side == side for each in first + later)
        assert found.offsets[f"golden-2-{tier}-{side}"] == {0: count}
    return found


def test_a_checkpoint_of_partials_holds_them_and_they_decode(tier):
    _, first, _ = TIERS[tier]
    checkpoint = GOLDEN / f"tiers/{tier}/state/checkpoint.npz"
    found = ProductSketch.load(checkpoint).product()
    if tier.endswith("sampled"):
        assert_product(found, cells_in_snapshot(checkpoint))
        assert_near_the_truth(found, live(first))
    else:
        assert_product(found, as_held(tier, first))
    for messages in partials_of(tier).values():
        parts = [decode_part(message) for message in messages]
        assert {part.version for part in parts} == {2}
        assert parts[-1].last


def test_a_new_server_adds_a_released_workers_partials(broker, tier, tmp_path):
    settings, first, later = TIERS[tier]
    partials = partials_of(tier)
    messages = partials["first"] + partials["later"]
    topic = broker.new_topic()
    broker.send(topic, messages)
    # With room for all that the worker sent, the answer is that of the messages' own cells.
    roomy = {"memory": "1MB"} if "memory" in settings else {}
    config = config_in(GOLDEN / "tiers" / tier)
    with serving(broker, tmp_path, config, partials=topic, **roomy) as client:
        found = answer_with_all_partials(client, tier)
    if tier.endswith("sampled"):
        assert not found.exact
        assert_product(found, cells_in_partials(messages))
        assert_near_the_truth(found, live(first + later))
    else:
        assert_product(found, as_held(tier, first + later))


def test_a_state_folder_resumes_and_adds_the_partials_that_follow(broker, tier, tmp_path):
    _, first, later = TIERS[tier]
    topic = broker.new_topic(name=f"golden-2-{tier}-partials")
    broker.send(topic, partials_of(tier)["later"])
    with resumed(broker, GOLDEN / "tiers" / tier, tmp_path) as client:
        found = answer_with_all_partials(client, tier)
        status = client.status()
        sketch = client.snapshot()
    assert [gap["kind"] for gap in status["gaps"]] == ["cluster"]
    if tier.endswith("sampled"):
        assert sketch.nbytes <= sketch.memory
        assert status["exact_until"] == EXACT_UNTIL[tier]
        assert_near_the_truth(found, live(first + later))
    else:
        assert_product(found, as_held(tier, first + later))
    if tier == "sampled":
        sums = Counter()
        for each in first + later:
            sums[each.key, each.side, each.column] += each.value
        assert assert_whole_under_the_rate(sketch, sums) > 100
