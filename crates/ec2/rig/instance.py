"""Plays one instance on loopback: its first boot, its sshd, and its public address."""

import contextlib
import getpass
import itertools
import shutil
import socket
import subprocess
import threading
from collections.abc import Callable
from pathlib import Path

import yaml

NODE_PORTS = (7400, 7401)
# The boot scripts find only these programs, and the pretended ones just log their arguments.
PRETENDED = ("systemctl", "apt-get", "sysctl", "modprobe", "ip")
HARMLESS = ("sh", "cat", "date", "ln", "mv", "sleep", "touch", "uname")

NUMBERS = itertools.count()


def in_background(work: Callable[..., object], *arguments: object) -> None:
    threading.Thread(target=work, args=arguments, daemon=True).start()


class Instance:
    def __init__(self, root: Path, user_data: str, authorized_key: str) -> None:
        high, low = divmod(next(NUMBERS), 250)
        self.public = f"127.8.{high}.{low + 1}"
        self.private = f"127.9.{high}.{low + 1}"
        self.root = root
        self.home = root / "home"
        self.running = True
        self.relayed_connections = 0
        self._sockets: list[socket.socket] = []
        self._logins: list[subprocess.Popen[bytes]] = []
        self.home.mkdir(parents=True)
        self._boot(user_data, authorized_key)
        self._listen(22, self._log_in)
        for port in NODE_PORTS:
            self._listen(port, self._relay)

    def terminate(self) -> None:
        self.running = False
        for end in self._sockets:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()
        for sshd in self._logins:
            sshd.wait()

    def deadline(self) -> int:
        return int((self.home / ".racs-deadline").read_text())

    def commands(self) -> list[str]:
        """The calls of the pretended programs."""
        return (self.root / "commands").read_text().splitlines()

    def execute(self, command: list[str]) -> None:
        command = [self._confined(word) for word in command]
        subprocess.run(command, env={"PATH": str(self.root / "bin")}, check=True, timeout=60)

    def _confined(self, text: str) -> str:
        text = text.replace("/etc/", f"{self.root}/etc/")
        return text.replace(f"~{getpass.getuser()}", str(self.home))

    def _write(self, name: str, text: str, mode: int = 0o600) -> Path:
        path = self.root / name.lstrip("/")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        path.chmod(mode)
        return path

    def _boot(self, user_data: str, authorized_key: str) -> None:
        """Does what cloud-init would."""
        assert user_data.startswith("#cloud-config\n") and len(user_data) < 16_000
        config = yaml.safe_load(user_data)
        for name in PRETENDED:
            script = f'#!/bin/sh\necho {name} "$@" >>{self.root}/commands\n'
            self._write(f"bin/{name}", script, 0o700)
        with (self.root / "bin/ip").open("a") as ip:
            ip.write('test "$1" != route || echo default via 127.9.0.1 dev ens5 proto dhcp\n')
        for name in HARMLESS:
            (self.root / "bin" / name).symlink_to(shutil.which(name) or name)
        for file in config["write_files"]:
            self._write(file["path"], self._confined(file["content"]))
        for command in config["runcmd"]:
            self.execute(command)
        settings = [
            f"HostKey {self._write('host-key', config['ssh_keys']['ed25519_private'])}",
            f"AuthorizedKeysFile {self._write('authorized', authorized_key)}",
            f"SetEnv HOME={self.home}",
            'ForceCommand cd && eval "$SSH_ORIGINAL_COMMAND"',
            "StrictModes no",
            "AuthenticationMethods publickey",
            "KexAlgorithms curve25519-sha256",
            "LogLevel ERROR",
        ]
        self._write("sshd_config", "\n".join(settings) + "\n")

    def _listen(self, port: int, serve: Callable[[socket.socket], None]) -> None:
        listener = socket.create_server((self.public, port))
        self._sockets.append(listener)

        def accept() -> None:
            with contextlib.suppress(OSError):
                while True:
                    caller, _ = listener.accept()
                    serve(self._adopt(caller))

        in_background(accept)

    def _adopt(self, end: socket.socket) -> socket.socket:
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._sockets.append(end)
        return end

    def _log_in(self, caller: socket.socket) -> None:
        command = ["/usr/sbin/sshd", "-i", "-f", str(self.root / "sshd_config")]
        self._logins.append(
            subprocess.Popen(command, stdin=caller.fileno(), stdout=caller.fileno())
        )

    def _relay(self, caller: socket.socket) -> None:
        """Stands in for EC2's translation of the public address to the private one."""
        try:
            node = self._adopt(socket.create_connection((self.private, caller.getsockname()[1])))
        except OSError:
            caller.close()
            return
        self.relayed_connections += 1
        in_background(copy, caller, node)
        in_background(copy, node, caller)


def copy(source: socket.socket, target: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            target.sendall(data)
    with contextlib.suppress(OSError):
        target.shutdown(socket.SHUT_WR)
