"""The cosine of keys, in which a key that has m columns on b's side counts as 1/√m.

A basket of two products says more about them than a wholesaler's order of hundreds does.
"""

from streamsketch.sketch.queries.measures.cosine import Cosine


class Affinity(Cosine):
    needs_rows = True
    counts_keys = True
    damps_keys = True
    ranks_by_magnitude = False
