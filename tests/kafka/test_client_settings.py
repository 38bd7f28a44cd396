"""Further settings reach the clients, except those that exactly-once depends on."""

import pytest

from streamsketch import InputError, Publisher
from streamsketch.kafka.client_settings import checked_client_settings
from streamsketch.service.config import load_config
from tests.support.streams import Streams

NOWHERE = "127.0.0.1:1"


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("isolation.level", "read_uncommitted", "exactly-once depends on it"),
        ("enable_idempotence", False, "exactly-once depends on it"),
        ("topic.auto.offset.reset", "latest", "exactly-once depends on it"),
        ("Acks", 0, "exactly-once depends on it"),
        ("group.id", "g", "is set by group"),
        ("transactional.id", "t", "is set by transactional_id_prefix"),
        ("sasl.password", "hunter2", "security keys"),
        ("request.timeout.ms", "soon", "from 1000 to 900000"),
        ("linger.ms", [1], "must be text, a number or a boolean"),
        ("linger.ms", "soon", "'linger.ms'"),
        ("compression.type", "rar", "'compression.type'"),
        ("lingre.ms", 1, "'lingre.ms'"),
    ],
)
def test_a_bad_setting_is_refused_before_any_connection(client, name, value, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        Publisher(NOWHERE, "t", client=client, client_settings={name: value})
    assert "hunter2" not in str(refusal.value)


def test_names_may_be_quoted_or_not_and_the_variable_wins(tmp_path, monkeypatch):
    config = tmp_path / "config.toml"
    config.write_text(
        'a.topic = "a"\n[kafka.client_settings]\n"client.id" = "007"\nrequest.timeout.ms = 30000\n'
    )
    expected = {"client.id": "007", "request.timeout.ms": 30_000}
    assert load_config(config, {}).cluster.client_settings == expected
    monkeypatch.setenv("STREAMSKETCH_CLIENT_SETTINGS", "request.timeout.ms=60000, linger.ms=5")
    expected |= {"request.timeout.ms": 60_000, "linger.ms": 5}
    assert load_config(config, {}).cluster.client_settings == expected
    monkeypatch.setenv("STREAMSKETCH_CLIENT_SETTINGS", "linger.ms")
    with pytest.raises(InputError, match="name=value"):
        checked_client_settings({})


def test_settings_take_effect(apache_kafka, new_service, client):
    streams = Streams(apache_kafka)
    further = {"compression.type": "gzip", "request.timeout.ms": 60_000}
    with Publisher(apache_kafka.address, streams.a, client=client, client_settings=further) as out:
        out.add([1] * 50_000, ["x"] * 50_000, [1] * 50_000)
    (message,) = apache_kafka.read(streams.a)
    (segment,) = apache_kafka.data.glob(f"{streams.a}-0/*.log")
    assert segment.stat().st_size < len(message.value) / 10
    env = {"STREAMSKETCH_CLIENT_SETTINGS": "request.timeout.ms=60000,client.rack=r1"}
    new_service(*streams.flags, "--client", client, env=env).start().until(applied=1)
