"""The least memory for which ‖error‖_F ≤ ε‖A‖_F‖B‖_F is proved with probability 1 − δ.

By Markov's inequality one sketch of m rows fails with chance at most 2/(ε²m). The median trick
triples the error, so each of its r sketches gets ε/3; it fails only if more than half of them do,
which is a binomial tail and falls exponentially in r.
"""

import math

from streamsketch.errors import UsageError
from streamsketch.sketch.spec import MAX_REPEATS, MAX_SIZE, positive_number


def smallest_for_error(eps: float, delta: float, multiple_of: int = 1) -> tuple[int, int]:
    """Size and repeats."""
    from scipy.special import betaincinv

    eps, delta = positive_number("eps", eps, 1), positive_number("delta", delta, 1)
    needs = {1: 2 / eps / eps / delta}
    for repeats in range(3, MAX_REPEATS + 1, 2):
        majority = repeats // 2 + 1
        # P[Binomial(r, p) ≥ k] is the incomplete beta function I_p(k, r − k + 1).
        if (each_may_fail := float(betaincinv(majority, majority, delta))) > 0:
            needs[repeats] = 18 / eps / eps / each_may_fail
    sizes = {
        repeats: math.ceil(round(size, 6) / multiple_of) * multiple_of
        for repeats, size in needs.items()
        if size * repeats <= MAX_SIZE
    }
    if not sizes:
        rows = min(size * repeats for repeats, size in needs.items())
        raise UsageError(
            f"eps {eps:g} with delta {delta:g} needs {rows:.3g} rows, "
            f"above the limit of {MAX_SIZE:,}"
        )
    best = min(sizes, key=lambda repeats: sizes[repeats] * repeats)
    return sizes[best], best
