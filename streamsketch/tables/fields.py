"""Which of a file's fields a flag names, and which others are numeric and so become columns."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsketch.errors import InputError, show
from streamsketch.sketch.columns import column_name
from streamsketch.tables.block import Block, Column
from streamsketch.tables.header import no_field
from streamsketch.tables.names import PADDING, fold, listed
from streamsketch.tables.numbers import Numbers
from streamsketch.tables.report import Report
from streamsketch.tables.settings import TableSettings


class Field(NamedTuple):
    name: str
    column: Column


@dataclass
class _Tally:
    numbers: int = 0
    others: int = 0
    numeric: bool | None = None


class Fields:
    def __init__(self, settings: TableSettings, numbers: Numbers, report: Report) -> None:
        self._settings = settings
        self._numbers = numbers
        self._report = report
        self._spellings: dict[str, dict[str, None]] = defaultdict(dict)
        self._positions: dict[str, list[int]] = {}
        self._tallies: dict[str, _Tally] = defaultdict(_Tally)
        self._block = Block.of([], [], [])

    def enter(self, block: Block) -> None:
        """Move on to the next block. In JSON, each has its own fields."""
        if block.names is not self._block.names:
            self._positions = defaultdict(list)
            for position, name in enumerate(block.names):
                self._positions[name].append(position)
                self._spellings[fold(name)][name] = None
        self._block = block

    def named(self, wanted: str) -> Field:
        name = self._spelling(wanted)
        if name is None or name not in self._positions:
            return Field(wanted, Column([None], np.zeros(len(self._block.lines), np.intp)))
        return Field(wanted, self._cells(name))

    def numeric(self) -> Iterator[tuple[str, Field]]:
        """The other fields whose first cells are mostly numbers, each with its column's name."""
        taken = set(map(self._spelling, self._settings.named_fields))
        ignored = {name for wanted in self._settings.ignore for name in self._matches(wanted)}
        for position, name in enumerate(self._block.names):
            if name in ignored:
                self._report.left_out[name] = self._settings.flag("ignore")
            elif not fold(name):
                if f"field {position + 1}" in self._report.left_out:
                    continue
                if any(self._numbers.tally(self._block.column(position))):
                    self._report.left_out[f"field {position + 1}"] = "no name"
            elif name not in taken and self._is_numeric(name, position):
                yield self._column_name(name), Field(name, self._cells(name))

    def finish(self) -> None:
        """Account for each field that did not become a column."""
        known = [name for names in self._spellings.values() for name in names]
        ignore, values = self._settings.flag("ignore"), self._settings.flag("values")
        for wanted in self._settings.ignore if self._settings.discovers_columns else ():
            if not self._matches(wanted):
                raise no_field(wanted, known, self._report)
        for name, tally in self._tallies.items():
            if tally.numeric:
                continue
            self._report.left_out[name] = "not numbers" if tally.others else "empty"
            share = f"{tally.numbers:,} of its {tally.numbers + tally.others:,} cells"
            if tally.numbers >= tally.others > 0:
                raise self._report.fault(
                    f"it starts as text, but {share} are numbers; leave it out with {ignore}, "
                    f"or name the text that means no value with {self._settings.flag('missing')}",
                    field_name=name,
                )
            if tally.numbers:
                self._report.warnings.append(
                    f"field {show(name)} was left out as text, but {share} look like numbers; "
                    f"{values} or {ignore} settles it"
                )

    def _is_numeric(self, name: str, position: int) -> bool:
        tally = self._tallies[name]
        if not tally.numeric:
            numbers, others = self._numbers.tally(self._block.column(position))
            tally.numbers += numbers
            tally.others += others
            if tally.numeric is None and numbers + others:
                tally.numeric = numbers >= others
        return bool(tally.numeric)

    def _column_name(self, name: str) -> str:
        """Folded, so that files agree, unless that would make two fields of this file one."""
        folded = fold(name)
        try:
            return column_name(folded if len(self._spellings[folded]) == 1 else name.strip(PADDING))
        except InputError as error:
            raise self._report.fault(str(error), reason="bad_column") from None

    def _matches(self, wanted: str) -> list[str]:
        spellings = self._spellings.get(fold(wanted), {})
        return [wanted] if wanted in spellings else list(spellings)

    def _spelling(self, wanted: str) -> str | None:
        matches = self._matches(wanted)
        if len(matches) > 1:
            raise self._report.fault(
                f"{show(wanted)} could be any of the fields {listed([*map(show, matches)])}; "
                "spell it exactly"
            )
        return matches[0] if matches else None

    def _cells(self, name: str) -> Column:
        first, *others = self._positions[name]
        if others:
            raise self._report.fault(
                f"fields {first + 1} and {others[0] + 1} are both named {show(name)}; rename one"
            )
        return self._block.column(first)
