"""What a worker of the adaptive method sends, with no broker."""

import numpy as np
import pytest

from streamsketch import ProductSketch
from streamsketch.ingest.workers.draft import PartialDraft
from streamsketch.library import as_sketch, pair_of
from streamsketch.sketch.partial import change_for, checked_piece
from streamsketch.storage.inputs import Input
from streamsketch.storage.partials import decode_part
from streamsketch.storage.progress import Progress
from tests.support.adaptive import assert_whole_under_the_rate, baskets, feed, members_of, sums_of


def through_workers(server, a, b, rounds, room=800_000):
    """Two workers share the updates. Returns the sizes of each round's messages."""
    empty, inputs = pair_of(server.copy()), {"a": Input("a"), "b": Input("b")}
    drafts, sizes = [PartialDraft(empty, Progress.empty(inputs)) for _ in range(2)], []
    for parts in zip(
        *(np.array_split(np.arange(len(e.keys)), rounds) for e in (a, b)), strict=True
    ):
        sizes.append([])
        for number, draft in enumerate(drafts):
            if not server.exact:
                draft.follow(pair_of(server).rates)
            own = a.part(parts[0][number::2]), b.part(parts[1][number::2])
            feed(as_sketch(draft.ledger.sketch), *own, batches=1)
            for message in draft.messages(room):
                sizes[-1].append(len(message))
                if piece := decode_part(message).piece():
                    checked = checked_piece(piece, empty)
                    pair_of(server).apply(change_for(pair_of(server), [checked]))
            draft.committed()
    return sizes


def two_sides(keys, width, tail=1):
    both = baskets(np.random.default_rng(0), keys, width, mean=8, tail=tail)
    return both.part(slice(0, None, 2)), both.part(slice(1, None, 2))


def test_wide_and_tall_partials_fit_their_messages_and_arrive_exactly():
    a, b = two_sides(20_000, 200_000)
    b = b._replace(columns=b.columns % 2, values=b.values / 7)  # columns far larger than a message
    server = ProductSketch(memory="64MB")
    sizes = through_workers(server, a, b, rounds=2, room=60_000)
    assert max(map(max, sizes)) < 62_000
    found = server.product(b=[0, 1])
    exact = (a.matrix(20_000, 200_000).T @ b.matrix(20_000, 2)).toarray()
    assert found.exact
    assert sorted(map(int, found.a_columns)) == np.unique(a.columns).tolist()
    np.testing.assert_allclose(found.values, exact[list(map(int, found.a_columns))])


def test_what_is_sent_stops_growing_with_the_events():
    sent = []
    for keys in 20_000, 320_000:
        server = ProductSketch(memory="60kB")
        sizes = through_workers(server, *two_sides(keys, 100, tail=0), rounds=20)
        sent.append(sum(map(sum, sizes[10:])))
    assert sent[1] < 1.5 * sent[0]


def test_the_server_holds_its_keys_whole_and_knows_most_of_what_was_dropped():
    a, b = two_sides(20_000, 100, tail=0)
    server = ProductSketch(memory="40kB")
    through_workers(server, a, b, rounds=20)
    assert assert_whole_under_the_rate(server, sums_of([("a", a), ("b", b)])) > 1000
    updates = len(a.keys) + len(b.keys)
    assert members_of(server)["losses"][0].sum() == pytest.approx(0.85 * updates, rel=0.15)


@pytest.mark.long
def test_no_bias():
    a, b = two_sides(3000, 6)
    exact, errors = (a.matrix(3000, 6).T @ b.matrix(3000, 6)).toarray(), []
    for seed in range(60):
        server = ProductSketch(memory="16kB", seed=seed)
        through_workers(server, a, b, rounds=4)
        errors.append(server.product(range(6), range(6)).values.sum() / exact.sum() - 1)
    assert abs(np.mean(errors)) < 4 * np.std(errors) / 60**0.5 < 0.05
