"""The manual's examples, run as they are written. In what they print, "..." stands for anything."""

import doctest
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from streamsketch.demo.broker import free_port
from streamsketch.demo.flights import data_file
from streamsketch.preview.sample import TopicSample
from streamsketch.preview.trial import Trial
from streamsketch.service.config import load_config
from tests.support.mapped import Messages, Sent
from tests.support.reading import fold
from tests.support.tools import ROOT, environment, need

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
IN_PYTHON = ["README", "accuracy", "api", "linalg", "questions", "time"]
WITH_KAFKA = ["files", "messages", "native-messages", "scaling", "time"]
_LOOSELY = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def blocks(text):
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S)


def page_text(name):
    return next(page for page in PAGES if page.stem == name).read_text("utf-8")


def run_examples(examples, folder, serve=None, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    printed, compared = "", 0
    for language, code in examples:
        if language == "text":
            assert doctest.OutputChecker().check_output(code, printed, _LOOSELY), printed
            compared += 1
        elif code.startswith(("streamsketch serve", "streamsketch worker")):
            serve(shlex.split(code)[1:])
        else:
            program = {"sh": ["bash", "-eo", "pipefail"], "python": [sys.executable]}[language]
            env = environment(PATH=path, no_proxy="*", **variables)
            result = subprocess.run(
                [*program, "-c", code], cwd=folder, env=env, capture_output=True, text=True
            )
            assert result.returncode == 0, result.stderr
            printed = result.stdout
    return compared


@pytest.mark.parametrize("page", IN_PYTHON)
def test_python_examples(page, tmp_path):
    examples = [each for each in blocks(page_text(page)) if each[0] != "sh"]
    assert examples
    run_examples(examples, tmp_path)


def test_the_readmes_commands_are_rules_of_the_makefile():
    (commands,) = (code for kind, code in blocks(PAGES[0].read_text("utf-8")) if kind == "sh")
    for line, does in zip(commands.splitlines(), ("streamsketch demo", "pytest"), strict=True):
        dry_run = [need("make"), "-n", *shlex.split(line, comments=True)[1:]]
        assert does in subprocess.run(dry_run, cwd=ROOT, capture_output=True, text=True).stdout


def follow(page, kafka, new_service, folder, examples_of=blocks):
    """With this broker's and service's addresses, and topics of its own."""
    address = f"127.0.0.1:{free_port()}"
    text = page_text(page).replace("localhost:8750", address)
    text = re.sub("(localhost|kafka):9092", kafka.address, text)
    for topic in ("page-views", "views", "orders"):
        kafka.new_topic(name=f"{page}-{topic}")
        text = re.sub(rf'(-t |--topic\S* |topic ?= ?"){topic}\b', rf"\g<1>{page}-{topic}", text)

    def serve(words):
        listen = address if words[0] == "serve" else "127.0.0.1:0"
        service = new_service(*words[1:], "--listen", listen, command=words[0], env=variables)
        service.folder = folder
        service.start().until(state="running")

    variables = {"STREAMSKETCH_URL": address, "STREAMSKETCH_BROKERS": kafka.address}
    examples = examples_of(text)
    assert examples
    return run_examples(examples, folder, serve, **variables)


def test_the_quick_start(kafka, new_service, tmp_path):
    need("kcat"), need("curl")
    assert follow("quickstart", kafka, new_service, tmp_path) == 5


@pytest.mark.parametrize("page", WITH_KAFKA)
def test_commands(page, apache_kafka, new_service, tmp_path):
    for name in ("weather.csv", "flights.csv.zip"):
        pd.read_csv(data_file(name), nrows=500).to_csv(tmp_path / name, index=False)
    events = pd.DataFrame({"invoice": [1, 1], "product": ["tea", "jam"], "page": "/", "user.id": 7})
    events.to_parquet(tmp_path / "orders.parquet")
    events.to_json(tmp_path / "views.jsonl.gz", orient="records", lines=True)

    def commands(text):
        """The backfill has a test of its own, and so have the Python examples that print."""
        found = [each for each in blocks(text) if "backfill" not in each[1]]
        lines = [code.replace("\\\n", "").splitlines() for kind, code in found if kind == "sh"]
        publishing = [each for each in found if "Publisher" in each[1]]
        return [("sh", line) for each in lines for line in each] + publishing

    follow(page, apache_kafka, new_service, tmp_path, commands)


def test_the_settings_for_real_clusters_load(tmp_path):
    (tmp_path / "secret").write_text("s")
    found = []
    for _, code in blocks(page_text("clusters")):
        code = code.replace("/run/secrets/client-secret", str(tmp_path / "secret"))
        (tmp_path / "c.toml").write_text(code)
        found.append(load_config(tmp_path / "c.toml", {"a.topic": "t"}).cluster)
    assert found[0].security.sasl_mechanism == "OAUTHBEARER"
    assert found[1].client_settings["request.timeout.ms"] == 60_000


def test_no_page_has_examples_that_are_not_run():
    """The architecture page has an excerpt of the source, and the format page its test vectors."""
    run = {*IN_PYTHON, *WITH_KAFKA, "quickstart", "clusters", "architecture", "snapshot-format"}
    assert {page.stem for page in PAGES if blocks(page.read_text("utf-8"))} <= run


def test_the_message_forms_are_accepted():
    forms = re.findall(r"\| `(\{.*\})` \|", (ROOT / "docs/native-messages.md").read_text("utf-8"))
    sketch, rejected = fold([form.encode() for form in forms])
    assert (len(forms), rejected, sketch.a.columns) == (5, {}, ["clicks", "views"])


def test_the_cookbooks_mappings_give_the_cells_that_it_shows(tmp_path):
    examples = [
        code
        for kind, code in blocks((ROOT / "docs/messages.md").read_text("utf-8"))
        if kind != "sh"
    ]
    assert len(examples) == 3 * 8
    for messages, mapping, cells in zip(*[iter(examples)] * 3, strict=True):
        (tmp_path / "c.toml").write_text(f'memory = "1MB"\n[a]\ntopic = "t"\n{mapping}')
        sample = TopicSample(False, [(0, Messages([Sent(line)])) for line in messages.splitlines()])
        report = Trial(load_config(tmp_path / "c.toml", {}), {"t": sample}, 5).report()
        assert [line.strip() for line in report if line.startswith("    ")] == cells.splitlines()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text("utf-8")
    for file, anchor in re.findall(r"\]\((?!http)([^#)]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[,:]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
