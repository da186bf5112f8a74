//! Refuses a system that could not start, or that could not be measured as its run asks.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use racs_config::error::{Invalid, nearest};
use racs_config::tree::same_name;
use racs_config::units::Period;
use racs_faults::{ScheduledFault, Victim};

use super::template::{Piece, is_name, pieces};
use super::{Driver, Route, System, fill};
use crate::limits::{MAX_NAMED_PORTS, MAX_REPLICAS, MAX_SYSTEM_BYTES, MAX_SYSTEM_NAME};
use crate::{Run, Testbed};

impl System {
    /// Checks it for clusters of up to `replicas`.
    pub(crate) fn check(&self, name: &str, replicas: usize) -> Result<(), Invalid> {
        let checked = check_name(name)
            .and_then(|()| self.check_text())
            .and_then(|()| self.check_commands())
            .and_then(|()| self.check_driver())
            .and_then(|()| self.check_ports())
            .and_then(|()| self.check_names())
            .and_then(|()| self.check_times())
            .and_then(|()| self.check_placeholders(replicas.clamp(1, MAX_REPLICAS)))
            .and_then(|()| self.check_vars_are_used());
        checked.map_err(|invalid| Invalid {
            path: format!("systems.{name}.{}", invalid.path),
            ..invalid
        })
    }

    fn check_text(&self) -> Result<(), Invalid> {
        if serde_json::to_string(self).is_ok_and(|text| text.len() > MAX_SYSTEM_BYTES) {
            return Err(fill::too_large(""));
        }
        let words = self.commands().flat_map(|(_, words)| words);
        let mut passed = (words.chain([&self.peer, &self.separator]))
            .chain(self.env.values().chain(self.vars.values()));
        match passed.any(|text| text.contains('\0')) {
            true => Err(Invalid::new("", "no program can be given a NUL character")
                .help("remove the `\\0`")),
            false => Ok(()),
        }
    }

    fn check_commands(&self) -> Result<(), Invalid> {
        for (key, words) in self.commands() {
            let message = match words {
                [] => "names no program",
                [program, ..] if program.trim().is_empty() => "names no program",
                [line] if line.contains(char::is_whitespace) => {
                    "is one text, which no shell splits"
                }
                _ => continue,
            };
            let help = "write a list, as in `[./server, --id, \"{replica}\"]`; for a shell, write \
                        `[sh, -c, \"...\"]`";
            return Err(Invalid::new(key, format!("`{key}` {message}")).help(help));
        }
        match self.leader.as_ref().and_then(|l| l.contains.as_deref()) {
            Some("") => Err(
                Invalid::new("leader.contains", "every output holds an empty text")
                    .help("give a text that only the leader's command prints"),
            ),
            _ => Ok(()),
        }
    }

    fn check_driver(&self) -> Result<(), Invalid> {
        let (key, message, help) = match (self.driver == Driver::Adapter, self.adapter.is_empty()) {
            (true, true) => (
                "driver",
                "this driver needs an `adapter`",
                "add its command, as in `adapter: [python3, client.py, \"{host}\", \"{client_port}\"]`",
            ),
            (false, false) => (
                "adapter",
                "this system's driver would not run the adapter",
                "write `driver: adapter`, or remove `adapter`",
            ),
            (true, false) if self.refusals.is_some() => (
                "refusals",
                "an adapter says for itself which errors are refusals",
                "remove `refusals`, and have it answer with `\"definite\": true`",
            ),
            _ if self.is_piped() && self.refusals.is_some() => (
                "refusals",
                "Maelstrom's error codes say which errors are refusals",
                "remove `refusals`",
            ),
            _ if self.is_piped() && !self.ports.is_empty() => (
                "ports",
                "a Maelstrom node has no ports: racs carries its lines",
                "remove `ports`",
            ),
            _ if self.route == Route::Leader && self.leader.is_none() => (
                "route",
                "racs cannot tell which replica leads",
                "add `leader.command`, or remove `route`",
            ),
            _ => return Ok(()),
        };
        Err(Invalid::new(key, message).help(help))
    }

    fn check_ports(&self) -> Result<(), Invalid> {
        Invalid::unless_at_most("ports", self.ports.len(), MAX_NAMED_PORTS)?;
        for (index, name) in self.ports.iter().enumerate() {
            let problem = if !is_name(name) {
                "is no name: it must be a letter, and then letters, digits, `_` or `-`"
            } else if (self.ports[..index].iter()).any(|other| same_name(other, name)) {
                "is listed twice"
            } else {
                continue;
            };
            let help = "racs picks the numbers: write `ports: [election]` and `{port.election}`";
            let invalid = Invalid::new(format!("ports.{index}"), format!("`{name}` {problem}"));
            return Err(invalid.help(help));
        }
        Ok(())
    }

    fn check_names(&self) -> Result<(), Invalid> {
        let mut in_folder = BTreeSet::new();
        let files = self.files.iter().enumerate();
        let files = files.map(|(index, path)| (format!("files.{index}"), path.file_name()));
        let configs = self.configs.keys().map(|name| {
            let plain = Path::new(name)
                .file_name()
                .filter(|plain| *plain == &name[..]);
            (format!("configs.{name}"), plain)
        });
        for (path, name) in files.chain(configs) {
            let problem = match name.filter(|name| !name.as_encoded_bytes().contains(&0)) {
                None => "this is not the name of a file",
                Some(name) if !in_folder.insert(name) => "another file has this name",
                Some(_) => continue,
            };
            let help = "`files` and `configs` share the replica's folder, which has no subfolders";
            return Err(Invalid::new(path, problem).help(help));
        }
        if let Some(name) = (self.env.keys()).find(|n| n.is_empty() || n.contains(['=', '\0'])) {
            let message = format!("{name:?} cannot name an environment variable");
            return Err(Invalid::new("env", message).help("write `env: {NAME: value}`"));
        }
        for (index, name) in self.vars.keys().enumerate() {
            let mut earlier = self.vars.keys().take(index);
            let problem = if !is_name(name) {
                "must be a letter, and then letters, digits, `_` or `-`"
            } else if fill::is_built_in(name) || earlier.any(|other| same_name(other, name)) {
                "is a placeholder already"
            } else {
                continue;
            };
            let invalid = Invalid::new(format!("vars.{name}"), format!("`{name}` {problem}"));
            return Err(invalid.help("choose another name"));
        }
        Ok(())
    }

    /// A sweep over a misspelt variable would measure the same thing under different labels.
    fn check_vars_are_used(&self) -> Result<(), Invalid> {
        let words = self.commands().flat_map(|(_, words)| words);
        let values = self.env.values().chain(self.configs.values());
        let texts = words.chain([&self.peer]).chain(values);
        let named: BTreeSet<&str> = (texts.flat_map(|text| pieces(text)))
            .filter_map(|piece| match piece {
                Piece::Placeholder(name) => Some(name),
                Piece::Text(_) => None,
            })
            .collect();
        let is_used = |name: &&str| named.iter().any(|used| same_name(used, name));
        let (used, unused): (Vec<_>, Vec<_>) =
            self.vars.keys().map(String::as_str).partition(is_used);
        let Some(name) = unused.first() else {
            return Ok(());
        };
        let help = match nearest(name, &used) {
            Some(near) => format!("did you mean `{near}`?"),
            None => format!("write `{{{name}}}` in a command, `env` or `configs`, or remove it"),
        };
        let message = format!("nothing uses the variable `{name}`");
        Err(Invalid::new(format!("vars.{name}"), message).help(help))
    }

    fn check_times(&self) -> Result<(), Invalid> {
        let range = Period(Duration::from_millis(10))..=Period(Duration::from_secs(600));
        Invalid::unless_within("ready_within", self.ready_within, range.clone())?;
        let mut pause = self.leader.iter().map(|leader| leader.every);
        pause.try_for_each(|every| Invalid::unless_within("leader.every", every, range.clone()))
    }

    /// Checks that `run`, which measures this system, can be made as it is written.
    pub(crate) fn check_run(&self, run: &Run, faults: &[ScheduledFault]) -> Result<(), Invalid> {
        let name = &run.protocol;
        let needs_leader = |fault: &ScheduledFault| {
            matches!(fault.target[..], [Victim::Leader | Victim::Follower])
        };
        let aims_at_leader = faults.iter().position(needs_leader);
        let condition = faults.iter().position(|fault| fault.kind.is_condition());
        let (path, message, help): (String, String, String) = match (run.testbed, aims_at_leader) {
            (Testbed::Sim, _) => (
                "protocols".into(),
                format!("the simulator cannot run `{name}`, which is a program of its own"),
                "use `--testbed local`, or take it out of `protocols`".into(),
            ),
            (Testbed::Ssh | Testbed::Ec2, _) if self.is_piped() => (
                "protocols".into(),
                format!("the nodes of `{name}` talk through pipes, so they share one machine"),
                "use `--testbed local`, and `regions` for distances".into(),
            ),
            (Testbed::Ssh | Testbed::Ec2, _) if run.topology.bandwidth.is_some() => (
                "network.bandwidth".into(),
                format!("on real hosts nodes keep to this cap by themselves, and `{name}` cannot"),
                "cap each link with `faults: {kind: bandwidth, target: all, bandwidth: ...}`"
                    .into(),
            ),
            (_, Some(fault)) if self.leader.is_none() => (
                format!("faults.{fault}.target"),
                format!("racs cannot tell which replica of `{name}` leads"),
                format!("add `systems.{name}.leader`, or aim at a number, as in `target: [0]`"),
            ),
            _ => match condition {
                None => return Ok(()),
                Some(fault) => (
                    format!("faults.{fault}.kind"),
                    format!("a replica carries out this fault by itself, and `{name}` cannot"),
                    "use a `pause` or a `delay`, or give racs's own protocols a case of their own"
                        .into(),
                ),
            },
        };
        Err(Invalid::new(path, message).help(help))
    }
}

fn check_name(name: &str) -> Result<(), Invalid> {
    // Files that were written before racs had these protocols may have systems of such names.
    let is_later = ["quepaxa", "rabia", "racs-hardened", "sadl-racs-hardened"]
        .iter()
        .any(|own| same_name(own, name));
    let problem = if crate::protocol_name(name).is_ok() && !is_later {
        "is one of racs's own protocols".into()
    } else if !is_name(name) || name.len() > MAX_SYSTEM_NAME {
        format!("is not a letter and then letters, digits, `-` or `_`, {MAX_SYSTEM_NAME} at most")
    } else {
        return Ok(());
    };
    Err(Invalid::new("", format!("`{name}` {problem}")).help("give the system another name"))
}
