"""A token endpoint on loopback, for the client credentials grant of RFC 6749, section 4.4."""

import base64
import json
import threading
import time
from contextlib import contextmanager
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote_plus

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

AUDIENCE, ISSUER = "kafka", "the-tests"
CLIENT_ID, CLIENT_SECRET = "reader", "s3cret: of+the/provider"


def _encoded(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


@cache
def _key():
    return rsa.generate_private_key(65537, 2048)


def key_set():
    modulus = _key().public_key().public_numbers().n.to_bytes(256)
    key = {"kty": "RSA", "kid": "1", "alg": "RS256", "e": "AQAB", "n": _encoded(modulus)}
    return json.dumps({"keys": [key]})


def _token(audience, lifetime):
    now = int(time.time())
    claims = {"sub": CLIENT_ID, "aud": audience, "iss": ISSUER, "iat": now, "exp": now + lifetime}
    head = {"alg": "RS256", "kid": "1", "typ": "JWT"}
    signed = ".".join(_encoded(json.dumps(part).encode()) for part in (head, claims))
    return f"{signed}.{_encoded(_key().sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256()))}"


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        provider = self.server
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        provider.forms.append(form)
        if provider.answer:
            status, body = provider.answer
        elif [*map(unquote_plus, login.split(":"))] != [CLIENT_ID, CLIENT_SECRET]:
            status, body = 401, '{"error": "invalid_client"}'
        else:
            provider.tokens.append(_token(form.get("audience", AUDIENCE), provider.lifetime))
            granted = {"access_token": provider.tokens[-1], "expires_in": provider.lifetime}
            status, body = 200, json.dumps(granted)
        self.send_response(status)
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


@contextmanager
def token_endpoint(lifetime=3600):
    """Set `answer` on the result to a status and a body, to have it fail."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as provider:
        provider.lifetime, provider.answer, provider.forms, provider.tokens = lifetime, None, [], []
        provider.url = f"http://127.0.0.1:{provider.server_port}/token"
        threading.Thread(target=provider.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield provider
        finally:
            provider.shutdown()
