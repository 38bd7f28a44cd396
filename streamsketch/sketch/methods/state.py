"""What a method must do to stand behind a sketch."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

from streamsketch.sketch.arrays import Arrays, Floats, Indices, SideName, Words
from streamsketch.sketch.methods.factors import Factors
from streamsketch.sketch.spec import Settings, Spec
from streamsketch.sketch.updates import require_within


class Sink(ABC):
    """Takes updates that have been checked. Columns are numbers here."""

    # The most cells to give `add_cells` at once, if fewer are faster.
    cells_per_call: ClassVar[int | None] = None

    def reserve(self, side: SideName, width: int, limit: int) -> None:  # noqa: B027
        """Make room for `width` columns, and change nothing visible."""

    @abstractmethod
    def widen(self, side: SideName, width: int) -> None: ...

    @abstractmethod
    def add_cells(self, side: SideName, keys: Words, columns: Indices, values: Floats) -> None: ...

    @abstractmethod
    def add_rows(self, side: SideName, keys: Words, columns: Indices, values: Floats) -> None: ...

    def check_rows(
        self, side: SideName, keys: Words, values: Floats, max_value: float
    ) -> Callable[[Indices], None]:
        """Refuse values past the limit. The result adds the rows to the columns it is given."""
        require_within(values, max_value)
        return partial(self.add_rows, side, keys, values=values)


class State(Sink):
    # The optional settings that this method takes. Other methods refuse them.
    own_settings: ClassVar[tuple[str, ...]]
    # The setting to raise for a smaller error.
    sized_by: ClassVar[str]
    # The bytes that the state may take with no column, and the bytes that each column adds.
    fixed_bytes = 0
    bytes_per_column = 0

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    @classmethod
    @abstractmethod
    def spec_for(cls, given: Settings, bare: Spec) -> Spec:
        """Check the method's own settings, and put them or their defaults in the bare spec."""

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def column_bytes(self, side: SideName) -> Indices: ...

    @abstractmethod
    def extract(self, side: SideName, columns: Indices) -> Arrays:
        """The arrays of a state that has only these columns, which ascend."""

    @abstractmethod
    def merge(self, other: Self, positions: dict[SideName, Indices]) -> None:
        """Add a state of the same spec, whose columns are at `positions` in this one."""

    @abstractmethod
    def factors(self, left: SideName, right: SideName) -> Factors: ...

    @abstractmethod
    def arrays(self) -> Arrays:
        """All that there is to store, not copied."""

    @abstractmethod
    def restore(self, arrays: Arrays, widths: dict[SideName, int]) -> None:
        """Check and take over what `arrays` returned."""
