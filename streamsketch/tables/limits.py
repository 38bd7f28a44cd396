"""What bounds the memory and the time that one file can take. docs/files.md lists them."""

MAX_LINE_CHARACTERS = 1 << 22
MAX_FIELDS = 100_000
MAX_NESTING = 32
MAX_ROWS_ABOVE_HEADER = 50

# Real tables shrink up to about 50 times; a run of one byte shrinks about 1,000 times.
MAX_EXPANSION = 500
EXPANSION_ALLOWANCE = 4 << 20
MAX_PACKING_LAYERS = 2
# All of a workbook but its sheets is held in memory: shared text, above all.
MAX_WORKBOOK_HELD_BYTES = 256 << 20

# A block's updates fit one Kafka message of the usual size.
BLOCK_CELLS = 100_000
BLOCK_ROWS = 16_384
BLOCK_BYTES = 8 << 20
# Text is decoded this much at a time, and on to the end of a line.
FIRST_CHUNK_CHARACTERS, CHUNK_CHARACTERS = 1 << 18, 1 << 22
# Past the first block, Arrow's rows are read this many blocks at once, so that more cells repeat.
BLOCKS_AT_ONCE = 8
# No more keys are remembered once there are this many, nor any that would pass these bytes.
KNOWN_KEYS = 1 << 17
KNOWN_KEY_BYTES = 16 << 20


def rows_per_block(fields: int) -> int:
    return max(1, min(BLOCK_ROWS, BLOCK_CELLS // max(1, fields)))
