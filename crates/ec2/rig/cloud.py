"""One EC2 account on loopback: moto, with what it lacks, behind a list of injected faults."""

import base64
import copy
import functools
import itertools
import json
import os
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from instance import Instance, in_background

TOKYO, SEOUL, OSAKA = "ap-northeast-1", "ap-northeast-2", "ap-northeast-3"
SINGAPORE, SYDNEY, CALIFORNIA = "ap-southeast-1", "ap-southeast-2", "us-west-1"
ENABLED = (TOKYO, SEOUL, OSAKA, SINGAPORE, SYDNEY, CALIFORNIA)

# Where each listing has its IDs.
LISTINGS = {
    "DescribeKeyPairs": "keySet/item/keyName",
    "DescribeSecurityGroups": "securityGroupInfo/item/groupId",
    "DescribeSubnets": "subnetSet/item/subnetId",
    "DescribeInternetGateways": "internetGatewaySet/item/internetGatewayId",
    "DescribeVpcs": "vpcSet/item/vpcId",
    "DescribeVolumes": "volumeSet/item/volumeId",
}
INSTANCES = ".//instancesSet/item"

# The vCPUs that an account may run in each region, unless a test says otherwise.
DEFAULT_QUOTA = 1000

ACCOUNTS = itertools.count(100_000_000_000)
MOTO_LOCK = threading.RLock()


@dataclass
class Call:
    region: str
    action: str
    parameters: dict[str, str]

    @property
    def is_harmless(self) -> bool:
        return self.action.startswith(("Describe", "Get")) or "DryRun" in self.parameters


@dataclass
class Reply:
    """With status 0, the connection closes in its place."""

    status: int
    body: Element

    def text(self, path: str) -> str:
        return self.body.findtext(path) or ""


Forward = Callable[[Call], Reply]
Fault = Callable[[Call, Forward], Reply]


def refusal(code: str, status: int = 400, message: str = "Injected.") -> Reply:
    error = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>"
    return Reply(status, ElementTree.fromstring(f"<Response><Errors>{error}</Errors></Response>"))


def set_text(parent: Element, tag: str, text: str) -> None:
    child = parent.find(tag)
    (SubElement(parent, tag) if child is None else child).text = text


@functools.cache
def moto() -> Any:
    # moto reads these as it is imported.
    os.environ["MOTO_AMIS_PATH"] = str(Path(__file__).with_name("images.json"))
    for check in ("ENABLE_AMI", "ENABLE_KEYPAIR", "EC2_ENABLE_INSTANCE_TYPE"):
        os.environ[f"MOTO_{check}_VALIDATION"] = "true"
    from moto.moto_server.werkzeug_app import create_backend_app

    return create_backend_app("ec2").test_client()


class Cloud:
    def __init__(self, folder: Path, boot: Callable[[Path, str, str], Instance] = Instance) -> None:
        self.folder = folder
        self._boot = boot
        self.faults: list[Fault] = []
        # All that racs sent, and those of its launches that took effect.
        self.calls: list[Call] = []
        self.launches: list[Call] = []
        self.instances: dict[str, Instance] = {}
        # By region, for on-demand instances.
        self.quotas: dict[str, int] = {}
        self.own_errors: list[str] = []
        self._account = str(next(ACCOUNTS))
        self._keys: dict[tuple[str, str], str] = {}
        self._tokens: dict[tuple[str, str], Reply] = {}
        self._groups: dict[str, str] = {}
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, self))
        self._server.socket.listen(128)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        in_background(self._server.serve_forever, 0.02)

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
        for instance in self.instances.values():
            instance.terminate()
        assert not self.own_errors, self.own_errors[0]

    def ask(self, region: str, action: str, **parameters: str) -> Reply:
        """A call of the test's own. In a name, `_` stands for a dot."""
        dotted = {name.replace("_", "."): value for name, value in parameters.items()}
        reply = self._moto(Call(region, action, dotted))
        assert reply.status == 200, ElementTree.tostring(reply.body)
        return reply

    def everything(self, *regions: str) -> set[str]:
        """The IDs of all that exists, with tags or without."""
        found = set()
        for region in regions:
            for action, path in LISTINGS.items():
                found |= {str(id.text) for id in self.ask(region, action).body.iterfind(path)}
            for item in self.ask(region, "DescribeInstances").body.iterfind(INSTANCES):
                if item.findtext("instanceState/name") != "terminated":
                    found.add(str(item.findtext("instanceId")))
        return found

    def delete_default_vpc(self, region: str) -> None:
        for id in self.ask(region, "DescribeSubnets").body.iterfind(LISTINGS["DescribeSubnets"]):
            self.ask(region, "DeleteSubnet", SubnetId=str(id.text))
        vpc = self.ask(region, "DescribeVpcs").text(LISTINGS["DescribeVpcs"])
        self.ask(region, "DeleteVpc", VpcId=vpc)

    def sent(self, action: str) -> list[Call]:
        """Without the dry runs."""
        real = (call for call in self.calls if "DryRun" not in call.parameters)
        return [call for call in real if call.action == action]

    def is_untouched(self) -> bool:
        return all(call.is_harmless for call in self.calls)

    def running(self) -> int:
        return sum(instance.running for instance in self.instances.values())

    def end(self, region: str, id: str) -> None:
        self.ask(region, "TerminateInstances", InstanceId_1=id)
        self.instances[id].terminate()

    def serve(self, call: Call) -> Reply:
        with MOTO_LOCK:
            self.calls.append(call)
            forward: Forward = self._ec2
            for fault in reversed(self.faults):
                forward = functools.partial(through, fault, forward)
            return forward(call)

    def _moto(self, call: Call) -> Reply:
        scope = f"rig/20250101/{call.region}/ec2/aws4_request"
        with MOTO_LOCK:
            response = moto().post(
                f"https://ec2.{call.region}.amazonaws.com/",
                data={"Version": "2016-11-15", "Action": call.action, **call.parameters},
                headers={
                    "Authorization": f"AWS4-HMAC-SHA256 Credential={scope}, Signature=0",
                    "x-moto-account-id": self._account,
                },
            )
        body = ElementTree.fromstring(response.data)
        for element in body.iter():
            element.tag = element.tag.rpartition("}")[2]
        return Reply(response.status_code, body)

    def _ec2(self, call: Call) -> Reply:
        given = call.parameters
        if call.action.endswith("ServiceQuota"):
            return self._quota(call)
        if "DryRun" in given:
            places = {"CreateSecurityGroup": "VpcId", "RunInstances": "NetworkInterface.1.SubnetId"}
            if call.action in places and places[call.action] not in given:
                return refusal("VPCIdNotSpecified")
            return refusal("DryRunOperation", 412)
        if call.action == "RunInstances":
            return self._launch(call)
        if call.action == "DeleteSecurityGroup":
            members = (id for id, group in self._groups.items() if group == given["GroupId"])
            if any(self.instances[id].running for id in members):
                return refusal("DependencyViolation")
        reply = self._moto(call)
        if reply.status != 200:
            return reply
        if call.action == "ImportKeyPair":
            key = base64.b64decode(given["PublicKeyMaterial"]).decode()
            self._keys[call.region, given["KeyName"]] = key
        elif call.action == "TerminateInstances":
            self.instances[given["InstanceId.1"]].terminate()
        elif call.action == "DescribeInstances":
            self._readdress(reply)
        elif call.action == "DescribeRegions":
            for regions in reply.body.iterfind("regionInfo"):
                regions[:] = [item for item in regions if item.findtext("regionName") in ENABLED]
        return reply

    def _quota(self, call: Call) -> Reply:
        is_on_demand = call.parameters["QuotaCode"] == "L-1216C47A"
        own = self.quotas.get(call.region) if is_on_demand else None
        value = own if call.action == "GetServiceQuota" else DEFAULT_QUOTA
        if value is None:
            return refusal("NoSuchResourceException")
        return Reply(200, ElementTree.fromstring(f"<Quota><Value>{value}</Value></Quota>"))

    def _launch(self, call: Call) -> Reply:
        given = call.parameters
        token = call.region, given["ClientToken"]
        assert len(given["ClientToken"]) <= 64
        if token not in self._tokens:
            reply = self._moto(call)
            if reply.status != 200:
                return reply
            self.launches.append(call)
            user_data = base64.b64decode(given["UserData"]).decode()
            key = self._keys[call.region, given["KeyName"]]
            for item in reply.body.iterfind(INSTANCES):
                id = str(item.findtext("instanceId"))
                self.instances[id] = self._boot(self.folder / id, user_data, key)
                self._groups[id] = given["NetworkInterface.1.SecurityGroupId.1"]
            self._readdress(reply)
            self._tokens[token] = reply
        return copy.deepcopy(self._tokens[token])

    def _readdress(self, reply: Reply) -> None:
        """The addresses that moto makes up belong to strangers, so racs must never see one."""
        invented = ("ipAddress", "privateIpAddress", "dnsName", "networkInterfaceSet")
        for item in reply.body.iterfind(INSTANCES):
            item[:] = [child for child in item if child.tag not in invented]
            # Whatever its type, an instance counts as an `xlarge` against the quota.
            item[:] = [child for child in item if child.tag != "cpuOptions"]
            cpu = SubElement(item, "cpuOptions")
            set_text(cpu, "coreCount", "2")
            set_text(cpu, "threadsPerCore", "2")
            instance = self.instances.get(str(item.findtext("instanceId")))
            if instance and instance.running:
                set_text(item, "ipAddress", instance.public)
                set_text(item, "privateIpAddress", instance.private)


def through(fault: Fault, forward: Forward, call: Call) -> Reply:
    return fault(call, forward)


def quota_json(reply: Reply) -> bytes:
    if reply.status == 200:
        return json.dumps({"Quota": {"Value": float(reply.text("Value"))}}).encode()
    error = {"__type": reply.text(".//Code"), "Message": reply.text(".//Message")}
    return json.dumps(error).encode()


class Handler(BaseHTTPRequestHandler):
    def __init__(self, cloud: Cloud, *arguments: Any) -> None:
        self.cloud = cloud
        super().__init__(*arguments)

    def do_POST(self) -> None:
        text = self.rfile.read(int(self.headers["Content-Length"])).decode()
        # Service Quotas speaks JSON, and names its action in a header.
        target = self.headers["X-Amz-Target"]
        if target:
            parameters = {**json.loads(text), "Action": target.split(".")[1]}
        else:
            parameters = dict(parse_qsl(text))
        region = self.headers["Authorization"].split("/")[2]
        try:
            reply = self.cloud.serve(Call(region, parameters.pop("Action"), parameters))
        except Exception:
            self.cloud.own_errors.append(traceback.format_exc())
            reply = refusal("TheRigFailed")
        if reply.status:
            body = quota_json(reply) if target else ElementTree.tostring(reply.body)
            self.send_response(reply.status)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Connection", "close")
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, format: str, *arguments: Any) -> None:
        pass
