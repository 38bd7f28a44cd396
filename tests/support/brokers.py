"""Brokers on loopback: real Apache Kafka, and a thin handle for driving any broker."""

import base64
import hashlib
import itertools
import os
import shutil
import socket
import subprocess
import tempfile
import uuid
from contextlib import closing, suppress
from functools import cache
from pathlib import Path

import trustme
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

from streamsketch.demo.broker import free_port
from tests.support.tools import eventually

USER, PASSWORD = "reader", "s3cret-of-the-tests"
_POM = Path(__file__).with_name("pom.xml")
PLUGIN = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1"
_SECURE = ("SSL", "SASL_PLAINTEXT", "SASL_SSL")
_LOGIN = "org.apache.kafka.common.security"
_numbers = itertools.count()


def can_run_apache_kafka():
    return bool(shutil.which("java") and shutil.which("mvn"))


@cache
def from_maven(name, *arguments, pom=_POM):
    """The folder that Maven fills, once for each machine."""
    home = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamsketch"
    jars = home / f"{name}-{hashlib.sha256(pom.read_bytes()).hexdigest()[:12]}"
    if not jars.exists():
        home.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=home) as scratch:
            shutil.copy(pom, Path(scratch, "pom.xml"))
            command = ["mvn", "-q", "-B", *arguments, "-DoutputDirectory=jars"]
            subprocess.run(command, cwd=scratch, check=True)
            with suppress(OSError):  # another process of the test run got there first
                Path(scratch, "jars").rename(jars)
    return jars


def classpath(name="kafka", pom=_POM):
    return f"{from_maven(name, f'{PLUGIN}:copy-dependencies', pom=pom)}/*"


class Broker:
    def __init__(self, address):
        self.address = address

    def admin(self):
        return closing(KafkaAdminClient(bootstrap_servers=self.address))

    def producer(self, **settings):
        return closing(KafkaProducer(bootstrap_servers=self.address, **settings))

    @staticmethod
    def unused_name():
        return f"topic-{next(_numbers)}"

    def new_topic(self, partitions=1, name=None, **config):
        """Keyword arguments are topic settings, with underscores for dots."""
        name = name or self.unused_name()
        configs = {key.replace("_", "."): str(value) for key, value in config.items()}
        wanted = {name: {"num_partitions": partitions, "replication_factor": 1, "configs": configs}}
        with self.admin() as admin:
            admin.create_topics(wanted, wait_for_metadata=True)
        return name

    def delete_topic(self, name):
        with self.admin() as admin:
            admin.delete_topics([name])
            eventually(lambda: name not in admin.list_topics())

    def delete_records(self, topic, before, partition=0):
        with self.admin() as admin:
            admin.delete_records({TopicPartition(topic, partition): before})

    def send(self, topic, values, partition=None, key=None, **settings):
        """With no partition named, messages go to each in turn."""
        with self.producer(linger_ms=5, **settings) as producer:
            numbers = sorted(producer.partitions_for(topic)) if partition is None else [partition]
            sent = [
                producer.send(topic, value, key or (b"k" if value is None else None), partition=at)
                for value, at in zip(values, itertools.cycle(numbers))
            ]
            for future in sent:
                future.get(timeout=60)

    def read(self, topic):
        """Every committed record that the topic holds now."""
        settings = {"auto_offset_reset": "earliest", "isolation_level": "read_committed"}
        with closing(KafkaConsumer(bootstrap_servers=self.address, **settings)) as consumer:
            partitions = [TopicPartition(topic, n) for n in consumer.partitions_for_topic(topic)]
            consumer.assign(partitions)
            ends, records = consumer.end_offsets(partitions), []
            while any(consumer.position(each) < end for each, end in ends.items()):
                for batch in consumer.poll(timeout_ms=200).values():
                    records += batch
        return records


class ApacheKafka(Broker):
    """One KRaft node. With `secure`, it also listens with TLS, with SASL, and with both."""

    def __init__(self, folder, secure=False, heap="512m", quick_start=True):
        self.folder = Path(folder)
        self.data = self.folder / "data"
        self.ca_file = self.folder / "ca.pem"
        names = ("PLAINTEXT", *(_SECURE if secure else ()))
        self.addresses = {name: f"127.0.0.1:{free_port()}" for name in names}
        super().__init__(self.addresses["PLAINTEXT"])
        self._java = ["java", f"-Xmx{heap}", "-XX:+UseSerialGC", "-cp", classpath()]
        self._java += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
        self._java += ["-XX:TieredStopAtLevel=1"] if quick_start else []
        self._properties = self.folder / "server.properties"
        settings = self._settings() | (self._security_settings() if secure else {})
        self._properties.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        self._process = None
        self.format()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def format(self):
        """Become a new, empty cluster at the same address."""
        shutil.rmtree(self.data, ignore_errors=True)
        cluster_id = base64.urlsafe_b64encode(b"\0" + uuid.uuid4().bytes[1:]).decode().rstrip("=")
        command = [*self._java, "kafka.tools.StorageTool", "format", "-t", cluster_id]
        for bits in (256, 512) if len(self.addresses) > 1 else ():
            command += ["--add-scram", f"SCRAM-SHA-{bits}=[name={USER},password={PASSWORD}]"]
        subprocess.run([*command, "-c", self._properties], check=True, stdout=subprocess.DEVNULL)

    def start(self):
        log = self.folder / "broker.log"
        with log.open("ab") as output:
            command = [*self._java, "kafka.Kafka", self._properties]
            self._process = subprocess.Popen(command, stdout=output, stderr=output)
        try:
            eventually(self._answers, 120, explain=log.read_text)
        except BaseException:
            self.kill()
            raise

    def kill(self):
        if self._process:
            self._process.kill()
            self._process.wait()

    def _answers(self):
        assert self._process.poll() is None, (self.folder / "broker.log").read_text()
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", int(self.address.rpartition(":")[2]))):
                return False
        with self.admin() as admin:
            return not any(each.get("is_fenced") for each in admin.describe_cluster()["brokers"])

    def _settings(self):
        controller = f"127.0.0.1:{free_port()}"
        listeners = ",".join(f"{name}://{address}" for name, address in self.addresses.items())
        protocols = ",".join(f"{name}:{name}" for name in self.addresses)
        return {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": f"{protocols},CONTROLLER:PLAINTEXT",
            "log.dirs": self.data,
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "transaction.abort.timed.out.transaction.cleanup.interval.ms": 500,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "broker.heartbeat.interval.ms": 200,
            "broker.session.timeout.ms": 3000,
            "controller.quorum.election.timeout.ms": 200,
            "log.cleaner.backoff.ms": 300,
            "log.cleaner.dedupe.buffer.size": 8 << 20,
            "log.index.size.max.bytes": 1 << 20,
        }

    def _security_settings(self):
        authority, key_store = trustme.CA(), self.folder / "broker.pem"
        authority.cert_pem.write_to_path(self.ca_file)
        for name, path in (("127.0.0.1", key_store), ("client", self.folder / "client.pem")):
            key = authority.issue_cert(name)
            chain = b"".join(pem.bytes() for pem in key.cert_chain_pems)
            path.write_bytes(_as_pkcs8(key.private_key_pem.bytes()) + chain)
        settings = {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": key_store,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.ca_file,
            "listener.name.ssl.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        }
        for listener in ("listener.name.sasl_plaintext", "listener.name.sasl_ssl"):
            plain = f'{_LOGIN}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";'
            settings[f"{listener}.plain.sasl.jaas.config"] = plain
            for bits in (256, 512):
                scram = f"{_LOGIN}.scram.ScramLoginModule required;"
                settings[f"{listener}.scram-sha-{bits}.sasl.jaas.config"] = scram
        return settings


def _as_pkcs8(pem):
    """The only form of key that Kafka reads from a PEM file."""
    from cryptography.hazmat.primitives import serialization as forms

    key = forms.load_pem_private_key(pem, None)
    return key.private_bytes(forms.Encoding.PEM, forms.PrivateFormat.PKCS8, forms.NoEncryption())
