import pytest
import typer

from streamsketch import ProductSketch
from streamsketch.cli.app import app
from streamsketch.sketch.methods import METHODS
from tests.support.tools import one_line_error, run_cli


def commands(group, path=()):
    for name in group.list_commands(None):
        if hasattr(command := group.get_command(None, name), "commands"):
            yield from commands(command, (*path, name))
        else:
            yield (*path, name)


@pytest.mark.parametrize("command", list(commands(typer.main.get_command(app))), ids=" ".join)
def test_help_has_an_example(command):
    shown = run_cli(*command, "--help").stdout
    assert f"streamsketch {' '.join(command)}" in shown.partition("Example")[2]


def test_help_loads_nothing_heavy():
    loaded = run_cli("--help", env={"PYTHONPROFILEIMPORTTIME": 1}).stderr.split()
    assert "typer" in loaded
    assert not {"numpy", "kafka", "fastapi", "pyarrow", "numba"} & set(loaded)


def test_the_shell_completes_commands():
    asking = {"_STREAMSKETCH_COMPLETE": "complete_bash", "COMP_CWORD": 2}
    found = run_cli(env=asking | {"COMP_WORDS": "streamsketch query reg"})
    assert found.stdout.split() == ["regression"]


def test_help_names_every_method():
    shown = run_cli("serve", "--help").stdout.partition("--method")[2].partition("--sparsity")[0]
    assert all(name in "".join(shown.split()) for name in METHODS)


def test_shared_flags_may_stand_before_the_query(tmp_path):
    sketch = ProductSketch(memory="1MB")
    sketch.a.add([1], ["x"], [2]), sketch.b.add([1], ["y"], [3])
    sketch.save(tmp_path / "top")
    found = run_cli("query", "--snapshot", "top", "--format=csv", "top", "-k", "1", cwd=tmp_path)
    assert found.stdout.splitlines()[1] == "x,y,6.0,0.0,1.0"
    assert "put -k after the command" in one_line_error(run_cli("query", "-k", "1", "top"), 2)
