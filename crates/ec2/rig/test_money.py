"""Nothing is spent unasked, and nothing runs on unseen."""

import hashlib
import json
import os
import shlex
import signal
import subprocess
import time
from pathlib import Path

from cloud import ENABLED, OSAKA, TOKYO
from faults import on, refuse
from user import User

EXPERIMENTS = Path(__file__).parents[3] / "experiments"


def start_a_long_run(user: User) -> None:
    user.start(*user.experiment(sweep={"duration": ["100ms", "2h"]}), "--yes")
    user.until_printed("[1/2]")


def test_a_build_without_the_feature_prices_but_does_not_run(user: User) -> None:
    user.program = os.environ["RACS"]
    for printed in (user.run(2), user.racs(2, "cloud", "list")):
        assert "cargo install --locked --path orchestrator --features ec2" in printed
    assert "about US$" in user.racs(0, "check", "experiment.yaml")


def test_missing_credentials_are_explained_before_any_call(user: User) -> None:
    del user.environment["AWS_ACCESS_KEY_ID"], user.environment["AWS_SECRET_ACCESS_KEY"]
    for printed in (user.run(2), user.racs(2, "cloud", "list")):
        assert "found no AWS credentials" in printed and "`aws configure`" in printed
    assert not user.cloud.calls


def test_credentials_come_from_a_profile_too(user: User) -> None:
    del user.environment["AWS_ACCESS_KEY_ID"], user.environment["AWS_SECRET_ACCESS_KEY"]
    user.environment["AWS_PROFILE"] = "lab"
    (user.folder / ".aws").mkdir()
    profile = "[lab]\naws_access_key_id = rig\naws_secret_access_key = rig\n"
    (user.folder / ".aws/credentials").write_text(profile)
    assert "Found no cluster" in user.racs(0, "cloud", "list", "--region", "tokyo")


def test_credentials_come_from_aws_login_too(user: User) -> None:
    del user.environment["AWS_ACCESS_KEY_ID"], user.environment["AWS_SECRET_ACCESS_KEY"]
    session = "arn:aws:iam::100000000000:user/tester"
    cache = user.folder / ".aws/login/cache"
    cache.mkdir(parents=True)
    (user.folder / ".aws/config").write_text(f"[default]\nlogin_session = {session}\n")
    keys = dict.fromkeys(("accessKeyId", "secretAccessKey", "sessionToken", "accountId"), "rig")
    token = dict.fromkeys(("tokenType", "refreshToken", "idToken", "clientId", "dpopKey"), "rig")
    saved = {**token, "accessToken": {**keys, "expiresAt": "2999-01-01T00:00:00Z"}}
    (cache / f"{hashlib.sha256(session.encode()).hexdigest()}.json").write_text(json.dumps(saved))
    assert "Found no cluster" in user.racs(0, "cloud", "list", "--region", "tokyo")


def test_a_program_that_the_image_cannot_run_is_refused_first(user: User) -> None:
    racs = Path(os.environ["RACS"]).read_bytes()
    changed = user.folder / "changed"
    for old, new, cause in [
        (b"GLIBC_2.34", b"GLIBC_2.41", "needs glibc 2.41, and Ubuntu 24.04 has 2.39"),
        (b"/lib64/ld-linux", b"/nix/s/ld-linux", "needs the loader /nix/s/"),
    ]:
        changed.write_bytes(racs.replace(old, new))
        printed = user.run(2, {"binary": str(changed)})
        assert cause in printed and "`ec2.binary`" in printed

    changed.chmod(0o700)
    etcd = ["run", str(EXPERIMENTS / "systems/etcd.yaml"), "--testbed", "ec2", "--yes"]
    printed = user.racs(2, *etcd)
    assert "runs `etcd`, which Ubuntu 24.04" in printed and "`curl`" not in printed
    printed = user.racs(2, *etcd, "--set=systems.etcd.files=[etcd, changed]")
    assert f"the hosts cannot run {changed}" in printed
    assert "add --yes" in user.racs(2, *etcd[:-1], "--set=systems.etcd.files=[etcd]")
    assert user.cloud.is_untouched()


def test_the_experiment_that_proves_an_account_fits_a_new_one(user: User) -> None:
    user.cloud.quotas = dict.fromkeys(ENABLED, 5)
    printed = user.racs(2, "run", str(EXPERIMENTS / "ec2-account.yaml"))
    assert "total       about US$0." in printed and "add --yes" in printed


def test_nothing_is_made_for_an_experiment_that_cannot_run(user: User) -> None:
    assert "`ec2.max_cost`, which is US$0.01" in user.run(2, {"max_cost": 0.01})
    assert "cannot read the binary" in user.run(2, {"binary": "missing"})
    other = "m6g.xlarge" if os.uname().machine == "x86_64" else "m6i.xlarge"
    ec2 = {"instance_type": other, "binary": os.environ["RACS"]}
    assert "scripts/build-static" in user.run(2, ec2)
    user.write_program("curl", "echo '<html>'")
    assert "set `ec2.ssh_from`" in user.run(2)
    assert user.cloud.is_untouched()


def test_only_a_yes_spends_money(user: User) -> None:
    assert "add --yes" in user.racs(2, *user.experiment())
    user.answer(user.experiment(), "Spend about US$", "\n", 2)
    assert user.cloud.is_untouched()
    user.answer(user.experiment(), "Spend about US$", "Y\n", 0)
    user.assert_flawless(runs=1)


def test_ctrl_c_during_a_run_removes_the_cluster(user: User) -> None:
    before = user.cloud.everything(TOKYO, OSAKA)
    start_a_long_run(user)
    user.signal(signal.SIGINT)
    user.finish(130)
    user.assert_flawless(runs=1)
    assert user.cloud.everything(TOKYO, OSAKA) == before


def test_ctrl_c_while_the_hosts_boot_removes_the_cluster(user: User) -> None:
    before = user.cloud.everything(TOKYO, OSAKA)
    user.write_program("ssh", "exit 255")
    user.start(*user.experiment(), "--yes", "--keep")
    user.until_printed("Waiting for the hosts to boot")
    user.signal(signal.SIGINT)
    user.finish(130)
    assert user.cloud.everything(TOKYO, OSAKA) == before


def test_hosts_outlive_a_run_and_then_end_themselves_if_racs_is_killed(user: User) -> None:
    start_a_long_run(user)
    instances = user.cloud.instances.values()
    patience = time.monotonic() + 60
    while min(instance.deadline() for instance in instances) < time.time() + 2 * 3600:
        assert time.monotonic() < patience
        time.sleep(0.02)
    user.signal(signal.SIGKILL)
    user.finish(-signal.SIGKILL)
    for instance in instances:
        assert instance.deadline() < time.time() + 2.5 * 3600
        assert "systemctl enable --now --no-block racs-lease" in instance.commands()
        assert "systemctl poweroff" not in instance.commands()
        (instance.home / ".racs-deadline").write_text(str(int(time.time()) - 1))
        unit = (instance.root / "etc/systemd/system/racs-lease.service").read_text()
        service = unit.split("ExecStart=")[1].splitlines()[0]
        instance.execute(shlex.split(service.replace(str(instance.root), "")))
        assert instance.commands()[-1] == "systemctl poweroff"


def test_a_kept_cluster_serves_the_next_experiment(user: User) -> None:
    before = user.cloud.everything(TOKYO, OSAKA)
    printed = user.racs(0, *user.experiment({"keep_for": "5h"}), "--yes", "--keep")
    login = printed.split("To log in: ")[1].splitlines()[0]
    subprocess.run(["sh", "-c", f"{login} test -e .racs-ready"], check=True, timeout=60)
    for instance in user.cloud.instances.values():
        assert 4.9 * 3600 < instance.deadline() - time.time() <= 5 * 3600
    assert "Using the kept cluster" in user.run(0, protocols=["raft"])
    user.assert_flawless(runs=1)
    assert len(user.cloud.launches) == 2
    assert user.cloud.everything(TOKYO, OSAKA) == before


def test_a_kept_cluster_that_has_ended_is_replaced(user: User) -> None:
    before = user.cloud.everything(TOKYO)
    user.racs(0, *user.experiment(regions=["tokyo"]), "--yes", "--keep")
    user.cloud.end(TOKYO, min(user.cloud.instances))
    assert "has lost hosts" in user.run(0, regions=["tokyo"])
    assert user.cloud.everything(TOKYO) == before


def test_destroy_goes_by_tags_and_spares_what_is_not_ours(user: User) -> None:
    cloud = user.cloud
    cloud.delete_default_vpc(OSAKA)
    cloud.ask(TOKYO, "CreateSecurityGroup", GroupName="racs-0123456789ab", GroupDescription="-")
    tag = {"Tag_1_Key": "racs:cluster", "Tag_1_Value": "production", "ResourceType": "instance"}
    tags = {f"TagSpecification_1_{name}": value for name, value in tag.items()}
    cloud.ask(TOKYO, "RunInstances", ImageId="ami-old", MinCount="1", MaxCount="1", **tags)
    before = cloud.everything(TOKYO, OSAKA)
    user.racs(0, *user.experiment(), "--yes", "--keep")
    kept = cloud.everything(TOKYO, OSAKA)

    user.environment |= {"USER": "colleague", "XDG_STATE_HOME": str(user.folder / "elsewhere")}
    listing = user.racs(0, "cloud", "list").splitlines()
    assert listing[0].endswith(" by tester for rig")
    assert listing[1:] == [
        f"  {TOKYO}  1 instance, 1 key pair, 1 security group",
        f"  {OSAKA}  1 instance, 1 key pair, 1 security group, 1 subnet, 1 gateway, 1 VPC",
    ]
    destroy = ["cloud", "destroy", "--region", "tokyo", "--region", OSAKA]
    assert "add --all" in user.racs(0, *destroy)
    assert "found no cluster" in user.racs(2, *destroy, "production")
    user.answer([*destroy, "--all"], "Remove all of this?", "no\n", 2)
    assert cloud.everything(TOKYO, OSAKA) == kept

    # A region that cannot be read does not hold up the others.
    cloud.faults = [on("DescribeVpcs", "us-west-1", refuse("UnauthorizedOperation", 403))]
    assert "us-west-1: DescribeVpcs failed" in user.racs(1, "cloud", "destroy", "--all")
    assert cloud.everything(TOKYO, OSAKA) == before
