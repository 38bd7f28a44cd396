"""The adaptive method: every cell while they fit, then a sample of keys that favours heavy ones.

A key's hash is a number u in [0, 1). Cells are held in *parts*: a part is what one key sent while
its threshold was t, and it is held if u < t. A key's threshold is min(1, θ·w), for one rate θ and a
weight w ≥ 1 that does not depend on u. When θ falls, so do the thresholds of the held parts, and
parts whose thresholds become equal are added up. When a key's weight rises, its older parts cannot
get a higher threshold, but they stop falling with θ. Each part carries its own threshold, so parts
from any source can be held side by side.

runs        sorted, immutable parts, and how they merge
weights     what makes a key heavy
losses      what each column has lost, for the error bars
state       the budget: when to merge, and when θ falls
reading     runs as the weighted rows that queries take
draft       a worker's partial
"""
