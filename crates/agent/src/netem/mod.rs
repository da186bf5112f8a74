//! Link faults through the kernel's traffic control.
//!
//! Each device that leads to a peer gets this tree in place of its root qdisc:
//!
//! ```text
//! htb 7ac5:  -- u32 filters: peer's address and a port -->  class 7ac5:N
//! class 7ac5:N  -->  tbf that splits bundles  -->  netem  -->  tbf that caps, once there is a cap
//! ```
//!
//! The root has no default class, so packets that match no filter, SSH's among them, go straight
//! to the device. Every call blocks, so that nothing can cancel a change half-way.

mod restore;
mod tree;

use std::collections::BTreeMap;
use std::io::Write;
use std::net::IpAddr;
use std::process::{Command, Stdio};

use anyhow::{Context, anyhow, bail};
use racs_network::Impairment;

use self::tree::Leaf;
use super::protocol::Link;

#[derive(Default)]
pub struct Netem {
    /// One for each link.
    leaves: Vec<Leaf>,
    /// For each device that has our tree, the commands that put its earlier qdiscs back.
    replaced: BTreeMap<String, String>,
}

impl Netem {
    /// Gives each link healthy qdiscs, in place of any earlier links.
    pub fn intercept(&mut self, links: &[Link]) -> anyhow::Result<()> {
        self.restore()?;
        let installed = self.install(links);
        if installed.is_err() {
            self.restore()?;
        }
        installed
    }

    fn install(&mut self, links: &[Link]) -> anyhow::Result<()> {
        for (number, link) in links.iter().enumerate() {
            let same_peer = links[..number].iter().position(|l| l.peer == link.peer);
            let (device, mtu) = match same_peer.map(|earlier| &self.leaves[earlier]) {
                Some(earlier) => (earlier.device.clone(), earlier.mtu),
                None => device_towards(link.peer)?,
            };
            if !self.replaced.contains_key(&device) {
                let earlier = remember(&device)?;
                change(&tree::root(&device))?;
                self.replaced.insert(device.clone(), earlier);
            }
            self.leaves.push(Leaf::new(device, mtu, number));
        }
        let leaves = self.leaves.iter_mut().zip(links);
        change(&String::from_iter(
            leaves.map(|(leaf, link)| leaf.add(link)),
        ))
    }

    pub fn impair(&mut self, changes: &[(usize, Impairment)]) -> anyhow::Result<()> {
        let mut commands = String::new();
        for (number, impairment) in changes {
            let leaf = self.leaves.get_mut(*number).context("no such link")?;
            commands += &leaf.set(impairment);
        }
        change(&commands)
    }

    /// Puts back what was there before, on as many devices as it can.
    pub fn restore(&mut self) -> anyhow::Result<()> {
        self.leaves.clear();
        let mut outcome = Ok(());
        for (device, earlier) in std::mem::take(&mut self.replaced) {
            let commands = format!("qdisc del dev {device} root\n{earlier}");
            let restored = change(&commands).with_context(|| {
                format!(
                    "cannot restore the qdisc of {device}; give these to `tc -batch -`:\n{commands}"
                )
            });
            outcome = outcome.and(restored);
        }
        outcome
    }
}

/// Its name and its MTU.
fn device_towards(peer: IpAddr) -> anyhow::Result<(String, u64)> {
    let route = run(&["ip", "route", "get", &peer.to_string()], "")?;
    let device = word_after("dev", &route);
    let device = device.with_context(|| format!("the route to {peer} has no device: {route}"))?;
    let shown = run(&["ip", "link", "show", "dev", device], "")?;
    let mtu = word_after("mtu", &shown).and_then(|mtu| mtu.parse().ok());
    let mtu = mtu.with_context(|| format!("{device} has no MTU: {shown}"))?;
    Ok((device.into(), mtu))
}

fn word_after<'a>(key: &str, text: &'a str) -> Option<&'a str> {
    text.split_whitespace()
        .skip_while(|&word| word != key)
        .nth(1)
}

/// The commands that rebuild the qdiscs that `device` has now.
fn remember(device: &str) -> anyhow::Result<String> {
    let qdiscs = run(&["tc", "qdisc", "show", "dev", device], "")?;
    let filters = run(&["tc", "filter", "show", "dev", device], "")?;
    restore::rebuild(device, &qdiscs, &filters)
}

fn change(commands: &str) -> anyhow::Result<()> {
    if commands.is_empty() {
        return Ok(());
    }
    let words = ["sudo", "-n", "tc", "-batch", "-"];
    let is_root = rustix::process::geteuid().is_root();
    run(&words[if is_root { 2 } else { 0 }..], commands).map(drop)
}

fn run(words: &[&str], input: &str) -> anyhow::Result<String> {
    // tc is in sbin, which the PATH of a user other than root often lacks.
    let mut path = std::env::var_os("PATH").unwrap_or("/usr/bin:/bin".into());
    path.push(":/usr/sbin:/sbin");
    let program = words[0];
    let mut child = Command::new(program)
        .args(&words[1..])
        .env("PATH", path)
        .env("LC_ALL", "C")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .map_err(|error| {
            let package = if program == "sudo" {
                "sudo"
            } else {
                "iproute2"
            };
            anyhow!("link faults need `{program}` ({error}); install the package {package}")
        })?;
    if let Some(mut pipe) = child.stdin.take() {
        // A program that fails early stops reading, and its complaint is the better message.
        let _ = pipe.write_all(input.as_bytes());
    }
    let output = child.wait_with_output()?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    let complaint = complaint.split_whitespace().collect::<Vec<_>>().join(" ");
    match remedy(&complaint) {
        Some(remedy) => bail!("{remedy} ({complaint})"),
        None => bail!("`{}` failed: {complaint}", words.join(" ")),
    }
}

fn remedy(complaint: &str) -> Option<&'static str> {
    let says = |text| complaint.contains(text);
    if says("kind is unknown") || says("classifier not found") {
        Some(
            "the kernel lacks netem, htb, tbf or u32; try \
             `sudo modprobe -a sch_netem sch_htb sch_tbf cls_u32`, or install its extra modules",
        )
    } else if says("password") || says("not allowed") || says("sudoers") || says("not permitted") {
        Some("link faults need root, or the right to run `sudo tc` with no password")
    } else {
        None
    }
}
