"""Whole experiments, and what they ask of EC2."""

import json
import os
import re
from pathlib import Path

from cloud import CALIFORNIA, OSAKA, SEOUL, SINGAPORE, SYDNEY, TOKYO, Call
from faults import permission, policy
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
    statements = json.loads(GUIDE.read_text().split("```json")[1].split("```")[0])["Statement"]
    cloud.faults = [policy(statements)]
    plan = {"protocols": ["racs", "raft"], "replicas": [3, 5], "regions": regions}
    printed = user.run(0, ec2, **plan, duration="500ms")

    user.assert_flawless(runs=4)
    steps = re.findall(r"^\[./4\] ..-(\w+-n.)|^(Releasing)", printed, re.MULTILINE)
    assert list(map("".join, steps)) == ["racs-n5", "raft-n5", "Releasing", "racs-n3", "raft-n3"]
    assert [call.region for call in cloud.sent("TerminateInstances")][:4].count(OSAKA) == 2
    revoked = set().union(*map(rules, cloud.sent("RevokeSecurityGroupIngress")))
    assert len(revoked) == 4
    assert all("ip link set ens5 mtu 1500" in one.commands() for one in cloud.instances.values())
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
        ours.add(("icmp", "3", "4", "0.0.0.0/0"))
        hosts = {("tcp", "7400", "7401", f"{one.public}/32") for one in cloud.instances.values()}
        assert len(hosts) == 10 and allowed == ours | hosts

    user.racs(0, "cloud", "list")
    granted = {action for statement in statements for action in statement["Action"]}
    assert granted == set(map(permission, cloud.calls)) | {"ec2:CreateTags"}


def test_a_figure_of_the_paper_is_reproduced(user: User) -> None:
    before = user.cloud.everything(CALIFORNIA)
    out = user.folder / "paper"
    user.racs(0, *user.reproduce("lan", "--yes"))

    user.results = out / "lan"
    user.assert_flawless(runs=2)
    assert "Testbed: ec2" in (out / "lan/figures/lan.svg").read_text()
    assert (out / "report.html").exists()
    (launch,) = user.cloud.launches
    assert (launch.region, launch.parameters["InstanceType"]) == (CALIFORNIA, "c4.4xlarge")
    assert "CreditSpecification.CpuCredits" not in launch.parameters
    # Inside one region, all traffic goes to private addresses.
    assert not any(instance.relayed_connections for instance in user.cloud.instances.values())
    assert not any("mtu 1500" in str(one.commands()) for one in user.cloud.instances.values())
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


def test_hosts_that_fail_the_preflight_are_removed(user: User) -> None:
    before = user.cloud.everything(TOKYO, OSAKA)
    printed = user.run(1, faults=[{"kind": "delay", "delay": "1s", "target": "all"}])
    assert "link faults through tc need a host of its own" in printed
    assert user.cloud.launches and user.cloud.everything(TOKYO, OSAKA) == before
