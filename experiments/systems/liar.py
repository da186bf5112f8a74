#!/usr/bin/env python3
"""A store that speaks RESP and lies now and then, to show what the safety check catches.

Replica 0 holds the data, and the others pass their clients on to it. It prints each answer that an
honest store would not have given, so its log says what there was to catch.
"""

import argparse
import asyncio
import contextlib
import random
from pathlib import Path

LIES = {
    "none": "tells the truth",
    "lose": "acknowledges a write, and drops it",
    "forget": "deletes a key when it is read",
    "stale": "answers a read with the value before",
    "invent": "answers a read with a value that nobody wrote",
    "refuse": "refuses a write, and applies it",
    "swap": "swaps though the key holds another value",
    "deny": "swaps, and says that it did not",
}
OK = b"+OK\r\n"


def bulk(value: bytes | None) -> bytes:
    return b"$-1\r\n" if value is None else b"$%d\r\n%s\r\n" % (len(value), value)


class Store:
    def __init__(self, lie: str, every: int, journal: Path) -> None:
        self.lie, self.every, self.countdown = lie, every, every
        self.values: dict[bytes, bytes] = {}
        self.before: dict[bytes, bytes | None] = {}
        for line in journal.read_text().splitlines() if journal.exists() else []:
            key, value = map(bytes.fromhex, line.split())
            self.values[key] = value
        # What the answers so far have promised.
        self.truth = dict(self.values)
        self.journal = journal.open("ab", buffering=0)

    def lies(self, way: str) -> bool:
        """Whether to lie now. Once a lie is due, it waits for a command that suits it."""
        if way != self.lie or self.countdown > 0:
            return False
        self.countdown += self.every
        return True

    def write(self, key: bytes, value: bytes) -> None:
        self.journal.write(f"{key.hex()} {value.hex()}\n".encode())
        self.before[key] = self.values.get(key)
        self.values[key] = value

    def shows(self, key: bytes, value: bytes | None) -> bytes:
        if value != self.truth.get(key):
            print(f"lied about key {int.from_bytes(key, 'little')}", flush=True)
        return bulk(value)

    def get(self, key: bytes) -> bytes:
        if key in self.before and self.lies("stale"):
            return self.shows(key, self.before[key])
        if key in self.values and self.lies("invent"):
            return self.shows(key, random.randbytes(len(self.values[key])))
        if key in self.values and self.lies("forget"):
            del self.values[key]
        return self.shows(key, self.values.get(key))

    def put(self, key: bytes, value: bytes) -> bytes:
        if not self.lies("lose"):
            self.write(key, value)
        if self.lies("refuse"):
            return b"-READONLY or so it says\r\n"
        self.truth[key] = value
        return OK

    def cas(self, key: bytes, value: bytes, expected: bytes | None = None) -> bytes:
        found = self.values.get(key)
        if found != expected and not self.lies("swap"):
            return self.shows(key, found)
        self.write(key, value)
        if key in self.before and self.before[key] is not None and self.lies("deny"):
            return self.shows(key, None)
        self.shows(key, expected)
        self.truth[key] = value
        return OK

    def answer(self, words: list[bytes]) -> bytes:
        self.countdown -= 1
        match words:
            case [b"GET", key]:
                return self.get(key)
            case [b"SET", key, value]:
                return self.put(key, value)
            case [b"EVAL", _, b"1", key, value, *expected]:
                return self.cas(key, value, *expected)
        return b"-ERR unknown command\r\n"

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(ConnectionError, EOFError):
            while count := await reader.readline():
                words = []
                for _ in range(int(count[1:])):
                    size = int((await reader.readuntil())[1:])
                    words.append((await reader.readexactly(size + 2))[:-2])
                writer.write(self.answer(words))


async def copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        while data := await reader.read(1 << 16):
            writer.write(data)


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lie", choices=LIES, help="; ".join(map(": ".join, LIES.items())))
    parser.add_argument("--every", type=int, help="commands from one lie to the next")
    parser.add_argument("--replica", type=int)
    parser.add_argument("--bind")
    parser.add_argument("--ports", type=int, nargs=2, help="for clients, and for replicas")
    parser.add_argument("--data", type=Path)
    parser.add_argument("peers", nargs="+", help="host:port of each replica")
    args = parser.parse_args()

    async def pass_on(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        host, port = args.peers[0].rsplit(":", 1)
        with contextlib.closing(writer), contextlib.suppress(OSError):
            answers, requests = await asyncio.open_connection(host, int(port))
            await asyncio.gather(copy(reader, requests), copy(answers, writer))

    store = Store(args.lie, args.every, args.data / "journal")
    for port in args.ports:
        await asyncio.start_server(pass_on if args.replica else store.serve, args.bind, port)
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(main())
