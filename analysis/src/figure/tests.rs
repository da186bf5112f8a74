use racs_results::figure::Mark;
use racs_results::run::{Fault, Files, Moment};
use racs_results::{FaultAction, Manifest, Summary};

use super::*;
use crate::scene::{Scene, Shape, font};

fn run(protocol: &str, rate: f64, p50_ms: f64, swept: &[(&str, &str)]) -> Run {
    let row = Summary {
        run: format!("{protocol}-{rate}-{p50_ms}-{swept:?}"),
        protocol: protocol.into(),
        replicas: 5,
        rate,
        status: Status::Ok,
        offered: 1000,
        throughput: Some(rate),
        p50_ms: Some(p50_ms),
        p99_ms: Some(f64::INFINITY),
        swept: swept.iter().map(|&(k, v)| (k.into(), v.into())).collect(),
        ..Summary::default()
    };
    let mut files = Files::default();
    files.details.duration_s = 10.0;
    files.details.latencies = (1..=995).map(|ms| ms * 1_000_000).collect();
    files.timeline.extend((-10..120).map(|tenth| Moment {
        time_s: f64::from(tenth) / 10.0,
        offered: 10,
        answered: 10,
        p50_ms: Some(p50_ms),
        p99_ms: None,
    }));
    Run {
        row: row.into(),
        files,
        ..Run::default()
    }
}

fn results(runs: Vec<Run>, figures: Vec<Figure>) -> Results {
    let mut manifest = Manifest::new("A name that goes on ".repeat(10), "sim", "");
    manifest.figures = figures;
    Results {
        expectations: Vec::new(),
        transports: "ideal".into(),
        manifest,
        experiment: String::new(),
        runs,
        gaps: Default::default(),
    }
}

fn one_panel(kind: Kind, x: &str, y: &str) -> Figure {
    let axis = |column: &str| Axis {
        column: Some(column.into()),
        ..Axis::default()
    };
    let panel = Panel {
        kind,
        x: axis(x),
        y: axis(y),
        ..Panel::default()
    };
    Figure {
        title: Some("t".into()),
        panels: vec![panel],
        ..Figure::default()
    }
}

/// The figure's CSV, from the series on.
fn points(runs: Vec<Run>, figure: Figure) -> Vec<String> {
    let csv = draw(&results(runs, vec![figure]))[0].chart.to_csv();
    let csv = String::from_utf8(csv).unwrap();
    (csv.lines().skip(1).map(|line| line.replace("t,sim,,", ""))).collect()
}

#[test]
fn repeats_are_pooled_and_other_settings_never_are() {
    let runs = [("1s", 10.0), ("1s", 30.0), ("1s", 11.0), ("2s", 99.0)]
        .map(|(timeout, p50)| run("raft", 1e3, p50, &[("tuning.view_timeout", timeout)]));
    assert_eq!(
        points(runs.into(), one_panel(Kind::Curve, "throughput", "p50_ms")),
        [
            "\"Raft, view_timeout=1s\",throughput,1000,p50_ms,11,10,30,3",
            "\"Raft, view_timeout=2s\",throughput,1000,p50_ms,99,99,99,1",
        ]
    );
}

#[test]
fn no_two_outside_systems_look_alike() {
    let runs = ["ab", "ba", "c", "d", "e", "f"].map(|name| run(name, 1e3, 1.0, &[]));
    let figure = one_panel(Kind::Curve, "rate", "p50_ms");
    let drawn = draw(&results(runs.into(), vec![figure]));
    let series = &drawn[0].chart.panels[0].series;
    assert_eq!(series.len(), 6);
    for (index, one) in series.iter().enumerate() {
        assert!(series[..index].iter().all(|other| other.style != one.style));
    }
}

#[test]
fn a_swept_quantity_is_an_axis_and_a_filter_in_any_spelling() {
    let runs = ["1s", "300ms", "5s"].map(|delay| run("racs", 1e3, 7.0, &[("delay", delay)]));
    let mut figure = one_panel(Kind::Curve, "delay", "p50_ms");
    figure.filter = [("Delay".into(), vec!["0.3s".into(), "1000MS".into()])].into();
    assert_eq!(
        points(runs.into(), figure),
        [
            "RACS,delay,300,p50_ms,7,7,7,1",
            "RACS,delay,1000,p50_ms,7,7,7,1"
        ]
    );
}

#[test]
fn a_swept_path_with_capitals_is_an_axis_and_a_filter() {
    let runs = ["1", "2", "3"].map(|size| run("racs", 1e3, 7.0, &[("env.SIZE", size)]));
    let mut figure = one_panel(Kind::Curve, "env.SIZE", "p50_ms");
    figure.filter = [("env.SIZE".into(), vec!["2".into(), "3".into()])].into();
    assert_eq!(
        points(runs.into(), figure),
        [
            "RACS,env.size,2,p50_ms,7,7,7,1",
            "RACS,env.size,3,p50_ms,7,7,7,1"
        ]
    );
}

#[test]
fn bars_show_the_peak_of_a_search_and_zero_for_one_that_served_nothing() {
    let probes = [
        ("racs", 1e3, "served"),
        ("racs", 2e3, "peak"),
        ("racs", 4e3, "overloaded"),
        ("raft", 1e3, "overloaded"),
    ];
    let runs = probes.map(|(protocol, rate, saturation)| {
        let mut probe = run(protocol, rate, 5.0, &[("case", "calm")]);
        probe.row.saturation = saturation.into();
        probe
    });
    assert_eq!(
        points(runs.into(), one_panel(Kind::Bars, "case", "throughput")),
        [
            "RACS,case,calm,throughput,2000,2000,2000,1",
            "Raft,case,calm,throughput,0,0,0,1"
        ]
    );
}

#[test]
fn the_line_of_repeated_searches_follows_the_median_one() {
    let search = |(repeat, peak)| {
        [(1e3, "served"), (peak, "peak")].map(|(rate, saturation)| {
            let mut probe = run("racs", rate, 5.0, &[]);
            (probe.row.repeat, probe.row.saturation) = (repeat, saturation.into());
            probe
        })
    };
    let runs = [(1, 4e3), (2, 2e3), (3, 3e3)].map(search);
    let runs = Vec::from_iter(runs.iter().flatten());
    let points = points::along_load(&runs, "rate", "p50_ms");
    assert_eq!(
        Vec::from_iter(points.iter().map(|point| (point.x, point.aside))),
        [(1e3, false), (2e3, true), (3e3, false), (4e3, true)]
    );
}

#[test]
fn unanswered_commands_are_infinitely_late_by_percentile() {
    let points = points::percentiles(&[&run("racs", 1e3, 5.0, &[])]);
    let at = |percentile: f64| points.iter().find(|p| p.x >= percentile - 1e-6).unwrap().y;
    assert!((990.0..991.0).contains(&at(99.0)), "{}", at(99.0));
    assert_eq!(at(99.6), f64::INFINITY);
}

#[test]
fn faults_are_shaded_and_named_only_where_the_runs_share_them() {
    let faulty = |crashed| {
        let mut run = run("racs", 1e3, 5.0, &[]);
        let rows = [
            (1.0, FaultAction::Apply, "delay", 3),
            (1.001, FaultAction::Apply, "delay", 1),
            (2.0, FaultAction::Heal, "delay", 1),
            (2.0, FaultAction::Heal, "delay", 3),
            (6.0, FaultAction::Apply, "crash", crashed),
        ];
        let fault = |(time_s, action, kind, replica): (_, _, &str, _)| Fault {
            time_s,
            action,
            kind: kind.into(),
            replica,
        };
        run.files.faults = rows.map(fault).into();
        run
    };
    let spans = points::fault_spans(&[&faulty(0), &faulty(4)]);
    let spans: Vec<_> = spans
        .iter()
        .map(|s| (s.from, s.until, &s.label[..]))
        .collect();
    assert_eq!(spans, [(1.001, 2.0, "delay on 1,3"), (6.0, 10.0, "")]);
}

/// The left, top, right and bottom of each text.
fn text_boxes(scene: &Scene) -> Vec<([f32; 4], &str)> {
    let boxes = scene.shapes.iter().filter_map(|shape| {
        let Shape::Text(text) = shape else {
            return None;
        };
        let ((x, y), lead) = (text.at, text.lead());
        let (rest, rise) = (font::width(&text.text, text.size) - lead, 0.8 * text.size);
        let sides = match text.upwards {
            true => [x - rise, y - rest, x, y + lead],
            false => [x - lead, y - rise, x + rest, y],
        };
        Some((sides, &text.text[..]))
    });
    boxes.collect()
}

#[test]
fn no_label_overlaps_another_or_leaves_the_page() {
    let crowd = || {
        let cases = (0..14).map(|i| format!("a case with a rather long name, number {i}"));
        let runs = cases.flat_map(|case| {
            ["racs", "sadl-multi-paxos", "new"]
                .into_iter()
                .flat_map(move |protocol| {
                    [(10.0, 0.05), (7e6, 6e5)]
                        .map(|(r, ms)| run(protocol, r, ms, &[("case", &case)]))
                })
        });
        runs.collect::<Vec<_>>()
    };
    let mut marked = one_panel(Kind::Curve, "throughput", "p99_ms");
    marked.panels[0].marks.push(Mark {
        label: "quoted ".repeat(40),
        protocol: None,
        x: 1e9,
        y: None,
    });
    let asked = vec![marked, one_panel(Kind::Bars, "case", "p50_ms")];
    let all = [
        results(crowd(), asked),
        results(crowd(), vec![]),
        results(vec![], vec![]),
    ];
    for figure in all.iter().flat_map(draw) {
        for scene in [figure.chart.wide(), figure.chart.narrow()] {
            let boxes = text_boxes(&scene);
            for (index, (a, text)) in boxes.iter().enumerate() {
                let inside =
                    a[0] >= 0.0 && a[1] >= 0.0 && a[2] <= scene.width && a[3] <= scene.height;
                assert!(inside, "{text:?} leaves {}", figure.name);
                for (b, other) in &boxes[..index] {
                    let apart = a[2] <= b[0] || b[2] <= a[0] || a[3] <= b[1] || b[3] <= a[1];
                    assert!(apart, "{text:?} overlaps {other:?} in {}", figure.name);
                }
            }
        }
    }
}

#[test]
fn a_name_from_an_edited_manifest_cannot_leave_the_folder() {
    let name = "../../elsewhere".into();
    let figures = vec![Figure {
        name,
        ..Figure::default()
    }];
    assert_eq!(draw(&results(vec![], figures))[0].name, "figure-1");
}
