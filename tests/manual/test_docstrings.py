"""Everything public explains itself to `help`, and the examples there run as they are written."""

import doctest
import inspect

import numpy as np
import pytest

import streamsketch
from streamsketch import ProductSketch, Publisher, linalg
from streamsketch.sketch.side import Side

EXPORTS = {
    name: getattr(module, name) for module in (streamsketch, linalg) for name in module.__all__
}
PUBLIC = EXPORTS | {
    f"{owner.__name__}.{name}": member
    for owner in (Side, *filter(inspect.isclass, EXPORTS.values()))
    for name in vars(owner)
    if not name.startswith("_")
    and (callable(member := getattr(owner, name)) or isinstance(member, property))
}
NEED_KAFKA = ["Client", "Publisher"]


def fill(a, b):
    a.add(["u1", "u2", "u2"], ["clicks", "clicks", "views"], [2, 1, 5])
    b.add(["u1", "u2"], ["total", "total"], [30, 4])


def run_examples(text):
    sketch = ProductSketch()
    fill(sketch.a, sketch.b)
    test = doctest.DocTestParser().get_doctest(
        text, {**EXPORTS, "np": np, "sketch": sketch}, "help", None, 0
    )
    results = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert not results.failed
    return results.attempted


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in NEED_KAFKA])
def test_a_public_name_has_a_docstring_whose_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert PUBLIC[name].__doc__
    ran = run_examples(PUBLIC[name].__doc__)
    assert ran or not inspect.isfunction(EXPORTS.get(name))


def test_the_examples_that_need_kafka_run(kafka, new_service):
    a, b = kafka.new_topic(), kafka.new_topic()
    with Publisher(kafka.address, a) as left, Publisher(kafka.address, b) as right:
        fill(left, right)
    service = new_service("--brokers", kafka.address, "--topic-a", a, "--topic-b", b).start()
    for name in NEED_KAFKA:
        text = PUBLIC[name].__doc__.replace("localhost:9092", kafka.address)
        assert run_examples(text.replace("http://localhost:8750", service.url))


def test_a_clients_queries_take_the_librarys_arguments_and_two_more():
    for name in ("product", "gram", "top", "recommend", "regress", "svd"):
        local, remote = (
            inspect.signature(PUBLIC[f"{owner}.{name}"]) for owner in ("ProductSketch", "Client")
        )
        assert list(remote.parameters) == [*local.parameters, "fresh", "timeout"]
