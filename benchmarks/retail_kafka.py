"""Online Retail through Apache Kafka, with kill -9 on the way, beside pandas.

python -m benchmarks.retail_kafka ONLINE_RETAIL.parquet
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from confluent_kafka import Producer

from benchmarks.topics import kafka
from tests.support.service import Service

MEMORIES = ["64MB", "1MB"]
_KILLS = 5
_LINES_AT_ONCE = 5000
_CONFIG = """checkpoint_seconds = 0.5
[a]
row = "customer"
column = "product"
value = "quantity"
[b]
row = "customer"
column = "product"
value = "spend"
"""


def _read_with_kills(service: Service, topic: str, lines: pd.DataFrame) -> None:
    """It is killed while it reads, each time after another sixth of the lines was sent."""
    producer = Producer({"bootstrap.servers": kafka().address, "enable.idempotence": True})
    service.start()
    kills = 0
    for start in range(0, len(lines), _LINES_AT_ONCE):
        for line in lines.iloc[start : start + _LINES_AT_ONCE].to_dict("records"):
            producer.produce(topic, json.dumps(line), str(line["customer"]))
        assert not producer.flush(60)
        if kills < _KILLS and start > len(lines) * (kills + 1) / (_KILLS + 1):
            service.until(lambda status, sent=start: status["applied"] > sent)
            service.kill()
            kills += 1
            service.start()
    assert kills == _KILLS


def main(path: Path) -> None:
    table = pd.read_parquet(path).dropna(subset="CustomerID")
    names = {"CustomerID": "customer", "StockCode": "product", "Quantity": "quantity"}
    lines = table.rename(columns=names)[list(names.values())]
    lines["spend"] = table["Quantity"] * table["UnitPrice"]
    a, b = (lines.pivot_table(v, "customer", "product", "sum", 0) for v in ("quantity", "spend"))
    exact = a.T.dot(b)
    best = set(exact.stack().abs().nlargest(100).index)
    for memory in MEMORIES:
        topic = kafka().new_topic(4)
        flags = "serve", "--brokers", kafka().address, "--topic-a", topic, "--topic-b", topic
        with tempfile.TemporaryDirectory() as folder:
            service = Service(Path(folder), [*flags, "--memory", memory], config=_CONFIG)
            try:
                _read_with_kills(service, topic, lines)
                top = service.client.top(100, fresh=True)
                found, status = service.client.snapshot().product(*exact.axes), service.status()
            finally:
                service.kill()
        assert (status["applied"], status["rejected"]) == (len(lines), 0)
        errors = np.abs(found.values - exact.to_numpy())
        covered = errors <= 1.96 * found.stderr + 1e-12 * np.abs(found.values).max()
        print(
            f"{memory}: {_KILLS} kills, exact {found.exact}, {status['sketch']['bytes']:,} bytes, "
            f"rate {status['sketch']['sampling_rate']:.3f}; {exact.size:,} "
            f"entries, error {np.linalg.norm(errors) / np.linalg.norm(exact):.2g}, "
            f"{covered.mean():.1%} covered, {len(best & {(e.a, e.b) for e in top})} of the top 100"
        )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
