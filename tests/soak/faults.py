"""Seeded faults in a three-node cluster with Kafka's default time-outs, under a steady load.

python -m tests.soak.faults [FAULTS [SEED]]

Only a process that a fault kills is started again. Any other exit, and any halt, fails the run.
"""

import random
import signal
import statistics
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from streamsketch import IncompleteAnswerWarning
from streamsketch.kafka.settings import CLIENTS
from tests.support.cluster import NODES, ThreeNodes
from tests.support.crashes import flowing
from tests.support.proxy import Proxy
from tests.support.service import Service
from tests.support.streams import Streams
from tests.support.tools import eventually

_PATIENCE = 120


class Run:
    """Each fault is a method. It returns once every process has made progress again."""

    def __init__(self, stack, folder, seed):
        self.dice = random.Random(seed)
        self.cluster = stack.enter_context(ThreeNodes(folder, usual_timing=True))
        self.proxies = [
            stack.enter_context(Proxy(node.proxied_address, node.behind_the_proxy))
            for node in self.cluster.nodes.values()
        ]
        self.streams = streams = Streams(self.cluster, partitions=3, memory="64MB")
        self.recoveries = defaultdict(list)
        shared = "--brokers", self.cluster.proxied_address, *streams.sketch_flags
        inputs, tier = ("--topic-a", streams.a, "--topic-b", streams.b), ("--partials", "partials")

        def start(name, *arguments):
            services = [
                Service(folder / f"{name}-{client}", [*arguments, *shared, "--client", client])
                for client in CLIENTS
            ]
            for service in services:
                stack.callback(service.kill)
                service.start()
            return services

        self.workers = start("worker", "worker", *inputs, *tier)
        self.servers = start("server", "serve", *inputs) + start("combiner", "serve", *tier)

    def await_progress(self, services):
        def applied(service):
            assert service.process.poll() is None, service.log()
            status = service.status()
            assert status["state"] != "halted", service.log()
            return status["applied"]

        before = {service: applied(service) for service in services}

        def explain():
            return "\n".join(f"{each.folder}\n{each.log()[-3000:]}" for each in services)

        eventually(
            lambda: time.sleep(0.2) or all(applied(each) > before[each] for each in services),
            _PATIENCE,
            explain,
        )

    def recover(self, fault, began):
        """The time until each worker has committed new messages, and each server has added some."""
        time.sleep(max(0, began + 1.5 - time.monotonic()))  # past what was under way at the fault
        self.await_progress(self.workers)
        delivering = time.monotonic() - began
        self.await_progress(self.servers)
        self.recoveries[fault].append(delivering)

    def kill_the_leader_of(self, fault, topic):
        node = self.dice.choice(eventually(lambda: self.cluster.leaders(topic)))
        self.cluster.kill(node)
        self.recover(fault, time.monotonic())
        self.cluster.restart(node)

    def kill_an_input_leader(self):
        self.kill_the_leader_of("kill an input leader", self.streams.a)

    def kill_the_partials_leader(self):
        self.kill_the_leader_of("kill the partials leader", "partials")

    def kill_the_group_coordinator(self):
        self.kill_the_leader_of("kill the group coordinator", "__consumer_offsets")

    def kill_the_transaction_coordinator(self):
        self.kill_the_leader_of("kill the transaction coordinator", "__transaction_state")

    def freeze_a_broker(self):
        self.cluster.freeze(node := self.dice.choice(NODES))
        if self.dice.random() < 0.5:
            self.recover("freeze a broker until it is replaced", time.monotonic())
            self.cluster.thaw(node)
        else:
            time.sleep(self.dice.uniform(1, 8))
            self.cluster.thaw(node)
            self.recover("freeze a broker briefly", time.monotonic())

    def restart_each_broker(self):
        for node in NODES:
            eventually(self.cluster.is_in_sync, _PATIENCE)
            self.cluster.shut_down(node)
            self.cluster.restart(node)
        self.recover("restart each broker", time.monotonic())

    def slow_the_links(self):
        for proxy in self.proxies:
            proxy.round_trip = self.dice.uniform(0.1, 0.3)
        self.recover("slow the links", time.monotonic())
        for proxy in self.proxies:
            proxy.round_trip = 0

    def cut_connections(self):
        for _ in range(self.dice.randint(1, 5)):
            time.sleep(self.dice.uniform(0, 0.5))
            self.dice.choice(self.proxies).cut()
        self.recover("cut connections", time.monotonic())

    def hold_bytes_back(self):
        self._for_a_while("holding", self.dice.uniform(1, 12))
        self.recover("hold bytes back", time.monotonic())

    def lose_answers(self):
        self._for_a_while("losing_answers", self.dice.uniform(0.1, 1.5))
        self.recover("lose answers", time.monotonic())

    def kill_a_server(self):
        (server := self.dice.choice(self.servers)).kill()
        server.start()
        self.recover("kill a server", time.monotonic())

    def kill_a_worker(self):
        (worker := self.dice.choice(self.workers)).kill()
        began = time.monotonic()
        worker.start()
        self.recover("kill a worker", began)

    def freeze_a_worker(self):
        (process := self.dice.choice(self.workers).process).send_signal(signal.SIGSTOP)
        time.sleep(self.dice.uniform(1, 14))
        process.send_signal(signal.SIGCONT)
        self.recover("freeze a worker", time.monotonic())

    def _for_a_while(self, trouble, seconds):
        setattr(proxy := self.dice.choice(self.proxies), trouble, True)
        time.sleep(seconds)
        setattr(proxy, trouble, False)


# Of 200.
FAULTS = {
    Run.kill_an_input_leader: 7,
    Run.kill_the_partials_leader: 7,
    Run.kill_the_group_coordinator: 9,
    Run.kill_the_transaction_coordinator: 7,
    Run.freeze_a_broker: 16,
    Run.restart_each_broker: 4,
    Run.slow_the_links: 20,
    Run.cut_connections: 45,
    Run.hold_bytes_back: 15,
    Run.lose_answers: 15,
    Run.kill_a_server: 30,
    Run.kill_a_worker: 15,
    Run.freeze_a_worker: 10,
}


def assert_exact(server, streams, rejected):
    streams.check(server, rejected)
    cells = pd.Series(streams.sums).rename_axis(["key", "side", "column"])
    a, b = (cells.xs(side, level="side").unstack(fill_value=0) for side in "ab")
    found, expected = server.client.product().to_pandas(), a.T @ b
    pd.testing.assert_frame_equal(found, expected, check_names=False, check_like=True, rtol=1e-9)
    assert server.status()["gaps"] == []


def main(count=200, seed=1):
    warnings.simplefilter("ignore", IncompleteAnswerWarning)
    with ExitStack() as stack:
        run = Run(stack, Path(stack.enter_context(tempfile.TemporaryDirectory())), seed)
        deck = [fault for fault, times in FAULTS.items() for _ in range(times)]
        plan = run.dice.sample(deck * -(-count // len(deck)), count)
        with flowing(run.streams, batch=50, pause=0.1, waits=False) as rounds:
            run.await_progress(run.workers + run.servers)
            for number, fault in enumerate(plan, 1):
                began = time.monotonic()
                fault(run)
                eventually(run.cluster.is_in_sync, _PATIENCE)
                print(number, fault.__name__, f"{time.monotonic() - began:.0f} s", flush=True)
        for server in run.servers:
            assert_exact(server, run.streams, len(rounds))
    print(f"{count} faults, {run.streams.count:,} messages, and each is held once by each server")
    print("| fault | times | median | longest |\n| --- | --- | --- | --- |")
    for fault, seconds in sorted(run.recoveries.items()):
        median, longest = statistics.median(seconds), max(seconds)
        print(f"| {fault} | {len(seconds)} | {median:.1f} s | {longest:.1f} s |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
