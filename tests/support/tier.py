"""Workers and servers that share one partials topic."""

QUICK = "session_seconds = 3\npartial_seconds = 0.3"


class Tier:
    def __init__(self, streams, new_service):
        self.streams, self.topic = streams, f"{streams.a}-partials"
        self._new = new_service

    def worker(self, *flags, **options):
        arguments = *self.streams.flags, "--partials", self.topic, "--group", self.topic, *flags
        return self._new(*arguments, command="worker", config=QUICK, **options)

    def server(self, *flags, **options):
        streams = self.streams
        arguments = (
            "--brokers",
            streams.broker.address,
            "--partials",
            self.topic,
            *streams.sketch_flags,
        )
        return self._new(*arguments, "--checkpoint-seconds=0.2", *flags, **options)


def commits_more(worker):
    before = worker.status()["partials"]["committed"]
    worker.until(lambda status: status["partials"]["committed"] > before + 1)
