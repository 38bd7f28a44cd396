"""Reading a chunk of messages field by field, in arrays.

This is only a quicker road to what native.py, mapper.py and changes.py define. It marks as *odd*
each message that it is not sure about, and only those are read one by one.
"""

from typing import Any, Protocol

from streamsketch.messages.bulk.decoding import Chunk
from streamsketch.messages.bulk.extract import Extract

__all__ = ["BulkReader", "Chunk", "Extract"]


class BulkReader(Protocol):
    def extract(self, chunk: Chunk) -> Extract: ...

    def salvaged(self, payload: bytes | None) -> Any:
        """The fields that are read, if only others are at fault. Else None."""
