"""Regions and instances as network namespaces in the guest.

The guest's own namespace is the user's machine and the internet, where netem adds the distances.
A region is a bridge with jumbo frames, behind one-to-one NAT and a link of 1,500 bytes.
"""

import csv
import itertools
import shlex
from pathlib import Path

import yaml
from guest import Guest, writing
from instance import Instance

ROUND_TRIPS = Path(__file__).parents[3] / "network/data/aws-rtt-ms.csv"
# Public addresses are from a range that is reserved for benchmarks.
USER_ADDRESS = "198.19.0.1"

SSHD_CONFIG = """\
HostKey /etc/ssh/host-key
SetEnv PATH=/sbin:/usr/sbin:/usr/bin:/bin
AuthenticationMethods publickey
KexAlgorithms curve25519-sha256
"""


class Region:
    def __init__(self, guest: Guest, name: str, number: int) -> None:
        self.guest, self.name, self.number = guest, name, number
        self.public, self.private = f"198.18.{number}", f"172.31.{number}"
        self.hosts = itertools.count(10)
        public, private = f"{self.public}.0/24", f"{self.private}.0/24"
        tc = f"tc -netns {name}"
        # veth drops what exceeds the receiver's MTU and sends no ICMP, which the security group
        # would not admit either.
        guest.sh(f"""
            ip netns add {name}
            ip link add {name} mtu 1500 type veth peer name uplink mtu 9001 netns {name}
            ip address add {USER_ADDRESS} peer 198.19.1.{number} dev {name}
            ip link set {name} up
            ip route add {public} via 198.19.1.{number}
            tc qdisc add dev {name} root handle 1: htb
            sysctl -qw net.ipv4.ip_forward=1

            ip -netns {name} link add vpc mtu 9001 up type bridge
            ip -netns {name} address add {self.private}.1/24 dev vpc
            ip -netns {name} address add 198.19.1.{number} peer {USER_ADDRESS} dev uplink
            ip -netns {name} link set uplink up
            ip -netns {name} route add default via {USER_ADDRESS}
            ip netns exec {name} sysctl -qw net.ipv4.ip_forward=1
            {tc} qdisc add dev uplink clsact
            {tc} filter add dev uplink egress protocol ip u32 match ip src {private} \
                action nat egress {private} {self.public}.0
            {tc} filter add dev uplink ingress protocol ip u32 match ip dst {public} \
                action nat ingress {public} {self.private}.0
        """)

    def delay_from(self, source: "Region", milliseconds: float) -> None:
        link, leaf = f"dev {self.name}", f"1:{source.number}"
        self.guest.sh(f"""
            tc class add {link} parent 1: classid {leaf} htb rate 100gbit quantum 1500
            tc qdisc add {link} parent {leaf} netem delay {milliseconds}ms limit 100000
            tc filter add {link} parent 1: protocol ip u32 match ip src {source.public}.0/24 \
                flowid {leaf}
        """)


def lay_out(guest: Guest, names: tuple[str, ...]) -> dict[str, Region]:
    """Makes these regions, as far apart as sim takes them to be."""
    with ROUND_TRIPS.open(newline="") as file:
        round_trips = {row["from"]: row for row in csv.DictReader(file)}
    regions = {name: Region(guest, name, number) for number, name in enumerate(names, 1)}
    for source, target in itertools.permutations(names, 2):
        regions[target].delay_from(regions[source], float(round_trips[source][target]) / 2)
    return regions


class GuestInstance(Instance):
    """Has its own network, /etc and /home. Only cloud-init, systemctl and apt-get are pretended."""

    def __init__(self, region: Region, user_data: str, authorized_key: str) -> None:
        host = next(region.hosts)
        self.public, self.private = f"{region.public}.{host}", f"{region.private}.{host}"
        self.running = True
        self._guest = region.guest
        self._name = name = f"i-{region.number}-{host}"
        # A bundle of segments would pass any MTU, so eth0 sends single packets.
        self._guest.sh(f"""
            ip netns add {name}
            ip -netns {name} link add eth0 mtu 9001 gso_max_segs 1 type veth \
                peer name {name} mtu 9001 netns {region.name}
            ip -netns {region.name} link set {name} master vpc up
            ip -netns {name} address add {self.private}/24 dev eth0
            ip -netns {name} link set lo up
            ip -netns {name} link set eth0 up
            ip -netns {name} route add default via {region.private}.1
        """)
        self.complaints = self._boot_in_guest(user_data, authorized_key).splitlines()
        # After the first boot, and then at the end.
        self.mtus = [self._mtu()]

    def terminate(self) -> None:
        if self.running:
            self.running = False
            self.mtus.append(self._mtu())
            # A process may end by itself in between.
            self._guest.sh(f"kill -KILL $(ip netns pids {self._name}) || true")

    def _mtu(self) -> int:
        return int(self._guest.sh(f"ip netns exec {self._name} cat /sys/class/net/eth0/mtu"))

    def _boot_in_guest(self, user_data: str, authorized_key: str) -> str:
        """Does what cloud-init would, and gives what the commands wrote to standard error."""
        config = yaml.safe_load(user_data)
        script = [
            f"mkdir /tmp/{self._name}; cp -a /etc /tmp/{self._name}",
            f"mount --bind /tmp/{self._name}/etc /etc; mount -t tmpfs -o mode=755 home /home",
            writing("/home/ubuntu/.ssh/authorized_keys", authorized_key),
            "chown -R ubuntu /home/ubuntu",
            writing("/etc/ssh/host-key", config["ssh_keys"]["ed25519_private"], "600"),
            writing("/etc/ssh/sshd_config", SSHD_CONFIG),
            *(writing(file["path"], file["content"]) for file in config["write_files"]),
            "/usr/sbin/sshd",
            *(f"{shlex.join(command)} >/dev/null" for command in config["runcmd"]),
        ]
        return self._guest.sh(
            shlex.join(["ip", "netns", "exec", self._name, "sh", "-ec", "\n".join(script)])
        )
