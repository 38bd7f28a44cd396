"""`recommend` on Online Retail, beside implicit's cosine and BM25 recommenders.

python -m benchmarks.recommend ONLINE_RETAIL.parquet

The invoices are in time order. Scores and the peers' settings are chosen by training on the first
70% and trying the next 15%. The reported figures come from training on the first 85% and trying the
last 15%. Half of an invoice's products are the cart, and the others are to be found.
"""

import itertools
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from implicit.nearest_neighbours import BM25Recommender, CosineRecommender
from implicit.utils import ParameterWarning
from scipy.sparse import csr_matrix

from streamsketch import ProductSketch
from tests.support.measures import MEASURES

_K = 10
_SEEDS = 3
_BATCH = 5000
_POWERS = (1, 2, 3, 4)
_NEIGHBOURS = (3, 5, 10, 20, 50, 200, 1000, 4000)
# The last is more than there are products.
_BM25_NEIGHBOURS = (10, 50, 200, 1000, 4000)
_BM25_SHAPES = list(itertools.product((0.6, 1.2, 2, 4, 100), (0.25, 0.5, 0.75, 1)))
PEERS = {
    CosineRecommender: [{"K": count} for count in _NEIGHBOURS],
    BM25Recommender: [
        {"K": count, "K1": k1, "B": b} for count in _BM25_NEIGHBOURS for k1, b in _BM25_SHAPES
    ],
}


class Trial(NamedTuple):
    """Each matrix has a row for each invoice, and a 1 for each of its products."""

    earlier: csr_matrix
    carts: csr_matrix
    hidden: csr_matrix

    def recalls(self, recommended: list[list[int]]) -> np.ndarray:
        """For each cart: the share of its hidden products that were recommended."""
        pairs = zip(self.hidden, recommended, strict=True)
        return np.array([np.isin(hidden.indices, found).mean() for hidden, found in pairs])


def trials(path: Path) -> tuple[Trial, Trial]:
    """For validation, and for the test."""
    lines = pd.read_parquet(path).query("Quantity > 0").sort_values("InvoiceDate", kind="stable")
    places = [pd.factorize(lines[name])[0] for name in ("InvoiceNo", "StockCode")]
    invoices = csr_matrix((np.ones(len(lines)), places)).sign()
    first = int(0.7 * invoices.shape[0])
    second = int(0.85 * invoices.shape[0])
    validation = _trial(invoices[:first], invoices[first:second])
    return validation, _trial(invoices[:second], invoices[second:])


def _trial(earlier: csr_matrix, later: csr_matrix) -> Trial:
    random = np.random.default_rng(0)
    carts = later[later.getnnz(axis=1) > 1]
    whole = carts.copy()
    for start, stop in itertools.pairwise(carts.indptr):
        shuffled = random.permutation(np.arange(start, stop))
        carts.data[shuffled[len(shuffled) // 2 :]] = 0
    carts.eliminate_zeros()
    return Trial(earlier, carts, whole - carts)


def sketch_of(trial: Trial, memory: int | str, seed: int = 0) -> ProductSketch:
    sketch = ProductSketch(memory=memory, seed=seed)
    cells = trial.earlier.tocoo()
    for start in range(0, cells.nnz, _BATCH):
        part = slice(start, start + _BATCH)
        sketch.a.add(cells.row[part], cells.col[part], cells.data[part])
    return sketch


def least_exact_memory(trial: Trial) -> int:
    """To within 1%."""
    too_little = 100_000
    enough = 16_000_000
    while enough > 1.01 * too_little:
        middle = (too_little + enough) // 2
        if sketch_of(trial, middle).exact:
            enough = middle
        else:
            too_little = middle
    return enough


def candidate_scores(trial: Trial) -> Iterator[str]:
    """Each measure, with a cart's votes added up as powers. `recommend` has only the power 2."""
    sketch = sketch_of(trial, "64MB")
    known = np.unique(trial.earlier.indices)
    carts = trial.carts[:, known]
    occurred = sketch.gram("a", known).values > 0
    for measure in MEASURES:
        votes = np.maximum(0, sketch.gram("a", known, measure=measure).values) * occurred
        figures = []
        for power in _POWERS:
            totals = carts @ votes**power
            totals[carts.nonzero()] = 0
            best = np.argpartition(-totals, _K)[:, :_K]
            found = [known[at[row[at] > 0]] for row, at in zip(totals, best, strict=True)]
            figures.append(f"{trial.recalls(found).mean():.3f}")
        yield f"| `{measure}` | {' | '.join(figures)} |"


def peer_recalls(trial: Trial, kind: type, settings: dict[str, float]) -> np.ndarray:
    model = kind(num_threads=1, **settings)
    with warnings.catch_warnings(action="ignore", category=ParameterWarning):
        model.fit(trial.earlier, show_progress=False)
    # Its list can hold the cart's own items, with the score 0, so it is asked for more.
    found = []
    for cart in trial.carts:
        columns, _ = model.recommend(0, cart, _K + cart.nnz)
        found.append(columns[~np.isin(columns, cart.indices)][:_K])
    return trial.recalls(found)


def our_recalls(trial: Trial, sketch: ProductSketch) -> np.ndarray:
    answers = (sketch.recommend(_K, cart.indices, gram="a") for cart in trial.carts)
    return trial.recalls([[int(entry.b) for entry in answer] for answer in answers])


def main(path: Path) -> None:
    validation, test = trials(path)
    print(f"{validation.carts.shape[0]:,} carts to choose on, and {test.carts.shape[0]:,} to test")
    print(f"| measure | {' | '.join(f'power {power}' for power in _POWERS)} |")
    print(*candidate_scores(validation), sep="\n", flush=True)
    memory = least_exact_memory(test)
    ours = our_recalls(test, sketch_of(test, memory))
    print(f"recommend, exact in {memory:,} bytes: {ours.mean():.4f}", flush=True)
    for seed in range(_SEEDS):
        sampled = our_recalls(test, sketch_of(test, memory // 10, seed))
        print(f"recommend, a tenth of that, seed {seed}: {sampled.mean():.4f}", flush=True)
    for kind, grid in PEERS.items():
        tried = [peer_recalls(validation, kind, settings).mean() for settings in grid]
        settings = grid[np.argmax(tried)]
        theirs = peer_recalls(test, kind, settings)
        lead = ours - theirs
        print(
            f"{kind.__name__} {settings}: {theirs.mean():.4f} ({max(tried):.4f} in validation); "
            f"recommend leads by {lead.mean():.4f} ± {lead.std() / len(lead) ** 0.5:.4f}"
        )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
