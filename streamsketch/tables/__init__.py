"""Users' files, read as updates.

source          bytes: a path or standard input, unpacked
delimited, json_lines, parquet, workbook
                blocks of cells, still as the file spells them
labels, known_keys, numbers
                what a cell means
fields, layout  blocks to batches of updates
"""

from streamsketch.tables.batch import Batch
from streamsketch.tables.reader import TableReader
from streamsketch.tables.settings import TableSettings

__all__ = ["Batch", "TableReader", "TableSettings"]
