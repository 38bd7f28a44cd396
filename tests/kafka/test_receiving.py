import random

import pytest
from kafka.errors import InvalidReceiveError
from kafka.protocol.metadata import FindCoordinatorRequest, FindCoordinatorResponse
from kafka.protocol.parser import KafkaProtocol

from streamsketch.kafka.receiving import Answers


@pytest.mark.parametrize("longest_piece", [1, 5, 70, 10_000])
def test_answers_come_whole_however_their_bytes_are_cut(longest_piece):
    parser, sent, dice = KafkaProtocol(), b"", random.Random(0)
    for number in range(20):
        asked = parser.send_request(FindCoordinatorRequest[0](key="g"))
        answer = FindCoordinatorResponse[0](error_code=0, node_id=1, host="h" * number, port=2)
        body = asked.to_bytes(4) + answer.encode()
        sent += len(body).to_bytes(4) + body
    answers, found = Answers(parser), []
    while sent:
        piece, sent = sent[: (size := dice.randint(1, longest_piece))], sent[size:]
        found += answers.completed_by(piece)
    assert [len(answer.host) for _, answer in found] == [*range(20)]


@pytest.mark.parametrize("start", [b"HTTP/1.1 400", b"\xff" * 4])
def test_an_impossible_length_is_refused_at_once(start):
    with pytest.raises(InvalidReceiveError):
        Answers(KafkaProtocol()).completed_by(start)
