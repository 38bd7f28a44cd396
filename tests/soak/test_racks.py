"""With `client.rack`, messages come from the replica that the leader names."""

from streamsketch.kafka.fetch.reader import FetchingReader
from tests.kafka.test_fetching import read_all
from tests.support.cluster import NODES, ThreeNodes
from tests.support.tools import eventually

SELECTOR = "org.apache.kafka.common.replica.RackAwareReplicaSelector"


def test_each_rack_reads_from_its_own_broker(tmp_path, monkeypatch):
    answered, take = [], FetchingReader._take  # noqa: SLF001 - nothing public tells who answered
    monkeypatch.setattr(FetchingReader, "_take", lambda *e: answered.append(e[1]) or take(*e))
    with ThreeNodes(tmp_path, replica_selector_class=SELECTOR) as cluster:
        cluster.send(topic := cluster.new_topic(), [b"one", b"two"])
        eventually(cluster.is_in_sync)
        for node in NODES:
            found = read_all(cluster, topic, **{"client.rack": f"rack-{node}"})
            assert [value for _, _, _, value, *_ in found] == [b"one", b"two"]
            assert answered[-1] == cluster.nodes[node].address
