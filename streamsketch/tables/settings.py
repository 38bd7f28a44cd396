"""How to read one file: which fields make an update, and what the file cannot say itself."""

import io
from collections import Counter
from dataclasses import dataclass
from zoneinfo import ZoneInfo

from streamsketch.errors import InputError, UsageError, show
from streamsketch.sketch.columns import column_name


@dataclass(frozen=True)
class TableSettings:
    """Each field is the flag of that name. `prefix` is how messages spell those flags."""

    row: tuple[str, ...] = ()
    column: str | None = None
    value: str | None = None
    values: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    decimal: str | None = None
    dates: str | None = None
    timezone: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    footer: int | None = None
    time: str | None = None
    prefix: str = "--"

    def __post_init__(self) -> None:
        self._check_layout()
        self._check_reading()

    @property
    def named_fields(self) -> tuple[str, ...]:
        """The fields that the file must have."""
        long = (name for name in (self.column, self.value, self.time) if name is not None)
        return (*self.row, *long, *self.values)

    @property
    def discovers_columns(self) -> bool:
        """Whether every other numeric field is a column."""
        return self.column is None and not self.values

    def flag(self, name: str) -> str:
        return self.prefix + name

    def _check_layout(self) -> None:
        if not self.row:
            either = "--row" if self.prefix == "--" else f"--row or {self.flag('row')}"
            raise UsageError(
                f"name the field that holds the row key with {either}; --row '?' lists the fields"
            )
        column, value, values = map(self.flag, ("column", "value", "values"))
        if self.values and (self.column is not None or self.value is not None):
            raise UsageError(f"give either {column} with {value}, or {values}, not both")
        if self.value is not None and self.column is None:
            raise UsageError(
                f"{value} needs {column}; to make {show(self.value)} a column itself, use {values}"
            )
        if not all(name.strip() for name in (*self.named_fields, *self.ignore)):
            raise UsageError("a field's name cannot be empty")
        for flag, names in (("--row", self.row), ("--values", self.values)):
            if len(set(names)) < len(names):
                raise UsageError(f"{flag} names {show(Counter(names).most_common(1)[0][0])} twice")
        try:
            for name in self.values:
                column_name(name)
        except InputError as error:
            raise UsageError(f"--values: {error}") from None

    def _check_reading(self) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise UsageError(f"--delimiter is one character or 'tab', not {show(self.delimiter)}")
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except (LookupError, ValueError):
                raise UsageError(
                    f"--encoding {show(self.encoding)} is unknown; "
                    "examples are utf-8, cp1251 and shift_jis"
                ) from None
        if self.timezone is not None:
            try:
                ZoneInfo(self.timezone)
            except (KeyError, ValueError, OSError):
                raise UsageError(
                    f"--timezone {show(self.timezone)} is unknown; an example is Europe/Berlin"
                ) from None
