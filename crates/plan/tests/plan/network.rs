//! The `network` block: transports, and a user's own places.

use std::fs;
use std::time::Duration;

use proptest::prelude::*;
use racs_network::Node;
use racs_plan::{CongestionControl, Error, Overrides, Plan, Transport};
use tempfile::TempDir;

use crate::{assert_refused, minimal, plan};

const INLINE: &str = "{ca: {va: 85.5ms, eu: 156ms}, va: {eu: 90ms}}";
const TRIPS: [f64; 3] = [85.5, 156.0, 90.0];

/// The round trips among the first three replicas, in milliseconds.
fn round_trips(plan: &Plan) -> [f64; 3] {
    let one_way = |a, b| (plan.runs[0].topology).one_way(Node::Replica(a), Node::Replica(b));
    let millis = |time: Duration| time.as_micros() as f64 / 1e3;
    [(0, 1), (0, 2), (1, 2)].map(|(a, b)| millis(one_way(a, b) + one_way(b, a)))
}

fn with_table(bytes: impl AsRef<[u8]>) -> Result<Plan, Error> {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("pings.csv"), bytes).unwrap();
    let file = folder.path().join("test.yaml");
    let text = minimal("network: {round_trips: pings.csv}");
    Plan::parse(file.to_str().unwrap(), &text, &Overrides::default())
}

#[test]
fn auto_is_the_model_with_cubic_unless_the_hosts_are_real() {
    let cubic = Some(CongestionControl::Cubic);
    let hosts = "testbed: ssh\nssh: {hosts: [a]}";
    for (settings, expected) in [
        ("testbed: sim", (Transport::Model, cubic, false)),
        ("testbed: local", (Transport::Model, cubic, false)),
        (hosts, (Transport::Kernel, None, false)),
        (
            "network: {transport: ideal}",
            (Transport::Ideal, None, false),
        ),
        (
            "network: {transport: kernel}",
            (Transport::Kernel, cubic, true),
        ),
    ] {
        let plan = plan(&minimal(settings));
        let network = plan.experiment.network(&plan.runs[0]).unwrap();
        let found = (
            network.transport,
            network.congestion_control,
            network.namespaces,
        );
        assert_eq!(found, expected, "{settings}");
    }
}

#[test]
fn what_a_transport_cannot_do_is_refused() {
    for (settings, says) in [
        ("{congestion_control: bbr}", "transport: kernel"),
        ("{transport: ideal, congestion_control: reno}", "has no TCP"),
        ("{transport: kernel}\ntestbed: sim", "--testbed local"),
        (
            "{transport: model}\ntestbed: ssh\nssh: {hosts: [a]}",
            "real TCP",
        ),
    ] {
        assert_refused(&minimal(&format!("network: {settings}")), Some(3), says);
    }
}

#[test]
fn own_places_serve_as_regions_and_as_targets() {
    let own = |more: &str| minimal(&format!("network: {{round_trips: {INLINE}}}\n{more}"));
    assert_eq!(round_trips(&plan(&own(""))), TRIPS);
    assert_eq!(
        round_trips(&plan(&own("regions: [EU, va, ca]"))),
        [90.0, 156.0, 85.5]
    );
    let crash = plan(&own("faults: [{kind: crash, target: eu}]"));
    assert_eq!(
        crash.runs[0].faults[0].target,
        racs_faults::Target::Replicas(vec![2])
    );
    assert_refused(&own("regions: [tokyo]"), Some(4), "has no place `tokyo`");
    assert_refused(
        &own("faults: [{kind: crash, target: us}]"),
        Some(4),
        "unknown target",
    );
}

#[test]
fn a_wrong_inline_table_is_refused() {
    for (table, says) in [
        ("{a: {b: 1ms, c: 1ms}}", "no round trip between `b` and `c`"),
        ("{a: {b: -1ms}}", "negative"),
        ("{a: {b: 11s}}", "over the limit"),
        ("{a: {leader: 1ms}}", "another meaning"),
        ("[a, b]", "expected a map of places"),
        ("absent.csv", "cannot read absent.csv"),
    ] {
        let text = minimal(&format!("network: {{round_trips: {table}}}"));
        assert_refused(&text, Some(3), says);
    }
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let clean = ",ca,va,eu\nca,0,85.5,156\nva,85.5,0,90\neu,156,90,0\n";
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16 = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
    assert_eq!(round_trips(&with_table(utf16).unwrap()), TRIPS);
    for text in [
        clean,
        &windows,
        "sep=;\n;ca;va;eu\nCA;;85,5;156\nVA;;;90\n",
        "Pings in May,,,\n,,,\nfrom/to,ca,va,eu\nca,-,85.5 ms,156 ms\nva,-,-,90 ms\n",
        "\"ca\"\t\"va\"\t\"eu\"\nca\t0\t85.5\t156\nva\t85.5\t0\t90\neu\t156\t90\t0\n",
        ",ca,va\nva,85.5\neu,156,90\n",
        "# by ping\nca va 85.5ms\nca eu 156ms\nva eu 90ms\n",
        "jitter,src,dst,rtt_us\n1,ca,va,85500\n1,ca,eu,156000\n1,va,eu,90000\n",
    ] {
        let plan = with_table(text).unwrap_or_else(|error| panic!("{error}\n{text}"));
        assert_eq!(round_trips(&plan), TRIPS, "{text}");
    }
}

#[test]
fn a_table_that_is_wrong_or_ambiguous_is_refused_at_its_cell() {
    for (text, says) in [
        ("", "empty"),
        (",a,b\na,0,far\n", "line 2, column 3"),
        (",a,b\na,0,\"1,200\"\n", "decimals or thousands"),
        (",a,b\na,0,85,5\n", "past the last column"),
        (",a,A\na,0,1\n", "listed twice"),
        ("a,b,1\na,b,2\n", "given twice"),
        ("0,85\n85,0\n", "it is a number"),
        ("1.2/1.3/1.4/0.1:b\n", "min/avg/max/mdev"),
    ] {
        let error = with_table(text).unwrap_err().to_string();
        assert!(
            error.contains(says) && error.contains("pings.csv"),
            "{error}"
        );
    }
}

proptest! {
    #[test]
    fn any_table_is_read_and_stands_in_the_results_without_its_file(
        names in prop::collection::btree_set("p[a-z,;\"' é]{0,6}[0-9]", 3),
        micros in prop::array::uniform3(0..10_000_000u32),
        separator in prop::sample::select(vec![",", ";", "\t"]),
    ) {
        let quoted = |(i, name): (usize, &String)| format!("\"{}{i}\"", name.replace('"', "\"\""));
        let [a, b, c] = &Vec::from_iter(names.iter().enumerate().map(quoted))[..] else {
            unreachable!()
        };
        let trips = micros.map(|time| f64::from(time) / 1e3);
        let [ab, ac, bc] = trips;
        let text = format!("|{a}|{b}|{c}\n{a}||{ab}|{ac}\n{b}|||{bc}\n").replace('|', separator);
        let read = with_table(text).unwrap();
        prop_assert_eq!(round_trips(&read), trips);
        prop_assert_eq!(round_trips(&plan(&read.experiment.to_yaml())), trips);
    }

    #[test]
    fn no_table_makes_the_reader_panic(text in "([a-c0-9.,; \t\"#-]|\n|ms|to|from|sep=|µ){0,40}") {
        if let Err(error) = with_table(text) {
            prop_assert!(error.to_string().contains("help: "), "{error}");
        }
    }
}
