"""The manual's examples, run as they are written. In what they print, "..." stands for anything."""

import doctest
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from streamsketch.demo.broker import free_port
from streamsketch.preview.sample import TopicSample
from streamsketch.preview.trial import Trial
from streamsketch.service.config import load_config
from tests.support.mapped import Messages, Sent
from tests.support.reading import fold
from tests.support.tools import ROOT, environment, need

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_LOOSELY = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def blocks(text):
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S)


def run_examples(examples, folder, serve=None, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    printed, compared = "", 0
    for language, code in examples:
        if language == "text":
            assert doctest.OutputChecker().check_output(code, printed, _LOOSELY), printed
            compared += 1
        elif code.startswith("streamsketch serve"):
            serve(shlex.split(code)[2:])
        else:
            program = {"sh": ["bash", "-eo", "pipefail"], "python": [sys.executable]}[language]
            env = environment(PATH=path, no_proxy="*", **variables)
            result = subprocess.run(
                [*program, "-c", code], cwd=folder, env=env, capture_output=True, text=True
            )
            assert result.returncode == 0, result.stderr
            printed = result.stdout
    return compared


@pytest.mark.parametrize(
    "page", ["README.md", "docs/api.md", "docs/questions.md", "docs/linalg.md", "docs/time.md"]
)
def test_python_examples(page, tmp_path):
    examples = [each for each in blocks((ROOT / page).read_text("utf-8")) if each[0] != "sh"]
    assert examples
    run_examples(examples, tmp_path)


def test_the_readmes_commands_are_rules_of_the_makefile():
    (commands,) = (code for kind, code in blocks(PAGES[0].read_text("utf-8")) if kind == "sh")
    for line, does in zip(commands.splitlines(), ("streamsketch demo", "pytest"), strict=True):
        dry_run = [need("make"), "-n", *shlex.split(line, comments=True)[1:]]
        assert does in subprocess.run(dry_run, cwd=ROOT, capture_output=True, text=True).stdout


def test_the_quick_start(kafka, new_service, tmp_path):
    need("kcat"), need("curl")
    address, running = f"127.0.0.1:{free_port()}", []
    text = (ROOT / "docs/quickstart.md").read_text("utf-8")
    text = text.replace("localhost:9092", kafka.address).replace("localhost:8750", address)
    for topic in ("page-views", "orders"):
        kafka.new_topic(name=topic)

    def serve(arguments):
        for service in running:
            service.stop()
        service = new_service(*arguments, "--listen", address)
        service.folder = tmp_path
        running[:] = [service.start()]

    assert run_examples(blocks(text), tmp_path, serve, STREAMSKETCH_URL=address) == 3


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
