"""Three replicas on loopback and a small Redis client, for the scripts that measure them."""

import json
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

EVERYONE = [0, 1, 2]


def wait_for(condition: Callable[[], bool], seconds: float = 900) -> None:
    end = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > end:
            raise TimeoutError(f"nothing happened for {seconds} s")
        time.sleep(0.005)


def request(*words: str | bytes) -> bytes:
    encoded = [word.encode() if isinstance(word, str) else word for word in words]
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in encoded)


class RefusedError(ConnectionError):
    """The replica answered with an error."""


class Client:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.input = self.socket.makefile("rb")

    def call(self, requests: bytes, count: int = 1) -> list[bytes]:
        """No reply may be an array."""
        self.socket.sendall(requests)
        return [self.reply() for _ in range(count)]

    def reply(self) -> bytes:
        line = self.input.readline()
        if not line:
            raise ConnectionError("the replica closed the connection")
        if line.startswith(b"-"):
            raise RefusedError(line)
        if line.startswith(b"$") and line != b"$-1\r\n":
            return self.input.read(int(line[1:]) + 2)[:-2]
        return line


class Cluster:
    def __init__(self, racs: str, protocol: str, folder: Path, on_disk: bool) -> None:
        self.folder, self.on_disk = folder, on_disk
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        # Each port stays bound, so that no connection takes it while its replica is down.
        self.reserved = [socket.socket() for _ in range(6)]
        for reserved in self.reserved:
            reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            reserved.bind(("127.0.0.1", 0))
        ports = [int(reserved.getsockname()[1]) for reserved in self.reserved]
        self.ports = ports[:3]
        replicas = [{"address": f"127.0.0.1:{ports[i + 3]}", "resp": ports[i]} for i in EVERYONE]
        settings = {"protocol": protocol, "replicas": replicas}
        (folder / "cluster.yaml").write_text(json.dumps(settings), encoding="utf-8")
        self.command = [racs, "replica", str(folder / "cluster.yaml")]
        subprocess.run([*self.command, "--init"], check=True, capture_output=True)

    def data(self, replica: int) -> Path:
        return self.folder / str(replica)

    def log(self, replica: int) -> str:
        return (self.folder / f"{replica}.log").read_text(encoding="utf-8")

    def launch(self, replica: int, *options: str) -> subprocess.Popen[bytes]:
        data = ["--data", str(self.data(replica))] if self.on_disk else []
        with (self.folder / f"{replica}.log").open("wb") as log:
            command = [*self.command, "--id", str(replica), *data, *options]
            return subprocess.Popen(command, stderr=log)

    def start(self, *replicas: int) -> None:
        self.processes |= {replica: self.launch(replica) for replica in replicas}

    def prepare_rejoin(self, replica: int) -> None:
        if self.launch(replica, "--rejoin").wait() != 0:
            raise RuntimeError(self.log(replica))

    def kill(self, *replicas: int) -> None:
        for process in [self.processes.pop(replica) for replica in replicas]:
            process.kill()
            process.wait()

    def serves(self, replica: int) -> bool:
        if self.processes[replica].poll() is not None:
            raise RuntimeError(self.log(replica))
        try:
            Client(self.ports[replica]).call(b"INCR served\r\n")
        except ConnectionError:
            return False
        return True

    def client(self, replica: int) -> Client:
        """Waits until the replica serves."""
        wait_for(lambda: self.serves(replica))
        return Client(self.ports[replica])

    def megabytes(self, replica: int, field: str) -> float:
        status = Path(f"/proc/{self.processes[replica].pid}/status").read_text(encoding="utf-8")
        return int(status.split(f"{field}:")[1].split()[0]) * 1024 / 1e6

    def forget_peaks(self) -> None:
        for process in self.processes.values():
            Path(f"/proc/{process.pid}/clear_refs").write_text("5", encoding="utf-8")


@contextmanager
def running(racs: str, protocol: str, on_disk: bool = True) -> Iterator[Cluster]:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        cluster = Cluster(racs, protocol, Path(folder), on_disk)
        stack.callback(lambda: cluster.kill(*cluster.processes))
        cluster.start(*EVERYONE)
        for replica in EVERYONE:
            cluster.client(replica)
        yield cluster
