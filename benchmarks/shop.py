"""Views and orders of users who fall into segments, so that the product has real structure.

Seven of ten events go to one of the segment's own columns, and the rest follow Zipf's law.
"""

import io
import json
from collections.abc import Callable
from dataclasses import dataclass, replace

import fastavro
import numpy as np
import scipy.sparse

SEGMENTS, EVENTS_PER_USER = 16, 30
WIDTHS = {"a": 64, "b": 32}
NAMES = {"a": [f"/page/{n}" for n in range(64)], "b": [f"product-{n}" for n in range(32)]}
MAPPING = 'row = "user.id"\ncolumn = "item"\nvalue = "amount"\n'
AT_MS = 1_780_000_000_000


@dataclass(frozen=True)
class Events:
    """Of one side. A user of −1 and an amount of NaN are null."""

    side: str
    users: np.ndarray
    columns: np.ndarray
    amounts: np.ndarray

    @classmethod
    def drawn(cls, side: str, count: int, users: int, nulls: float = 0) -> "Events":
        random, width = np.random.default_rng(ord(side)), WIDTHS[side]
        keys, zipf = random.integers(users, size=count), 1 / np.arange(1, width + 1)
        own = keys % SEGMENTS + SEGMENTS * random.integers(width // SEGMENTS, size=count)
        any_column = random.choice(width, count, p=zipf / zipf.sum())
        columns = np.where(random.random(count) < 0.7, own, any_column)
        amounts, luck = random.lognormal(0, 0.5, count).round(2), random.random(count)
        keys[luck < nulls / 2], amounts[luck > 1 - nulls / 2] = -1, np.nan
        return cls(side, keys, columns, amounts)

    def without(self, left_out: np.ndarray) -> "Events":
        return replace(self, amounts=np.where(left_out, np.nan, self.amounts))

    def matrix(self, users: int) -> scipy.sparse.csr_array:
        kept = (self.users >= 0) & ~np.isnan(self.amounts)
        cells = self.amounts[kept], (self.users[kept], self.columns[kept])
        return scipy.sparse.csr_array(cells, (users, WIDTHS[self.side]))

    def documents(self) -> list[dict[str, object]]:
        rows = zip(self.users.tolist(), self.columns.tolist(), self.amounts.tolist(), strict=True)
        return [
            {
                "id": number,
                "user": {"id": None if user < 0 else f"user-{user}", "country": "DE"},
                "item": NAMES[self.side][column],
                "amount": amount if amount == amount else None,
                "kind": "human" if number % 10 else "robot",
                "at": AT_MS + number,
                "device": "mobile",
            }
            for number, (user, column, amount) in enumerate(rows)
        ]


def exact_product(a: Events, b: Events, users: int) -> np.ndarray:
    return (a.matrix(users).T @ b.matrix(users)).toarray()


def _record(name: str, **fields: object) -> dict[str, object]:
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


AVRO_TEXT = json.dumps(
    _record(
        "Event",
        id="long",
        user=_record("User", id=["null", "string"], country="string"),
        item="string",
        amount=["null", "double"],
        kind="string",
        at="long",
        device="string",
    )
)


def avro_coders() -> tuple[Callable[[object], bytes], Callable[[bytes], object]]:
    """With Confluent's framing."""
    schema = fastavro.parse_schema(json.loads(AVRO_TEXT))

    def encode(document: object) -> bytes:
        fastavro.schemaless_writer(file := io.BytesIO(), schema, document)
        return b"\0\0\0\0\1" + file.getvalue()

    return encode, lambda payload: fastavro.schemaless_reader(io.BytesIO(payload[5:]), schema)
