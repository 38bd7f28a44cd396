"""The topic that carries partial sketches from workers to servers."""

from streamsketch.errors import UsageError
from streamsketch.kafka.adapter import Admin
from streamsketch.sketch.methods.state import State

# For a part's spec, offsets and counts, and Kafka's own framing.
HEADER_BYTES = 1 << 17
USUAL_LIMIT = 1_000_000
_MAX_LIMIT = 64 << 20


def needed_limit(state: State) -> int:
    """The least `max.message.bytes` under which every column fits one message."""
    needed = state.least_piece_bytes + HEADER_BYTES
    if needed > _MAX_LIMIT:
        raise UsageError(
            f"a column of {state.spec} can take {needed:,} bytes, and workers send at most "
            f"{_MAX_LIMIT:,} in a message; lower the size or the budget"
        )
    return needed


def ensure_partials_topic(admin: Admin, topic: str, state: State) -> None:
    """One partition keeps partials in the order in which their inputs were read."""
    if not admin.describe([topic]):
        limit = max(USUAL_LIMIT, needed_limit(state))
        admin.create_topic(topic, 1, {"cleanup.policy": "delete", "max.message.bytes": str(limit)})
