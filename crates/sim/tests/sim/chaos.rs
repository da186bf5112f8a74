//! `scripts/checks/42-chaos` runs many more seeds, and plants every bug.

use std::ops::{ControlFlow, Range};
use std::time::Duration;

use bytes::Bytes;
use racs_consensus::{
    Batch, Flaw, Malformed, Order, Output, PlantedBug, Protocol, Spec, Start, Status, TuningKey,
    TuningValue, registry,
};
use racs_sim::chaos::{Failure, Findings, Hunt, Rule, Subject};

fn hunt(protocol: &str) -> Hunt {
    Hunt::new(registry::find(protocol).unwrap())
}

fn run(hunt: Hunt, seeds: Range<u64>, keep_going: bool) -> Findings {
    hunt.run(seeds, keep_going, |_| ControlFlow::Continue(()))
}

#[test]
fn a_seed_always_gives_the_same_run_whether_or_not_it_is_traced() {
    for (spec, seed) in registry::all().flat_map(|spec| (0..8).map(move |seed| (spec, seed))) {
        let trial = |traced| Hunt::new(spec).trial(seed, traced);
        let (traced, plain) = (trial(true), trial(false));
        assert!(traced == trial(true), "{} seed {seed}", spec.name);
        assert!(traced.trace.len() > 100 && plain.trace.is_empty());
        assert_eq!((traced.counters, traced.failure), (plain.counters, None));
    }
}

#[test]
fn the_rare_paths_of_racs_are_reached() {
    let findings = run(hunt("racs"), 0..50, false);
    assert_eq!((findings.seeds, findings.failures), (0..50, vec![]));
    for path in [
        "fallback_commit",
        "borrowed_parent",
        "view_jump",
        "fetch",
        "snapshot",
        "lost_write",
        "clients_held_back",
        "peers_held_back",
    ] {
        assert!(findings.paths[path].0 >= 5, "{path}");
    }
}

#[test]
fn the_hardened_policies_and_the_fallback_are_all_reached() {
    let findings = run(hunt("racs-hardened"), 0..50, false);
    assert_eq!((findings.seeds, findings.failures), (0..50, vec![]));
    for path in ["handover", "siege", "route", "overtaken", "fallback_commit"] {
        assert!(findings.paths[path].0 >= 3, "{path}");
    }
}

#[test]
fn every_baseline_can_be_relayed() {
    for name in ["raft", "multi-paxos", "epaxos-exec", "quepaxa", "rabia"] {
        let spec = registry::resolve(&format!("{name} relay=true")).unwrap();
        let findings = run(Hunt::new(spec), 0..25, false);
        assert_eq!(
            (findings.seeds, findings.failures),
            (0..25, vec![]),
            "{name}"
        );
        assert!(findings.paths["route"].0 >= 2, "{name}");
    }
}

#[test]
fn a_hunt_stops_at_the_first_failure_unless_it_should_keep_going() {
    let stale = hunt("raft").with_bug("fresh-reads").unwrap();
    let (first, all) = (run(stale, 0..10, false), run(stale, 0..10, true));
    let [(seed, Failure::Unsafe(text))] = &first.failures[..] else {
        panic!("{first}");
    };
    assert!(text.contains("not linearizable"), "{text}");
    assert_eq!(first.seeds, 0..seed + 1);
    assert!(all.failed > 1 && all.failures[0] == first.failures[0]);
}

/// Raft under another name, which cannot start if its bug is planted and `fanout` is 9.
static OUTSIDER: Spec = {
    const FANOUT: TuningKey = TuningKey::count("fanout", 1, 1..=9)
        .in_chaos(&[TuningValue::Count(2), TuningValue::Count(9)]);
    const BUG: PlantedBug = PlantedBug::new("small-fanout", "panics at the largest fanout");
    let start: Start = |config, options, stored, now, out| {
        assert!(
            !options.is_planted(&BUG) || options.count(&FANOUT) < 9,
            "too wide"
        );
        registry::find("raft")
            .unwrap()
            .start(config, stored, now, out)
    };
    Spec::new("outsider", Order::Total, start, |_| String::new())
        .offering_keys(&[FANOUT])
        .offering_bugs(&[BUG])
};

#[test]
fn an_outside_protocol_gets_its_own_bugs_and_keys_and_every_check() {
    let sound = Hunt::new(&OUTSIDER);
    let bugs = Vec::from_iter(Hunt::planted_bugs(&OUTSIDER));
    assert_eq!(
        bugs[..3],
        ["small-fanout", "sync-before-send", "fresh-reads"]
    );
    assert!(sound.with_bug("current-term-commit").is_none());
    assert_eq!(run(sound, 0..10, true).failed, 0);
    assert!(run(sound.with_bug("fresh-reads").unwrap(), 0..10, true).violated);

    let planted = sound.with_bug("Small-Fanout").unwrap();
    let outcomes = Vec::from_iter((0..10).map(|seed| planted.trial(seed, false)));
    let (wide, narrow): (Vec<_>, Vec<_>) =
        (outcomes.iter()).partition(|outcome| outcome.scenario.contains("fanout: Count(9)"));
    let panic = Some(Failure::Broken("a panic: too wide".into()));
    assert!(!wide.is_empty() && wide.iter().all(|outcome| outcome.failure == panic));
    assert!(!narrow.is_empty() && narrow.iter().all(|outcome| outcome.failure.is_none()));
}

/// Raft, which takes only two batches a second from its clients once it has lost a link.
struct Limping {
    raft: Box<dyn Protocol>,
    has_lost_a_link: bool,
    rests_until: Option<Duration>,
}

impl Protocol for Limping {
    fn submit(&mut self, now: Duration, batch: Batch, out: &mut Output) {
        self.rests_until = (self.has_lost_a_link).then(|| now + Duration::from_millis(500));
        self.raft.submit(now, batch, out);
    }

    fn accepting(&self) -> bool {
        self.rests_until.is_none()
    }

    fn receive(
        &mut self,
        now: Duration,
        from: usize,
        message: &[u8],
        out: &mut Output,
    ) -> Result<(), Malformed> {
        self.raft.receive(now, from, message, out)
    }

    fn link_up(&mut self, now: Duration, peer: usize, out: &mut Output) {
        self.has_lost_a_link |= now > Duration::ZERO;
        self.raft.link_up(now, peer, out);
    }

    fn snapshot_taken(&mut self, now: Duration, state: Bytes, out: &mut Output) {
        self.raft.snapshot_taken(now, state, out);
    }

    fn flush(&mut self, now: Duration, out: &mut Output) {
        self.rests_until.take_if(|until| *until <= now);
        self.raft.flush(now, out);
    }

    fn deadline(&self) -> Option<Duration> {
        self.raft
            .deadline()
            .into_iter()
            .chain(self.rests_until)
            .min()
    }

    fn status(&self) -> Status {
        self.raft.status()
    }

    fn checkpoint(&mut self, out: &mut Output) {
        self.raft.checkpoint(out);
    }
}

#[test]
fn a_cluster_that_finishes_its_work_but_stays_slow_fails() {
    static LIMPING: Spec = {
        let start: Start = |config, _, stored, now, out| {
            Ok(Box::new(Limping {
                raft: (registry::find("raft").unwrap()).start(config, stored, now, out)?,
                has_lost_a_link: false,
                rests_until: None,
            }))
        };
        Spec::new("limping", Order::Total, start, |_| String::new())
    };
    let findings = run(Hunt::new(&LIMPING), 0..20, true);
    let is_slow = |(_, failure): &&(u64, Failure)| failure.to_string().contains("fresh loads");
    assert!(
        findings.failures.iter().filter(is_slow).count() >= 2,
        "{findings}"
    );
}

#[test]
fn the_released_types_give_what_their_successors_give() {
    let subject = Subject {
        spec: registry::find("sadl-racs").unwrap(),
        without: Some(Rule::Protocol(Flaw::ViewJump)),
        restarts: true,
    };
    let successor = hunt("sadl-racs")
        .with_restarts(true)
        .with_bug("view-jump")
        .unwrap();
    let tally = subject.hunt(0..4, true, |_| ControlFlow::Continue(()));
    assert_eq!(tally.to_string(), run(successor, 0..4, true).to_string());
    let command = subject.replay_command(tally.failures[0].0);
    assert!(command.ends_with("--without view-jump --restarts --trace"));
    assert!(tally.explain().unwrap().ends_with(&command));
    let raft = registry::find("raft").unwrap();
    assert_eq!(Rule::all().filter(|rule| rule.concerns(raft)).count(), 3);
}
