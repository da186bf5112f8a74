use std::time::Duration;

use super::*;
use crate::{Error, Overrides, Plan};

fn parse(settings: &str) -> Result<Plan, Error> {
    let text = format!("testbed: ec2\nprotocols: racs\n{settings}");
    Plan::parse("test.yaml", &text, &Overrides::default())
}

fn estimate(settings: &str) -> Estimate {
    Estimate::of(&parse(settings).unwrap(), false)
}

fn assert_near(actual: f64, expected: f64) {
    assert!(
        (actual - expected).abs() < 1e-9,
        "{actual} is not {expected}"
    );
}

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn each_region_gets_the_hosts_of_its_largest_run() {
    let counts = |more: &str| -> Vec<_> {
        let settings = format!("workload: {{rate: 1k}}\nreplicas: [3, 5]\n{more}");
        let hosts = estimate(&settings).hosts.into_iter();
        hosts
            .map(|(region, count)| (region.name(), count))
            .collect()
    };
    let two = "regions: [seoul, tokyo]";
    assert_eq!(counts(two), [("tokyo", 4), ("seoul", 6)]);
    let colocated = format!("{two}\nec2: {{colocate: true}}");
    assert_eq!(counts(&colocated), [("tokyo", 2), ("seoul", 3)]);
    assert_eq!(counts("ec2: {region: ohio}"), [("ohio", 10)]);
}

#[test]
fn a_host_costs_its_list_price_with_its_address_disk_and_credits() {
    let hour = |block: &str| {
        let block = format!("ec2: {{colocate: true, region: tokyo, {block}}}");
        let estimate = estimate(&format!("workload: {{rate: 1k}}\nreplicas: 1\n{block}"));
        estimate.hosts_for(HOUR).0 - 0.005 - 16.0 * 0.0002
    };
    assert_near(hour("instance_type: C4.4xlarge"), 1.008);
    assert_near(hour("instance_type: m6i.large"), 0.124);
    assert_near(hour("instance_type: t2.xlarge"), 0.2432 + 4.0 * 0.05);
    assert_near(
        hour("instance_type: z9.metal, prices: {instance_hour: $3}"),
        3.0,
    );
}

#[test]
fn only_traffic_between_regions_is_charged() {
    let load = "workload: {rate: 100k}\nwarmup: 0s\nduration: 100s\nrepeats: 2";
    assert_eq!(estimate(load).traffic, Dollars(0.0));
    let wan = format!("{load}\nregions: [tokyo, sydney, seoul, osaka, singapore]");
    let gigabytes = 200.0 * (100e3 * 17.0 * 4.8 * 2.0 + 20.0 * 50e3) / 1e9;
    assert_near(estimate(&wan).traffic.0, gigabytes * 0.098);
    let given = format!("{wan}\nec2: {{prices: {{transfer_gb: 1}}}}");
    assert_near(estimate(&given).traffic.0, gigabytes);
}

#[test]
fn a_search_is_priced_for_all_its_runs() {
    let wan = "regions: [tokyo, seoul]";
    let search = estimate(&format!("{wan}\nworkload: {{saturate: {{p50: 1s}}}}"));
    let fixed = estimate(&format!("{wan}\nworkload: {{rate: 500k}}\nrepeats: 12"));
    assert_near(search.total().0, fixed.total().0);
}

#[test]
fn hosts_that_only_large_runs_need_are_paid_for_those_alone() {
    let plan = |sizes| parse(&format!("workload: {{rate: 1k}}\nreplicas: {sizes}")).unwrap();
    let [small, large, both] = ["3", "11", "[3, 11]"].map(|n| Estimate::of(&plan(n), false));
    let second_launch = small.hosts_for(Duration::from_secs(6 * 60)).0;
    assert_near(
        both.total().0,
        large.total().0 + small.total().0 - second_launch,
    );
    let kept = Estimate::of(&plan("[3, 11]"), true);
    assert_near(kept.total().0, both.hosts_for(both.time + HOUR).0);

    let mut budget = Budget::new(both.clone());
    (0..16).for_each(|_| budget.release(Ec2Settings::default().region, large.time));
    assert_near(budget.spent(both.time).0, both.total().0);
}

#[test]
fn a_cap_bounds_the_traffic() {
    let wan = "regions: [tokyo, seoul]\nreplicas: 3\nwarmup: 0s\nduration: 100s";
    let capped = estimate(&format!(
        "{wan}\nworkload: {{rate: 5M}}\nnetwork: {{bandwidth: 8Mbit}}"
    ));
    assert_near(capped.gigabytes, 100.0 * (4e6 + 6.0 * 50e3) / 1e9);
}

#[test]
fn earlier_clusters_count_against_the_limit() {
    let plan = parse("workload: {rate: 1k}\nec2: {max_cost: 2}").unwrap();
    let admit = |earlier| {
        Budget::after(Dollars(earlier), Estimate::of(&plan, false))
            .admit(&plan.runs[0], Duration::ZERO)
    };
    assert!(admit(1.9).is_ok() && admit(1.999).is_err());
}

#[test]
fn real_links_get_a_long_warm_up_unless_one_is_given() {
    let warmup = |more| {
        parse(&format!("workload: {{rate: 1k}}\n{more}"))
            .unwrap()
            .runs[0]
            .warmup
    };
    assert_eq!(
        ["", "Warmup: 2s"].map(|more| warmup(more).as_secs()),
        [15, 2]
    );
}

#[test]
fn kept_hosts_count_against_the_limit() {
    let plan = parse("workload: {rate: 1k}\nec2: {max_cost: 1 USD}").unwrap();
    assert_eq!(Estimate::of(&plan, false).check_limit(), Ok(()));
    let refusal = Estimate::of(&plan, true).check_limit().unwrap_err();
    assert!(
        refusal.contains("`ec2.max_cost`, which is US$1.00"),
        "{refusal}"
    );
}

#[test]
fn a_run_that_would_pass_the_limit_is_not_admitted() {
    let plan = parse("workload: {rate: 1k}\nregions: [tokyo, seoul]\nec2: {max_cost: 2}").unwrap();
    let mut budget = Budget::new(Estimate::of(&plan, false));
    let (modest, heavy) = (&plan.runs[0], &plan.runs[0].probe(1, 5e6));
    assert!(budget.admit(modest, HOUR).is_err());
    assert_eq!(budget.admit(heavy, Duration::ZERO), Ok(()));
    let spent = budget.spent(Duration::ZERO);
    let refusal = budget.admit(heavy, Duration::ZERO).unwrap_err();
    assert!(refusal.contains("`ec2.max_cost`"), "{refusal}");
    assert_eq!(budget.spent(Duration::ZERO), spent);
    assert_eq!(budget.admit(modest, Duration::ZERO), Ok(()));
}

#[test]
fn delays_that_netem_cannot_hold_are_refused() {
    let fault = "faults: [{kind: delay, delay: 5s, jitter: 3s, target: all}]";
    let refusal = parse(&format!("workload: {{rate: 1k}}\n{fault}")).unwrap_err();
    assert!(refusal.to_string().contains("netem allows"), "{refusal}");
}

#[test]
fn tls_is_on_unless_it_is_turned_off() {
    assert!(parse("workload: {rate: 1k}").unwrap().runs[0].tls);
    assert!(!parse("workload: {rate: 1k}\ntls: false").unwrap().runs[0].tls);
}

#[test]
fn the_resolved_block_reads_back_the_same() {
    let plan = parse(
        "workload: {rate: 1k}\nec2: {ssh_from: 192.0.2.9/24, max_cost: US$2.5, spot: true, \
         subnets: {Tokyo: subnet-1}, images: {us-east-2: ami-2}, prices: {transfer_gb: 0}}",
    );
    let experiment = plan.unwrap().experiment;
    assert_eq!(String::from(experiment.ec2.ssh_from[0]), "192.0.2.0/24");
    let again = Plan::parse("again.yaml", &experiment.to_yaml(), &Overrides::default());
    assert_eq!(again.unwrap().experiment.ec2, experiment.ec2);
}

#[test]
fn bad_settings_are_refused_with_their_cause() {
    for (block, cause) in [
        ("instance_type: xlarge", "not an instance type"),
        ("instance_type: z9.large", "instance_hour"),
        ("instance_type: transfer.large", "no price"),
        (
            "instance_type: t2.large, region: stockholm",
            "may not offer",
        ),
        ("user: 'a; b'", "not the name of a user"),
        ("ssh_from: 10.0.0.0/33", "not an IPv4"),
        ("ssh_from: '::1'", "not an IPv4"),
        ("max_cost: -1", "US dollars"),
        ("max_cost: nan", "US dollars"),
        ("max_cost: 5 EUR", "US dollars"),
        ("keep_for: 25h", "ec2.keep_for"),
        ("disk_gib: 1", "ec2.disk_gib"),
        ("subnets: {tokyo: vpc-1}", "subnet-0123"),
        ("images: {tokio: ami-1}", "tokyo"),
    ] {
        let refusal = parse(&format!("workload: {{rate: 1k}}\nec2: {{{block}}}"));
        let refusal = refusal.unwrap_err().to_string();
        assert!(refusal.contains(cause), "{block}: {refusal}");
    }
}
