"""Every benchmark holds its answer against the exact one here, and prints the error."""

import numpy as np
from numpy.typing import ArrayLike

EXACT = 1e-9
# An answer of zeros has an error of 1, and a negated one 2.
ESTIMATED = 0.3


class WrongAnswerError(AssertionError):
    pass


def error_of(found: ArrayLike, exact: ArrayLike, most: float) -> float:
    """The norm of the error over the norm of the exact answer."""
    found, exact = np.asarray(found, float), np.asarray(exact, float)
    if most > ESTIMATED or found.shape != exact.shape or not exact.any():
        raise WrongAnswerError("this check could pass a wrong answer")
    if not (error := float(np.linalg.norm(found - exact) / np.linalg.norm(exact))) <= most:
        raise WrongAnswerError(f"the error is {error:.3g}, and at most {most:g} is allowed")
    return error


def error_of_estimate(found: object, exact: ArrayLike) -> float:
    """One that says that it is exact must be."""
    return error_of(found.values, exact, EXACT if found.exact else ESTIMATED)
