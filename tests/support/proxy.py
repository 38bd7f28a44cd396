"""A TCP proxy on loopback that can be slow, hold bytes back, lose answers or cut connections."""

import asyncio
import threading
import time
from contextlib import suppress


def _port(address):
    return int(address.rpartition(":")[2])


class Proxy:
    def __init__(self, address, target, round_trip=0.0):
        self.address, self.round_trip = address, round_trip
        # Held bytes arrive later, even if their sender has given up by then.
        self.holding = self.losing_answers = False
        self._target, self._writers = target, set()
        self._loop = asyncio.new_event_loop()

    def __enter__(self):
        opening = asyncio.start_server(self._serve, "127.0.0.1", _port(self.address))
        self._server = self._loop.run_until_complete(opening)
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        async def close():
            self._server.close()
            self._cut()
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            if tasks:
                await asyncio.wait(tasks, timeout=2)

        self.holding = False
        asyncio.run_coroutine_threadsafe(close(), self._loop).result(10)
        self._loop.call_soon_threadsafe(self._loop.stop)

    def cut(self):
        self._loop.call_soon_threadsafe(self._cut)

    def _cut(self):
        for writer in self._writers:
            writer.transport.abort()

    async def _serve(self, from_client, to_client):
        ends = {to_client}
        with suppress(OSError):
            from_broker, to_broker = await asyncio.open_connection("127.0.0.1", _port(self._target))
            self._writers |= (ends := {to_client, to_broker})
            await asyncio.gather(
                self._carry(from_client, to_broker, False),
                self._carry(from_broker, to_client, True),
            )
        self._writers -= ends
        for writer in ends:
            writer.close()

    async def _carry(self, reader, writer, answers):
        queue = asyncio.Queue()

        async def take():
            lost = False
            with suppress(OSError):
                while data := await reader.read(1 << 16):
                    # TCP never skips bytes, so a connection that lost some stays silent.
                    if not (lost := lost or (answers and self.losing_answers)):
                        queue.put_nowait((time.monotonic() + self.round_trip / 2, data))
            queue.put_nowait((0, b""))

        async def give():
            while True:
                due, data = await queue.get()
                await asyncio.sleep(max(0, due - time.monotonic()))
                while self.holding:
                    await asyncio.sleep(0.05)
                if not data or writer.is_closing():
                    return writer.close()
                writer.write(data)

        await asyncio.gather(take(), give())
