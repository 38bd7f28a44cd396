"""Field names, which match whatever their letter case and spacing."""

import itertools
import unicodedata
from collections.abc import Iterable, Sequence

from streamsketch.errors import show

# White space, and the invisible characters that exports leave around a cell.
PADDING = " \t\r\n\v\f\0\xa0\u2007\u2009\u202f\u3000\u200b\ufeff"
_MOST_LISTED, _LONGEST_LIST = 30, 300


def fold(name: str) -> str:
    """` Wind  Speed` and `wind_speed` are both `wind_speed`."""
    return "_".join(unicodedata.normalize("NFC", name.strip(PADDING).lower()).split())


def lookalikes(names: Iterable[str]) -> list[tuple[str, str]]:
    """Pairs that differ only in letter case, width, spacing or a closing full stop."""
    first: dict[str, str] = {}
    pairs = (
        (first.setdefault(fold(unicodedata.normalize("NFKC", name)).rstrip("."), name), name)
        for name in names
    )
    return [(earlier, name) for earlier, name in pairs if earlier != name]


def listed(items: Sequence[str]) -> str:
    lengths = itertools.accumulate(map(len, items[:_MOST_LISTED]))
    count = max(1, sum(length <= _LONGEST_LIST for length in lengths))
    more = len(items) - count
    return ", ".join(items[:count]) + (f" and {more:,} more" if more > 0 else "")


def brief(name: str) -> str:
    """A name for a list: quoted only if it could be misread there."""
    return name if len(name) <= 60 and name.isprintable() and "," not in name else show(name)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
