//! What an instance does at its first boot, through cloud-init.

use std::time::Duration;

use serde_json::json;

use crate::folder::KeyPair;
use crate::{Spec, lease};

/// `sh` that waits in the home folder, for up to `$1` seconds, until the first boot has ended.
pub const WAIT_UNTIL_SET_UP: &str =
    r#"left=$1; until test -e .racs-ready; do test $((left -= 1)) -gt 0 || exit 1; sleep 1; done"#;

/// `sh` that sets the congestion control to `$1` and slow start after idle to `$2`.
///
/// It runs the `sysctl` that the first boot linked to, so it can change no host but one of ours.
pub const SET_TCP: &str = r#"test -x .racs-sysctl && sudo -n ./.racs-sysctl -qw "net.ipv4.tcp_congestion_control=$1" "net.ipv4.tcp_slow_start_after_idle=$2""#;

/// The default 4 MiB would cap a flow near 7 MB/s at a round trip of 600 ms.
const SYSCTL: &str = "\
net.core.rmem_max = 134217728
net.core.wmem_max = 134217728
net.ipv4.tcp_rmem = 4096 131072 134217728
net.ipv4.tcp_wmem = 4096 16384 134217728
net.ipv4.tcp_congestion_control = cubic
net.ipv4.tcp_slow_start_after_idle = 0
net.ipv4.tcp_mtu_probing = 1
";

/// A cloud-config document. The instance lives for `first_lease` unless that is renewed.
pub(crate) fn user_data(spec: &Spec, host_key: &KeyPair, first_lease: Duration) -> String {
    let home = format!("~{}", spec.user);
    let wait = format!("cd {home}\n{}\nexit 0\n", lease::WAIT);
    // Stopping the service, as a reboot does, kills the wait and so does not power off.
    let service = "\
[Unit]
Description=Terminates this instance when racs no longer renews its lease
[Service]
ExecStart=/bin/sh -c \"sh /etc/racs/wait && systemctl poweroff\"
Restart=on-failure
[Install]
WantedBy=multi-user.target
";
    let file = |path, content: &str| json!({"path": path, "content": content});
    let config = json!({
        "ssh_keys": {"ed25519_private": host_key.private, "ed25519_public": host_key.public},
        "write_files": [
            file("/etc/racs/wait", &wait),
            file("/etc/racs/set-up", &set_up(&home, spec)),
            file("/etc/systemd/system/racs-lease.service", service),
            file("/etc/sysctl.d/90-racs.conf", SYSCTL),
        ],
        "runcmd": [["sh", "/etc/racs/set-up", first_lease.as_secs().to_string()]],
    });
    // JSON is YAML.
    format!("#cloud-config\n{config:#}\n")
}

/// A host with no lease powers off. Any other failure is left to the preflight, which names it.
fn set_up(home: &str, spec: &Spec) -> String {
    let renew = lease::RENEW;
    // Instances start with an MTU of 9001, and the paths between regions carry 1500.
    let mtu = match spec.sites.len() {
        1 => "",
        _ => {
            r#"route=$(ip route show default); device=${route#* dev }; ip link set "${device%% *}" mtu 1500"#
        }
    };
    let redis = match spec.redis {
        true => "add redis-server && systemctl disable --now redis-server",
        false => "",
    };
    format!(
        r#"cd {home} && {renew} && systemctl daemon-reload && systemctl enable --now --no-block racs-lease ||
    {{ systemctl poweroff; exit 1; }}
export DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1
add() {{ apt-get update -q; apt-get install -qy -o DPkg::Lock::Timeout=120 "$1"; }}
systemctl disable --now apt-daily.timer apt-daily-upgrade.timer
sysctl -p /etc/sysctl.d/90-racs.conf
ln -sf "$(command -v sysctl)" .racs-sysctl
{mtu}
modprobe tcp_bbr
modules() {{ modprobe -a sch_netem sch_htb sch_tbf cls_u32; }}
modules || {{ add "linux-modules-extra-$(uname -r)" && modules; }}
{redis}
touch .racs-ready
"#
    )
}
