"""What queries return, from a local sketch and from a service alike."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np

from streamsketch.errors import InputError
from streamsketch.sketch.arrays import Floats, Indices
from streamsketch.sketch.display import SHOWN_COLUMNS, Displayed, Grid, with_error
from streamsketch.sketch.spec import one_of

if TYPE_CHECKING:
    import pandas as pd

# topic → partition → the offset of the first message that the answer does not include
Offsets: TypeAlias = dict[str, dict[int, int]]

BOUND_FAILURE_CHANCE = 0.05
LOADING_FIELDS = ["component", "singular_value", "stderr", "side", "column", "weight"]


class Moments(NamedTuple):
    """A method's estimates of a block of the product and of its columns' squared norms."""

    values: Floats
    variances: Floats
    a_squares: Floats
    b_squares: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Displayed):
    """AᵀB and its standard errors: entry [i, j] is for `a_columns[i]`, `b_columns[j]`.

    `error_bound` bounds the Frobenius norm of the error with probability 95%, by Markov's
    inequality on the estimated variances. `a_norms` and `b_norms` estimate the columns' norms.
    `exact`, here and on every result, says that nothing was sampled or projected.
    """

    a_columns: list[str]
    b_columns: list[str]
    values: Floats
    stderr: Floats
    error_bound: float
    a_norms: Floats
    b_norms: Floats
    offsets: Offsets = field(default_factory=dict)
    exact: bool = False

    @property
    def cosine(self) -> Floats:
        """Each entry over the norms of its two columns; 0 where a column is zero."""
        scale = np.outer(self.a_norms, self.b_norms)
        np.divide(self.values, scale, out=scale, where=scale > 0)
        return np.clip(scale, -1, 1, out=scale)

    def to_pandas(
        self, what: Literal["values", "stderr", "cosine", "pairs"] = "values"
    ) -> "pd.DataFrame":
        """A table of A's columns by B's, or for "pairs" one row (a, b, value, stderr) an entry."""
        import pandas as pd

        one_of("what", what, ("values", "stderr", "cosine", "pairs"))
        a, b = pd.Index(self.a_columns, name="a"), pd.Index(self.b_columns, name="b")
        if what == "pairs":
            data = {"value": self.values.ravel(), "stderr": self.stderr.ravel()}
            return pd.DataFrame(data, index=pd.MultiIndex.from_product([a, b])).reset_index()
        return pd.DataFrame(getattr(self, what), index=a, columns=b)

    def _grid(self) -> Grid:
        shown = slice(SHOWN_COLUMNS)
        rows = (
            [name, *map(with_error, values[shown], errors[shown])]
            for name, values, errors in zip(self.a_columns, self.values, self.stderr, strict=True)
        )
        shape = f"{len(self.a_columns):,} × {len(self.b_columns):,}"
        title = f"Estimate of {shape} entries ± standard errors, error_bound {self.error_bound:.3g}"
        more = ["…"] * (len(self.b_columns) > SHOWN_COLUMNS)
        return Grid(title, ["", *self.b_columns[shown], *more], (row + more for row in rows))


def part_of(whole: Estimate, a: Indices, b: Indices) -> Estimate:
    """The entries at these positions, as if only they had been asked for."""
    cells = np.ix_(a, b)
    squares = whole.stderr[cells] ** 2, whole.a_norms[a] ** 2, whole.b_norms[b] ** 2
    names = [whole.a_columns[i] for i in a], [whole.b_columns[j] for j in b]
    return make_estimate(*names, Moments(whole.values[cells], *squares), whole.offsets, whole.exact)


def require_small_enough(height: int, width: int, limit: int) -> None:
    if height * width > limit:
        raise InputError(
            f"an answer of {height:,} × {width:,} entries is above the limit of {limit:,}; "
            "name the columns that you need, or use top",
            "too_large",
        )


def error_bound(total_variance: float) -> float:
    return math.sqrt(total_variance / BOUND_FAILURE_CHANCE)


def make_estimate(
    a: list[str], b: list[str], moments: Moments, offsets: Offsets, exact: bool
) -> Estimate:
    values, variances, a_squares, b_squares = moments
    bound = error_bound(variances.sum())
    stderr = np.sqrt(variances, out=variances)
    norms = np.sqrt(a_squares), np.sqrt(b_squares)
    return Estimate(a, b, values, stderr, bound, *norms, offsets, exact)


@dataclass(frozen=True)
class Entry:
    """One entry of the product: its two columns, its value with the error, and their cosine."""

    a: str
    b: str
    value: float
    stderr: float
    cosine: float


class Top(Displayed, list[Entry]):
    """A list of entries, largest magnitude first."""

    exact = False  # for pickles that lack it

    def __init__(
        self, entries: Iterable[Entry] = (), offsets: Offsets | None = None, exact: bool = False
    ) -> None:
        super().__init__(entries)
        self.offsets = offsets or {}
        self.exact = exact

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each entry."""
        import pandas as pd

        return pd.DataFrame(map(asdict, self), columns=[each.name for each in fields(Entry)])

    def _grid(self) -> Grid:
        rows = ([e.a, e.b, with_error(e.value, e.stderr), f"{e.cosine:.3f}"] for e in self)
        return Grid(f"Top {len(self):,}", ["a", "b", "value ± stderr", "cosine"], rows, labels=2)


@dataclass(frozen=True, eq=False, repr=False)
class Regression(Displayed):
    """Least squares of `target` on `columns`. `stderr` is the sketch's error, not the model's.

    Where `rank` is less than the number of columns, the coefficients are the best fit of least
    norm. `residual_norm` estimates ‖Ax − b‖ at the exact fit.
    """

    target: str
    columns: list[str]
    coefficients: Floats
    stderr: Floats
    rank: int
    residual_norm: float
    offsets: Offsets = field(default_factory=dict)
    exact: bool = False

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each column, with its coefficient and standard error."""
        import pandas as pd

        data = {"coefficient": self.coefficients, "stderr": self.stderr}
        return pd.DataFrame(data, index=pd.Index(self.columns, name="column"))

    def _grid(self) -> Grid:
        title = f"Regression of {self.target}, rank {self.rank}, residual {self.residual_norm:.3g}"
        rows = zip(self.columns, map(with_error, self.coefficients, self.stderr), strict=True)
        return Grid(title, ["column", "coefficient ± stderr"], rows)


@dataclass(frozen=True, eq=False, repr=False)
class SVD(Displayed):
    """AᵀB ≈ `u @ diag(s) @ vt`, and `u, s, vt = sketch.svd()` unpacks it.

    With probability 95% every singular value is within `error_bound` of the true one. `stderr` is
    sharper, but holds only for those that stand clear of the noise, which lifts the rest.
    """

    a_columns: list[str]
    b_columns: list[str]
    u: Floats
    s: Floats
    vt: Floats
    stderr: Floats
    error_bound: float
    offsets: Offsets = field(default_factory=dict)
    exact: bool = False

    def __iter__(self) -> Iterator[Floats]:
        return iter((self.u, self.s, self.vt))

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each column's weight in each component."""
        import pandas as pd

        return pd.DataFrame(loadings(self), columns=LOADING_FIELDS)

    def _grid(self) -> Grid:
        rows = (
            [self.a_columns[abs(u).argmax()], self.b_columns[abs(v).argmax()], with_error(s, error)]
            for u, v, s, error in zip(self.u.T, self.vt, self.s, self.stderr, strict=True)
        )
        title = f"SVD of rank {len(self.s)}, error_bound {self.error_bound:.3g}"
        return Grid(title, ["heaviest a", "heaviest b", "singular value ± stderr"], rows, labels=2)


def loadings(svd: SVD) -> Iterator[tuple[int, float, float, str, str, float]]:
    sides = ("a", svd.a_columns, svd.u.T), ("b", svd.b_columns, svd.vt)
    for k, (value, stderr) in enumerate(zip(svd.s.tolist(), svd.stderr.tolist(), strict=True)):
        for side, names, vectors in sides:
            for name, weight in zip(names, vectors[k].tolist(), strict=True):
                yield k + 1, value, stderr, side, name, weight
