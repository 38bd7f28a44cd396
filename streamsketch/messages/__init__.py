"""A Kafka record to cells: framing, decoding and mapping."""
