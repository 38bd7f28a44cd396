"""A program written against a release keeps working in every later one."""

import hashlib
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.brokers import PASSWORD, USER
from tests.support.tools import environment

PROGRAM = Path(__file__).with_name("program_1.py")


@pytest.fixture
def run(tmp_path):
    def run_part(*arguments):
        command = [sys.executable, PROGRAM, *arguments]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment(), capture_output=True, text=True
        )
        assert (done.returncode, done.stdout) == (0, "passed\n"), done.stderr

    return run_part


def test_the_program_is_unchanged():
    digest = hashlib.sha256(PROGRAM.read_text("utf-8").encode()).hexdigest()
    assert digest == "4fe3bb2aa61593a98d964a910abb270f912bbe58cfae37ff3f33205c848cabbf"


@pytest.mark.parametrize("part", ["library", "linalg", "files", "demo"])
def test_without_kafka(run, part):
    run(part)


@pytest.mark.parametrize("part", ["service", "workers"])
def test_with_kafka(run, apache_kafka, part):
    run(part, apache_kafka.address)


def test_with_tls_and_sasl(run, apache_kafka):
    addresses = [apache_kafka.addresses[name] for name in ("SASL_SSL", "SSL")]
    files = apache_kafka.ca_file, apache_kafka.folder / "client.pem"
    run("security", *addresses, *files, USER, PASSWORD)
