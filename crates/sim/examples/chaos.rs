//! `racs chaos` for whoever works on a protocol: it builds in a fraction of the time.
//!
//! ```text
//! cargo run -p racs-sim --example chaos -- raft 0..1000 [RULE] [--damage] [--keep-going] [--shrink]
//! cargo run -p racs-sim --example chaos -- raft 17      # one seed, with its whole trace
//! ```

use std::ops::ControlFlow;
use std::process::ExitCode;

use racs_consensus::registry;
use racs_sim::chaos::Hunt;

const USAGE: &str = "usage: chaos PROTOCOL (SEED | FIRST..END) [RULE] [--restarts] [--damage] [--keep-going] [--shrink]";

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match passes(&arguments) {
        Some(passed) => ExitCode::from(u8::from(!passed)),
        None => {
            eprintln!("{USAGE}");
            ExitCode::from(2)
        }
    }
}

fn passes(arguments: &[String]) -> Option<bool> {
    let ([protocol, seeds], options) = arguments.split_first_chunk()?;
    let mut hunt = Hunt::new(registry::find(protocol)?);
    let (mut keep_going, mut shrink) = (false, false);
    for option in options {
        match option.as_str() {
            "--restarts" => hunt = hunt.with_restarts(true),
            "--damage" => hunt = hunt.with_damage(true),
            "--keep-going" => keep_going = true,
            "--shrink" => shrink = true,
            bug => hunt = hunt.with_bug(bug)?,
        }
    }
    let replay = |seed| {
        let mut replay = hunt.replay(seed);
        if shrink {
            replay.shrink(|| false);
        }
        replay
    };
    let Some((first, end)) = seeds.split_once("..") else {
        let replay = replay(seeds.parse().ok()?);
        println!("{}", replay.in_full());
        return Some(replay.failure().is_none());
    };
    let seeds = first.parse().ok()?..end.parse().ok()?;
    let findings = hunt.run(seeds, keep_going, |_| ControlFlow::Continue(()));
    println!("{findings}");
    if let Some(&(seed, _)) = findings.failures.first() {
        println!("{}", replay(seed).explain());
    }
    Some(findings.failed == 0)
}
