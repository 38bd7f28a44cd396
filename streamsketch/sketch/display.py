"""How results show themselves at a prompt and in a notebook."""

import html
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from streamsketch.text import printable

SHOWN_COLUMNS = 5
_SHOWN_ROWS = 20


class Grid(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Iterable[Sequence[str]]
    labels: int = 1  # how many columns, from the left, are names


def with_error(value: float, stderr: float) -> str:
    """To the second digit of the error, as further digits would be noise."""
    if not 0 < stderr < math.inf or not 1e-6 < max(abs(value), stderr) < 1e12:
        return f"{value:.6g} ± {stderr:.2g}"
    places = min(9, max(0, 1 - math.floor(math.log10(stderr))))
    return f"{value:,.{places}f} ± {stderr:,.{places}f}"


class Displayed:
    notices: tuple[str, ...] = ()

    def _grid(self) -> Grid:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, lines, labels = self._texts()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        pads = [str.ljust] * labels + [str.rjust] * (len(widths) - labels)
        padded = (
            "  ".join(pad(text, width) for pad, text, width in zip(pads, line, widths, strict=True))
            for line in lines
        )
        return "\n".join([title, *padded, *self._notes()])

    def _repr_html_(self) -> str:
        title, lines, _ = self._texts()
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in line) + "</tr>"
            for line, tag in zip(lines, ["th", *["td"] * len(lines)], strict=False)
        )
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        caption = f"<caption>{'<br/>'.join(map(html.escape, [title, *self._notes()]))}</caption>"
        return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{rows}</table>'

    def _notes(self) -> list[str]:
        return [f"Note: {printable(notice)}" for notice in self.notices]

    def _texts(self) -> tuple[str, list[list[str]], int]:
        title, header, rows, labels = self._grid()
        lines = [header, *itertools.islice(rows, _SHOWN_ROWS + 1)]
        if len(lines) > _SHOWN_ROWS + 1:
            lines[-1] = ["…"] * len(header)
        return printable(title), [[*map(printable, line)] for line in lines], labels
