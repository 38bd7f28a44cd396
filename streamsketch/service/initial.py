"""`--initial`: starting from a saved sketch of the history, once."""

from pathlib import Path

from streamsketch.errors import IncompatibleError
from streamsketch.service.state_directory import fitted
from streamsketch.sketch.pair import SketchPair
from streamsketch.storage import snapshot
from streamsketch.storage.inputs import feeds
from streamsketch.storage.progress import Progress


def start_from(file: Path, empty: SketchPair, wanted: Progress) -> tuple[SketchPair, Progress]:
    sketch, progress = snapshot.load(file)
    if progress is None or not all(
        name in wanted.topics or feeds(wanted.inputs, name) for name in progress.topics
    ):
        unknown_inputs = not wanted.origin.inputs
        for span in sketch.coverage:
            if feeds(wanted.origin.inputs, span.topic) or unknown_inputs:
                raise IncompatibleError(
                    f"{file} holds messages of topic '{span.topic}', and reading on could count "
                    "them twice; start from a snapshot of a server with these same topics"
                )
        progress = wanted.copy()
        progress.closed = list(sketch.coverage)
    progress.initial = file.name
    return fitted(sketch, progress, empty, wanted, file)
