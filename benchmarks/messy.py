"""Decoding and applying, with no broker: messy events beside clean ones, and other formats."""

import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from benchmarks import shop
from benchmarks.checks import error_of_estimate
from benchmarks.measure import Line, medians, per_second, timed
from benchmarks.shop import MAPPING, NAMES, Events
from benchmarks.topics import METHODS
from streamsketch.cli.tuning import tune_for_streaming
from streamsketch.ingest.applier import MessageApplier
from streamsketch.ingest.dead_letters import DeadLetterFile, DeadLetters
from streamsketch.ingest.ledger import Ledger
from streamsketch.ingest.readers import Readers
from streamsketch.library import as_sketch
from streamsketch.service.config import load_config
from streamsketch.storage.progress import Cursor, Partition, Progress
from tests.support.mapped import Messages, Sent

COUNT, _FETCH, _ITEMS = 240_000, 16_000, 3
_encode = msgspec.json.encode


@dataclass(frozen=True)
class Workload:
    """One topic. `counted` is what A should hold."""

    payloads: list[bytes]
    counted: Events
    mapping: str = MAPPING
    decode: Callable[[bytes], object] | None = None


def _change(op: str, before: object, after: object, number: int) -> bytes:
    source = {"version": "3.3.0.Final", "connector": "postgresql", "name": "shop", "db": "shop"}
    source |= {"ts_ms": shop.AT_MS, "snapshot": "false", "schema": "public", "table": "orders"}
    source |= {"txId": number, "lsn": 8 * number, "xmin": None}
    around = {"source": source, "transaction": None, "op": op, "ts_ms": shop.AT_MS}
    return _encode({"before": before, "after": after, **around})


def workloads() -> Iterator[tuple[str, Workload]]:
    users, numbers = COUNT // shop.EVENTS_PER_USER, np.arange(COUNT)
    events, nulls = Events.drawn("a", COUNT, users), Events.drawn("a", COUNT, users, 0.1)
    documents = events.documents()
    clean = [*map(_encode, documents)]
    yield "clean", Workload(clean, events)
    yield "10% nulls", Workload([*map(_encode, nulls.documents())], nulls)
    flags = replace(events, amounts=(events.amounts > 0.7) * 1.0)
    yield (
        "booleans",
        Workload([_encode(e | {"amount": e["amount"] > 0.7}) for e in documents], flags),
    )
    spoil = (
        lambda e: e[:-9],
        lambda e: e.replace(b'"item"', b'"iten"'),
        lambda e: e.replace(b'"amount":', b'"amount":"x","was":'),
    )
    spoiled = [each if n % 100 else spoil[n % 3](each) for n, each in enumerate(clean)]
    yield "1% bad messages", Workload(spoiled, events.without(numbers % 100 == 0))
    where = MAPPING + 'where = { kind = "human" }'
    yield "a filter that passes 90%", Workload(clean, events.without(numbers % 10 == 0), where)
    both = f'{MAPPING}[b]\ntopic = "t"\n{MAPPING}'
    yield "one topic for both sides", Workload(clean, events, both)

    by_user = np.argsort(events.users % shop.SEGMENTS, kind="stable").reshape(-1, _ITEMS)
    lines = [
        [{"item": documents[n]["item"], "amount": documents[n]["amount"], "n": 1} for n in own]
        for own in by_user.tolist()
    ]
    orders = [
        _encode(documents[n] | {"lines": own}) for n, own in zip(by_user[:, 0], lines, strict=True)
    ]
    owners = events.users.copy()
    owners[by_user] = events.users[by_user[:, :1]]
    each = 'each = "lines"\nrow = "user.id"\ncolumn = "lines.item"\nvalue = "lines.amount"'
    yield "line items", Workload(orders, replace(events, users=owners), each, msgspec.json.decode)
    changes = [
        _change("u", documents[n - 1], row, n) if n % 3 == 2 else _change("c", None, row, n)
        for n, row in enumerate(documents[: COUNT // 2])
    ]
    kept = events.without(
        (numbers % 3 == 1) & (numbers + 1 < len(changes)) | (numbers >= len(changes))
    )
    mapping = MAPPING + 'changes = "debezium"'
    yield "Debezium's envelope", Workload(changes, kept, mapping, msgspec.json.decode)
    encode, decode = shop.avro_coders()
    records, half = [*map(encode, documents[: COUNT // 4])], events.without(numbers >= COUNT // 4)
    yield "Avro", Workload(records, half, MAPPING + 'schema = "s.avsc"', decode)


class _Trial:
    def __init__(self, work: Workload, method: str, folder: Path) -> None:
        self.error, self.cells, self._work, self._folder = 0.0, 0, work, folder
        (folder / "s.avsc").write_text(shop.AVRO_TEXT)
        (path := folder / "c.toml").write_text(
            f'{METHODS[method]}\n[a]\ntopic = "t"\n{work.mapping}'
        )
        self._config = load_config(path, {})
        sent = [*map(Sent, work.payloads)]
        self._fetches = [Messages(sent[at : at + _FETCH], at) for at in range(0, len(sent), _FETCH)]

    def seconds(self) -> float:
        sketch, progress = self._config.empty_sketch.copy(), Progress.empty(self._config.inputs)
        progress.topic("t").cursors[0], partition = Cursor(0, 0), Partition("t", 0)
        letters = DeadLetters(DeadLetterFile(self._folder / "letters.jsonl", 16 << 20))
        readers = Readers(self._config.schemas, sketch)
        ledger = Ledger(sketch, progress)
        applier = MessageApplier(ledger, letters, readers, False)
        started = time.perf_counter()
        for number, fetch in enumerate(self._fetches, 1):
            applier.apply({partition: fetch}, {partition: number * _FETCH})
        ledger.settle()
        took, matrix = time.perf_counter() - started, self._work.counted.matrix(COUNT)
        found = as_sketch(sketch).gram(columns=NAMES["a"])
        self.error = error_of_estimate(found, (matrix.T @ matrix).toarray())
        self.cells = progress.topics["t"].cells
        return took


def _decode_only(work: Workload) -> None:
    deque(map(work.decode, work.payloads), 0)


def decoding() -> Iterator[Line]:
    tune_for_streaming()
    every = dict(workloads())
    with tempfile.TemporaryDirectory() as folder:
        for method in METHODS:
            trials = {name: _Trial(work, method, Path(folder)) for name, work in every.items()}
            runs = {name: each.seconds for name, each in trials.items()}
            runs |= {
                (n, "peer"): timed(partial(_decode_only, e)) for n, e in every.items() if e.decode
            }
            seconds = medians(runs, 5)
            clean = trials.pop("clean").cells / seconds["clean"]
            for name, trial in trials.items():
                line = partial(Line, f"{name}, `{method}`", error=trial.error)
                if every[name].decode:
                    count = len(every[name].payloads)
                    ours, peer = count / seconds[name], count / seconds[name, "peer"]
                    yield line(
                        per_second(ours), f"only decoding, {per_second(peer)}", ours / peer, 0.5
                    )
                else:
                    ours = trial.cells / seconds[name]
                    yield line(per_second(ours), f"clean, {per_second(clean)}", ours / clean, 0.7)
