"""Reading a run of messages field by field, in arrays.

This is only a quicker road to what native.py, mapper.py and changes.py define. It marks as *odd*
each message that it is not sure about, and only those are read one by one.
"""

from typing import Any, Protocol

from streamsketch.messages.runs.decoding import Run
from streamsketch.messages.runs.table import Table

__all__ = ["Run", "RunReader", "Table"]


class RunReader(Protocol):
    def table(self, run: Run) -> Table: ...

    def salvaged(self, payload: bytes | None) -> Any:
        """The fields that are read, if only others are at fault. Else None."""
