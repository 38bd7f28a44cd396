import base64
import json
from collections import Counter

from tests.support.bad_messages import BAD_MESSAGES
from tests.support.streams import Streams


def test_bad_messages_are_skipped_counted_and_kept(kafka, new_service):
    streams = Streams(kafka, max_columns=8)
    service = new_service(*streams.flags).start()
    interleaved = [each for bad, _ in BAD_MESSAGES for each in (bad, *streams.draw("a", 1))]
    kafka.send(streams.a, interleaved)
    streams.publish()
    streams.check(service, rejected=len(BAD_MESSAGES))
    reasons = Counter(reason for _, reason in BAD_MESSAGES)
    assert service.status()["rejected_by_reason"] == reasons
    assert service.metric("messages_rejected_total", reason="bad_value") == reasons["bad_value"]
    assert service.log().count("rejected") <= 2

    letters = map(json.loads, (service.state / "dead-letters.jsonl").read_bytes().splitlines())
    for number, (letter, (value, reason)) in enumerate(zip(letters, BAD_MESSAGES, strict=True)):
        place = letter["topic"], letter["partition"], letter["offset"], letter["reason"]
        assert place == (streams.a, 0, 2 * number, reason)
        kept = letter["value"] and letter["value"].encode()
        assert (base64.b64decode(letter.get("value_base64", "")) or kept or b"") == (value or b"")


def test_the_file_is_capped_and_the_log_is_not_flooded(kafka, new_service):
    streams = Streams(kafka)
    kafka.send(streams.a, [b"\x1b[2Jjunk %d" % number for number in range(3000)])
    streams.publish()
    service = new_service(*streams.flags, config="[dead_letters]\nmax_bytes = 65536").start()
    streams.check(service, rejected=3000)
    assert sum(file.stat().st_size for file in service.state.glob("dead-letters*")) <= 65536
    newest = (service.state / "dead-letters.jsonl").read_bytes().splitlines()[-1]
    assert json.loads(newest)["offset"] == 2999
    assert service.log().count("\n") < 6
    assert "\x1b" not in service.log()


def test_a_topic_takes_them_if_one_is_set(kafka, new_service, client):
    streams, topic = Streams(kafka), kafka.new_topic()
    kafka.send(streams.b, [b"{oops", None])
    streams.publish()
    service = new_service(*streams.flags, "--dead-letter-topic", topic, "--client", client).start()
    streams.check(service, rejected=2)
    found = [(record.value, dict(record.headers)) for record in kafka.read(topic)]
    assert [(value, h["offset"], h["reason"], h["topic"].decode()) for value, h in found] == [
        (b"{oops", b"0", b"malformed", streams.b),
        (None, b"1", b"empty", streams.b),
    ]
    assert not (service.state / "dead-letters.jsonl").exists()


def test_the_file_stands_in_for_a_missing_topic(kafka, new_service):
    streams = Streams(kafka)
    kafka.send(streams.b, [b"{oops"])
    streams.publish()
    service = new_service(*streams.flags, "--dead-letter-topic=absent").start()
    streams.check(service, rejected=1)
    assert "'absent' does not exist" in service.status()["notices"][0]
    assert json.loads((service.state / "dead-letters.jsonl").read_text())["value"] == "{oops"
