"""Input past a limit is refused for its real cause, in a process that has little memory."""

import subprocess
import sys

import pytest

from tests.support.tools import ROOT, environment

_CAPPED = """
import resource, scipy.special, msgpack
from streamsketch import *
from tests.support.reading import *
from tests.storage.test_snapshots import FILES, edited
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + (250 << 20), -1))
def load(data): return snapshot.read(io.BytesIO(data), "it")
def reason(payload): return fold([payload])[1][0]
def wide():
    sketch = ProductSketch(1, max_columns=60_000)
    for side in sketch.a, sketch.b: side.add_rows([0], np.ones((1, 60_000)))
    return sketch
for code in __import__("sys").argv[1:]:
    try: print(eval(code))
    except StreamsketchError as error: print(error)
"""
_LIE = "lambda npy: npy.replace(b'(16, 2), }' + b' ' * 12, b'(16000000000000, 2), }')"
CASES = {
    "ProductSketch.for_error(1e-9)": "above the limit of 16,777,216",
    "ProductSketch(10**12)": "size must be a whole number from 1 to 16,777,216",
    "ProductSketch(2**24).a.add_rows([0], np.ones((1, 99)))": "raise max_bytes",
    "ProductSketch(method='sample', budget=2**31)": "more than max_bytes",
    "wide().product()": "60,000 × 60,000 entries is above the limit",
    "wide().top(10**9)": "k must be a whole number from 1 to 100,000",
    f"load(with_member(FILES['checkpoint'], 'a.npy', {_LIE}))": "which is not its size",
    "load(edited('checkpoint', lambda h: h['spec'].update(size=2**24)))": "not float64 of shape",
    "reason(b'[' + b'[],' * 2_700_000 + b'[]]')": "too_large",
    "reason(b'{\"row\":' * 500_000)": "too_large",
    "reason(b'\\xdd\\x00\\x70\\x00\\x00' + b'\\x80' * 0x700000)": "too_large",
    "reason(b'\\xdd\\x00\\x70\\x00\\x00' * 1000 + bytes(0x700000))": "malformed",
    "reason(b'\\x91' * 100_000)": "too_large",
    "reason(b'{\"row\": ' + b'9' * 5_000_000 + b', \"values\": {}}')": "bad_value",
    "reason(msgpack.packb({'row': 1, 'values': dict.fromkeys(range(500_000), 1)}))": "column_limit",
}


@pytest.fixture(scope="module")
def outcomes():
    if sys.platform != "linux":
        pytest.skip("only Linux enforces a cap on memory")
    command = [sys.executable, "-c", _CAPPED, *CASES]
    env = environment(STREAMSKETCH_KERNELS="numpy", OPENBLAS_NUM_THREADS=1)
    result = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return dict(zip(CASES, result.stdout.splitlines(), strict=True))


@pytest.mark.parametrize("code", CASES)
def test_refused_under_a_memory_cap(outcomes, code):
    assert CASES[code] in outcomes[code]
