"""The exact product with Quix Streams: each key's rows in its state store, and one running sum.

    python benchmarks/peers/quix_exact.py BROKERS TOPIC_A TOPIC_B EVENTS

It is spared what a real app would also do: a changelog, a repartition, and saving the sum.
"""

import gc
import json
import sys
import tempfile
import time
import uuid
from collections import defaultdict
from pathlib import Path
from typing import Any

from quixstreams import Application, State


def main(brokers: str, topic_a: str, topic_b: str, events: int, folder: str) -> None:
    app = Application(
        brokers,
        consumer_group=f"quix-{uuid.uuid4()}",
        auto_offset_reset="earliest",
        state_dir=folder,
        use_changelog_topics=False,
        loglevel="ERROR",
    )
    product: dict[tuple[str, str], float] = defaultdict(float)
    seen, started, ended = 0, 0.0, 0.0

    def update(event: dict[str, Any], state: State) -> None:
        nonlocal seen, started, ended
        column, value = event["item"], event["amount"]
        if value is not None and event["user"]["id"] is not None:
            rows, side = state.get("rows") or [{}, {}], column.startswith("product")
            for other, held in rows[1 - side].items():
                product[(other, column) if side else (column, other)] += value * held
            rows[side][column] = rows[side].get(column, 0) + value
            state.set("rows", rows)
        seen += 1
        if seen == 1:
            started = time.perf_counter()
        elif seen == events:
            ended = time.perf_counter()
            app.stop()

    a, b = (app.dataframe(app.topic(name)) for name in (topic_a, topic_b))
    a.concat(b).update(update, stateful=True)
    gc.freeze()
    gc.set_threshold(200_000)
    app.run()
    entries = [[*pair, value] for pair, value in product.items()]
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    rate = events / (ended - started)
    json.dump({"rate": rate, "peak_kilobytes": peak, "product": entries}, sys.stdout)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as state_folder:
        main(sys.argv[1], sys.argv[2], sys.argv[3], int(sys.argv[4]), state_folder)
