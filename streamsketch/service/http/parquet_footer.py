"""Rewriting a Parquet file's footer, as if its data began later in the file.

The footer is a `FileMetaData` of parquet.thrift, in Thrift's compact protocol. pyarrow can read
its offsets but cannot set them.
"""

import io
from typing import IO

# The compact protocol's types.
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
_LONG_LIST = 15

# Each is a path of field numbers. 4 is `row_groups`, 1 is `columns` and 3 is `meta_data`.
_OFFSETS = {
    (4, 5),  # RowGroup.file_offset
    (4, 1, 2),  # ColumnChunk.file_offset
    (4, 1, 3, 9),  # ColumnMetaData.data_page_offset
    (4, 1, 3, 11),  # ColumnMetaData.dictionary_page_offset
}
_MAGIC = b"PAR1"
_LENGTH_BYTES = 4
_TRAILER_BYTES = _LENGTH_BYTES + len(_MAGIC)


def shift_offsets(file: IO[bytes], shift: int) -> None:
    """In place, for a file that has no page index or Bloom filter."""
    file.seek(-_TRAILER_BYTES, io.SEEK_END)
    length = int.from_bytes(file.read(_LENGTH_BYTES), "little")
    start = file.seek(-_TRAILER_BYTES - length, io.SEEK_END)
    footer = _Copier(file.read(length), shift).copied()
    file.seek(start)
    file.write(footer + len(footer).to_bytes(_LENGTH_BYTES, "little") + _MAGIC)
    file.truncate()


class _Copier:
    """Copies every value as it is, apart from the offsets."""

    def __init__(self, footer: bytes, shift: int) -> None:
        self._source = io.BytesIO(footer)
        self._copy = bytearray()
        self._shift = shift

    def copied(self) -> bytes:
        self._struct(())
        return bytes(self._copy)

    def _struct(self, path: tuple[int, ...]) -> None:
        field = 0
        while header := self._bytes(1)[0]:
            step, kind = divmod(header, 16)
            field = field + step if step else self._varint() // 2
            if kind not in (_TRUE, _FALSE):  # the header holds a flag's value
                self._value(kind, (*path, field))

    def _value(self, kind: int, path: tuple[int, ...]) -> None:
        if kind in (_TRUE, _FALSE, _BYTE):
            self._bytes(1)
        elif kind in (_I16, _I32, _I64):
            self._varint(is_offset=path in _OFFSETS)
        elif kind == _DOUBLE:
            self._bytes(8)
        elif kind == _BINARY:
            self._bytes(self._varint())
        elif kind in (_LIST, _SET):
            count, element_kind = divmod(self._bytes(1)[0], 16)
            if count == _LONG_LIST:
                count = self._varint()
            for _ in range(count):
                self._value(element_kind, path)
        elif kind == _STRUCT:
            self._struct(path)
        else:
            raise ValueError(f"a Parquet footer has no value of Thrift's type {kind}")

    def _bytes(self, count: int) -> bytes:
        data = self._source.read(count)
        self._copy += data
        return data

    def _varint(self, is_offset: bool = False) -> int:
        number = 0
        bits = 0
        has_more = True
        while has_more:
            byte = self._source.read(1)[0]
            number |= (byte & 0x7F) << bits
            bits += 7
            has_more = byte > 0x7F
        # An offset of 0 means that it is not set. Zigzag coding doubles a positive number.
        rest = number + 2 * self._shift if is_offset and number else number
        while rest > 0x7F:
            self._copy.append(rest & 0x7F | 0x80)
            rest >>= 7
        self._copy.append(rest)
        return number
