"""Killing a server at random moments while messages flow."""

import os
import random
import signal
import threading
import time
from contextlib import contextmanager

from confluent_kafka import Producer

from tests.support.streams import Streams


@contextmanager
def flowing(streams, batch=200, pause=0.05, waits=True):
    """Publishes to both topics, with one bad message in each round, until the block ends."""
    stop, rounds, failures = threading.Event(), [], []
    settings = {
        "bootstrap.servers": streams.broker.address,
        "enable.idempotence": True,
        "sticky.partitioning.linger.ms": 0,
        "reconnect.backoff.max.ms": 500,
        "socket.timeout.ms": 5000,
        "request.timeout.ms": 5000,
        "log_level": 0,
        "on_delivery": lambda error, _: error and failures.append(error),
    }

    def publish():
        try:
            producer = Producer(settings)
            while not stop.wait(pause):
                producer.produce(streams.a, b"{broken")
                for side, topic in (("a", streams.a), ("b", streams.b)):
                    for message in streams.draw(side, batch):
                        producer.produce(topic, message)
                producer.flush(120) if waits else producer.poll(0)
                rounds.append(1)
            assert producer.flush(120) == 0
        except Exception as error:
            failures.append(error)

    thread = threading.Thread(target=publish)
    thread.start()
    try:
        yield rounds
    finally:
        stop.set()
        thread.join()
    assert not failures


def survive_kills(broker, new_service, kernels, kills, seed=0, **sketch):
    """Returns the messages applied, and how many kills left a checkpoint half written."""
    streams, dice = Streams(broker, 4, **sketch or {"size": 1 << 16}), random.Random(seed)
    streams.keys = 20_000 if sketch else streams.keys
    env = {"STREAMSKETCH_KERNELS": kernels}
    service = new_service(*streams.flags, "--checkpoint-seconds=0.05", env=env)
    torn = 0

    def half_written():
        return set(service.state.glob("*.partial"))

    def is_stopped_in_a_checkpoint():
        """A stopped process cannot finish the write between this look and the kill."""
        if not half_written():
            return False
        service.process.send_signal(signal.SIGSTOP)
        os.waitpid(service.process.pid, os.WUNTRACED)
        if half_written():
            return True
        service.process.send_signal(signal.SIGCONT)
        return False

    with flowing(streams) as rounds:
        for number in range(kills):
            service.start()
            service.until(state="running")
            time.sleep(dice.uniform(0.05, 0.6))
            deadline = time.monotonic() + 60
            while number % 2 and not is_stopped_in_a_checkpoint():
                assert time.monotonic() < deadline, "no checkpoint was written"
                time.sleep(0.0005)
            service.kill()
            torn += bool(half_written())
    streams.check(service.start(), rejected=len(rounds))
    return streams.count, torn
