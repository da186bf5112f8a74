"""Several clusters are one purchase: checked, priced and confirmed before the first is launched."""

import os
import re

from cloud import CALIFORNIA, ENABLED, TOKYO
from faults import before, on, refuse
from user import User

FIGURES = ("hangover", "lan")


def test_a_dry_run_needs_no_credentials_and_no_feature(user: User) -> None:
    user.program, user.environment = os.environ["RACS"], {}
    printed = user.racs(0, "reproduce", "--testbed", "ec2", "--dry-run", "--quick")
    costs = [float(cost) for cost in re.findall(r"about US\$([\d.]+)", printed)]
    assert len(costs) == 3 and abs(sum(costs[:2]) - costs[2]) < 0.011
    assert "24 vCPUs in tokyo" in printed and not (user.folder / "racs-results").exists()


def test_a_low_quota_for_the_last_cluster_launches_nothing(user: User) -> None:
    user.cloud.quotas = {CALIFORNIA: 160}
    user.cloud.ask(CALIFORNIA, "RunInstances", ImageId="ami-old", MinCount="1", MaxCount="1")
    command = ["reproduce", "--testbed", "ec2", "--yes"]
    printed = user.racs(2, *command)
    assert "north-california (us-west-1): the hosts need 160 vCPUs and 4 are in use" in printed
    assert "Running On-Demand Standard" in printed and "is 160; ask for 164" in printed
    assert "add `--set ec2.colocate=true`" in printed

    user.cloud.quotas = dict.fromkeys(ENABLED, 5)
    offer = user.racs(2, *command, "--quick").split("ask only for `")[1].split("`")[0]
    assert offer == "hangover adversarial payload --set ec2.colocate=true"
    assert "add --yes" in user.racs(2, *command[:-1], "--quick", *offer.split())
    assert user.cloud.is_untouched()


def test_a_kept_cluster_does_not_count_against_its_own_quota(user: User) -> None:
    user.cloud.quotas = {TOKYO: 4}
    user.racs(0, *user.experiment(), "--yes", "--keep")
    assert "ask for 8" in user.run(2, {"disk_gib": 30})
    assert "Using the kept cluster" in user.run(0)


def test_one_question_and_one_limit_cover_all_clusters(user: User) -> None:
    command = user.reproduce(*FIGURES)
    costs = re.findall(r"about US\$([\d.]+)", user.racs(0, *command, "--dry-run"))
    limit = (max(map(float, costs[:2])) + float(costs[2])) / 2
    refusal = user.racs(2, *command, "--yes", f"--set=ec2.max_cost={limit}")
    assert f"cost of US${costs[2]} is above" in refusal and not user.cloud.calls

    running = []
    count = before(lambda: running.append(user.cloud.running()))
    user.cloud.faults = [on("RunInstances", CALIFORNIA, count)]
    user.answer(command, f"Spend about US${costs[2]}?", "y\n", 0)
    assert user.printed.count("Spend about") == 1 and running == [0]


def test_finished_figures_get_their_verdicts_when_a_later_cluster_fails(user: User) -> None:
    command = user.reproduce("wan", "lan", "--yes", "--set=protocols=[racs, multi-paxos]")
    # The claims are about five replicas.
    command += ["--set=replicas=5"]
    user.cloud.faults = [on("RunInstances", CALIFORNIA, refuse("SpotMaxPriceTooLow"))]
    printed = user.racs(1, *command, "--set=ec2.spot=true")
    assert "turn `ec2.spot` off" in printed and "add --resume" in printed
    paper = user.folder / "paper"
    assert (paper / "report.html").exists() and "wan" in (paper / "claims.csv").read_text()

    first = {file: file.read_bytes() for file in (paper / "wan").glob("*.[yc]*")}
    user.cloud.faults, user.cloud.launches = [], []
    user.racs(0, *command, "--resume")
    assert [launch.region for launch in user.cloud.launches] == [CALIFORNIA]
    assert len(first) >= 2 and all(file.read_bytes() == text for file, text in first.items())
    assert "lan" in (paper / "claims.csv").read_text()
