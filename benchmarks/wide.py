"""Error, recall and coverage against memory: python -m benchmarks.wide ONLINE_RETAIL.parquet

Prints the tables of docs/adaptive.md, and draws docs/images/wide.png.
"""

import itertools
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import datasketches
import numpy as np
import pandas as pd
import scipy.sparse
from matplotlib.figure import Figure

from benchmarks import wide_data
from benchmarks.wide_data import CELL_BYTES, Stream
from streamsketch import ProductSketch

SHARES = (0.03, 0.1, 0.3)
ORDERS = ("time", "shuffled")
SEEDS = int(os.getenv("SEEDS") or 8)
_BATCH = 1000
_SAMPLE_COLUMNS = 1 << 16
_PICTURE = Path(__file__).parents[1] / "docs/images/wide.png"


class Answer(NamedTuple):
    values: np.ndarray
    stderr: np.ndarray
    nbytes: int


def _answer(sketch: ProductSketch, stream: Stream, updates: pd.DataFrame, batch: int) -> Answer:
    of_a, *cells = updates["side"].eq("a"), updates["key"], updates["column"], updates["value"]
    of_a, cells, most = of_a.to_numpy(), [each.to_numpy() for each in cells], 0
    for part in (slice(start, start + batch) for start in range(0, len(updates), batch)):
        for side, own in ((sketch.a, of_a[part]), (sketch.b, ~of_a[part])):
            side.add(*(each[part][own] for each in cells))
            most = max(most, sketch.nbytes)
    a, b = map(range, stream.product.shape)
    found = sketch.product(a, b) if len(stream.matrices) == 2 else sketch.gram("a", a)
    return Answer(found.values, found.stderr, most)


def adaptive(stream: Stream, memory: int, seed: int, order: str) -> Answer:
    """The only one whose answer depends on the order, and on the batches."""
    updates = (
        stream.updates.sample(frac=1, random_state=seed) if order != "time" else stream.updates
    )
    answer = _answer(ProductSketch(memory=memory, seed=seed), stream, updates, _BATCH)
    assert answer.nbytes <= memory
    return answer


def countsketch(stream: Stream, memory: int, seed: int, _: str) -> Answer:
    size = round(memory / 8 / sum(matrix.shape[1] for matrix in stream.matrices))
    sketch = ProductSketch(size, seed, max_columns=1 << 20)
    return _answer(sketch, stream, stream.updates, len(stream.updates))


def sample(stream: Stream, memory: int, seed: int, _: str) -> Answer:
    """It takes 65,536 columns, so the rarest share names. None of them is scored."""
    columns, half = stream.updates["column"], _SAMPLE_COLUMNS // 2
    updates = stream.updates.assign(column=columns.where(columns < half, half + columns % half))
    sketch = ProductSketch(
        seed=seed, method="sample", budget=memory // CELL_BYTES, max_columns=_SAMPLE_COLUMNS
    )
    return _answer(sketch, stream, updates, len(updates))._replace(nbytes=memory)


def tuple_sketches(stream: Stream, memory: int, seed: int, _: str) -> Answer:
    """One for each column, with the power of two that comes nearest to the memory."""
    counts = np.concatenate([np.diff(matrix.indptr) for matrix in stream.matrices])
    sizes = {bits: CELL_BYTES * np.minimum(counts, 1 << bits).sum() for bits in range(5, 22)}
    bits = min(sizes, key=lambda bits: abs(np.log(sizes[bits] / memory)))
    numbers: dict[int, int] = {}
    sides = []
    for matrix, width in zip(stream.matrices, stream.product.shape, strict=False):
        cells, thetas = [], []
        for column, (start, stop) in enumerate(itertools.pairwise(matrix.indptr[: width + 1])):
            sketch = datasketches.update_tuple_sketch(datasketches.AccumulatorPolicy(), bits)
            keys = matrix.indices[start:stop].astype(int) + (seed << 32)
            for key, value in zip(keys.tolist(), matrix.data[start:stop].tolist(), strict=True):
                sketch.update(key, value)
            sketch.trim()
            cells += [(numbers.setdefault(key, len(numbers)), column, sum_) for key, sum_ in sketch]
            thetas.append(sketch.theta)
        rows, columns, values = zip(*cells, strict=True)
        held = scipy.sparse.csc_array((values, (rows, columns)), (matrix.shape[0], width))
        sides.append((held, thetas))
    # An intersection holds the keys that both hold, and has the smaller θ.
    (a, a_thetas), (b, b_thetas) = sides[0], sides[-1]
    values = (a.T @ b).toarray() / np.minimum.outer(a_thetas, b_thetas)
    return Answer(values, np.full(values.shape, np.nan), sizes[bits])


METHODS: dict[str, Callable[[Stream, int, int, str], Answer]] = {
    "adaptive": adaptive,
    "countsketch": countsketch,
    "sample": sample,
    "tuple sketches": tuple_sketches,
}


def scores(stream: Stream, answer: Answer) -> dict[str, float]:
    """Errors are squared here, to be averaged over the seeds."""
    truth, values, stderr = (each[stream.scored] for each in (stream.product, *answer[:2]))
    errors, ranked = values - truth, np.argsort(-np.abs(truth))
    covered = np.abs(errors) <= 1.96 * stderr + 1e-12 * np.abs(truth).max()
    largest, best = ranked[:1000], ranked[:100]
    return {
        "bytes": answer.nbytes,
        "error": np.sum(errors**2) / np.sum(truth**2),
        "recall": np.mean(np.abs(truth[np.argsort(-np.abs(values))[:100]]) >= abs(truth[best[-1]])),
        "covered": covered.mean(),
        "largest_covered": covered[largest].mean(),
        "largest_error": np.mean(errors[largest] ** 2),
        "largest_stderr": np.mean(stderr[largest] ** 2),
    }


def measure(stream: Stream, share: float, method: str, order: str) -> dict[str, object]:
    memory = int(share * stream.exact_bytes)
    runs = (scores(stream, METHODS[method](stream, memory, seed, order)) for seed in range(SEEDS))
    means = pd.DataFrame(runs).mean()
    return {
        **means,
        "error": means["error"] ** 0.5,
        "caution": (means["largest_stderr"] / means["largest_error"]) ** 0.5
        if means["largest_stderr"]
        else np.nan,
        **{"data": stream.title, "wide": stream.wide, "share": share},
        **{"method": method, "order": order, "of_exact": means["bytes"] / stream.exact_bytes},
    }


def _flagged(text: str, met: bool) -> str:
    return text if met else f"**{text}**"


def tables(results: pd.DataFrame) -> Iterator[str]:
    """A figure that misses its target is in bold."""
    errors, bars = [], []
    for (title, share), group in results.groupby(["data", "share"], sort=False):
        ours = list(group[group["method"] == "adaptive"].itertuples())
        peers = group[group["method"] != "adaptive"].set_index("method")
        linear, sampled, tuples = peers["error"]
        most = min(1.5 * min(linear, sampled), linear / 4 if ours[0].wide else np.inf)
        start = f"| {title if share == SHARES[0] else ''} | {share:.0%} |"
        found = " / ".join(
            _flagged(f"{each.error:.2g}" if each.error > 1e-12 else "exact", each.error <= most)
            for each in ours
        )
        recall = " / ".join(f"{each.recall:.0%}" for each in ours)
        errors.append(
            f"{start} {found} | {linear:.2g} | {sampled:.2g} | {tuples:.2g} at "
            f"{peers['of_exact'].iloc[-1]:.0%} | {recall} | "
            f"{', '.join(map('{:.0%}'.format, peers['recall']))} |"
        )
        cells = (
            [_flagged(f"{each.covered:.1%}", each.covered >= 0.92) for each in ours],
            [_flagged(f"{e.largest_covered:.1%}", e.largest_covered >= 0.85) for e in ours],
            [_flagged(f"{e.caution:.2f}".replace("nan", "exact"), not e.caution > 2) for e in ours],
        )
        bars.append(f"{start} {' | '.join(map(' / '.join, cells))} |")
    yield f"| data | memory | {' | '.join(METHODS)} | recall | of the other three |"
    yield from ["| --- " * 8 + "|", *errors, ""]
    yield "| data | memory | all entries | largest 1,000 | their `stderr` over their error |"
    yield from ["| --- " * 5 + "|", *bars]


def draw(results: pd.DataFrame) -> None:
    figure = Figure(figsize=(18, 6.5), layout="constrained")
    sets = results.groupby("data", sort=False)
    grid = figure.subplots(2, len(sets), sharex=True, sharey="row", height_ratios=(3, 2))
    for (title, group), (errors, recalls) in zip(sets, grid.T, strict=True):
        lines = group.groupby(["method", "order"], sort=False)
        for ((method, order), line), marker in zip(lines, "oos^D", strict=True):
            name = f"adaptive, {order} order" if method == "adaptive" else method
            style = {"marker": marker, "linestyle": "--" if order == "shuffled" else "-"}
            style["color"] = f"C{list(METHODS).index(method)}"
            errors.loglog(100 * line["of_exact"], line["error"].clip(0.003), label=name, **style)
            recalls.semilogx(100 * line["of_exact"], 100 * line["recall"], **style)
        errors.set_title(title, fontsize=11)
        recalls.set(xlabel="memory (% of the exact state)")
        recalls.set_xticks([3, 10, 30], ["3", "10", "30"])
        recalls.tick_params(which="minor", labelbottom=False)
        for axes in (errors, recalls):
            axes.grid(which="both", alpha=0.2)
    grid[0, 0].set(ylabel="error over ‖AᵀB‖ (0.003 is that or less)")
    grid[1, 0].set(ylabel="recall of the top 100 (%)")
    grid[0, 0].legend(frameon=False, fontsize=9)
    figure.savefig(_PICTURE, dpi=100)


def main(retail: Path) -> None:
    streams = [wide_data.flights(), *wide_data.retail(retail)]
    streams += [wide_data.gcide(), wide_data.baskets_with_bots(), wide_data.views_then_orders()]
    ways = [(name, order) for name in METHODS for order in ORDERS[: 1 + (name == "adaptive")]]
    work = [(stream, share, *way) for stream in streams for share in SHARES for way in ways]
    with multiprocessing.get_context("spawn").Pool() as pool:
        results = pd.DataFrame(pool.starmap(measure, work, chunksize=1))
    print(*tables(results), sep="\n")
    draw(results)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
