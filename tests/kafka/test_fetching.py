"""What three producers write to Apache Kafka, read beside both clients' own consumers."""

import subprocess
import time
from contextlib import closing

import confluent_kafka
import pytest

from streamsketch.kafka.adapter import OutOfRangeError, partitions_of
from streamsketch.kafka.drivers import open_driver
from streamsketch.kafka.fetch import reader as fetching
from streamsketch.kafka.settings import Cluster, KafkaSecurity
from tests.support.brokers import classpath
from tests.support.record_batches import as_tuples
from tests.support.tools import eventually

CODECS = ("none", "gzip", "snappy", "lz4", "zstd")
MESSAGES = [
    (None if n % 7 == 0 else b"value %d " % n * (n % 40), b"k%d" % n if n % 3 else None)
    for n in range(1, 300)
]
_JAVA = """
import java.util.*;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.serialization.StringSerializer;

class Send {
  public static void main(String[] given) {
    for (String codec : given[2].split(",")) {
      Map<String, Object> settings = Map.of(
          "bootstrap.servers", given[0], "compression.type", codec, "transactional.id", given[1]);
      var text = new StringSerializer();
      try (var out = new KafkaProducer<>(settings, text, text)) {
        out.initTransactions();
        for (int round = 0; round < 3; round++) {
          out.beginTransaction();
          for (int n = 0; n < 200; n++) {
            var message = new ProducerRecord<>(given[1], "k" + n, n == 9 ? null : codec.repeat(n));
            message.headers().add("round", new byte[] {(byte) round});
            out.send(message);
          }
          out.flush();
          if (round == 1) out.abortTransaction(); else out.commitTransaction();
        }
      }
    }
  }
}
"""


def opened(broker, topic, **settings):
    driver = open_driver(Cluster(broker.address, KafkaSecurity(), client_settings=settings))
    with closing(driver.admin()) as admin:
        eventually(lambda: (edges := admin.edges([topic])[1]).stable == edges.ends)
        topics, edges = admin.edges([topic])
    return driver.reader(dict.fromkeys(partitions_of(topics), 0), topics), edges.ends


def read_all(broker, topic, **settings):
    (reader, ends), found, deadline = opened(broker, topic, **settings), [], time.monotonic() + 60
    with closing(reader):
        while reader.positions() != ends:
            assert time.monotonic() < deadline
            for partition, records in reader.poll(0.1).items():
                found += [(partition.number, *each) for each in as_tuples(records)]
    return sorted(found, key=lambda each: each[:2])


def by_librdkafka(broker, topic, count):
    settings = {"bootstrap.servers": broker.address, "group.id": topic, "check.crcs": True}
    with closing(confluent_kafka.Consumer(settings)) as consumer:
        consumer.assign([confluent_kafka.TopicPartition(topic, n, 0) for n in range(2)])
        return sorted(
            (e.partition(), e.offset(), e.timestamp()[1], e.value(), e.key(), e.headers() or [])
            for e in consumer.consume(count, 60)
        )


@pytest.mark.parametrize("stamps", ["CreateTime", "LogAppendTime"])
def test_it_reads_what_the_clients_read(apache_kafka, tmp_path, monkeypatch, stamps):
    topic, address = apache_kafka.new_topic(2, message_timestamp_type=stamps), apache_kafka.address
    for codec in CODECS:
        with apache_kafka.producer(compression_type=codec.replace("none", "") or None) as out:
            for value, key in MESSAGES:
                out.send(topic, value, key or b"", [("h", b"x")] if key else None)
        producer = confluent_kafka.Producer(
            {"bootstrap.servers": address, "compression.type": codec}
        )
        for number, (value, key) in enumerate(MESSAGES):
            producer.produce(topic, value, key, timestamp=10**12 - number**3)
        assert not producer.flush(60)
    count = 2 * len(CODECS) * len(MESSAGES)
    if stamps == "CreateTime":
        (tmp_path / "Send.java").write_text(_JAVA)
        command = ["java", "-XX:TieredStopAtLevel=1", "-cp", classpath(), "Send.java"]
        command += [address, topic, ",".join(CODECS)]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=200)
        count += len(CODECS) * 400
    found = read_all(apache_kafka, topic)
    assert len(found) == count
    assert found == by_librdkafka(apache_kafka, topic, count)
    theirs = apache_kafka.read(topic)
    assert found == sorted(
        (e.partition, e.offset, e.timestamp, e.value, e.key, e.headers) for e in theirs
    )
    assert found == read_all(apache_kafka, topic, **{"fetch.max.bytes": 9000})
    monkeypatch.setattr(fetching, "LATEST_VERSION", 4)
    assert found == read_all(apache_kafka, topic)


@pytest.mark.parametrize("version", [12, 13], ids=["by name", "by id"])
def test_nothing_comes_from_a_topic_that_was_made_again(apache_kafka, monkeypatch, version):
    monkeypatch.setattr(fetching, "LATEST_VERSION", version)
    reader, _ = opened(apache_kafka, topic := apache_kafka.new_topic())
    apache_kafka.delete_topic(topic)
    apache_kafka.send(apache_kafka.new_topic(name=topic), [b"new"])
    with closing(reader):
        if version == 13:
            assert reader.poll(1) == {}
        else:
            with pytest.raises(OutOfRangeError, match="not the one that was being read"):
                reader.poll(30)
        assert [*reader.positions().values()] == [0]
