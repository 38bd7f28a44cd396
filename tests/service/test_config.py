import socket

import pytest

from streamsketch.errors import UsageError
from streamsketch.service.config import load_config
from streamsketch.storage.inputs import named_topics
from tests.support.tools import ROOT, one_line_error, run_cli

TOPICS = '[a]\ntopic = "a"\n[b]\ntopic = "b"\n'
FLAGS = ["--topic-a=a", "--topic-b=b", "--listen=127.0.0.1:0"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sise = 1\n" + TOPICS, "unknown key 'sise' in .* .did you mean 'size'"),
        (TOPICS + "size = 1", "belongs above the first table"),
        ("size = 'big'\n" + TOPICS, "size must be a whole number"),
        ("checkpoint_seconds = nan\n" + TOPICS, "checkpoint_seconds must be above 0"),
        ("on_gap = 'ignore'\n" + TOPICS, "'ignore' - at `on_gap`"),
        ("size = ", "is not a TOML config"),
        ("a = 1", "must be a table"),
        ("[b]\ntopic = 'b'", "no topic is named for A"),
        (TOPICS.replace('"b"', '"b c"'), "'b c' is not a topic name"),
        (TOPICS + "row = 'id'", r"\[b\]: a mapping needs row, and either"),
        (TOPICS + "row = 'id'\nvalues = ['x', 'x']", "named twice"),
        (TOPICS + "row = 'id'\ncolumn = 'c'\nvalue = inf", "must be finite"),
        (TOPICS + "[kafka]\nbrokers = 'kafka://h:1'", "has the form HOST:PORT"),
        (TOPICS + "[kafka]\nsasl_password = 'x'", "holds a secret; set STREAMSKETCH_SASL_PASSWORD"),
        (TOPICS + "[kafka]\nsasl_username = 'x'", "go with security_protocol SASL_SSL"),
        (TOPICS + "[kafka]\nsecurity_protocol = 'SSL'\nssl_ca_file = 'no'", "cannot load TLS file"),
        (TOPICS + "[dead_letters]\ntopic = 'a'", "cannot also be an input"),
        (TOPICS + "[[watch]]\na = 'x'", "missing required field `b`"),
        (TOPICS + "[[watch]]\na = 'x'\nb = 'y'\n" * 101, "at most 100 pairs"),
        ("token_file = 'absent'\n" + TOPICS, "cannot read token_file 'absent'"),
    ],
    ids=lambda each: each[-30:],
)
def test_a_wrong_config_names_its_fault(tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(UsageError, match=cause):
        load_config(tmp_path / "c.toml", {})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_is_read(tmp_path, encoding):
    (tmp_path / "c.toml").write_text("size = 5\n" + TOPICS, encoding, newline="\r\n")
    assert load_config(tmp_path / "c.toml", {}).empty_sketch.spec.size == 5


def test_every_consumer_definition_loads():
    configs = [load_config(path, {}) for path in (ROOT / "consumers").glob("*.toml")]
    assert len({named_topics(config.inputs)[0] for config in configs}) >= 6


def test_flags_beat_variables_which_beat_the_config(kafka, new_service):
    env = {"STREAMSKETCH_SEED": 2, "STREAMSKETCH_REPEATS": 2, "STREAMSKETCH_BROKERS": kafka.address}
    config = "size = 1\nseed = 1\nrepeats = 1\n" + TOPICS
    sketch = new_service("--repeats=3", env=env, config=config).start().status()["sketch"]
    assert (sketch["size"], sketch["seed"], sketch["repeats"]) == (1, 2, 3)


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["serve", "--sise=1"], 2, "--size"),
        (["serve", *FLAGS, "--size=x"], 2, "--size"),
        (["serve", *FLAGS, "--method=gausian"], 2, "did you mean 'gaussian'"),
        (["serve", *FLAGS, "--brokers=nowhere"], 2, "HOST:PORT"),
        (["serve", *FLAGS, "--state=/dev/null/state"], 1, "as the state folder"),
        (["serve", "absent.toml"], 2, "cannot read config absent.toml"),
        (["worker", *FLAGS], 2, "--partials"),
        (["query", "top", "--snapshot=absent.npz"], 1, "absent.npz: No such file"),
        (["query", "top", "--snapshot=x", "--fresh"], 2, "cannot go with --fresh"),
        (["quiry"], 2, "quiry"),
    ],
    ids=str,
)
def test_a_mistake_gets_one_line_and_leaves_nothing(tmp_path, arguments, status, cause):
    assert cause in one_line_error(run_cli(*arguments, cwd=tmp_path), status)
    assert not list(tmp_path.iterdir())


def test_a_port_that_is_taken_or_that_nobody_serves_is_named(tmp_path):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{held.getsockname()[1]}"
        refused = run_cli("serve", *FLAGS, "--listen", address, cwd=tmp_path)
        assert f"cannot listen on {address}" in one_line_error(refused, 1)
        assert address in one_line_error(run_cli("query", "top", "--url", address), 1)
