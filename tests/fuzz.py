"""Coverage-guided fuzzing of the readers. It needs `pip install atheris`.

python -m tests.fuzz batches|messages|mappings|snapshots|headers|partials -max_total_time=120
"""

import io
import json
import os
import sys
import tempfile
from pathlib import Path

import atheris
import msgpack
import numpy as np

os.environ["STREAMSKETCH_KERNELS"] = "numpy"  # numba cannot compile instrumented code
with atheris.instrument_imports(include=["streamsketch", "zipfile"]):
    from streamsketch import ProductSketch
    from tests.support import fuzzing, reading, record_batches
    from tests.support.bad_messages import BAD_MESSAGES, GOOD, PACKED

GOLDEN = Path(__file__).parent / "released/golden/1"
SNAPSHOTS = [file.read_bytes() for file in sorted(GOLDEN.glob("*.npz"))]
MEMBERS = [dict(np.load(io.BytesIO(data))) for data in SNAPSHOTS]


def check_header(text):
    """The checksum is made to fit, or the fuzzer would never get past it."""
    for members in MEMBERS[0], MEMBERS[-2]:
        header = {"header": np.frombuffer(text, np.uint8)}
        reading.check_snapshot(reading.archive_of(members | header))


TARGETS = {
    "batches": (record_batches.check_batch, record_batches.SEEDS),
    "messages": (
        reading.check_message,
        [json.dumps(GOOD).encode(), msgpack.packb(PACKED), *(bad for bad, _ in BAD_MESSAGES)],
    ),
    "mappings": (fuzzing.check_mapped, fuzzing.SEEDS),
    "snapshots": (reading.check_snapshot, SNAPSHOTS),
    "headers": (check_header, [members["header"].tobytes() for members in MEMBERS]),
    "partials": (
        lambda payload: reading.check_partial(payload, ProductSketch(4, 7)),
        msgpack.unpackb((GOLDEN / "partial.msgpack").read_bytes()),
    ),
}

if __name__ == "__main__":
    (check, seeds), corpus = TARGETS[sys.argv[1]], tempfile.mkdtemp(prefix="streamsketch-corpus-")
    for number, seed in enumerate(filter(None, seeds)):
        Path(corpus, str(number)).write_bytes(seed)
    atheris.Setup([sys.argv[0], corpus, *sys.argv[2:]], check)
    atheris.Fuzz()
