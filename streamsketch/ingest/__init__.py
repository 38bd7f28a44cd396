"""The exactly-once loop: continuity of the logs, dead letters and the ledger."""
