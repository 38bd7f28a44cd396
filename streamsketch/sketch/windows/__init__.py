"""Time windows, for every method: one state for each pane, added up when a query comes."""
