"""kill -9 a server again and again under load, then compare it with the library.

python -m tests.soak.kills [KILLS]
"""

import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.support.brokers import ApacheKafka
from tests.support.crashes import survive_kills
from tests.support.service import Service


def main(kills):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(ApacheKafka(folder))

        def new_service(*arguments, env):
            service = Service(Path(tempfile.mkdtemp(dir=folder)), ["serve", *arguments], env)
            stack.callback(service.kill)
            return service

        runs = [(kernels, kills // 2, {}) for kernels in ("numpy", "numba")]
        runs += [("numba", kills // 2, {"memory": memory}) for memory in ("64MB", "200kB")]
        for kernels, count, sketch in runs:
            applied, torn = survive_kills(broker, new_service, kernels, count, seed=1, **sketch)
            print(
                f"{kernels}, {sketch or 'countsketch'}: {count} kills, {torn} of them during a "
                f"checkpoint; {applied:,} messages, and each is held once",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
