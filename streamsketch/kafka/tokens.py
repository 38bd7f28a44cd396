"""Bearer tokens for SASL: from an OIDC provider by client credentials, or signed for AWS MSK."""

import os
import re
import ssl
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple
from urllib.parse import quote_plus

import httpx
import msgspec
from kafka.net.sasl.oauth import AbstractTokenProvider

from streamsketch.errors import BrokerError, UsageError
from streamsketch.kafka.settings import Cluster, KafkaSecurity, Secret, oauth_extensions

_FETCH_SECONDS = 10
_RETRY_SECONDS = 1
_MAX_ANSWER_BYTES = 1 << 20
_RENEW_AT = 0.75
_UNSTATED_LIFETIME = 300
_MSK_HOST = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")
# RFC 6750's alphabet. Anything else could end the token's field in the SASL message.
_BEARER = re.compile(r"[A-Za-z0-9._~+/-]+=*")


class Token(NamedTuple):
    value: Secret
    lifetime: float


class _Granted(msgspec.Struct):
    access_token: str
    expires_in: float = _UNSTATED_LIFETIME


class _Refused(msgspec.Struct):
    error: str


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """One token for all of a process's connections, renewed before it expires."""

    def __init__(self, fetch: Callable[[], Token], extensions: dict[str, str]) -> None:
        self._fetch, self._extensions = fetch, extensions
        self._lock = threading.Lock()
        self._value = Secret()
        self._fault: BrokerError | None = None
        self._renew_at = self.expires_at = 0.0

    def token(self) -> str:
        with self._lock:
            if (now := time.time()) >= self._renew_at:
                try:
                    self._value, lifetime = _within_deadline(self._fetch)
                    self._renew_at, self.expires_at = now + _RENEW_AT * lifetime, now + lifetime
                    self._fault = None
                except BrokerError as error:
                    # A provider that hangs must not hold up each request.
                    pause = max(_RETRY_SECONDS, (self.expires_at - time.time()) / 2)
                    self._fault, self._renew_at = error, time.time() + pause
            if self._fault and time.time() >= self.expires_at:
                raise BrokerError(str(self._fault))
            return self._value

    def extensions(self) -> dict[str, str]:
        return self._extensions


def tokens_for(cluster: Cluster) -> Tokens | None:
    security = cluster.security
    if security.sasl_mechanism == "OAUTHBEARER":
        return Tokens(partial(_from_provider, security), oauth_extensions(security))
    if security.sasl_mechanism != "AWS_MSK_IAM":
        return None
    if find_spec("aws_msk_iam_sasl_signer") is None:
        raise UsageError("AWS_MSK_IAM needs streamsketch's aws extra, as in: pip install '.[aws]'")
    in_name = _MSK_HOST.search(cluster.brokers)
    region = in_name[1] if in_name else os.getenv("AWS_REGION") or os.getenv("AWS_DEFAULT_REGION")
    if not region:
        raise UsageError("AWS_MSK_IAM needs AWS_REGION, as the brokers' names hold no region")
    return Tokens(partial(_signed_for_msk, region), {})


def _within_deadline(fetch: Callable[[], Token]) -> Token:
    """Neither library bounds the whole of its work."""
    outcome = Future[Token]()

    def run() -> None:
        try:
            outcome.set_result(fetch())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="token", daemon=True).start()
    try:
        return outcome.result(_FETCH_SECONDS)
    except Exception as error:
        cause = str(error) or f"no answer in {_FETCH_SECONDS} s"
        raise BrokerError(f"cannot get a token for Kafka: {cause:.300}") from None


def _from_provider(security: KafkaSecurity) -> Token:
    url, body = httpx.URL(security.oauth_token_url or ""), bytearray()
    form = {"scope": security.oauth_scope, "audience": security.oauth_audience}
    login = quote_plus(security.sasl_username or ""), quote_plus(security.sasl_password or "")
    try:
        with httpx.stream(
            "POST",
            url,
            data={"grant_type": "client_credentials"} | {k: v for k, v in form.items() if v},
            auth=login,
            headers={"Accept": "application/json", "Accept-Encoding": "identity"},
            verify=ssl.create_default_context(cafile=security.oauth_ca_file),
            timeout=_FETCH_SECONDS,
            trust_env=url.scheme == "https",  # plain HTTP is for loopback alone
        ) as answer:
            for chunk in answer.iter_raw():
                if len(body := body + chunk) > _MAX_ANSWER_BYTES:
                    raise BrokerError(f"{url} answers with over {_MAX_ANSWER_BYTES:,} bytes")
    except httpx.HTTPError as error:
        raise BrokerError(f"cannot reach {url}: {error}") from None
    with suppress(msgspec.DecodeError):
        if answer.is_success:
            granted = msgspec.json.decode(body, type=_Granted, strict=False)
            if _BEARER.fullmatch(granted.access_token) and 0 < granted.expires_in < 1e9:
                return Token(Secret(granted.access_token), granted.expires_in)
        else:
            said = msgspec.json.decode(body, type=_Refused).error
            raise BrokerError(f"{url} answers HTTP {answer.status_code}: {said:.100}")
    raise BrokerError(f"{url} answers HTTP {answer.status_code} with no usable token")


def _signed_for_msk(region: str) -> Token:
    from aws_msk_iam_sasl_signer import MSKAuthTokenProvider

    value, expires_at_ms = MSKAuthTokenProvider.generate_auth_token(region)
    return Token(Secret(value), expires_at_ms / 1000 - time.time())
