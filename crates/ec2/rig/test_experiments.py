"""Whole experiments, and what they ask of EC2."""

import json
import os
import re
from pathlib import Path

from cloud import CALIFORNIA, OSAKA, SEOUL, SINGAPORE, SYDNEY, TOKYO, Call
from user import OWN_ADDRESS, User

GUIDE = Path(__file__).parents[3] / "docs/testbeds/ec2.md"


def rules(call: Call) -> set[tuple[str, ...]]:
    """Each as its protocol, first port, last port and source."""
    found = set()
    for name, source in call.parameters.items():
        if name.endswith((".CidrIp", ".GroupId")):
            rule = ".".join(name.split(".")[:2])
            fields = ("IpProtocol", "FromPort", "ToPort")
            found.add((*(call.parameters[f"{rule}.{field}"] for field in fields), source))
    return found


def test_five_regions_run_to_a_report_and_leave_nothing(user: User) -> None:
    cloud, regions = user.cloud, (TOKYO, SYDNEY, SEOUL, OSAKA, SINGAPORE)
    cloud.delete_default_vpc(SYDNEY)
    before = cloud.everything(*regions)
    ec2 = {"instance_type": "t2.xlarge", "colocate": False, "binary": os.environ["RACS"]}
    user.run(0, ec2, protocols=["racs", "raft"], replicas=5, regions=regions, duration="500ms")

    user.assert_flawless(runs=2)
    assert "ec2" in (user.results / "report.html").read_text()
    hosts = json.loads((user.results / "manifest.json").read_text())["hosts"]
    assert len(hosts) == 10 and {"osaka-replica-0", "osaka-client-0"} <= set(hosts)
    assert cloud.everything(*regions) == before
    assert not user.private_keys()
    assert all(instance.relayed_connections for instance in cloud.instances.values())

    assert sorted(launch.region for launch in cloud.launches) == sorted(regions)
    for launch in cloud.launches:
        expected = {
            "ImageId": "ami-newest",
            "MinCount": "2",
            "MaxCount": "2",
            "InstanceInitiatedShutdownBehavior": "terminate",
            "CreditSpecification.CpuCredits": "unlimited",
            "MetadataOptions.HttpTokens": "required",
        }
        assert {name: launch.parameters[name] for name in expected} == expected
        group = launch.parameters["NetworkInterface.1.SecurityGroupId.1"]
        calls = [
            c for c in cloud.sent("AuthorizeSecurityGroupIngress") if c.region == launch.region
        ]
        allowed = set().union(*map(rules, calls))
        ours = {("tcp", "22", "22", f"{OWN_ADDRESS}/32"), ("tcp", "7400", "7401", group)}
        hosts = {("tcp", "7400", "7401", f"{one.public}/32") for one in cloud.instances.values()}
        assert len(hosts) == 10 and allowed == ours | hosts

    user.racs(0, "cloud", "list")
    policy = json.loads(re.findall(r"```json\n(.*?)```", GUIDE.read_text(), re.DOTALL)[0])
    granted = {action for statement in policy["Statement"] for action in statement["Action"]}
    assert granted == {f"ec2:{call.action}" for call in cloud.calls} | {"ec2:CreateTags"}


def test_a_figure_of_the_paper_is_reproduced(user: User) -> None:
    before = user.cloud.everything(CALIFORNIA)
    changes = ["replicas=3", "protocols=racs", "workload.rate=1k", "duration=500ms", "drain=1m"]
    changes += [f"ec2.{name}={user.ec2[name]}" for name in ("user", "binary")]
    out = user.folder / "paper"
    command = ["reproduce", "lan", "--quick", "--testbed", "ec2", "--yes", "--out", str(out)]
    user.racs(0, *command, *(f"--set={change}" for change in changes))

    user.results = out / "lan"
    user.assert_flawless(runs=2)
    assert "Testbed: ec2" in (out / "lan/figures/lan.svg").read_text()
    assert (out / "report.html").exists()
    (launch,) = user.cloud.launches
    assert (launch.region, launch.parameters["InstanceType"]) == (CALIFORNIA, "c4.4xlarge")
    assert "CreditSpecification.CpuCredits" not in launch.parameters
    # Inside one region, all traffic goes to private addresses.
    assert not any(instance.relayed_connections for instance in user.cloud.instances.values())
    assert user.cloud.everything(CALIFORNIA) == before


def test_the_users_choices_reach_the_launch(user: User) -> None:
    cloud = user.cloud
    vpc = cloud.ask(TOKYO, "CreateVpc", CidrBlock="127.9.0.0/16").text("vpc/vpcId")
    place = {"VpcId": vpc, "CidrBlock": "127.9.0.0/24", "AvailabilityZone": f"{TOKYO}a"}
    subnet = cloud.ask(TOKYO, "CreateSubnet", **place).text("subnet/subnetId")
    before = cloud.everything(TOKYO)
    user.write_program("curl", "exit 1")
    ec2 = {"spot": True, "disk_gib": 30, "ssh_from": "192.0.2.9/24", "region": "tokyo"}
    ec2 |= {"subnets": {"tokyo": subnet}, "images": {"tokyo": "ami-old"}}
    user.run(0, ec2, regions=[], store="redis")

    user.assert_flawless(runs=1)
    expected = {
        "ImageId": "ami-old",
        "NetworkInterface.1.SubnetId": subnet,
        "BlockDeviceMapping.1.Ebs.VolumeSize": "30",
        "InstanceMarketOptions.MarketType": "spot",
    }
    assert {name: cloud.launches[0].parameters[name] for name in expected} == expected
    (allow,) = cloud.sent("AuthorizeSecurityGroupIngress")
    assert ("tcp", "22", "22", "192.0.2.0/24") in rules(allow)
    for instance in cloud.instances.values():
        for command in ["apt-get install .* redis-server", "sysctl .*congestion_control=cubic"]:
            assert any(re.match(command, called) for called in instance.commands())
    assert cloud.everything(TOKYO) == before


def test_a_lost_host_fails_its_run_and_keeps_the_earlier_ones(user: User) -> None:
    before = user.cloud.everything(TOKYO)
    user.start(*user.experiment(regions=["tokyo"], sweep={"duration": ["100ms", "1m"]}), "--yes")
    user.until_printed("[1/2]")
    user.cloud.end(TOKYO, min(user.cloud.instances))
    user.finish(1)
    first, second = user.rows()
    assert (first["status"], second["status"]) == ("ok", "failed")
    assert "tokyo-replica-0" in second["reason"]
    assert user.cloud.everything(TOKYO) == before


def test_hosts_that_fail_the_preflight_are_removed(user: User) -> None:
    before = user.cloud.everything(TOKYO, OSAKA)
    printed = user.run(1, faults=[{"kind": "delay", "delay": "1s", "target": "all"}])
    assert "link faults through tc need a host of its own" in printed
    assert user.cloud.launches and user.cloud.everything(TOKYO, OSAKA) == before
