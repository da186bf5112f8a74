"""What real EC2 does and moto does not."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from cloud import INSTANCES, Call, Fault, Forward, Reply, refusal, set_text

# Where the reply to each creating call has the new IDs.
NEW_IDS = {
    "ImportKeyPair": "keyName",
    "CreateVpc": "vpc/vpcId",
    "CreateInternetGateway": "internetGateway/internetGatewayId",
    "CreateSubnet": "subnet/subnetId",
    "CreateSecurityGroup": "groupId",
    "RunInstances": f"{INSTANCES}/instanceId",
}
NOT_FOUND = {
    "racs": "InvalidKeyPair.NotFound",
    "vpc": "InvalidVpcID.NotFound",
    "igw": "InvalidInternetGatewayID.NotFound",
    "subnet": "InvalidSubnetID.NotFound",
    "sg": "InvalidGroup.NotFound",
    "i": "InvalidInstanceID.NotFound",
}
TARGETS = ("GroupId", "InstanceId.1", "InternetGatewayId", "KeyName", "SubnetId", "VpcId")
UNPAGED = ("DescribeKeyPairs", "DescribeRegions")


def refuse(code: str, status: int = 400, message: str = "Injected.") -> Fault:
    return lambda call, forward: refusal(code, status, message)


DENY = refuse("UnauthorizedOperation", 403)


def lose_reply(call: Call, forward: Forward) -> Reply:
    return Reply(0, forward(call).body)


def before(act: Callable[[], object]) -> Fault:
    def fault(call: Call, forward: Forward) -> Reply:
        act()
        return forward(call)

    return fault


def name(call: Call) -> str:
    return call.action + "?" * ("DryRun" in call.parameters)


def on(action: str, region: str, fault: Fault, turns: range = range(1000)) -> Fault:
    """Applies `fault` to these of a region's calls of an action, which count from 0.

    Dry runs count only for an action that is written like `RunInstances?`.
    """
    seen = -1

    def chosen(call: Call, forward: Forward) -> Reply:
        nonlocal seen
        if (name(call), call.region) != (action, region):
            return forward(call)
        seen += 1
        return fault(call, forward) if seen in turns else forward(call)

    return chosen


def after(has_begun: Callable[[], object], fault: Fault) -> Fault:
    return lambda call, forward: fault(call, forward) if has_begun() else forward(call)


def policy(statements: list[dict[str, Any]]) -> Fault:
    """Fails the test at a call that these statements of an IAM policy do not allow."""
    ours: set[str] = set()

    def allows(action: str, call: Call) -> bool:
        ids = (value for key, value in call.parameters.items() if key in TARGETS)
        for statement in (one for one in statements if action in one["Action"]):
            match statement.get("Condition"):
                case None:
                    return True
                case {"StringEquals": {"ec2:CreateAction": creations}}:
                    return call.action in creations
                case {"Null": {"aws:ResourceTag/racs:cluster": "false"}}:
                    return ours.issuperset(ids)
        return False

    def fault(call: Call, forward: Forward) -> Reply:
        tags = [value for key, value in call.parameters.items() if key.endswith(".Key")]
        needed = [permission(call)] + ["ec2:CreateTags"] * bool(tags)
        assert all(allows(action, call) for action in needed), call
        reply = forward(call)
        if "racs:cluster" in tags:
            ours.update(str(id.text) for id in reply.body.iterfind(NEW_IDS[call.action]))
        return reply

    return fault


def permission(call: Call) -> str:
    return f"{'servicequotas' if call.action.endswith('Quota') else 'ec2'}:{call.action}"


def at_first(fault: Fault) -> Fault:
    """Applies `fault` to every call that has not been sent before."""
    seen = set()

    def chosen(call: Call, forward: Forward) -> Reply:
        new = repr(call) not in seen
        seen.add(repr(call))
        return fault(call, forward) if new else forward(call)

    return chosen


def late_visibility(misses: int = 2, code: str | None = None) -> Fault:
    """Each new resource is missed by this many calls that name it or would list it."""
    hidden: Counter[tuple[str, str]] = Counter()

    def missed(region: str, id: str | None) -> bool:
        if id is None or not hidden[region, id]:
            return False
        hidden[region, id] -= 1
        return True

    def fault(call: Call, forward: Forward) -> Reply:
        if call.action.startswith("Describe"):
            reply = forward(call)
            for items in list(reply.body.iter()):
                for item in items.findall("item"):
                    own = ("instanceId", "keyName", "groupId", "subnetId", "internetGatewayId")
                    ids = (item.findtext(tag) for tag in (*own, "vpcId"))
                    if missed(call.region, next(filter(None, ids), None)):
                        items.remove(item)
            return reply
        for key, value in call.parameters.items():
            if ("Id" in key or key == "KeyName") and missed(call.region, value):
                return refusal(code or NOT_FOUND[value.split("-")[0]])
        reply = forward(call)
        if call.action in NEW_IDS:
            for id in reply.body.iterfind(NEW_IDS[call.action]):
                hidden[call.region, str(id.text)] = misses
        return reply

    return fault


def slow_instances() -> Fault:
    """An instance is listed once as `pending`, and once as `shutting-down`."""
    seen = set()

    def fault(call: Call, forward: Forward) -> Reply:
        reply = forward(call)
        for item in reply.body.iterfind(INSTANCES) if call.action == "DescribeInstances" else ():
            state = item.findtext("instanceState/name")
            if (item.findtext("instanceId"), state) not in seen:
                seen.add((item.findtext("instanceId"), state))
                passing = "pending" if state == "running" else "shutting-down"
                set_text(item.findall("instanceState")[0], "name", passing)
                item[:] = [child for child in item if child.tag != "ipAddress"]
        return reply

    return fault


def pages(call: Call, forward: Forward) -> Reply:
    """The first page of a listing is empty, and the others have one item each."""
    if not call.action.startswith("Describe") or call.action in UNPAGED:
        return forward(call)
    parameters = dict(call.parameters)
    page = int(parameters.pop("NextToken", "0"))
    reply = forward(Call(call.region, call.action, parameters))
    for items in reply.body.findall("*[item]"):
        if page < len(items):
            set_text(reply.body, "nextToken", str(page + 1))
        items[:] = items[page - 1 : page] if page else []
    return reply
