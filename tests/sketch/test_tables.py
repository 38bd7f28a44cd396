"""`to_arrow()`, and the details that go with a table or a frame."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from streamsketch import Estimate, ProductSketch, Top

QUERIES = {
    "product": lambda sketch: sketch.product(),
    "top": lambda sketch: sketch.top(by="lift"),
    "regression": lambda sketch: sketch.regress("total", intercept=True),
    "svd": lambda sketch: sketch.svd(1),
    "history": lambda sketch: sketch.history("views", "total"),
}


@pytest.fixture(scope="module")
def sketch():
    sketch = ProductSketch(memory="4MB", window="3d", pane="1d")
    times = ["2024-05-01T10:00:00Z", "2024-05-02T10:00:00Z", "2024-05-02T11:00:00Z"]
    sketch.a.add([1, 2, 3], ["views", "=clicks", "views"], [2, 1, 5], time=times)
    sketch.b.add([1, 2, 3], ["total", "total", "items"], [30, 4, 1], time=times)
    return sketch


@pytest.mark.parametrize("query", QUERIES)
def test_a_table_has_the_rows_and_the_details_of_the_frame(sketch, query):
    result = QUERIES[query](sketch)
    frame = result.to_pandas("pairs") if query == "product" else result.to_pandas()
    table = result.to_arrow()
    rows = frame.reset_index(drop=frame.index.name is None)
    assert len(rows)
    assert table.to_pylist() == rows.to_dict("records")

    details = json.loads(table.schema.metadata[b"streamsketch"])
    assert details == json.loads(json.dumps(frame.attrs))
    assert details.keys() >= {"offsets", "rejected", "gaps", "notices"}
    assert details["exact"] is True
    assert details["span"]["until"] == "2024-05-03T00:00:00Z"


def test_a_frame_with_a_span_can_still_be_saved_by_pandas(sketch):
    frame = sketch.product().to_pandas()
    saved = pd.read_parquet(io.BytesIO(frame.to_parquet()))
    assert saved.attrs["span"] == frame.attrs["span"]


def test_an_empty_answer_keeps_its_columns_types(sketch):
    table = Top().to_arrow()
    assert not len(table)
    assert table.schema == sketch.top().to_arrow().schema
    assert ProductSketch().product().to_arrow().schema == sketch.product().to_arrow().schema


def test_a_result_made_of_numpy_numbers_has_plain_details():
    square = np.ones((1, 1))
    made = Estimate(["a"], ["b"], square, square, np.float64(2), square[0], square[0])
    assert type(made.to_pandas().attrs["error_bound"]) is float
