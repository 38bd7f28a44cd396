"""A leader that was frozen wakes up alone, with a log that lacks the newest messages."""

import time

import pytest

from streamsketch.kafka.settings import CLIENTS
from tests.support.cluster import ThreeNodes
from tests.support.streams import Streams
from tests.support.tools import eventually


@pytest.mark.timeout(600)
def test_a_deposed_leader_causes_no_halt_and_no_rewind(tmp_path, new_service):
    with ThreeNodes(tmp_path) as cluster:
        streams = Streams(cluster, topic_config={"replicas": [[3, 1, 2]]})
        streams.publish()
        ways = [(client, on_gap) for client in CLIENTS for on_gap in ("halt", "skip")]
        servers = [new_service(*streams.flags, "--client", c, "--on-gap", g) for c, g in ways]
        for server in servers:
            streams.check(server.start())
        cluster.freeze(3)
        eventually(lambda: {*cluster.leaders(streams.a), *cluster.leaders(streams.b)} == {1})
        streams.publish()
        for server in servers:
            server.until(applied=400)
        for server in servers[1:3]:  # these two forget the epochs that they have seen
            server.stop()
        for node in (1, 2):
            cluster.freeze(node)
        cluster.thaw(3)
        for server in servers[1:3]:
            server.start()
        doubting = set()

        def all_doubt_the_old_leader():
            for server in servers:
                status = server.status()
                assert status["state"] != "halted", status["error"]
                assert status["gaps"] == []
                if status["state"] == "disconnected" and "confirm" in status["error"]:
                    doubting.add(server)
            return len(doubting) == len(servers)

        eventually(all_doubt_the_old_leader, 180)
        time.sleep(12)
        for node in (1, 2):
            cluster.thaw(node)
        eventually(cluster.is_in_sync, 120)
        streams.publish()
        for server in servers:
            server.until(state="running")
            streams.check(server)
            assert server.status()["gaps"] == []
