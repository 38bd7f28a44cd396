"""Reading partitions: requests in `reader`, record batches in `batches`, records in `records`."""
