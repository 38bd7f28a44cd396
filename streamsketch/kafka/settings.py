"""How to reach a Kafka cluster."""

import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from streamsketch.errors import UsageError, show
from streamsketch.kafka.client_settings import Value
from streamsketch.sketch.spec import one_of

CLIENTS = ("kafka-python", "confluent")
PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM")
TRANSACTIONAL_ID_PREFIX = "streamsketch-"
_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+):([0-9]{1,5})", re.ASCII)
# RFC 7628, section 3.1, less the comma that parts them here.
_EXTENSION = re.compile(r"(?!auth=)([A-Za-z]+)=([ -+\--~]+)")
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,249}")


class Secret(str):
    """Text that hides itself from `repr`, as client libraries log their whole configuration."""

    __slots__ = ()

    def __repr__(self) -> str:
        return "'***'"


def read_secret(value: str | None, file: str | None, name: str) -> Secret | None:
    if value is None and file is not None:
        try:
            value = Path(file).read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", "it is not UTF-8 text")
            raise UsageError(f"cannot read {name}_file {show(file)}: {cause}") from None
    if value == "":
        raise UsageError(f"{name} is empty")
    return None if value is None else Secret(value)


@dataclass(frozen=True, kw_only=True)
class KafkaSecurity:
    """TLS and SASL settings. Each has a variable: `STREAMSKETCH_SASL_PASSWORD`, and so on.

    Args:
        security_protocol: "PLAINTEXT", "SSL", "SASL_PLAINTEXT" or "SASL_SSL".
        ssl_ca_file: The authority to trust, in PEM. By default the system's.
        ssl_cert_file, ssl_key_file: A client certificate and its key.
        ssl_key_password, ssl_key_password_file: That key's password, or a file that holds it.
        sasl_mechanism: "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER" or "AWS_MSK_IAM".
        sasl_username, sasl_password, sasl_password_file: The login. For OAUTHBEARER, the client's
            id and secret. AWS_MSK_IAM takes AWS's usual credentials instead.
        oauth_token_url: The OIDC provider's token endpoint, for OAUTHBEARER.
        oauth_scope, oauth_audience: What to ask that provider for.
        oauth_extensions: For the broker, as "name=value,name=value".
        oauth_ca_file: The authority to trust for that provider. By default the system's.

    Raises:
        InputError: A setting does not go with the protocol, or a file cannot be read.

    Example:
        >>> KafkaSecurity(security_protocol="SASL_SSL", sasl_username="me", sasl_password="x")
        KafkaSecurity(security_protocol='SASL_SSL', ...)
    """

    security_protocol: str = "PLAINTEXT"
    ssl_ca_file: str | None = None
    ssl_cert_file: str | None = None
    ssl_key_file: str | None = None
    ssl_key_password: str | None = field(default=None, repr=False)
    ssl_key_password_file: str | None = None
    sasl_mechanism: str = "PLAIN"
    sasl_username: str | None = None
    sasl_password: str | None = field(default=None, repr=False)
    sasl_password_file: str | None = None
    oauth_token_url: str | None = None
    oauth_scope: str | None = None
    oauth_audience: str | None = None
    oauth_extensions: str | None = None
    oauth_ca_file: str | None = None

    @classmethod
    def from_environment(cls, defaults: Mapping[str, str] | None = None) -> Self:
        """The settings in `STREAMSKETCH_*` variables, over `defaults`."""
        found = {each.name: os.getenv(f"STREAMSKETCH_{each.name.upper()}") for each in fields(cls)}
        return cls(
            **{**(defaults or {}), **{name: value for name, value in found.items() if value}}
        )

    def __post_init__(self) -> None:
        one_of("security_protocol", self.security_protocol, PROTOCOLS)
        one_of("sasl_mechanism", self.sasl_mechanism, MECHANISMS)
        for name in ("sasl_password", "ssl_key_password"):
            secret = read_secret(getattr(self, name), getattr(self, f"{name}_file"), name)
            object.__setattr__(self, name, secret)
        _check_login(self)
        _check_provider(self)
        if not self.security_protocol.endswith("SSL") and (
            self.ssl_ca_file or self.ssl_cert_file or self.ssl_key_file
        ):
            raise UsageError("the ssl_ settings need security_protocol SSL or SASL_SSL")
        tls_context(self)


def _check_login(security: KafkaSecurity) -> None:
    login = security.sasl_username, security.sasl_password
    if security.sasl_mechanism == "AWS_MSK_IAM":
        if security.security_protocol != "SASL_SSL" or any(login):
            raise UsageError(
                "AWS_MSK_IAM needs security_protocol SASL_SSL, and no sasl_username or password"
            )
    # Going on without them would send in the clear what the user meant to protect.
    elif uses_sasl(security) != any(login):
        raise UsageError(
            "sasl_username and sasl_password go with security_protocol SASL_SSL or "
            f"SASL_PLAINTEXT, and it is {security.security_protocol} with"
            f"{'out' if uses_sasl(security) else ''} them"
        )
    elif uses_sasl(security) and not all(login):
        raise UsageError("SASL needs sasl_username and STREAMSKETCH_SASL_PASSWORD or its file")


def _check_provider(security: KafkaSecurity) -> None:
    if security.sasl_mechanism != "OAUTHBEARER":
        if any(value for name, value in vars(security).items() if name.startswith("oauth_")):
            raise UsageError("the oauth_ settings need sasl_mechanism OAUTHBEARER")
        return
    if not uses_sasl(security):
        raise UsageError("OAUTHBEARER needs security_protocol SASL_SSL or SASL_PLAINTEXT")
    try:
        url = urlsplit(security.oauth_token_url or "")
    except ValueError:
        url = urlsplit("")
    if "@" in url.netloc:
        raise UsageError("oauth_token_url holds a login; set sasl_username and the password")
    if not url.hostname or url.scheme not in ("https", *["http"] * (url.hostname in _LOOPBACK)):
        raise UsageError("OAUTHBEARER needs oauth_token_url, with https unless it is on loopback")
    oauth_extensions(security)
    if file := security.oauth_ca_file:
        try:
            ssl.create_default_context(cafile=file)
        except OSError as error:
            raise UsageError(f"cannot load oauth_ca_file {show(file)}: {error}") from None


def oauth_extensions(security: KafkaSecurity) -> dict[str, str]:
    pairs = (security.oauth_extensions or "").split(",")
    found = [_EXTENSION.fullmatch(pair.strip()) for pair in pairs if pair]
    if not all(found):
        raise UsageError("oauth_extensions has the form name=value,name=value")
    return {each[1]: each[2] for each in found if each}


def uses_sasl(security: KafkaSecurity) -> bool:
    return security.security_protocol.startswith("SASL")


def tls_context(security: KafkaSecurity) -> ssl.SSLContext | None:
    if not security.security_protocol.endswith("SSL"):
        return None
    file = security.ssl_ca_file
    try:
        context = ssl.create_default_context(cafile=file)
        if file := security.ssl_cert_file:
            context.load_cert_chain(file, security.ssl_key_file, security.ssl_key_password or "")
    except OSError as error:
        raise UsageError(f"cannot load TLS file {show(file)} or its key: {error}") from None
    return context


@dataclass(frozen=True)
class Cluster:
    brokers: str
    security: KafkaSecurity
    client: str = CLIENTS[0]
    client_settings: Mapping[str, Value] = field(default_factory=dict)
    group: str = "streamsketch"
    transactional_id_prefix: str = TRANSACTIONAL_ID_PREFIX

    def __post_init__(self) -> None:
        one_of("client", self.client, CLIENTS)
        if not isinstance(self.brokers, str):
            raise UsageError(f"brokers must be text like host:9092, not {show(self.brokers)}")
        if not (prefix := self.transactional_id_prefix).isprintable() or len(prefix) > 200:
            raise UsageError("transactional_id_prefix is at most 200 printable characters")
        for address in self.addresses:
            split_address(address, "a broker address")

    @property
    def addresses(self) -> list[str]:
        return [address.strip() for address in self.brokers.split(",")]


def split_address(address: str, what: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address)
    if not match or int(match[2]) > 65535:
        shown = show(address.rpartition("@")[2])  # what precedes an @ may be a password
        raise UsageError(f"{what} has the form HOST:PORT, not {shown}")
    return match[1].strip("[]"), int(match[2])


def check_topic_name(name: str) -> str:
    if not isinstance(name, str) or not _TOPIC.fullmatch(name) or name in (".", ".."):
        raise UsageError(
            f"{show(name)} is not a topic name: use 1 to 249 letters, digits, '.', '_' and '-'"
        )
    return name
