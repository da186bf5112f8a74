//! Finds the processes that a test has started, directly or not.

use std::process::Command;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{output_of, within};

/// Less than the silence after which an agent gives up by itself, which must not be what ends it.
const TO_END: Duration = Duration::from_secs(25);

#[derive(Clone, Debug)]
pub struct Process {
    pub id: u32,
    parent: u32,
    pub is_paused: bool,
    pub command_line: String,
}

impl Process {
    pub fn is_replica(&self) -> bool {
        self.command_line.ends_with(" replica --controlled")
    }

    pub fn is_client(&self) -> bool {
        self.command_line.ends_with(" client --controlled")
    }

    pub fn kill(&self) {
        kill_process(Pid::from_raw(self.id as i32).unwrap(), Signal::KILL).unwrap();
    }
}

fn alive() -> Vec<Process> {
    let listing = output_of(Command::new("ps").args(["-Aww", "-o", "pid,ppid,state,args"]));
    let read = |line: &str| {
        let mut words = line.split_whitespace();
        let (id, parent) = (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
        let state = words.next().filter(|state| !state.starts_with('Z'))?;
        Some(Process {
            id,
            parent,
            is_paused: state.starts_with('T'),
            command_line: Vec::from_iter(words).join(" "),
        })
    };
    listing.lines().filter_map(read).collect()
}

/// The children of `ancestors`, their children, and so on.
pub fn descendants(ancestors: &[u32]) -> Vec<Process> {
    let all = alive();
    let mut found = Vec::new();
    let mut parents = ancestors.to_vec();
    while let Some(parent) = parents.pop() {
        for child in all.iter().filter(|process| process.parent == parent) {
            parents.push(child.id);
            found.push(child.clone());
        }
    }
    found
}

/// The descendants, once one of them is paused. A `pause` fault thus tells that a window has begun.
pub fn once_paused(ancestors: &[u32]) -> Option<Vec<Process>> {
    Some(descendants(ancestors)).filter(|found| found.iter().any(|process| process.is_paused))
}

#[track_caller]
pub fn assert_all_end(processes: &[Process]) {
    let is_one = |other: &Process| {
        let same = |process: &Process| {
            (process.id, &process.command_line) == (other.id, &other.command_line)
        };
        processes.iter().any(same)
    };
    within(TO_END, &format!("the end of {processes:#?}"), || {
        (!alive().iter().any(is_one)).then_some(())
    });
}

/// Those whose working folder is, or was, under `folder`. It finds a daemon too.
#[cfg(target_os = "linux")]
pub fn working_under(folder: &std::path::Path) -> Vec<Process> {
    let works_there = |process: &Process| {
        let cwd = std::fs::read_link(format!("/proc/{}/cwd", process.id));
        cwd.is_ok_and(|cwd| cwd.starts_with(folder))
    };
    alive().into_iter().filter(works_there).collect()
}
