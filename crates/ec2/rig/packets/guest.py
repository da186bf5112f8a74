"""A machine under QEMU whose clock counts its instructions and skips idle time.

So the times that are measured in it do not depend on the load outside.
"""

import os
import shlex
import socket
import subprocess
import time
from pathlib import Path

# Only a failing test waits this long.
PATIENCE = 1200
# Where init takes scripts. The test has a network namespace to itself, so the port is free.
PORT = 7000
# QEMU's name for the loopback address outside.
OUTSIDE = "10.0.2.2"


class Guest:
    def __init__(self, console: Path) -> None:
        files = Path(os.environ["RACS_GUEST"])
        self._console = console
        command = "qemu-system-x86_64 -accel tcg -icount shift=1,sleep=off -m 1G -no-reboot"
        command += " -display none -monitor none -serial stdio"
        command += f" -nic user,model=virtio-net-pci,ipv6=off,hostfwd=tcp:127.0.0.1:{PORT}-:{PORT}"
        with console.open("w") as output:
            self._qemu = subprocess.Popen(
                [
                    *command.split(),
                    *("-kernel", files / "vmlinuz", "-initrd", files / "initramfs"),
                    *("-append", "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests"),
                ],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )

    def close(self) -> None:
        self._qemu.kill()
        self._qemu.wait()
        print(self._console.read_text())

    def until_ready(self) -> None:
        deadline = time.monotonic() + PATIENCE
        while "the guest is ready" not in (printed := self._console.read_text()):
            assert self._qemu.poll() is None and time.monotonic() < deadline, printed
            time.sleep(0.05)

    def sh(self, script: str) -> str:
        """Runs a script as root, and gives what it printed. Every command must succeed."""
        with socket.create_connection(("127.0.0.1", PORT), PATIENCE) as shell:
            shell.sendall(script.encode())
            shell.shutdown(socket.SHUT_WR)
            printed, _, code = shell.makefile().read().rpartition("\n")
        assert code == "0", f"{script}\nended with {code!r}:\n{printed}"
        return printed

    def lend(self, port: int) -> None:
        """Makes a loopback port outside answer on the guest's own loopback."""
        # An idle guest would skip to the caller's timeout, so it spins until the answer is in.
        relay = f"""#!/bin/sh
            while :; do :; done >&- <&- &
            renice -n 19 -p $!
            nc {OUTSIDE} {port}
            kill $!
        """
        self.sh(f"""
            {writing("/bin/relay", relay, "755")}
            nc -ll -p {port} -e /bin/relay >/dev/console 2>&1 &
            until netstat -ltn | grep -q :{port}; do sleep 0.1; done
        """)


def writing(path: str, text: str, mode: str = "644") -> str:
    """The commands that write a file."""
    folder, file = shlex.quote(os.path.dirname(path)), shlex.quote(path)
    return f"mkdir -p {folder}; printf %s {shlex.quote(text)} >{file}; chmod {mode} {file}"
