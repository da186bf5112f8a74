"""Whatever EC2 answers, racs recovers or says what to do, launches once, and leaves nothing."""

import contextlib
import re
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from cloud import OSAKA, TOKYO, Call, Fault, Forward, Reply
from faults import (
    DENY,
    after,
    at_first,
    before,
    late_visibility,
    lose_reply,
    name,
    on,
    pages,
    permission,
    refuse,
    slow_instances,
)
from user import User

FIRST = range(1)


def survive(user: User, faults: list[Fault], *codes: int) -> int:
    """Runs in two regions. Tokyo has no default VPC, so it gets every kind of call."""
    cloud = user.cloud
    cloud.delete_default_vpc(TOKYO)
    existing = cloud.everything(TOKYO, OSAKA)
    cloud.faults = faults
    user.start(*user.experiment(), "--yes")
    code = user.finish(*codes)
    assert cloud.everything(TOKYO, OSAKA) == existing, user.printed
    assert not user.private_keys()
    regions = [launch.region for launch in cloud.launches]
    assert len(regions) == len(set(regions))
    if code == 0:
        user.assert_flawless(runs=1)
    return code


def test_each_call_is_refused_in_turn(user: User, tmp_path: Path) -> None:
    survive(user, [], 0)
    calls = [call for call in user.cloud.calls if call.region == TOKYO]
    names = list(map(name, calls))
    launch = next(number for number, call in enumerate(calls) if not call.is_harmless)
    assert 10 < launch < len(calls) - 20

    def refuse_from(number: int) -> int:
        """The refusal lasts until racs has given up, and then the user mends its cause."""
        turns = range(names[:number].count(names[number]), 1000)
        with contextlib.closing(User(tmp_path / str(number))) as other:
            cloud = other.cloud
            cloud.delete_default_vpc(TOKYO)
            existing = cloud.everything(TOKYO, OSAKA)
            cloud.faults = [on(names[number], TOKYO, DENY, turns)]
            other.start(*other.experiment(), "--yes")
            code = other.finish(0, 1, 2)
            assert f"allow {permission(calls[number])} " in other.printed, other.printed
            assert code != 2 or cloud.is_untouched()
            assert not cloud.running() or other.private_keys()
            cloud.faults = []
            if cloud.everything(TOKYO, OSAKA) != existing or other.private_keys():
                (cluster,) = re.findall(r"`racs cloud destroy (racs-\w+)`", other.printed)
                other.racs(0, "cloud", "destroy", cluster)
            assert cloud.everything(TOKYO, OSAKA) == existing and not other.private_keys()
            other.resume(0)
            other.assert_flawless(runs=1)
            assert cloud.everything(TOKYO, OSAKA) == existing
        return code

    with ThreadPoolExecutor(8) as pool:
        codes = list(pool.map(refuse_from, range(len(calls))))
    # A quota that cannot be read stops nothing, but the launch needs the same listing.
    expected = [0 if action.endswith("Quota") else 2 for action in names[: launch - 1]]
    assert codes == expected + [1] * (len(calls) - len(expected))


def test_every_call_is_throttled(user: User) -> None:
    survive(user, [at_first(refuse("RequestLimitExceeded", 503))], 0)


def test_every_call_meets_an_internal_error(user: User) -> None:
    survive(user, [at_first(refuse("InternalError", 500))], 0)


def test_every_reply_is_lost_once(user: User) -> None:
    survive(user, [at_first(lose_reply)], 0)
    assert len(user.cloud.sent("RunInstances")) == 4


def test_new_resources_show_late_and_instances_take_their_time(user: User) -> None:
    survive(user, [late_visibility(), slow_instances()], 0)
    assert len(user.cloud.sent("RunInstances")) > 2


def test_a_policy_that_goes_by_tags_denies_what_is_new(user: User) -> None:
    survive(user, [late_visibility(code="UnauthorizedOperation")], 0)


def test_instances_that_do_not_show_yet_are_still_removed(user: User) -> None:
    failure = on("DescribeInstances", TOKYO, refuse("Blocked"), FIRST)
    failure = after(lambda: TOKYO in [launch.region for launch in user.cloud.launches], failure)
    survive(user, [failure, late_visibility()], 1)
    assert TOKYO in [launch.region for launch in user.cloud.launches]


def test_what_was_made_is_removed_even_if_it_cannot_be_listed(user: User) -> None:
    listings = ("DescribeKeyPairs", "DescribeSecurityGroups", "DescribeInternetGateways")
    survive(user, [on(action, TOKYO, DENY, range(1, 1000)) for action in listings], 1)
    assert "may be left on EC2" in user.printed


def test_listings_are_paged(user: User) -> None:
    survive(user, [pages], 0)
    assert any("NextToken" in call.parameters for call in user.cloud.sent("DescribeInstances"))


def test_what_is_still_in_use_is_removed_later(user: User) -> None:
    actions = ("DeleteSecurityGroup", "DeleteSubnet", "DetachInternetGateway", "DeleteVpc")
    survive(user, [on(a, TOKYO, refuse("DependencyViolation"), range(3)) for a in actions], 0)


def test_a_zone_with_no_capacity_is_passed_over(user: User) -> None:
    full = refuse("InsufficientInstanceCapacity", 500)
    survive(user, [on("RunInstances", region, full, FIRST) for region in (TOKYO, OSAKA)], 0)
    tried = [call.parameters for call in user.cloud.sent("RunInstances")]
    assert len({given["NetworkInterface.1.SubnetId"] for given in tried}) == len(tried) == 4


def test_a_region_with_no_capacity_stops_the_launch(user: User) -> None:
    survive(user, [on("RunInstances", OSAKA, refuse("InsufficientInstanceCapacity", 500))], 1)
    assert "try again later, or change `ec2.instance_type`" in user.printed


def test_a_quota_error_names_its_remedy(user: User) -> None:
    survive(user, [on("RunInstances", OSAKA, refuse("VcpuLimitExceeded"))], 1)
    assert f"{OSAKA}: RunInstances failed" in user.printed and "Service Quotas" in user.printed


def test_the_free_plan_and_an_organizations_policy_name_their_own_remedies(user: User) -> None:
    free = "The specified instance type is not eligible for Free Tier."
    user.cloud.faults = [
        on("RunInstances", OSAKA, refuse("InvalidParameterCombination", 400, free))
    ]
    assert "upgrade it to the Paid plan" in user.run(1)

    denial = "Not authorized to perform ec2:RunInstances on resource arn:aws:ec2:::{}. "
    denial += "Encoded authorization failure message: g4oZ"
    message = denial.format("instance/* with an explicit deny in a service control policy")
    user.cloud.faults = [on("RunInstances?", OSAKA, refuse("UnauthorizedOperation", 403, message))]
    printed = user.run(2)
    assert "the organization's administrator" in printed
    assert "allow ec2:" not in printed and "g4oZ" not in printed

    # A rehearsal has only the default group, which a policy may well forbid.
    message = denial.format("security-group/sg-1")
    user.cloud.faults = [on("RunInstances?", OSAKA, refuse("UnauthorizedOperation", 403, message))]
    user.run(0)


def test_all_regions_are_checked_before_anything_is_made(user: User) -> None:
    def find_nothing(call: Call, forward: Forward) -> Reply:
        reply = forward(call)
        reply.body.clear()
        return reply

    no_image = on("DescribeImages", TOKYO, find_nothing)
    survive(user, [no_image, on("DescribeInstanceTypeOfferings", OSAKA, find_nothing)], 2)
    assert f"{TOKYO}: Ubuntu 24.04 is not available" in user.printed
    assert f"{OSAKA}: no zone offers m6i.xlarge" in user.printed
    assert user.cloud.is_untouched()


def test_ctrl_c_during_a_launch_whose_reply_is_lost(user: User) -> None:
    faults = [before(lambda: user.signal(signal.SIGINT)), lose_reply]
    survive(user, [on("RunInstances", TOKYO, fault, FIRST) for fault in faults], 130)
    assert Counter(call.region for call in user.cloud.sent("RunInstances"))[TOKYO] == 2


def test_what_cannot_be_removed_is_reported(user: User) -> None:
    existing = user.cloud.everything(TOKYO, OSAKA)
    user.cloud.faults = [on("TerminateInstances", TOKYO, DENY)]
    printed = user.run(1)
    user.assert_flawless(runs=1)
    cluster = user.cloud.launches[0].parameters["KeyName"]
    assert f"`racs cloud destroy {cluster}`" in printed and "allow ec2:Terminate" in printed
    user.cloud.faults = []
    user.racs(0, "cloud", "destroy", cluster)
    assert user.cloud.everything(TOKYO, OSAKA) == existing
