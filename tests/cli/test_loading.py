"""What loads numba, and when."""

import json
import subprocess
import sys

import pytest

from tests.support.inprocess import publish
from tests.support.tools import COMMAND, environment

CLIENTS = """
import sys
import numpy as np
from streamsketch import Client, Publisher

brokers, topic, url = sys.argv[1:]
with Publisher(brokers, topic) as publisher:
    publisher.add(np.arange(50_000), np.zeros(50_000, int), np.ones(50_000))
with Client(url) as client:
    assert client.status(fresh=True)["cells"] == 52_000
    client.gram(), client.top(gram="a")
    assert not client.snapshot().exact
"""
SERVICE = """
import json
import sys
import numpy as np
from streamsketch import ProductSketch
from streamsketch.library import pair_of
from streamsketch.precompile import load_kernels

settings = json.loads(sys.argv[1])
load_kernels(type(pair_of(ProductSketch(**settings)).method))
from numba.core import event

with event.install_recorder("numba:compiler_lock") as compiling:
    sketch = ProductSketch(**settings, window="2d", pane="1d")
    for kind in "u1", "i4", "f4", "f8":
        keys = np.arange(40_000)[::2]
        sketch.a.add(keys, (keys % 7).astype("u1"), (keys % 100).astype(kind), time="2024-01-01")
        sketch.b.add_rows(keys, np.ones((len(keys), 2), kind, order="F"), time="2024-01-02")
    sketch.merge(sketch.copy()).top(1, "cosine")
print(len(compiling.buffer))
"""


def modules_loaded_by(command):
    tracing = environment(PYTHONPROFILEIMPORTTIME=1)
    done = subprocess.run(command, env=tracing, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr[-2000:]
    loaded = done.stderr.split()
    assert "numpy" in loaded
    return loaded


def test_preview_the_clients_and_a_remote_query_never_load_numba(kafka, new_service):
    topic = kafka.new_topic()
    publish(kafka, topic, [{"row": key, "column": "x", "value": 1} for key in range(2000)])
    config = f'memory = "4kB"\n[a]\ntopic = "{topic}"\n'
    service = new_service("--brokers", kafka.address, config=config).start()
    for command in (
        [*COMMAND, "preview", "--brokers", kafka.address, service.folder / "config.toml"],
        [*COMMAND, "query", "top", "--gram=a", "--url", service.url],
        [sys.executable, "-c", CLIENTS, kafka.address, topic, service.url],
    ):
        assert "numba" not in modules_loaded_by(command)


@pytest.mark.parametrize("settings", [{"memory": "100kB"}, {"size": 64}], ids=str)
def test_once_a_methods_kernels_are_loaded_no_input_loads_or_compiles_another(settings):
    command = [sys.executable, "-c", SERVICE, json.dumps(settings)]
    assert subprocess.run(command, check=True, capture_output=True, text=True).stdout == "0\n"
