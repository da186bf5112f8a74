"""One experiment from the command line down to the packets, and the same file on sim."""

import contextlib
import csv
import json
import re
import shlex
from collections.abc import Iterator
from pathlib import Path

import pytest
from cloud import SEOUL, SINGAPORE, TOKYO, Cloud
from guest import Guest, writing
from user import User
from world import USER_ADDRESS, GuestInstance, lay_out

REGIONS = (TOKYO, SEOUL, SINGAPORE)
# Well under the view timeout, so that no election adds chance to the figures.
DELAY = {"kind": "delay", "delay": "100ms"}
EXPERIMENT = {
    "testbed": "ec2",
    "ec2": {"ssh_from": USER_ADDRESS, "binary": "/root/wrapper"},
    "protocols": ["racs"],
    "replicas": 3,
    "regions": REGIONS,
    "workload": {"rate": 60, "keys": 20},
    "warmup": "2s",
    "duration": "3s",
    "cases": {
        "calm": {},
        "follower": {"protocols": ["raft"], "faults": [{**DELAY, "target": [1]}]},
        "leader": {"faults": [{**DELAY, "target": "leader"}]},
    },
}
RUNS = 3
# ec2 is up to 1 ms slower. A crossing between regions takes at least 18 ms.
TOLERANCE_MS = 5


@pytest.fixture
def guest(tmp_path: Path, user: User) -> Iterator[Guest]:
    """It comes after `user`, which refuses a network with a way out."""
    with contextlib.closing(Guest(tmp_path / "console")) as guest:
        guest.until_ready()
        yield guest


def medians(results: Path) -> dict[tuple[str, str], float]:
    """By run, and by the client's region."""
    found = {}
    for path in results.glob("runs/*/clients.csv"):
        with path.open(newline="") as file:
            for row in csv.DictReader(file):
                found[path.parent.name, row["region"]] = float(row["p50_ms"])
    return found


def run_in_guest(guest: Guest, user: User, cloud: Cloud) -> None:
    """Runs the experiment, and copies the smaller results to where `user` reads them."""
    guest.lend(int(cloud.url.rpartition(":")[2]))
    aws = {name: value for name, value in user.environment.items() if name.startswith("AWS_")}
    settings = [f"{name}={value}" for name, value in {**aws, "AWS_ENDPOINT_URL": cloud.url}.items()]
    # The hosts run a script in place of racs, which spares the emulated CPU six large uploads.
    wrapper = '#!/bin/sh\nexec /usr/bin/racs "$@"\n'
    script = f"""
        {writing("/root/wrapper", wrapper, "755")}
        {writing("/root/experiment.yaml", json.dumps(EXPERIMENT))}
        cd /root
        env USER=tester {shlex.join(settings)} racs-ec2 run experiment.yaml --out results --yes
    """
    print(guest.sh(script))
    names = guest.sh("cd /root/results; ls summary.csv runs/*/clients.csv runs/01-*/network.json")
    for name in names.split():
        copy = user.results / name
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(guest.sh(f"cat /root/results/{name}"))


def test_three_regions_with_real_packets_agree_with_sim(guest: Guest, user: User) -> None:
    regions = lay_out(guest, REGIONS)
    instances: list[GuestInstance] = []

    def boot(_: Path, user_data: str, key: str) -> GuestInstance:
        instances.append(GuestInstance(regions[cloud.launches[-1].region], user_data, key))
        return instances[-1]

    with contextlib.closing(Cloud(user.folder, boot)) as cloud:
        before = cloud.everything(*REGIONS)
        run_in_guest(guest, user, cloud)
        assert cloud.everything(*REGIONS) == before
    user.assert_flawless(RUNS)

    (user.folder / "experiment.yaml").write_text(json.dumps(EXPERIMENT))
    user.racs(0, "run", "experiment.yaml", "--testbed", "sim", "--out", "sim")
    measured, simulated = medians(user.results), medians(user.folder / "sim")
    for client in sorted(simulated):
        print(*client, f"ec2 {measured[client]} ms, sim {simulated[client]} ms")
    assert len(simulated) == RUNS * len(REGIONS)
    assert measured == pytest.approx(simulated, abs=TOLERANCE_MS)

    (network,) = user.results.glob("runs/*/network.json")
    assert json.loads(network.read_text())["send_buffer_bytes"] == 128 << 20
    # A network namespace may not set the limits under net.core.
    complaints = [line for instance in instances for line in instance.complaints]
    assert [line for line in complaints if not re.search(r"net.core.[rw]mem_max", line)] == []
    assert [instance.mtus for instance in instances] == [[1500, 1500]] * 2 * len(REGIONS)
