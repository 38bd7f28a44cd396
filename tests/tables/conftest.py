import pytest

from streamsketch.errors import InputError
from streamsketch.tables import limits
from tests.tables.reading import read_path


@pytest.fixture
def write(tmp_path):
    def write(content, name="table"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    """The file has no extension, so only its contents can tell its format."""
    return lambda content, **settings: read_path(write(content), **settings)


@pytest.fixture
def refusal(read, tmp_path):
    def refusal(content, **settings):
        with pytest.raises(InputError) as caught:
            read(content, **settings)
        return str(caught.value).removeprefix(f"{tmp_path}/")

    return refusal


@pytest.fixture
def small_blocks(monkeypatch):
    """Brings what would happen late in a long file to its fourth row."""
    monkeypatch.setattr(limits, "BLOCK_ROWS", 3)
