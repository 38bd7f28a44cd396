"""Parquet, a few rows at a time. The fields of a struct are named by dotted paths."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch.tables import limits
from streamsketch.tables.arrow import column_of
from streamsketch.tables.block import Block
from streamsketch.tables.header import no_field
from streamsketch.tables.names import fold
from streamsketch.tables.report import Report
from streamsketch.tables.settings import TableSettings
from streamsketch.tables.source import Source

_UNNAMED_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


class Parquet:
    def __init__(self, source: Source, settings: TableSettings, report: Report) -> None:
        self._source = source
        self._settings = settings
        self._report = report
        self.fraction_read = 0.0
        report.unit = "row"

    def blocks(self) -> Iterator[Block]:
        file = self._source.seekable()
        try:
            yield from self._blocks(pq.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False))
        except (pa.ArrowException, OSError, OverflowError, UnicodeError) as error:
            raise self._report.fault(f"it cannot be read as Parquet: {error}") from None

    def _blocks(self, file: Any) -> Iterator[Block]:
        paths = [(field.name, path) for field in file.schema_arrow for path in _paths(field)]
        ranges = _named_ranges(file)
        if len(paths) > limits.MAX_FIELDS:
            message = f"a table has at most {limits.MAX_FIELDS:,} fields"
            raise self._report.fault(message, reason="too_large")
        present = {fold(path) for _, path in paths} | set(map(fold, ranges))
        for name in self._settings.named_fields:
            if fold(name) not in present:
                raise no_field(name, [*ranges, *(path for _, path in paths)], self._report)
        wanted = set(map(fold, self._settings.named_fields))
        roots = None
        if not self._settings.discovers_columns:
            roots = list({root: None for root, path in paths if fold(path) in wanted})
        height = limits.rows_per_block(sum(roots is None or root in roots for root, _ in paths))
        done = 0
        batches = file.iter_batches(
            height * limits.BLOCKS_AT_ONCE, columns=roots, use_threads=False
        )
        first = [part for e in itertools.islice(batches, 1) for part in (e[:height], e[height:])]
        for batch in itertools.chain(first, batches):
            table = pa.Table.from_batches([batch])
            while any(pa.types.is_struct(field.type) for field in table.schema):
                table = table.flatten()
            names = [_UNNAMED_PANDAS_INDEX.sub("", name) for name in table.column_names]
            lines = range(done + 1, done + 1 + len(table))
            arrays = table.columns
            for name, numbers in ranges.items():
                names.append(name)
                arrays.append(pa.chunked_array([numbers[done : done + len(table)]], pa.int64()))
            done += len(table)
            self.fraction_read = done / max(1, file.metadata.num_rows)
            yield Block(lines, names, [*map(column_of, arrays)].__getitem__)


def _named_ranges(file: Any) -> dict[str, range]:
    """pandas stores an index of evenly spaced integers in the metadata alone."""
    try:
        found = {
            index["name"]: range(index["start"], index["stop"], index["step"])
            for index in file.schema_arrow.pandas_metadata["index_columns"]
            if isinstance(index, dict) and isinstance(index["name"], str)
        }
    except (ValueError, TypeError, KeyError):
        return {}
    # A file that another tool filtered may still carry the metadata of the whole.
    return {
        name: numbers
        for name, numbers in found.items()
        if len(numbers) == file.metadata.num_rows and name not in file.schema_arrow.names
    }


def _paths(field: Any) -> list[str]:
    if not pa.types.is_struct(field.type):
        return [field.name]
    return [f"{field.name}.{path}" for child in field.type for path in _paths(child)]
