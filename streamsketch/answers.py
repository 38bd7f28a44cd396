"""Query results as JSON, CSV and npz, the same from the service and from the command line."""

import io
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import IO, Any

import msgspec
import numpy as np

from streamsketch.sketch.results import (
    LOADING_FIELDS,
    SVD,
    Entry,
    Estimate,
    Offsets,
    Regression,
    Top,
    loadings,
)
from streamsketch.storage.npz import write_arrays
from streamsketch.text import csv_field

_encode = msgspec.json.encode
_ARRAYS = ("values", "stderr", "a_norms", "b_norms")


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Iterable[Sequence[str | float]]


Result = Estimate | Top | Regression | SVD


def as_table(result: Result) -> Table:
    if isinstance(result, Top):
        return Table(("a", "b", "value", "stderr", "cosine"), map(astuple, result))
    if isinstance(result, Regression):
        rows = zip(
            result.columns, result.coefficients.tolist(), result.stderr.tolist(), strict=True
        )
        return Table(("column", "coefficient", "stderr"), rows)
    if isinstance(result, SVD):
        return Table(LOADING_FIELDS, loadings(result))
    return Table(("a", "b", "value", "stderr"), _sorted_entries(result))


def _sorted_entries(estimate: Estimate) -> Iterator[tuple[str, str, float, float]]:
    a, b = estimate.a_columns, estimate.b_columns
    order = sorted(range(len(b)), key=b.__getitem__)
    names = [b[j] for j in order]
    for i in sorted(range(len(a)), key=a.__getitem__):
        values, errors = estimate.values[i, order].tolist(), estimate.stderr[i, order].tolist()
        yield from zip([a[i]] * len(b), names, values, errors, strict=True)


def csv_lines(table: Table) -> Iterator[str]:
    quoted: dict[str, str] = {}

    def cell(item: str | float) -> str:
        if not isinstance(item, str):
            return repr(item)
        return quoted.get(item) or quoted.setdefault(item, csv_field(item))

    yield ",".join(table.header) + "\n"
    for row in table.rows:
        yield ",".join(map(cell, row)) + "\n"


def write(file: IO[bytes], result: Result, form: str, extra: Mapping[str, object]) -> None:
    if form == "csv":
        lines = csv_lines(as_table(result))
        while text := "".join(itertools.islice(lines, 4096)):
            file.write(text.encode())
    elif form == "npz" and isinstance(result, Estimate):
        write_npz(file, result, extra)
    else:
        write_json(file, result, extra)


def write_json(file: IO[bytes], result: Result, extra: Mapping[str, object]) -> None:
    """Matrices go out row by row, so that no second copy of one is ever held."""
    fields = {"entries": list(result)} if isinstance(result, Top) else vars(result)
    opener = b"{"
    for name, value in {
        **fields,
        "offsets": result.offsets,
        "exact": result.exact,
        **extra,
    }.items():
        file.write(opener + _encode(name) + b":")
        opener = b","
        if isinstance(value, np.ndarray) and value.ndim == 2:
            file.write(b"[")
            for number, row in enumerate(value):
                file.write((b"," if number else b"") + _encode(row.tolist()))
            file.write(b"]")
        else:
            file.write(_encode(value.tolist() if isinstance(value, np.ndarray) else value))
    file.write(b"}\n")


def write_npz(file: IO[bytes], estimate: Estimate, extra: Mapping[str, object]) -> None:
    """`meta` is JSON and has the names exactly: numpy's text arrays drop trailing NULs."""
    arrays: dict[str, Any] = {name: getattr(estimate, name) for name in _ARRAYS}
    meta = {name: value for name, value in vars(estimate).items() if name not in arrays}
    arrays |= {name: np.array(meta[name], dtype=str) for name in ("a_columns", "b_columns")}
    arrays["error_bound"] = np.array(estimate.error_bound)
    arrays["meta"] = np.frombuffer(_encode({**meta, **extra}), np.uint8)
    write_arrays(file, arrays)


class _Meta(msgspec.Struct):
    a_columns: list[str]
    b_columns: list[str]
    error_bound: float
    offsets: Offsets
    exact: bool = False


class _Top(msgspec.Struct):
    entries: list[Entry]
    offsets: Offsets
    exact: bool = False


def _read_top(data: bytes) -> Top:
    found = msgspec.json.decode(data, type=_Top)
    return Top(found.entries, found.offsets, found.exact)


def _as_array(_: type, value: object) -> object:
    return np.array(value, dtype=np.float64)


def _read_regression(data: bytes) -> Regression:
    return msgspec.json.decode(data, type=Regression, dec_hook=_as_array)


def _read_svd(data: bytes) -> SVD:
    found = msgspec.json.decode(data, type=SVD, dec_hook=_as_array)
    shapes = (len(found.a_columns), len(found.s)), (len(found.s), len(found.b_columns))
    return replace(found, u=found.u.reshape(shapes[0]), vt=found.vt.reshape(shapes[1]))


def _read_npz(data: bytes) -> Estimate:
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        meta = msgspec.json.decode(archive["meta"].tobytes(), type=_Meta)
        return Estimate(**msgspec.structs.asdict(meta), **{key: archive[key] for key in _ARRAYS})


# For each type of result: the format in which a client asks for it, and how to read that.
READERS: dict[type, tuple[str, Callable[[bytes], Any]]] = {
    Estimate: ("npz", _read_npz),
    Top: ("json", _read_top),
    Regression: ("json", _read_regression),
    SVD: ("json", _read_svd),
}
