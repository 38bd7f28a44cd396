"""JSON Lines: an object a line, whose nested fields are named by dotted paths."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import msgspec

from streamsketch.errors import show
from streamsketch.tables import limits
from streamsketch.tables.block import Block
from streamsketch.tables.header import no_field
from streamsketch.tables.names import PADDING, fold
from streamsketch.tables.report import Report
from streamsketch.tables.settings import TableSettings
from streamsketch.tables.source import Source

_OPENING = re.compile(r'\{\s*("|\}|$)|\[\s*(\{|\]|$)')
_decode = msgspec.json.Decoder().decode


def looks_like_json(line: str) -> bool:
    return bool(_OPENING.match(line.strip(PADDING)))


class JsonLines:
    def __init__(
        self, lines: Iterator[str], source: Source, settings: TableSettings, report: Report
    ) -> None:
        self._lines = lines
        self._source = source
        self._settings = settings
        self._report = report
        self._wanted = set(map(fold, settings.named_fields))
        # Each path met so far, and the name of its field, or None if it is of no use.
        self._fields: dict[str, str | None] = {}
        self._names: dict[str, list[str]] = {}

    def blocks(self) -> Iterator[Block]:
        lines: list[int] = []
        paths: dict[str, dict[int, Any]] = defaultdict(dict)
        full_at = limits.BLOCK_BYTES
        for number, line in enumerate(self._lines, 1):
            for record in self._records(line, number):
                self._spread(record, "", paths, len(lines), number)
                lines.append(number)
            if len(lines) >= limits.rows_per_block(len(paths)) or self._source.bytes_read > full_at:
                yield self._block(lines, paths)
                lines, paths = [], defaultdict(dict)
                full_at = self._source.bytes_read + limits.BLOCK_BYTES
        if lines:
            yield self._block(lines, paths)
        for name in self._settings.named_fields:
            if self._fields and fold(name) not in self._names:
                raise no_field(name, list(self._fields), self._report)

    def _records(self, line: str, number: int) -> list[dict[str, Any]]:
        if not (text := line.strip(PADDING)):
            return []
        try:
            document = _decode(text)
        except (msgspec.DecodeError, RecursionError):
            document = self._decode_leniently(text, number)
        if type(document) is dict:
            return [document]
        if type(document) is list and all(type(record) is dict for record in document):
            return document
        raise self._report.fault(f"a line is a JSON object, not {show(document)}", number)

    def _decode_leniently(self, text: str, number: int) -> Any:
        """Python writes NaN for a missing number. That is not JSON, but `json` reads it."""
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            problem = f"{error.msg.removesuffix(' at')} at character {error.pos + 1}"
        except (ValueError, RecursionError):
            problem = "a number is too long, or the nesting too deep"
        raise self._report.fault(
            f"it is not valid JSON ({problem}); JSON Lines has one whole object a line, "
            "and jq -c '.[]' makes that of an array",
            number,
        )

    def _spread(
        self,
        record: dict[str, Any],
        prefix: str,
        paths: dict[str, dict[int, Any]],
        index: int,
        number: int,
        depth: int = 1,
    ) -> None:
        if depth > limits.MAX_NESTING:
            message = f"objects nest at most {limits.MAX_NESTING} deep"
            raise self._report.fault(message, number, reason="too_large")
        for name, value in record.items():
            if type(value) is dict:
                self._spread(value, f"{prefix}{name}.", paths, index, number, depth + 1)
                if fold(prefix + name) not in self._wanted:
                    continue
            cells = paths[prefix + name]
            # As in a service's mapping, a name that holds dots comes before a nested field.
            if not prefix or index not in cells:
                cells[index] = value

    def _block(self, lines: list[int], paths: dict[str, dict[int, Any]]) -> Block:
        self._name_new_paths(paths, lines)
        fields: dict[str, dict[int, Any]] = {}
        for path, cells in paths.items():
            if (name := self._fields.get(path)) is None:
                continue
            merged = fields.setdefault(name, {})
            if both := merged.keys() & cells.keys():
                raise self._report.fault(
                    f"{show(path)} is here in two spellings; above, they were one field",
                    lines[min(both)],
                )
            merged.update(cells)
        rows = range(len(lines))
        return Block.of(lines, list(fields), [[*map(cells.get, rows)] for cells in fields.values()])

    def _name_new_paths(self, paths: dict[str, dict[int, Any]], lines: list[int]) -> None:
        """Spellings of a name are one field, unless a record has both when they are first met."""
        new: dict[str, list[str]] = defaultdict(list)
        for path in paths:
            if path not in self._fields:
                new[fold(path)].append(path)
        for folded, spellings in new.items():
            if not self._settings.discovers_columns and folded not in self._wanted:
                if len(self._fields) < limits.MAX_FIELDS:
                    self._fields.update(dict.fromkeys(spellings))
                continue
            if len(self._fields) >= limits.MAX_FIELDS and folded not in self._wanted:
                raise self._report.fault(
                    f"a table has at most {limits.MAX_FIELDS:,} fields; "
                    f"name those that you need with {self._settings.flag('values')}",
                    lines[min(paths[spellings[0]])],
                    reason="too_large",
                )
            rows = [index for path in spellings for index in paths[path]]
            distinct = spellings if len(set(rows)) < len(rows) else spellings[:1]
            names = self._names.setdefault(folded, distinct)
            self._fields.update({path: path if len(names) > 1 else names[0] for path in spellings})
