//! Input at a documented limit is taken, and input past it is refused.

use racs_plan::limits::{MAX_FILE_BYTES, MAX_REPLICAS, MAX_RUNS};
use racs_plan::{Overrides, Plan};

use crate::{assert_refused, minimal, parse, plan};

#[track_caller]
fn assert_past_limit(text: &str, limit: &str) {
    let error = parse(text, &[]).map(drop).unwrap_err().to_string();
    assert!(error.contains("limit") && error.contains(limit), "{error}");
}

#[test]
fn a_file_is_read_only_as_far_as_the_limit() {
    let error = Plan::load("/dev/zero".as_ref(), &Overrides::default()).unwrap_err();
    assert!(error.to_string().contains("limit of 1 MiB"), "{error}");
}

#[test]
fn aliases_cannot_multiply_into_a_billion_values() {
    let mut text = minimal("x-0: &a0 [x, x, x, x, x, x, x, x, x, x]");
    for level in 1..10 {
        let aliases = vec![format!("*a{}", level - 1); 10].join(", ");
        text += &format!("x-{level}: &a{level} [{aliases}]\n");
    }
    assert_past_limit(&text, "20000 keys and values");
}

#[test]
fn aliases_cannot_multiply_a_long_text() {
    let long = "x".repeat(MAX_FILE_BYTES / 4);
    let aliases = vec!["*long"; 1000].join(", ");
    assert_past_limit(
        &minimal(&format!("x-a: &long {long}\nx-b: [{aliases}]")),
        "1 MiB",
    );
}

#[test]
fn deep_nesting_is_refused_before_it_fills_the_stack() {
    let nested = |depth| minimal(&format!("x-a: {}{}", "[".repeat(depth), "]".repeat(depth)));
    plan(&nested(15));
    for depth in [16, 300, 100_000] {
        assert_past_limit(&nested(depth), "16 levels");
    }
    let path = ["sim"; 10_000].join(".");
    assert!(parse(&minimal(""), &[&format!("testbed.{path}=1")]).is_err());
}

#[test]
fn replicas_have_a_limit() {
    let text = |replicas| minimal(&format!("replicas: {replicas}"));
    assert_eq!(plan(&text(MAX_REPLICAS)).runs[0].replicas, MAX_REPLICAS);
    assert_refused(&text(MAX_REPLICAS + 1), Some(3), "from 1 to 63");
}

#[test]
fn runs_are_counted_before_they_are_made() {
    assert_eq!(
        plan(&minimal(&format!("repeats: {MAX_RUNS}"))).runs.len(),
        MAX_RUNS
    );
    assert_past_limit(&minimal(&format!("repeats: {}", MAX_RUNS + 1)), "runs");
    let values = format!("{:?}", Vec::from_iter(1..=1000));
    let paths = [
        "seed",
        "workload.keys",
        "tuning.pipeline",
        "tuning.batch_size",
    ];
    let sweep = paths.map(|path| format!("  {path}: {values}\n")).concat();
    assert_past_limit(&minimal(&format!("sweep:\n{sweep}")), "runs");
}

#[test]
fn too_many_keys_are_told_from_too_many_levels() {
    let keys = String::from_iter((0..10_000).map(|key| format!("x-{key}: 1\n")));
    assert_past_limit(&minimal(&keys), "20000 keys and values");
}

#[test]
fn the_strikes_of_all_faults_together_have_a_limit() {
    let text = |faults: &str| minimal(&format!("duration: 1000s\nfaults: [{faults}]"));
    let fast = "{kind: pause, target: random, epoch: 1ms}";
    plan(&text(fast));
    plan(&text(
        "{kind: pause, target: all, epoch: 1ms, duration: 200s}",
    ));
    assert_past_limit(&text(&format!("{fast}, {fast}")), "2000000 times");
    assert_past_limit(&text(&fast.replace("random", "all")), "5000000 times");
}
