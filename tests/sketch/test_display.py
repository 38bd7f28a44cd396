from xml.etree import ElementTree

import numpy as np
import pytest

from streamsketch import ProductSketch
from tests.support.reference import sketch_of

HOSTILE = "<b>\x1b[2J&"


def test_a_product_shows_names_and_as_many_digits_as_its_errors_allow():
    sketch = ProductSketch(size=200)
    sketch.a.add([1, 1], ["clicks", "views"], [0.002, 1234.5678])
    sketch.b.add([1], ["total"], [10])
    assert repr(sketch.product()).splitlines()[1:] == [
        "                  total",
        "clicks  0.0200 ± 0.0020",
        "views    12,346 ± 1,235",
    ]


@pytest.mark.parametrize("query", ["product", "top", "svd", "regress"])
def test_names_stay_text_at_a_prompt_and_in_a_notebook(query):
    sketch = ProductSketch()
    for side in (sketch.a, sketch.b):
        side.add([1], [HOSTILE], [2])
    result = sketch.regress(HOSTILE) if query == "regress" else getattr(sketch, query)()
    table = ElementTree.fromstring(result._repr_html_())
    assert table.find("tr/td").text == "<b>\\x1b[2J&"
    assert {each.tag for each in table.iter()} - {"br"} == {"table", "caption", "tr", "th", "td"}
    assert "\x1b" not in repr(result)
    assert "<b>\\x1b[2J&" in repr(result)


def test_large_and_empty_results_stay_short():
    wide = sketch_of(np.ones((1, 300)), np.ones((1, 300)))
    for result in (wide.product(), wide.top(1000)):
        assert len(repr(result).splitlines()) == 23 + len(result.notices)
        assert len(repr(result)) < 3000
    assert repr(ProductSketch().product()).startswith("Estimate of 0 × 0 entries")
