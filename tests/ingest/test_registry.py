"""What Confluent's serializers write, with a real registry, and a registry that is down."""

import json
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext

from tests.support.inprocess import nonzero, publish, serving
from tests.support.mapped import TOTAL, Sent
from tests.support.registries import StandIn, apicurio
from tests.support.schemas import MONEY, ORDER, avro, order_module, record
from tests.support.tools import ROOT

JSON_SCHEMA = '{"$schema": "http://json-schema.org/draft-07/schema#", "title": "Order"}'


@pytest.fixture(scope="module")
def config(apache_kafka, tmp_path_factory):
    """The one in `consumers/`. Its topics mix formats and versions."""
    folder = tmp_path_factory.mktemp("registry")
    with apicurio(folder) as url:
        registry, subjects = SchemaRegistryClient({"url": url}), iter(range(100))

        def written(kind, schema, value):
            name = f"subject-{next(subjects)}"
            serializer = (
                kind(schema, registry) if kind is not AvroSerializer else kind(registry, schema)
            )
            return serializer(value, SerializationContext(name, "value"))

        user = json.dumps(record("people.User", id="long"))
        registry.register_schema("user", Schema(user, "AVRO"))
        view = json.dumps(record("View", user="people.User", page="string"))
        view = Schema(view, "AVRO", [SchemaReference("people.User", "user", 1)])
        views = [
            written(AvroSerializer, view, {"user": {"id": n}, "page": page})
            for n, page in ((1, "/a"), (2, "/b"), (1, "/b"))
        ]
        publish(apache_kafka, apache_kafka.new_topic(name="avro-views"), views)

        def key(number):
            return written(AvroSerializer, json.dumps(record("Key", user="long")), {"user": number})

        first, second = (
            record("Order", total="float"),
            record("Order", note=["null", "string"], total=["null", MONEY]),
        )
        orders = [
            Sent(written(AvroSerializer, json.dumps(first), {"total": 1.5}), key(1)),
            Sent(
                written(
                    AvroSerializer, json.dumps(second), {"note": "x", "total": Decimal("20.25")}
                ),
                key(2),
            ),
            Sent(
                written(JSONSerializer, JSON_SCHEMA, {"total": 300}),
                key(1),
            ),
        ]
        publish(apache_kafka, apache_kafka.new_topic(name="avro-orders"), orders)
        kind = order_module(folder).Order
        order = written(ProtobufSerializer, kind, kind(user={"id": 2}, card=4000))
        publish(apache_kafka, apache_kafka.new_topic(name="protobuf-orders"), [order])
        text = (
            (ROOT / "consumers/avro.toml").read_text("utf-8").replace("http://localhost:8081", url)
        )
        yield text.replace(
            "[b]", '[[b]]\ntopic = "protobuf-orders"\nrow = "user.id"\nvalues = ["card"]\n[[b]]'
        )


@pytest.mark.parametrize("workers", [0, 1])
def test_confluents_serializers_and_a_real_registry(
    apache_kafka, config, tmp_path, client, workers
):
    with serving(apache_kafka, tmp_path, config, workers, client=client) as service:
        found = nonzero(service)
        assert not service.status()["rejected"], (tmp_path / "state/dead-letters.jsonl").read_text()
        assert found == {("/a", "total"): 301.5, ("/b", "total"): 321.75, ("/b", "card"): 4000}


@pytest.mark.parametrize("command", ["serve", "worker"])
def test_messages_wait_for_a_registry_that_is_down(apache_kafka, new_service, command):
    topic = apache_kafka.new_topic()
    publish(apache_kafka, topic, [avro(ORDER, {"user": "u", "total": 2}, 1)] * 3)
    with StandIn("me:s3cret") as registry:
        registry.add(1, ORDER)
        registry.failure = 503, ""
        flags = ["--brokers", apache_kafka.address, "--schema-registry", registry.url]
        flags += ["--partials", f"{topic}-partials"] * (command == "worker")
        env = {
            "STREAMSKETCH_SCHEMA_REGISTRY_USERNAME": "me",
            "STREAMSKETCH_SCHEMA_REGISTRY_PASSWORD": "s3cret",
        }
        service = new_service(
            *flags, command=command, env=env, config=f'[a]\ntopic = "{topic}"\n{TOTAL}'
        )
        status = service.start().until(lambda _: len(registry.asked) > 2, state="disconnected")
        assert "schema registry" in status["error"]
        assert (status["applied"], status["rejected"], service.get("/healthz").status_code) == (
            0,
            0,
            200,
        )
        registry.failure = None
        status = service.until(state="running", applied=3, rejected=0)
    assert "s3cret" not in f"{status}{service.log()}"
