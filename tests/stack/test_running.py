"""The compose file's services as processes, with Prometheus watching them."""

import re
import subprocess
from contextlib import ExitStack

import numpy as np
import pytest

from streamsketch import ProductSketch
from streamsketch.demo.flights import KEY, Flights
from tests.support import stack
from tests.support.brokers import can_run_apache_kafka
from tests.support.streams import assert_same_product
from tests.support.tools import COMMAND, environment, eventually, need


@pytest.fixture
def kafka(tmp_path):
    need("prometheus")
    if not can_run_apache_kafka():
        pytest.skip("Apache Kafka needs java and mvn")
    with stack.ComposeKafka(tmp_path) as broker:
        yield broker


def test_the_stack_runs_and_every_panel_has_data(kafka, new_service, tmp_path):
    def start(name):
        (command, *arguments), env = stack.on_this_machine(name, kafka)
        return new_service(*arguments, command=command, env=env).start()

    server, combiner, worker = map(start, ("streamsketch", "combiner", "worker"))
    instance, *scaled = (each.url.removeprefix("http://") for each in (server, combiner, worker))
    variables = {"instance": instance, "worker": ".+", "__rate_interval": "20s", "__range": "5m"}
    queries = {
        re.sub(r"\$(\w+)", lambda found: variables[found[1]], target["expr"])
        for panel in stack.panels()
        for target in panel["targets"]
    }
    arguments, env = stack.on_this_machine("feeder", kafka)
    with ExitStack() as running:
        ask = running.enter_context(stack.prometheus(tmp_path, [[instance], scaled]))
        feeder = running.enter_context(
            subprocess.Popen([*COMMAND, *arguments], env=environment(**env))
        )
        running.callback(feeder.terminate)
        for each in (server, combiner):
            each.until(lambda status: status["applied"] >= 729)

        def all_have_data():
            kafka.send("schedules", [b"{broken"])
            server.client.top()
            queries.difference_update([query for query in queries if ask(query)])
            return not queries

        eventually(all_have_data, explain=lambda: queries)
        firing = 'ALERTS{alertname="StreamsketchRejections", alertstate="firing"}'
        assert eventually(lambda: ask(firing))[0]["metric"]["reason"] == "malformed"
        for board in stack.BOARDS.values():
            for variable in board["templating"]["list"][1:]:
                assert ask(re.fullmatch(r"label_values\((\w+), instance\)", variable["query"])[1])
    assert feeder.returncode == 0
    (_, *arguments), env = stack.on_this_machine("combiner", kafka)
    direct = new_service(arguments[0], env=env).start()
    assert_same_product(combiner.client.product(fresh=True), direct.client.product(fresh=True))


@pytest.mark.long
def test_the_flights_definition_gives_the_librarys_answer_and_its_metrics(kafka, new_service):
    (_, definition, *_), env = stack.on_this_machine("combiner", kafka)
    server = new_service(definition, env=env)
    subprocess.run([*COMMAND, "demo", "--once", "--feed", kafka.address], check=True)
    flights, sketch = Flights.load(), ProductSketch()
    for side, cells in ((sketch.a, flights.weather), (sketch.b, flights.delays)):
        side.add(cells[KEY], cells["column"], cells["value"])
    assert_same_product(server.start().client.product(fresh=True), sketch.product())

    pair = {"a": "visibility", "b": "JetBlue Airways"}
    entry = pytest.approx(sketch.product(**pair).values.item())
    eventually(lambda: server.metric("pair_value", **pair) == entry)
    a, b = (
        each.groupby([*KEY, "column"])["value"].sum() for each in (flights.weather, flights.delays)
    )
    exact = {"a": a, "b": b, "product": flights.exact_product().stack()}
    norms = {matrix: np.linalg.norm(values) for matrix, values in exact.items()}
    typical_error = norms["a"] * norms["b"] / 4096**0.5
    assert server.metric("expected_error") == pytest.approx(typical_error, rel=0.1)
    for matrix, norm in norms.items():
        slack = typical_error if matrix == "product" else 0.05 * norm  # 0.05 is 4.5 deviations
        assert server.metric("frobenius_norm", matrix=matrix) == pytest.approx(norm, abs=slack)
