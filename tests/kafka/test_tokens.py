"""OAUTHBEARER against Apache Kafka, which checks each token's signature, audience and expiry."""

import base64
from urllib.parse import parse_qsl, urlsplit

import pytest

from streamsketch import BrokerError, InputError, KafkaSecurity, Publisher
from streamsketch.kafka.settings import CLIENTS, Cluster
from streamsketch.kafka.tokens import tokens_for
from tests.support.oidc import CLIENT_ID, CLIENT_SECRET, token_endpoint
from tests.support.streams import Streams
from tests.support.tier import Tier
from tests.support.tools import eventually


def settings_for(url, **more):
    return {
        "security_protocol": "SASL_PLAINTEXT",
        "sasl_mechanism": "OAUTHBEARER",
        "sasl_username": CLIENT_ID,
        "sasl_password": CLIENT_SECRET,
        "oauth_token_url": url,
    } | more


def test_tokens_are_renewed_and_an_outage_of_the_provider_passes(apache_kafka, new_service):
    streams, address = Streams(apache_kafka), apache_kafka.addresses["SASL_PLAINTEXT"]
    with token_endpoint() as provider:
        settings = settings_for(provider.url, oauth_scope="a b", oauth_extensions="pool=p-1")
        env = {f"STREAMSKETCH_{name.upper()}": value for name, value in settings.items()}
        for client, side in zip(CLIENTS, "ab", strict=True):
            security, topic = KafkaSecurity(**settings), getattr(streams, side)
            with Publisher(address, topic, security=security, client=client) as publisher:
                publisher.add(["user-1"], [f"{side}0"], [2])
            getattr(streams.expected, side).add(["user-1"], [f"{side}0"], [2])
            streams.count += 1
        provider.lifetime = 4  # only now, as a publisher gives up if its token expires on the way
        tier = Tier(streams, new_service)
        worker = tier.worker("--brokers", address, env=env).start()
        plain = new_service(*streams.flags, "--brokers", address, "--client=confluent", env=env)
        servers = [plain.start(), tier.server().start()]
        for server in servers:
            streams.check(server)
        before = len(provider.tokens)
        eventually(lambda: len(provider.tokens) >= before + 4)
        streams.publish()
        for server in servers:
            streams.check(server)
        provider.answer = 503, "down"
        for service in (worker, plain):
            service.until(lambda status: "cannot get a token" in (status["error"] or ""))
        provider.answer = None
        streams.publish()
        for server in servers:
            streams.check(server)
    assert provider.forms[0] == {"grant_type": "client_credentials", "scope": "a b"}
    shown = worker.log() + plain.log() + plain.get("/v1/status").text
    assert not any(secret in shown for secret in [CLIENT_SECRET, *provider.tokens])


def test_a_token_for_another_audience_is_refused_by_the_broker(apache_kafka):
    with token_endpoint() as provider:
        security = KafkaSecurity(**settings_for(provider.url, oauth_audience="another"))
        with pytest.raises(BrokerError, match="uthentication"):
            Publisher(apache_kafka.addresses["SASL_PLAINTEXT"], "t", security=security)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (None, "HTTP 401: invalid_client"),
        ((200, "<html>"), "HTTP 200 with no usable token"),
        ((200, '{"access_token": "a\\u0001b"}'), "no usable token"),
        ((200, '{"access_token": "a", "expires_in": -1}'), "no usable token"),
        ((200, " " * (2 << 20)), "over 1,048,576 bytes"),
        ((502, ""), "HTTP 502"),
    ],
    ids=range(6),
)
def test_what_is_wrong_with_the_provider_is_named(answer, cause):
    with token_endpoint() as provider:
        provider.answer = answer
        security = KafkaSecurity(**settings_for(provider.url, sasl_password="wrong"))
        with pytest.raises(BrokerError, match=f"cannot get a token for Kafka: .*{cause}"):
            tokens_for(Cluster("127.0.0.1:1", security)).token()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"oauth_token_url": None}, "needs oauth_token_url"),
        ({"oauth_token_url": "http://login.example/token"}, "with https"),
        ({"oauth_token_url": "https://me:secret@login.example/token"}, "holds a login"),
        ({"oauth_extensions": "auth=x"}, "name=value"),
        ({"oauth_ca_file": "missing.pem"}, "cannot load oauth_ca_file"),
        ({"sasl_mechanism": "PLAIN"}, "need sasl_mechanism OAUTHBEARER"),
        ({"sasl_mechanism": "AWS_MSK_IAM"}, "needs security_protocol SASL_SSL, and no"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        KafkaSecurity(**settings_for("https://login.example/token") | change)


def test_an_msk_token_is_a_request_signed_for_the_brokers_region(monkeypatch):
    """Signing is local: nothing here connects to anything."""
    for name in ("AWS_REGION", "AWS_DEFAULT_REGION", "AWS_PROFILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "KEY")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "secret")
    security = KafkaSecurity(security_protocol="SASL_SSL", sasl_mechanism="AWS_MSK_IAM")
    token = tokens_for(Cluster("b-1.x.c2.kafka-serverless.eu-west-1.amazonaws.com:9098", security))
    url = urlsplit(base64.urlsafe_b64decode(token.token() + "==").decode())
    query = dict(parse_qsl(url.query))
    assert (url.hostname, query["Action"]) == (
        "kafka.eu-west-1.amazonaws.com",
        "kafka-cluster:Connect",
    )
    assert query["X-Amz-Credential"].startswith("KEY/")
    with pytest.raises(InputError, match="needs AWS_REGION"):
        tokens_for(Cluster("127.0.0.1:1", security))
