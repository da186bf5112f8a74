use clap::Parser;

use super::*;

#[derive(Parser)]
struct Line {
    #[command(flatten)]
    args: Args,
}

fn plans(line: &str) -> Vec<(&'static str, Plan)> {
    let line = format!("reproduce {line}");
    let args = Line::parse_from(line.split_whitespace()).args;
    args.plans().unwrap()
}

#[test]
fn every_experiment_is_valid_on_every_testbed() {
    let all = EXPERIMENTS.map(|built_in| built_in.name).join(" ");
    let hosts = Vec::from_iter((0..22).map(|host| format!("host{host}"))).join(",");
    for testbed in [
        "sim",
        "local",
        "ec2",
        &format!("ssh --set ssh.hosts=[{hosts}]"),
    ] {
        for quick in ["", "--quick"] {
            let plans = plans(&format!("{all} {quick} --testbed {testbed}"));
            assert_eq!(plans.len(), EXPERIMENTS.len());
        }
    }
}

#[test]
fn a_figure_says_when_local_caps_the_links() {
    let (_, plan) = &plans("WAN --testbed local --set network.bandwidth=5Mbit")[0];
    let note = plan.experiment.figures[0].note.as_deref().unwrap();
    assert!(note.contains("capped at 5Mbit/s"), "{note}");
}

#[test]
fn hours_of_real_hosts_are_not_spent_unasked() {
    let names = |line| Vec::from_iter(plans(line).into_iter().map(|(name, _)| name));
    assert!(names("").contains(&"steps"));
    assert!(!names("--testbed ec2").contains(&"steps"));
    assert_eq!(names("steps --testbed ec2"), ["steps"]);
}

#[test]
fn ec2_has_two_clusters_in_the_papers_regions_and_a_quick_look_is_cheap() {
    let quote = |line: &str| {
        let plans = plans(&format!("--testbed ec2 {line}"));
        Quote::of(
            &by_cluster(plans)
                .into_iter()
                .map(|(_, plan)| plan)
                .collect::<Vec<_>>(),
            false,
        )
    };
    let full = quote("").to_string();
    assert_eq!(full.matches("cluster ").count(), 2, "{full}");
    assert_eq!(full.matches(" vCPUs in ").count(), 6, "{full}");
    assert!(full.contains("160 vCPUs in north-california"), "{full}");
    assert!(quote("--quick --set ec2.max_cost=15").check_limit().is_ok());
    // Each cluster alone is under this limit.
    assert!(
        quote("--quick --set ec2.max_cost=12")
            .check_limit()
            .is_err()
    );
}

#[test]
fn no_run_on_ec2_warms_up_too_briefly_for_tcp() {
    let round_trip = std::time::Duration::from_millis(150);
    for line in ["", "--quick"] {
        for (name, plan) in plans(&format!(
            "hangover adversarial wan payload --testbed ec2 {line}"
        )) {
            for run in &plan.runs {
                let fastest = run.saturate.as_ref().map_or(run.rate, |_| 10e6);
                let needed = run.probe(1, fastest).tcp_warmup(round_trip);
                let short = needed.saturating_sub(run.warmup);
                assert!(short.as_secs_f64() <= 1.0, "{name} {line}: {needed:?}");
            }
        }
    }
}

#[test]
fn a_panel_goes_when_its_runs_do() {
    let (_, plan) = &plans("adversarial --set sweep.faults.0.epoch=[5s]")[0];
    let panels = &plan.experiment.figures[0].panels;
    let titles = Vec::from_iter(panels.iter().filter_map(|panel| panel.title.as_deref()));
    let expected = ["authors", "production"].map(|name| format!("{name}, new victims every 5 s"));
    assert_eq!(titles, expected);
}

/// All that makes a run of this protocol in this profile what it is, but for its load and epoch.
fn settings(experiment: &str, case: &str, protocol: &str) -> String {
    let sweep = "--set sweep.faults.0.epoch=[5s] --set workload.rate=250k --set duration=60s";
    let rest = "--set drain=5s --set workload.conflicts= --set faults.0.duration=";
    let (_, plan) = &plans(&format!(
        "{experiment} {sweep} {rest} --set sim.max_rate=2k"
    ))[0];
    let is_wanted = |run: &&racs_plan::Run| {
        run.protocol == protocol && run.swept[0].1.split('/').next() == Some(case)
    };
    let (run, experiment) = (plan.runs.iter().find(is_wanted).unwrap(), &plan.experiment);
    let (load, faults) = (experiment.load(run, 0), experiment.injector(run).unwrap());
    let rest = (experiment.checks(run), &run.tuning, &run.sim);
    let keys = experiment.spec(run).unwrap().qualified_name();
    format!("{load:#?} {faults:#?} {rest:#?} {keys}")
}

#[test]
fn every_file_has_the_same_profiles_of_the_attack() {
    for protocol in ["racs", "raft", "multi-paxos"] {
        for (profile, step) in [("authors", "authors"), ("production", "our CPU")] {
            let expected = settings("adversarial", profile, protocol);
            for (experiment, case) in [("steps", step), ("epochs", profile), ("recovery", profile)]
            {
                assert_eq!(
                    settings(experiment, case, protocol),
                    expected,
                    "{experiment}"
                );
            }
        }
    }
}
