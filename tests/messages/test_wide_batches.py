"""Packing updates that have more columns than one message can name."""

import numpy as np
import pytest
import scipy.sparse

from streamsketch.messages.packed import pack
from streamsketch.sketch.updates import make_rows
from tests.support.reading import fold


@pytest.mark.parametrize("max_bytes", [50_000, 8_000_000])
@pytest.mark.parametrize("dense", [False, True])
def test_every_cell_and_every_column_arrives_once(max_bytes, dense):
    matrix = scipy.sparse.random_array((3, 150_000), density=0.2, format="csr", rng=0)
    update = make_rows([0, 1, 2], matrix.toarray() if dense else matrix, None, 1e15)
    payloads, counts = zip(*pack(update, max_bytes), strict=True)
    assert max(map(len, payloads)) <= max_bytes
    assert sum(counts) == update.values.size
    sketch, rejected = fold(payloads, memory="64MB")
    sketch.b.add_rows([0, 1, 2], np.eye(3))
    assert not rejected
    np.testing.assert_array_equal(sketch.product(range(150_000)).values, matrix.T.toarray())
