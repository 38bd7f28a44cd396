"""The states that a pair holds: one for each step of a window, or one for all time."""
