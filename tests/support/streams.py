"""Seeded updates for two topics, with the library's sketch of the same updates beside them."""

import copy
import json
from collections import Counter

import numpy as np

from streamsketch import ProductSketch
from tests.support.adaptive import assert_whole_under_the_rate


def cell(row, column, value):
    return json.dumps({"row": row, "column": column, "value": value}).encode()


def assert_same_product(found, expected):
    """Equal to 1e-9 of the largest entry, whatever order the columns were met in."""
    assert sorted(found.a_columns) == sorted(expected.a_columns)
    assert sorted(found.b_columns) == sorted(expected.b_columns)
    assert np.abs(expected.values).max() > 0
    for what in ("values", "stderr"):
        table = found.to_pandas(what).loc[expected.a_columns, expected.b_columns]
        tolerance = 1e-9 * np.abs(getattr(expected, what)).max()
        np.testing.assert_allclose(table, getattr(expected, what), rtol=0, atol=tolerance)


class Streams:
    def __init__(self, broker, partitions=1, create=True, topic_config=None, **sketch):
        self.broker = broker
        self.a, self.b = broker.unused_name(), broker.unused_name()
        self.expected = ProductSketch(**sketch)
        self.count, self.sums, self.keys = 0, Counter(), 300
        self.sketch_flags = [
            f"--{name.replace('_', '-')}={value}" for name, value in sketch.items()
        ]
        self.flags = ["--brokers", broker.address, "--topic-a", self.a, "--topic-b", self.b]
        self.flags += self.sketch_flags
        self._random = np.random.default_rng(7)
        for topic in (self.a, self.b) if create else ():
            broker.new_topic(partitions, topic, **(topic_config or {}))

    def draw(self, side, count, counts=True):
        """Messages of increments and retractions. Only if they count does `expected` get them."""
        rows = [f"user-{key}" for key in self._random.integers(self.keys, size=count)]
        columns = [f"{side}{column}" for column in self._random.integers(6, size=count)]
        values = self._random.normal(0.5, 2, count).tolist()
        if counts:
            getattr(self.expected, side).add(rows, columns, values)
            self.count += count
            for row, column, value in zip(rows, columns, values, strict=True):
                self.sums[row, side, column] += value
        return list(map(cell, rows, columns, values))

    def publish(self, count=100, sides="ab", counts=True, **options):
        for side in sides:
            self.broker.send(getattr(self, side), self.draw(side, count, counts), **options)

    def frozen(self):
        """A twin whose `expected` stays as it is now."""
        twin = copy.copy(self)
        twin.expected = self.expected.copy()
        return twin

    def check(self, service, rejected=0):
        """The service holds each update that counts, once."""
        found, status = service.client.product(fresh=True), service.status()
        assert (status["applied"], status["rejected"]) == (self.count, rejected)
        if self.expected.memory and not self.expected.exact:  # the sample depends on the batches
            assert not found.exact
            assert assert_whole_under_the_rate(service.client.snapshot(), self.sums) > 50
        else:
            assert found.exact == self.expected.exact
            assert_same_product(found, self.expected.product())
