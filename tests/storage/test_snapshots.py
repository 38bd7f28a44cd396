import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsketch import ProductSketch, SnapshotError
from tests.support.reading import archive_of, check_snapshot, with_member

GOLDEN = Path(__file__).parents[1] / "released/golden/1"
FILES = {file.stem: file.read_bytes() for file in sorted(GOLDEN.glob("*.npz"))}


def edited(name, header=lambda document: None, **arrays):
    members = dict(np.load(io.BytesIO(FILES[name])))
    document = json.loads(members["header"].tobytes())
    header(document)
    text = np.frombuffer(json.dumps(document).encode(), np.uint8)
    return archive_of(members | {"header": text} | arrays)


def refusal(data, folder):
    (folder / "saved.npz").write_bytes(data)
    with pytest.raises(SnapshotError, match=r"saved\.npz") as caught:
        ProductSketch.load(folder / "saved.npz")
    return str(caught.value)


def test_a_file_rewritten_by_the_manuals_rules_opens():
    assert check_snapshot(edited("checkpoint")).a.columns == ["clicks", "é"]


def test_a_newer_format_is_refused_by_name(tmp_path):
    data = edited("checkpoint", lambda header: header.update(version=4, spec="changed"))
    assert "snapshot format 4, and this release reads up to format 3" in refusal(data, tmp_path)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not a zip"),
        (pickle.dumps(ProductSketch(4)), "not a zip"),
        (archive_of({"a": np.zeros(3)}), "lacks the members"),
        (edited("checkpoint", a=np.zeros((16, 3))), "not float64 of shape (16, 2)"),
        (edited("checkpoint", a=np.zeros((16, 2), np.float32)), "not float64"),
        (edited("checkpoint", b=np.full((16, 1), np.nan)), "not finite"),
        (edited("checkpoint", b=np.array([{}], object)), "not an array of numbers"),
        (edited("checkpoint", lambda header: header["spec"].update(size=17)), "shape (17, 2)"),
        (edited("checkpoint", lambda header: header["columns"].update(a=["x", "x"])), "twice"),
        (edited("checkpoint", lambda header: header.update(window=[0, 9])), "window"),
        (edited("sample", a_columns=np.full(5, 9, np.uint16)), "do not fit each other"),
        (with_member(FILES["gaussian"], "b.npy", lambda npy: npy[:-1] + b"\1"), "checksum"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_an_unsound_file_is_refused_with_its_fault(data, cause, tmp_path):
    assert cause in refusal(data, tmp_path)


@pytest.mark.parametrize("name", ["checkpoint", "sample-full"])
def test_no_flipped_bit_or_cut_changes_the_answer(name):
    data, refused = FILES[name], 0
    expected = check_snapshot(data).product().values
    for at in range(len(data)):
        sketch = check_snapshot(data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :])
        refused += sketch is None
        assert sketch is None or np.array_equal(sketch.product().values, expected)
    assert refused > len(data) / 2  # the rest are in zip fields that nothing reads
    assert not any(check_snapshot(data[:at]) for at in range(0, len(data), 7))


_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("ab"), inner),
    max_leaves=3,
)


@settings(max_examples=500)
@given(st.sampled_from(sorted(FILES)), st.data(), _values)
def test_fuzzed_headers_with_true_checksums(name, data, value):
    def change(node):
        key = data.draw(st.sampled_from(list(node if isinstance(node, dict) else range(len(node)))))
        if node[key] and isinstance(node[key], dict | list) and data.draw(st.integers(0, 4)):
            change(node[key])
        else:
            node[key] = value

    check_snapshot(edited(name, change))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "saved.npz"
    path.write_bytes(FILES["sample"])

    def fail(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match=r"No space .*saved\.npz'"):
        ProductSketch().save(path)
    assert [(file, file.read_bytes()) for file in tmp_path.iterdir()] == [(path, FILES["sample"])]
