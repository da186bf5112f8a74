"""Whatever cuts an experiment short, finished runs are kept, and `--resume` makes the rest."""

import json
import signal
import time
from datetime import datetime

import pytest
from cloud import OSAKA, TOKYO
from faults import refuse
from user import User

RUNS = 4


def start(user: User) -> set[str]:
    """Returns after the first run, with all that existed before."""
    existing = user.cloud.everything(TOKYO, OSAKA)
    user.start(*user.experiment(repeats=RUNS, duration="1s"), "--yes")
    user.until_printed(f"[1/{RUNS}]")
    return existing


def clean_up_and_resume(user: User, existing: set[str], *changes: str) -> None:
    finished = [row for row in user.rows() if row["status"] == "ok"]
    assert finished
    user.racs(0, "cloud", "destroy")
    assert user.cloud.everything(TOKYO, OSAKA) == existing and not user.private_keys()
    user.resume(0, *changes)
    user.assert_flawless(RUNS)
    assert user.rows()[: len(finished)] == finished
    assert user.cloud.everything(TOKYO, OSAKA) == existing


@pytest.mark.parametrize("lost", [1, 2])
def test_a_cluster_that_has_lost_hosts_stops_the_experiment(user: User, lost: int) -> None:
    existing = start(user)
    for region in (TOKYO, OSAKA)[:lost]:
        (id,) = (id for id in user.cloud.everything(region) - existing if id.startswith("i-"))
        user.cloud.end(region, id)
    user.finish(1)
    assert "has lost hosts" in user.printed and "tokyo-replica-0: ssh" in user.printed
    assert "add --resume" in user.printed
    assert [row["status"] for row in user.rows()].count("failed") <= 1
    assert user.cloud.everything(TOKYO, OSAKA) == existing
    clean_up_and_resume(user, existing)


def test_racs_is_killed_and_resumed_with_other_settings(user: User) -> None:
    existing = start(user)
    user.signal(signal.SIGKILL)
    user.finish(-signal.SIGKILL)
    assert "`ec2.instance_type` was m6i.xlarge" in user.resume(2, "ec2.instance_type=m6i.large")
    made = len(user.rows())
    subnet = user.cloud.ask(TOKYO, "DescribeSubnets").text("subnetSet/item/subnetId")
    binary = user.write_program("other", f'exec "{user.ec2["binary"]}" "$@"')
    changes = {"max_cost": 9, "ssh_from": "192.0.2.1", "spot": "true", "binary": binary}
    changes["subnets"] = f"{{tokyo: {subnet}}}"
    clean_up_and_resume(user, existing, *(f"ec2.{key}={value}" for key, value in changes.items()))

    stored = user.results / "experiment.yaml"
    comments = [line for line in stored.read_text().splitlines() if line.startswith("#")]
    assert sorted(line.split("`")[1] for line in comments) == sorted(f"ec2.{k}" for k in changes)
    assert all(line.startswith(f"# Resumed after {made} run") for line in comments)
    assert json.loads(user.racs(0, "check", str(stored), "--json"))["ec2"]["spot"]


@pytest.mark.parametrize("noticed_by", ["ec2", "their source"])
def test_credentials_expire_during_a_run(user: User, noticed_by: str) -> None:
    del user.environment["AWS_ACCESS_KEY_ID"], user.environment["AWS_SECRET_ACCESS_KEY"]
    # These are over at once, so their source is asked for every call.
    keys = {"Version": 1, "AccessKeyId": "rig", "SecretAccessKey": "rig"}
    issue = f"echo '{json.dumps({**keys, 'Expiration': '2020-01-01T00:00:00Z'})}'"
    source = user.write_program("credentials", issue)
    (user.folder / ".aws").mkdir()
    (user.folder / ".aws/config").write_text(f"[default]\ncredential_process = {source}\n")
    existing = start(user)
    if noticed_by == "ec2":
        user.cloud.faults = [refuse("RequestExpired")]
    else:
        user.write_program("credentials", "echo the session has expired >&2; exit 1")
    user.finish(1)

    assert "renew the credentials" in user.printed and user.private_keys()
    end, hosts = user.printed.split("end themselves by ")[1].splitlines()[0].split(" UTC: ")
    assert hosts == "tokyo-replica-0, osaka-replica-0" and user.cloud.running() == 2
    promised = datetime.fromisoformat(f"{end}Z").timestamp()
    for instance in user.cloud.instances.values():
        assert instance.deadline() <= promised <= time.time() + 60
    user.cloud.faults = []
    user.write_program("credentials", issue)
    clean_up_and_resume(user, existing)
