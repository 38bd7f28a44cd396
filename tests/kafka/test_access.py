"""TLS and SASL on the real broker, and the HTTP token."""

import httpx
import pytest

from streamsketch import BrokerError, Client, KafkaSecurity, Publisher, ServiceError
from tests.support.brokers import PASSWORD, USER
from tests.support.streams import Streams
from tests.support.tools import one_line_error, run_cli

TOKEN = "t0ken-of-the-tests"


def settings_for(broker, protocol, mechanism):
    settings = {"security_protocol": protocol}
    if protocol.endswith("SSL"):
        settings["ssl_ca_file"] = str(broker.ca_file)
    if mechanism:
        return settings | {
            "sasl_mechanism": mechanism,
            "sasl_username": USER,
            "sasl_password": PASSWORD,
        }
    return settings | {"ssl_cert_file": str(broker.folder / "client.pem")}


@pytest.mark.parametrize(
    ("protocol", "mechanism"),
    [
        ("SSL", None),
        ("SASL_PLAINTEXT", "SCRAM-SHA-256"),
        ("SASL_SSL", "PLAIN"),
        ("SASL_SSL", "SCRAM-SHA-512"),
    ],
)
def test_secured_kafka_works_and_no_secret_shows(
    apache_kafka, new_service, client, protocol, mechanism
):
    streams, address = Streams(apache_kafka), apache_kafka.addresses[protocol]
    settings = settings_for(apache_kafka, protocol, mechanism)
    security = KafkaSecurity(**settings)
    for topic, value in ((streams.a, 6), (streams.b, 7)):
        with Publisher(address, topic, security=security, client=client) as publisher:
            publisher.add([1], ["x"], [value])
    env = {f"STREAMSKETCH_{name.upper()}": value for name, value in settings.items()}
    env |= {"STREAMSKETCH_TOKEN": TOKEN, "STREAMSKETCH_CLIENT": client}
    service = new_service(*streams.flags, "--brokers", address, env=env).start()
    assert service.client.product(fresh=True).values.item() == 42
    assert service.status()["client"].startswith(client)
    shown = [service.get(path).content for path in ("/v1/status", "/v1/snapshot", "/metrics")]
    service.stop()
    shown += [file.read_bytes() for file in service.state.iterdir()]
    everything = b"".join(shown) + service.log().encode() + repr(security).encode()
    assert PASSWORD.encode() not in everything
    assert TOKEN.encode() not in everything


def test_wrong_password_and_untrusted_certificate_are_named(apache_kafka, new_service):
    streams, address = Streams(apache_kafka), apache_kafka.addresses["SASL_SSL"]
    settings = settings_for(apache_kafka, "SASL_SSL", "SCRAM-SHA-256")
    env = {f"STREAMSKETCH_{name.upper()}": value for name, value in settings.items()}
    env["STREAMSKETCH_SASL_PASSWORD"] = "not-the-password"
    service = new_service(*streams.flags, "--brokers", address, env=env).start()
    with pytest.raises(BrokerError, match="certificate"):
        Publisher(address, streams.a, security=KafkaSecurity(**settings | {"ssl_ca_file": None}))
    assert "uthentication" in service.until(state="disconnected")["error"]
    assert "not-the-password" not in service.log()


def test_everything_that_reveals_data_needs_the_token(kafka, new_service):
    streams = Streams(kafka, create=False)
    service = new_service(*streams.flags, env={"STREAMSKETCH_TOKEN": TOKEN}).start()
    service.until(lambda status: status["error"])
    with httpx.Client(base_url=service.url, trust_env=False) as stranger:
        paths = set(stranger.get("/openapi.json").json()["paths"]) - {"/healthz", "/readyz"}
        assert {"/v1/product", "/v1/snapshot", "/v1/status", "/metrics"} < paths
        for header in (
            None,
            f"Bearer {TOKEN}x",
            f"Bearer {TOKEN[:-1]}",
            f"Basic {TOKEN}",
            "Bearer é",
        ):
            headers = {"Authorization": header.encode()} if header else {}
            assert {stranger.get(path, headers=headers).status_code for path in paths} == {401}
        assert [stranger.get(path).status_code for path in ("/healthz", "/", "/docs")] == [200] * 3
        assert streams.a not in stranger.get("/readyz").text
    assert streams.a in service.get("/readyz").text
    with pytest.raises(ServiceError, match="token is wrong"):
        Client(service.url, token="wrong").status()
    assert "STREAMSKETCH_TOKEN" in one_line_error(run_cli("query", "top", "--url", service.url), 1)


def test_listening_beyond_loopback_needs_a_token_or_no_auth(kafka, new_service):
    service = new_service(*Streams(kafka).flags, "--listen=0.0.0.0:0")
    assert "--no-auth" in one_line_error(service.refusal(), 2)
    assert not service.state.exists()
    assert service.start("--no-auth").get("/v1/status").status_code == 200
