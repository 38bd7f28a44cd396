"""The adaptive service at full size, beside a CountSketch service with as much memory."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.checks import error_of_estimate
from benchmarks.measure import Line, peak_bytes, per_second, timed
from benchmarks.topics import kafka, running
from streamsketch import Publisher
from tests.support.service import Service
from tests.support.streams import Streams

MEMORY, CELLS, WIDTH = 256_000_000, 200_000_000, 1_000_000
_CELLS_PER_KEY, _BATCH = 10, 500_000
_PEER = f"--size={MEMORY // 16 // WIDTH}", f"--max-columns={WIDTH}"


def _zipf_baskets() -> tuple[Streams, np.ndarray]:
    """Also the exact product of the first ten columns."""
    streams, random = Streams(kafka(), partitions=4), np.random.default_rng(0)
    shares = np.cumsum(1 / np.arange(1, WIDTH + 1))
    exact, keys = np.zeros((10, 10)), np.arange(_BATCH) // _CELLS_PER_KEY
    with Publisher(kafka().address, streams.a) as a, Publisher(kafka().address, streams.b) as b:
        for start in range(0, CELLS // 2, _BATCH):
            heads = np.zeros((2, keys[-1] + 1, 11))
            for publisher, head in zip((a, b), heads, strict=True):
                columns = shares.searchsorted(random.uniform(0, shares[-1], _BATCH))
                values = random.geometric(0.6, _BATCH)
                publisher.add(keys + start, columns, values)
                np.add.at(head, (keys, np.minimum(columns, 10)), values)
            exact += heads[0, :, :10].T @ heads[1, :, :10]
    return streams, exact


def _follow(service: Service) -> tuple[np.ndarray, np.ndarray, int]:
    """Counts of cells, when each was first seen, and the last one at which it was exact."""
    seen, exact_up_to = {}, 0
    while (status := service.status())["cells"] < CELLS:
        assert status["state"] != "halted", status
        assert not status["rejected"], status
        assert status["sketch"]["bytes"] <= MEMORY
        if status["cells"]:
            seen.setdefault(status["cells"], time.perf_counter())
        exact_up_to = status["cells"] if status["sketch"]["exact"] else exact_up_to
        time.sleep(0.25)
    return np.array(list(seen)), np.array(list(seen.values())), exact_up_to


def wide_service() -> Iterator[Line]:
    streams, exact = _zipf_baskets()
    with running("serve", *streams.flags, *_PEER) as service:
        peer = _follow(service)[:2]
        peer_peak = peak_bytes(service.process.pid)
    with running("serve", *streams.flags, f"--memory={MEMORY}") as service:
        started = time.perf_counter()
        *ours, full_at = _follow(service)
        writing = service.metric("checkpoint_duration_seconds_sum")
        share = writing / (time.perf_counter() - started)
        error = error_of_estimate(service.client.product(range(10), range(10), fresh=True), exact)
        top_seconds = timed(partial(service.client.top, 100))()
        peak, rate = peak_bytes(service.process.pid), service.status()["sketch"]["sampling_rate"]
    first, last = max(ours[0][0], peer[0][0]), min(ours[0][-1], peer[0][-1])
    for phase, span in (("exact", (first, full_at)), ("full", (full_at, last))):
        mine, theirs = (np.ptp(span) / np.ptp(np.interp(span, *each)) for each in (ours, peer))
        line = partial(Line, f"cells while it is {phase}", error=error if phase == "full" else None)
        yield line(per_second(mine), f"`countsketch`, {per_second(theirs)}", mine / theirs, 0.8)
    limit = 2.5 * MEMORY + 300e6
    beside = f"{limit / 1e6:.0f} MB; `countsketch` took {peer_peak / 1e6:,.0f}"
    yield Line("peak memory", f"{peak / 1e6:,.0f} MB", beside, peak / limit, at_most=1)
    yield Line("writing checkpoints", f"{writing:.1f} s", "the whole run", share, at_most=0.1)
    facts = f"exact for {full_at / 1e6:.0f} M cells; at the end, θ = {rate:.2f}"
    yield Line("`top(100)`", f"{top_seconds:.1f} s", facts)
