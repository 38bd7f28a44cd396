import pytest

from streamsketch import ProductSketch
from tests.support.tools import one_line_error, run_cli


@pytest.fixture
def merge(tmp_path):
    for name, seed, columns in (("one", 0, "xy"), ("two", 0, "zx"), ("other", 1, "xy")):
        sketch = ProductSketch(seed=seed)
        sketch.a.add([1, 1], list(columns), [1, 10])
        sketch.b.add([1], ["b"], [1])
        sketch.save(tmp_path / name)
    return lambda *files: run_cli("merge", *files, "--out=sum", cwd=tmp_path)


def test_sketches_add_by_column_name(merge, tmp_path):
    assert merge("one", "two").returncode == 0
    product = ProductSketch.load(tmp_path / "sum").product().to_pandas()
    assert product["b"].to_dict() == {"x": 22, "y": 20, "z": 2}


@pytest.mark.parametrize(
    ("second", "status", "cause"), [("other", 1, "seed 1"), ("./one", 2, "twice")]
)
def test_a_refused_merge_writes_nothing(merge, tmp_path, second, status, cause):
    assert cause in one_line_error(merge("one", second), status)
    assert not (tmp_path / "sum").exists()


def test_the_sum_has_the_first_files_memory(merge, tmp_path):
    for memory in "1MB", "5kB":
        sketch = ProductSketch(memory=memory)
        sketch.a.add([1], ["x"], [3])
        sketch.save(tmp_path / memory)
    assert merge("1MB", "5kB").returncode == 0
    total = ProductSketch.load(tmp_path / "sum")
    assert (total.memory, total.exact, total.gram().values.item()) == (10**6, True, 36)
