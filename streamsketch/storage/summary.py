"""A sketch and a service's progress as plain data, for status reports."""

from collections import Counter
from dataclasses import asdict
from typing import Any

import msgspec

from streamsketch.sketch.pair import SketchPair
from streamsketch.storage.progress import Progress


def describe_progress(progress: Progress) -> dict[str, Any]:
    topics = {name: topic for hop in progress.hops() for name, topic in hop.topics.items()}
    reasons: Counter[str] = Counter()
    for topic in topics.values():
        reasons.update(topic.rejected)
    return {
        "applied": sum(topic.applied for topic in topics.values()),
        "rejected": reasons.total(),
        "rejected_by_reason": dict(reasons),
        "cells": sum(topic.cells for topic in topics.values()),
        "offsets": progress.offsets(),
        "topics": {
            name: {"applied": topic.applied, "cells": topic.cells, "rejected": topic.rejected}
            for name, topic in topics.items()
        },
        "exact_until": progress.exact_until or None,
        "inputs": {side: source.topic for side, source in progress.origin.inputs.items()},
        "gaps": msgspec.to_builtins([gap for hop in progress.hops() for gap in hop.gaps]),
    }


def describe_sketch(sketch: SketchPair) -> dict[str, Any]:
    exact, rate, omitted_keys = sketch.state.fullness
    return {
        **asdict(sketch.spec),
        "a_columns": len(sketch.columns["a"]),
        "b_columns": len(sketch.columns["b"]),
        "max_columns": sketch.columns["a"].limit,
        "bytes": sketch.state.nbytes,
        "memory": sketch.limits.memory or None,
        "max_bytes": sketch.limits.max_bytes,
        "exact": exact,
        "sampling_rate": rate,
        "omitted_keys": omitted_keys,
    }
