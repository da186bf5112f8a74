"""Runs racs as a user does, with an account of their own in the rig."""

import csv
import getpass
import json
import os
import pty
import socket
import subprocess
import time
from pathlib import Path
from typing import Any

from cloud import Cloud

# Only a failing test waits this long.
PATIENCE = 240
# What the stand-in for curl says. It is from a range that is reserved for documentation.
OWN_ADDRESS = "203.0.113.7"

BRIEF = {
    "name": "rig",
    "testbed": "ec2",
    "protocols": ["racs"],
    "replicas": 2,
    "regions": ["tokyo", "osaka"],
    "workload": {"rate": 200, "keys": 20},
    "warmup": "0s",
    "duration": "100ms",
    "drain": "1m",
}


class User:
    def __init__(self, folder: Path) -> None:
        interfaces = [name for _, name in socket.if_nameindex()]
        routes = Path("/proc/net/route").read_text().splitlines()[1:]
        assert not routes, f"there is a way out through {interfaces}; use scripts/test ec2"
        self.folder = folder
        self.cloud = Cloud(folder / "instances")
        self.program = os.environ["RACS_EC2"]
        self.results = folder / "results"
        self.state = folder / "it's 100% state"
        self.printed = ""
        self._started: list[subprocess.Popen[bytes]] = []
        self.write_program("curl", f"echo {OWN_ADDRESS}")
        # The hosts run a script in place of racs, which spares each of them a large upload.
        wrapper = self.write_program("wrapper", f'exec "{os.environ["RACS"]}" "$@"')
        self.ec2 = {"user": getpass.getuser(), "binary": str(wrapper), "colocate": True}
        self.environment = {
            "PATH": f"{folder}/bin:/usr/bin:/bin",
            "HOME": str(folder),
            "USER": "tester",
            "XDG_STATE_HOME": str(self.state),
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ENDPOINT_URL": self.cloud.url,
            "AWS_REGION": "ap-northeast-1",
            "AWS_ACCESS_KEY_ID": "rig",
            "AWS_SECRET_ACCESS_KEY": "rig",
        }

    def close(self) -> None:
        for process in self._started:
            process.kill()
            process.wait()
        self.cloud.close()

    def write_program(self, name: str, script: str) -> Path:
        path = self.folder / "bin" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o700)
        return path

    def experiment(self, ec2: dict[str, Any] | None = None, **changes: Any) -> list[str]:
        """Writes an experiment, and gives the arguments that run it into a new folder."""
        settings = {**BRIEF, **changes, "ec2": {**self.ec2, **(ec2 or {})}}
        (self.folder / "experiment.yaml").write_text(json.dumps(settings))
        self.results = self.folder / f"results-{len(self._started)}"
        return ["run", "experiment.yaml", "--out", str(self.results)]

    def start(self, *arguments: str, stdin: int = subprocess.DEVNULL) -> None:
        with (self.folder / "printed").open("w") as printed:
            process = subprocess.Popen(
                [self.program, *arguments],
                cwd=self.folder,
                env=self.environment,
                stdin=stdin,
                stdout=printed,
                stderr=printed,
            )
        self._started.append(process)

    def signal(self, number: int) -> None:
        self._started[-1].send_signal(number)

    def until_printed(self, text: str) -> None:
        deadline = time.monotonic() + PATIENCE
        while text not in (printed := (self.folder / "printed").read_text()):
            assert self._started[-1].poll() is None and time.monotonic() < deadline, printed
            time.sleep(0.02)

    def finish(self, *codes: int) -> int:
        """Waits for racs, which must end with one of these exit codes."""
        try:
            code = self._started[-1].wait(PATIENCE)
        finally:
            self.printed = (self.folder / "printed").read_text()
            print(self.printed)
        assert code in codes, self.printed
        return code

    def racs(self, code: int, *arguments: str) -> str:
        self.start(*arguments)
        self.finish(code)
        return self.printed

    def run(self, code: int, ec2: dict[str, Any] | None = None, **changes: Any) -> str:
        return self.racs(code, *self.experiment(ec2, **changes), "--yes")

    def answer(self, arguments: list[str], question: str, reply: str, code: int) -> None:
        keyboard, terminal = pty.openpty()
        self.start(*arguments, stdin=terminal)
        self.until_printed(question)
        os.write(keyboard, reply.encode())
        self.finish(code)
        os.close(keyboard)
        os.close(terminal)

    def resume(self, code: int, *changes: str) -> str:
        """Goes on with the last experiment."""
        arguments = ["run", "experiment.yaml", "--out", str(self.results), "--resume", "--yes"]
        return self.racs(code, *arguments, *(f"--set={change}" for change in changes))

    def reproduce(self, *arguments: str) -> list[str]:
        """The arguments that make figures of the paper from the smallest of runs."""
        changes = ["replicas=3", "protocols=racs", "workload.rate=1k", "drain=1m"]
        changes += ["warmup=0s", "duration=500ms", "faults="]
        changes += [f"ec2.{name}={self.ec2[name]}" for name in ("user", "binary", "colocate")]
        flags = ["--quick", "--testbed", "ec2", "--out", str(self.folder / "paper")]
        return ["reproduce", *flags, *(f"--set={change}" for change in changes), *arguments]

    def rows(self) -> list[dict[str, str]]:
        with (self.results / "summary.csv").open(newline="") as summary:
            return list(csv.DictReader(summary))

    def assert_flawless(self, runs: int) -> None:
        rows = self.rows()
        assert len(rows) == runs
        for row in rows:
            assert (row["testbed"], row["status"], row["safety"]) == ("ec2", "ok", "ok")
            assert row["ok"] == row["offered"] != "0"

    def private_keys(self) -> list[Path]:
        return list(self.state.rglob("id_*"))
