"""Importing this compiles, or loads, every kernel between the socket and the checked updates."""

import streamsketch.kafka.fetch.compiled
import streamsketch.messages.bulk.compiled  # noqa: F401
from streamsketch.messages import kernels

kernels.in_use()  # its first answer loads the sketch's kernels
