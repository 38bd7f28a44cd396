"""Reading messages, snapshots and partials as the service does, with no broker."""

import io
import zipfile

import numpy as np
from xxhash import xxh3_64

from streamsketch import InputError, ProductSketch, SnapshotError
from streamsketch.library import as_sketch, pair_of
from streamsketch.messages.batch import Batch
from streamsketch.messages.framing import Format
from streamsketch.messages.mapping import FieldMapping
from streamsketch.messages.signs import Signs
from streamsketch.messages.topics import Feed, TopicReader
from streamsketch.sketch.partial import change_for, checked_piece
from streamsketch.storage import snapshot
from streamsketch.storage.partials import decode_part
from tests.support.mapped import Messages, Sent
from tests.support.reference import stored

MAPPINGS = [
    None,
    FieldMapping(("row",), "column", "value"),
    FieldMapping(("user.id", "row"), "column", 1.0),
    FieldMapping(("row",), values=("value", "user.id")),
]


def fold(payloads, mapping=None, shapes=True, **settings):
    """A sketch with the messages in A, and the reason for each position that was rejected."""
    sketch = ProductSketch(**settings)
    pair, form = pair_of(sketch), Format(allow_nan=mapping is not None)
    reader = TopicReader("t", [Feed("a", mapping)], form, pair.limits.max_value, Signs())
    reader.bulk, batch = reader.bulk if shapes else None, Batch(pair)
    outcome = batch.read(reader, Messages([*map(Sent, payloads)]))
    batch.seal()
    batch.apply()
    assert outcome.applied + len(outcome.rejected) <= len(payloads)
    assert outcome.applied + len(outcome.rejected) + outcome.skipped.total() >= len(payloads)
    return sketch, {position: fault.reason for position, fault in outcome.rejected}


def columns_of(sketch):
    return dict(zip(sketch.a.columns, stored(sketch)["a"].T.tolist(), strict=True))


def archive_of(members):
    """A snapshot of these members, with a checksum that is right whatever they hold."""
    members = {name: array for name, array in members.items() if name != "checksum"}
    digest = xxh3_64(b"".join(members[name].tobytes("F") for name in sorted(members)))
    file = io.BytesIO()
    np.savez(file, **members, checksum=np.array([digest.intdigest()], "<u8"))
    return file.getvalue()


def with_member(data, name, change):
    """The archive with one member's bytes changed, and the zip's own checksums right."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w") as new:
        for each in old.namelist():
            new.writestr(each, change(old.read(each)) if each == name else old.read(each))
    return file.getvalue()


def check_message(payload):
    """Any bytes apply with finite results, or are rejected and leave no trace."""
    for mapping in MAPPINGS:
        sketch, rejected = fold([payload], mapping, size=8)
        assert not (rejected and sketch.a.columns)
        assert np.isfinite(sketch.gram().values).all()


def check_snapshot(data):
    """Any bytes give a sketch that answers, or a `SnapshotError`."""
    try:
        sketch = as_sketch(snapshot.read(io.BytesIO(data), "the file")[0])
    except SnapshotError:
        return None
    assert sketch.product().values.shape == (len(sketch.a.columns), len(sketch.b.columns))
    return sketch


def check_partial(payload, like):
    """Any bytes give something that can be added, or an `InputError`."""
    sketch = like.copy()
    try:
        piece = decode_part(payload).piece()
        pieces = [checked_piece(piece, pair_of(sketch))] if piece else []
        change = change_for(pair_of(sketch), pieces)
    except InputError:
        return None
    pair_of(sketch).apply(change)
    return sketch
