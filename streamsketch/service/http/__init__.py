"""Routes, probes and the live page."""
