"""Killing a server at random moments while messages flow."""

import random
import threading
import time
from contextlib import contextmanager

from tests.support.streams import Streams


@contextmanager
def flowing(streams, batch=200, pause=0.05):
    """Publishes to both topics, with one bad message in each round, until the block ends."""
    stop, rounds, failures = threading.Event(), [], []

    def publish():
        try:
            with streams.broker.producer(linger_ms=10, enable_idempotence=True) as producer:
                while not stop.wait(pause):
                    sent = [producer.send(streams.a, b"{broken")]
                    for side, topic in (("a", streams.a), ("b", streams.b)):
                        sent += [producer.send(topic, each) for each in streams.draw(side, batch)]
                    for future in sent:
                        future.get(timeout=120)
                    rounds.append(1)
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


def survive_kills(broker, new_service, client, kills, seed=0, **sketch):
    """Returns the messages applied, and how many kills left a checkpoint half written."""
    streams, dice = Streams(broker, 4, **sketch or {"size": 1 << 16}), random.Random(seed)
    streams.keys = 20_000 if sketch else streams.keys
    service = new_service(*streams.flags, "--checkpoint-seconds=0.05", "--client", client)
    torn = 0

    def half_written():
        return set(service.state.glob("*.partial"))

    with flowing(streams) as rounds:
        for number in range(kills):
            service.start()
            service.until(state="running")
            time.sleep(dice.uniform(0.05, 0.6))
            deadline = time.monotonic() + 10
            while number % 2 and not half_written() and time.monotonic() < deadline:
                time.sleep(0.0005)
            service.kill()
            torn += bool(half_written())
    streams.check(service.start(), rejected=len(rounds))
    return streams.count, torn
