"""The product AᵀB of two streaming matrices, in fixed memory, with error bars."""

from importlib import import_module
from typing import TYPE_CHECKING

from streamsketch.errors import (
    BrokerError,
    DeliveryError,
    IncompatibleError,
    IncompleteAnswerWarning,
    InputError,
    ServiceError,
    SnapshotError,
    StaleAnswerWarning,
    StreamsketchError,
)
from streamsketch.version import __version__ as __version__

if TYPE_CHECKING:
    from streamsketch.client import Client
    from streamsketch.kafka.publisher import Publisher
    from streamsketch.kafka.settings import KafkaSecurity
    from streamsketch.library import ProductSketch
    from streamsketch.sketch.results import SVD, Entry, Estimate, History, Regression, Top

__all__ = [
    "SVD",
    "BrokerError",
    "Client",
    "DeliveryError",
    "Entry",
    "Estimate",
    "History",
    "IncompatibleError",
    "IncompleteAnswerWarning",
    "InputError",
    "KafkaSecurity",
    "ProductSketch",
    "Publisher",
    "Regression",
    "ServiceError",
    "SnapshotError",
    "StaleAnswerWarning",
    "StreamsketchError",
    "Top",
]

# Loaded on first use, so that the command line starts without numpy, Kafka or HTTP.
_HOMES = {
    "Client": "client",
    "Entry": "sketch.results",
    "Estimate": "sketch.results",
    "History": "sketch.results",
    "KafkaSecurity": "kafka.settings",
    "ProductSketch": "library",
    "Publisher": "kafka.publisher",
    "Regression": "sketch.results",
    "SVD": "sketch.results",
    "Top": "sketch.results",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'streamsketch' has no attribute {name!r}")
        return getattr(import_module(f"streamsketch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
