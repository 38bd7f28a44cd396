"""`streamsketch publish` against a broker. What arrives is decoded here, from the stated layout."""

import os
import re
import signal
import subprocess
from collections import Counter

import msgpack
import numpy as np
import pytest
import xxhash
from typer.testing import CliRunner

from streamsketch.cli.app import app
from streamsketch.errors import DeliveryError
from streamsketch.kafka.publisher import Publisher
from tests.support.tools import COMMAND, environment, one_line_error, run_cli

ROWS = 40_000  # three batches
LONG_FILE = "id,x\n" + "".join(f"{key},{key + 1}\n" for key in range(ROWS))


def cells_in(broker, topic):
    sums = Counter()
    for record in broker.read(topic):
        batch = msgpack.unpackb(record.value)
        keys, names = np.frombuffer(batch["keys"], "<u8").tolist(), batch["columns"]
        if batch["layout"] == "rows":
            places = [(key, name) for key in keys for name in names]
        else:
            codes = np.frombuffer(batch["codes"], "<u2")
            places = [(key, names[code]) for key, code in zip(keys, codes, strict=True)]
        for place, value in zip(places, np.frombuffer(batch["values"], "<f8"), strict=True):
            sums[place] += value
    return {place: value for place, value in sums.items() if value}


def long_file_before(line):
    return {(key, "x"): key + 1 for key in range(line - 2)}


@pytest.fixture
def arguments(tmp_path):
    def arguments(broker, topic, content, *more):
        (tmp_path / "table.csv").write_text(content)
        flags = ["--brokers", broker.address, "--topic", topic, "--row", "id"]
        return ["publish", str(tmp_path / "table.csv"), *flags, *more]

    return arguments


def after_first_batch(monkeypatch, event):
    """Time an event, which a test could not do from another process."""
    flush, pending = Publisher.flush, [event]

    def flush_and_then(publisher):
        flush(publisher)
        while pending:
            pending.pop()()

    monkeypatch.setattr(Publisher, "flush", flush_and_then)


@pytest.mark.long
def test_a_wide_file_arrives(kafka, arguments):
    topic = kafka.new_topic(partitions=3)
    result = run_cli(*arguments(kafka, topic, "id;X;note;y\n7,0;1,5;a;NA\n8;2;b;-3\n7;1;c;\n"))
    assert (result.returncode, result.stdout) == (0, ""), result.stderr
    assert cells_in(kafka, topic) == {(7, "x"): 2.5, (8, "x"): 2, (8, "y"): -3}
    assert "left out: note" in result.stderr
    assert f"delivered lines 2 to 4 to topic '{topic}'" in result.stderr


def test_events_from_standard_input_are_counted(kafka):
    topic = kafka.new_topic()
    event = '{"user": {"id": "ann"}, "at": "2013-01-01 07:00+01:00", "page": "Home"}\n'
    flags = ["--brokers", kafka.address, "--topic", topic, "--row", "user.id,at"]
    result = run_cli("publish", "-", *flags, "--column", "page", input=event * 3)
    assert result.returncode == 0, result.stderr
    key = xxhash.xxh3_64_intdigest(b"ann\xff2013-01-01T06:00:00Z")
    assert cells_in(kafka, topic) == {(key, "Home"): 3}


def test_a_missing_topic_is_created_only_on_request(kafka, arguments):
    topic = kafka.unused_name()
    command = arguments(kafka, topic, "id,x\n1,2\n")
    assert "--create" in one_line_error(run_cli(*command), 1)
    assert run_cli(*command, "--create").returncode == 0
    assert cells_in(kafka, topic) == {(1, "x"): 2}


@pytest.mark.parametrize("piped", [False, True])
def test_a_fault_on_the_last_line_sends_nothing(kafka, arguments, piped):
    topic, content = kafka.new_topic(), LONG_FILE + "9,oops\n"
    command = arguments(kafka, topic, content)
    command[1] = "-" if piped else command[1]
    message = one_line_error(run_cli(*command, input=content), 1)
    assert f"line {ROWS + 2}, field 'x': 'oops'" in message
    assert "nothing was sent" in message
    assert kafka.read(topic) == []


def test_a_dry_run_sends_nothing(kafka, arguments):
    topic = kafka.new_topic()
    result = run_cli(*arguments(kafka, topic, "id,x\n1,2\n", "--dry-run"))
    assert "1 row, 1 value in 1 column: x" in result.stderr
    assert kafka.read(topic) == []


def test_a_start_past_the_end_is_refused(kafka, arguments):
    result = run_cli(*arguments(kafka, kafka.new_topic(), "id,x\n1,2\n", "--from-line", "3"))
    assert result.returncode == 2
    assert "no update from 3 on" in result.stderr


def test_ctrl_c_while_reading_sends_nothing(kafka):
    topic = kafka.new_topic()
    command = [*COMMAND, "publish", "-", "--brokers", kafka.address, "--topic", topic, "--row=id"]
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment(), preexec_fn=_hear_ctrl_c, **pipes) as process:
        process.stdin.write(LONG_FILE)  # more than a pipe holds, so reading has begun
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        process.stdin.close()  # Ctrl-C ends a pipe's writer too, which must not pass for the end
        assert process.wait(60) == 130
        assert "nothing was sent" in process.stderr.read()
    assert kafka.read(topic) == []


def _hear_ctrl_c():
    """A test run in the background inherits an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_goes_on_without_loss_or_doubling(kafka, arguments, monkeypatch, stop):
    topic = kafka.new_topic(partitions=2)
    command = arguments(kafka, topic, LONG_FILE)
    after_first_batch(monkeypatch, lambda: os.kill(os.getpid(), stop))
    stopped = CliRunner().invoke(app, command, catch_exceptions=False)
    assert stopped.exit_code == 128 + stop
    (line,) = re.findall(r"--from-line (\d+)", stopped.stderr)
    assert 2 < int(line) < ROWS
    assert cells_in(kafka, topic) == long_file_before(int(line))
    assert run_cli(*command, "--from-line", line).returncode == 0
    assert cells_in(kafka, topic) == long_file_before(ROWS + 2)


@pytest.mark.long
def test_a_broker_that_dies_leaves_one_batch_in_doubt(own_kafka, arguments, monkeypatch):
    topic = own_kafka.new_topic()
    command = arguments(own_kafka, topic, LONG_FILE)
    after_first_batch(monkeypatch, own_kafka.kill)
    with pytest.raises(DeliveryError) as caught:
        CliRunner().invoke(app, [*command, "--timeout", "6"], catch_exceptions=False)
    account = r"lines 2 to (\d+) were delivered, lines (\d+) to (\d+) may or may not have arrived"
    done, start, end = map(int, re.search(account, str(caught.value)).groups())
    assert done + 1 == start < end < ROWS
    assert f"--from-line {end + 1} goes on and counts nothing twice" in str(caught.value)
    own_kafka.start()
    assert cells_in(own_kafka, topic) == long_file_before(start)
    assert run_cli(*command, "--from-line", start).returncode == 0
    assert cells_in(own_kafka, topic) == long_file_before(ROWS + 2)
