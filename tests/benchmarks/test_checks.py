"""No benchmark passes with a wrong answer. The parts run here at a small size, and untimed."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import files, library, messy, shop, topics, windows
from benchmarks.checks import ESTIMATED, EXACT, WrongAnswerError, error_of
from streamsketch import ProductSketch, linalg

FACTORS = pytest.mark.parametrize("factor", [0, -1, 10, np.nan])


@FACTORS
def test_the_loosest_check(factor):
    assert error_of([3, 4.5], [3, 4], ESTIMATED) == 0.1
    with pytest.raises(WrongAnswerError, match="the error is"):
        error_of(factor * np.array([3, 4]), [3, 4], ESTIMATED)


@pytest.mark.parametrize(("exact", "most"), [([0, 0], EXACT), ([1], EXACT), ([1, 1], 1)])
def test_a_check_that_could_not_fail_is_refused(exact, most):
    with pytest.raises(WrongAnswerError, match="could pass"):
        error_of([1, 1], exact, most)


def spoil(monkeypatch, factor, only=lambda sketch: True):
    def times(ask, field):
        def wrong(first, *arguments, **options):
            found, by = ask(first, *arguments, **options), factor if only(first) else 1
            return replace(found, **{field: by * getattr(found, field)}) if field else by * found

        return wrong

    for owner, name, field in (
        (ProductSketch, "product", "values"),
        (ProductSketch, "gram", "values"),
        (linalg, "matmul", None),
    ):
        monkeypatch.setattr(owner, name, times(getattr(owner, name), field))


@pytest.mark.parametrize(
    "part",
    [
        library.sparse_cells,
        library.text_keys,
        library.dense_rows,
        library.small_batches,
        library.whole_matrices,
        messy.decoding,
    ],
    ids=lambda part: part.__name__,
)
def test_a_part_passes_only_with_the_right_answer(monkeypatch, part):
    monkeypatch.setenv("ROUNDS", "1")
    monkeypatch.setattr(messy, "tune_for_streaming", lambda: None)
    for module, sizes in (
        (library, {"CELLS": 20_000, "KEYS": 5000, "LSTSQ_WIDTH": 20}),
        (messy, {"COUNT": 6000}),
    ):
        for name, size in sizes.items():
            monkeypatch.setattr(module, name, size)
    assert list(part())
    for factor in (0, -1, 10):
        with monkeypatch.context() as patch, pytest.raises(WrongAnswerError, match="the error is"):
            spoil(patch, factor) or next(part())


def test_the_check_of_a_window(monkeypatch):
    spoil(monkeypatch, 10, only=lambda sketch: "window" in repr(sketch))
    with pytest.raises(WrongAnswerError, match="the error is"):
        next(windows.queries())


@FACTORS
@pytest.mark.parametrize("settings", [{"size": 4096}, {"memory": "8MB"}], ids=str)
def test_the_checks_of_services_and_files(factor, settings):
    sketch, sides = ProductSketch(**settings), [shop.Events.drawn(e, 30_000, 2000) for e in "ab"]
    for each in sides:
        names = np.array(shop.NAMES[each.side])[each.columns]
        getattr(sketch, each.side).add(each.users, names, each.amounts)
    exact, right = shop.exact_product(*sides, 2000), sketch.product(*shop.NAMES.values())
    backlog = topics.Backlog(None, 0, 0, (*shop.NAMES.values(),), exact)

    def of_a_service(found):
        return backlog.error(
            SimpleNamespace(client=SimpleNamespace(product=lambda *_, fresh: found))
        )

    def of_a_file(found):
        return files.printed_error(found.to_pandas("pairs").to_csv(), exact, ESTIMATED)

    for check in (of_a_service, of_a_file):
        assert check(right) < (1e-9 if right.exact else 0.15)
        with pytest.raises(WrongAnswerError, match="the error is"):
            check(replace(right, values=factor * right.values))
