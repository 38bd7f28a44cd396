"""What a release stored must open in every later one. Never write the files in golden/ again."""

import json

import msgpack
import numpy as np
import pytest

from streamsketch import ProductSketch
from streamsketch.library import as_sketch
from streamsketch.messages.mapping import FieldMapping
from streamsketch.sketch.hashing import streams, words
from streamsketch.sketch.keys import fingerprints
from streamsketch.storage import snapshot
from streamsketch.storage.partials import decode_part
from streamsketch.storage.summary import describe_progress
from tests.released.cells import CELLS, GOLDEN, expected_sketch
from tests.support import reference
from tests.support.reading import check_partial


@pytest.mark.parametrize("line", (GOLDEN / "hashes.jsonl").read_text("utf-8").splitlines())
def test_hash_vectors(line):
    vector = json.loads(line)
    found = fingerprints([vector["key"]])
    assert f"{found[0]:016x}" == vector["fingerprint"]
    assert [f"{word:016x}" for word in words(found, streams(vector["seed"], 2))] == vector["words"]
    sketch = ProductSketch(4096, vector["seed"])
    sketch.a.add([vector["key"]], ["x"], [1])
    column = reference.stored(sketch)["a"][:, 0]
    assert [*np.flatnonzero(column), column.sum()] == vector["countsketch_4096"]


@pytest.mark.parametrize("method", reference.LINEAR_METHODS)
def test_linear_snapshots_open_and_take_retractions(method):
    sketch = ProductSketch.load(GOLDEN / f"{method}.npz")
    assert (sketch.method, sketch.size, sketch.seed) == (method, 16, 7)
    for side, names in (("a", ["clicks", "é"]), ("b", ["total"])):
        assert getattr(sketch, side).columns == names
        expected = expected_sketch(side, names, method, 16, 7, repeats=sketch.repeats)
        np.testing.assert_allclose(reference.stored(sketch)[side], expected, atol=1e-12)
    rows, columns, values = zip(*CELLS["a"], strict=True)
    sketch.a.add(rows, columns, np.negative(values))
    np.testing.assert_allclose(sketch.product().values, 0, atol=1e-12)


def test_sample_snapshots_open():
    assert ProductSketch.load(GOLDEN / "sample.npz").product().values.tolist() == [[70], [124]]
    hashes = sorted(reference.word(7, 0, key) for cells in CELLS.values() for key, _, _ in cells)
    kept = [
        sum(
            v * w
            for key, column, v in CELLS["a"]
            for other, _, w in CELLS["b"]
            if (key, column) == (other, name) and reference.word(7, 0, key) < hashes[6]
        )
        for name in ("clicks", "é")
    ]
    found = ProductSketch.load(GOLDEN / "sample-full.npz").product().values[:, 0]
    assert any(kept)
    np.testing.assert_allclose(found, np.array(kept) / (hashes[6] / 2**64))


@pytest.mark.parametrize("name", ["checkpoint", "checkpoint-of-partials"])
def test_checkpoints_open_with_their_offsets_and_counts(name):
    pair, progress = snapshot.load(GOLDEN / f"{name}.npz")
    assert as_sketch(pair).product().offsets == {"views": {0: 9, 1: 1}, "orders": {0: 4}}
    summary, origin = describe_progress(progress), progress.origin
    assert (summary["applied"], summary["rejected_by_reason"]) == (8, {"malformed": 1})
    assert [gap["kind"] for gap in summary["gaps"]] == ["retention"]
    assert origin.inputs["a"].mapping == FieldMapping(("user.id",), "page", 1)
    assert origin.topics["views"].cursors[0].anchor.digest == 123
    assert progress.initial == (None if progress is origin else "history.npz")


def test_partials_in_both_forms_open():
    sketch, messages = (
        ProductSketch(4, 7),
        msgpack.unpackb((GOLDEN / "partial.msgpack").read_bytes()),
    )
    assert {decode_part(message).piece().form for message in messages} == {"cells", "sketch"}
    for message in messages:
        sketch = check_partial(message, sketch)
    for side in "ab":
        expected = expected_sketch(side, getattr(sketch, side).columns, "countsketch", 4, 7)
        np.testing.assert_array_equal(reference.stored(sketch)[side], expected)
    assert (sorted(sketch.a.columns), sketch.b.columns) == (["clicks", "é"], ["total"])
