//! The `racs-bench` command.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Parser;
use racs_bench::calibration::grid::{self, Comparison, Grid, Side};
use racs_bench::peak::{self, Peaks};
use racs_bench::{baseline, generator, load};
use racs_consensus::{Spec, registry};
use racs_network::Region;
use racs_plan::limits::{MAX_PERIOD, MAX_RATE};
use racs_plan::units::{Bandwidth, Period, Rate};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const WARMUP: Duration = Duration::from_secs(1);
const BASELINE_TIME: Duration = Duration::from_secs(2);

/// Benchmarks of racs itself. Run them on a quiet machine, from a release build.
#[derive(Parser)]
enum Benchmark {
    /// Find each protocol's highest rate under a 10 ms median, and compare it with no protocol
    Peak(PeakArgs),
    /// Run a grid over the model of TCP and over the kernel's, and print the ratios
    Calibrate(CalibrateArgs),
    /// Time one bulk transfer in the model of TCP and through the kernel
    Flow(FlowArgs),
    /// Measure what the machine moves with no protocol
    Baseline,
    /// Run one client against a server that answers at once
    Generator {
        /// Commands a second
        #[arg(long, default_value = "3M")]
        rate: Rate,
        /// The measured window
        #[arg(long, default_value = "5s")]
        duration: Period,
    },
}

#[derive(clap::Args)]
struct PeakArgs {
    /// The protocols to measure [default: all]
    #[arg(value_parser = protocol)]
    protocols: Vec<&'static Spec>,
    /// How often to search. The protocols take turns, and the table gives medians
    #[arg(long, default_value = "3", value_parser = clap::value_parser!(u32).range(1..=100))]
    repeats: u32,
    #[command(flatten)]
    runs: Runs,
}

#[derive(clap::Args)]
struct Runs {
    /// The racs binary [default: the one beside this]
    #[arg(long, value_name = "FILE")]
    racs: Option<PathBuf>,
    /// Where to keep the results folders [default: a new temporary folder]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Change a setting of the experiment
    #[arg(long, value_name = "PATH=VALUE")]
    set: Vec<String>,
}

impl Runs {
    /// The binary, and the folder for the results.
    fn paths(&self) -> anyhow::Result<(PathBuf, PathBuf)> {
        let beside = std::env::current_exe()?.with_file_name("racs");
        let out = match &self.out {
            Some(out) => out.clone(),
            None => tempfile::tempdir()?.keep(),
        };
        Ok((self.racs.clone().unwrap_or(beside), out))
    }
}

#[derive(clap::Args)]
struct CalibrateArgs {
    /// The experiment whose runs are the cells [default: crates/bench/calibration/grid.yaml]
    file: Option<PathBuf>,
    /// What to run. Each is compared with the first
    #[arg(long, value_delimiter = ',', default_value = "kernel,sim")]
    sides: Vec<Side>,
    /// How many seeds each cell gets
    #[arg(long, default_value = "8", value_parser = clap::value_parser!(u32).range(1..=1000))]
    seeds: u32,
    /// How many seeds run at once. Give each a core
    #[arg(long, default_value = "1", value_parser = clap::value_parser!(u8).range(1..))]
    jobs: u8,
    #[command(flatten)]
    runs: Runs,
}

#[derive(clap::Args)]
struct FlowArgs {
    /// The sender's region
    #[arg(long, default_value = "tokyo")]
    from: Region,
    /// The receiver's region
    #[arg(long, default_value = "singapore")]
    to: Region,
    /// The sender's cap. Keep it under what the router can carry
    #[arg(long, default_value = "500Mbit")]
    bandwidth: Bandwidth,
    /// Use Reno and not CUBIC
    #[arg(long)]
    reno: bool,
    /// How often to make each transfer
    #[arg(long, default_value = "4", value_parser = clap::value_parser!(u64).range(1..=8))]
    seeds: u64,
}

fn protocol(name: &str) -> Result<&'static Spec, String> {
    let names = || Vec::from_iter(registry::all().map(|spec| spec.name)).join(", ");
    registry::find(name).ok_or_else(|| format!("the protocols are {}", names()))
}

fn main() -> anyhow::Result<()> {
    let benchmark = Benchmark::parse();
    if cfg!(debug_assertions) {
        eprintln!("warning: figures from a debug build mean nothing: use `--release`");
    }
    match benchmark {
        Benchmark::Peak(args) => println!("{}", find_peaks(args)?),
        Benchmark::Calibrate(args) => calibrate(args)?,
        Benchmark::Flow(args) => compare_flows(&args)?,
        Benchmark::Baseline => println!("{:.0} cmd/s", baseline::measure(BASELINE_TIME)?),
        Benchmark::Generator { rate, duration } => run_generator(rate, duration)?,
    }
    Ok(())
}

fn find_peaks(mut args: PeakArgs) -> anyhow::Result<Peaks> {
    if args.protocols.is_empty() {
        args.protocols = registry::all().collect();
    }
    let (racs, out) = args.runs.paths()?;
    let mut found = Peaks::default();
    for repeat in 1..=args.repeats {
        for spec in &args.protocols {
            // The baseline is measured all along, since a shared machine's speed drifts.
            let baseline = baseline::measure(BASELINE_TIME).context("the baseline failed")?;
            let folder = out.join(format!("{}-{repeat}", spec.name));
            let peak = peak::search(&racs, spec, &folder, &args.runs.set)?;
            let (name, rate) = (spec.name, peak.rate);
            eprintln!("{name}: {rate:.0} cmd/s, and {baseline:.0} with no protocol");
            found.baselines.push(baseline);
            found.peaks.push(peak);
        }
    }
    Ok(found)
}

fn calibrate(args: CalibrateArgs) -> anyhow::Result<()> {
    let (racs, out) = args.runs.paths()?;
    eprintln!(
        "To keep these runs and go on, give `--out {}`.",
        out.display()
    );
    let grid = Grid {
        racs,
        experiment: args.file.unwrap_or(grid::EXPERIMENT.into()),
        out,
        seeds: args.seeds,
        settings: args.runs.set,
    };
    (rayon::ThreadPoolBuilder::new().num_threads(args.jobs.into())).build_global()?;
    let reference = &grid.measure(args.sides[0])?;
    for &side in &args.sides[1..] {
        let candidate = &grid.measure(side)?;
        println!(
            "{}",
            Comparison {
                reference,
                candidate
            }
        );
    }
    Ok(())
}

#[cfg(target_os = "linux")]
fn compare_flows(args: &FlowArgs) -> anyhow::Result<()> {
    use racs_network::{Algorithm, Tcp, Topology};

    racs_agent::routed::isolate()?;
    let topology = Topology::new(2, vec![args.from, args.to], Some(args.bandwidth.0));
    let mut tcp = Tcp::default();
    if args.reno {
        tcp.algorithm = Algorithm::Reno;
    }
    racs_bench::calibration::flow::compare(&topology, tcp, args.seeds)
}

#[cfg(not(target_os = "linux"))]
fn compare_flows(_: &FlowArgs) -> anyhow::Result<()> {
    racs_agent::routed::isolate()
}

fn run_generator(rate: Rate, duration: Period) -> anyhow::Result<()> {
    ensure!(
        rate.0 <= MAX_RATE,
        "`--rate` may be {} at most",
        Rate(MAX_RATE)
    );
    let sound = !duration.0.is_zero() && duration.0 <= MAX_PERIOD;
    ensure!(
        sound,
        "`--duration` must be above zero, and {} at most",
        Period(MAX_PERIOD)
    );
    let seen = generator::measure(load::load(rate.0, WARMUP, duration.0))?;
    let (latencies, lag) = (seen.latencies(), &seen.send_lag);
    let throughput = seen.answered_in_window as f64 / duration.0.as_secs_f64();
    println!("offered          {}", seen.offered);
    println!("ok               {}", latencies.count());
    println!("throughput       {throughput:.0}");
    for (name, time) in [
        ("send_lag_p50_ms", lag.quantile_ms(0.5, lag.count())),
        ("send_lag_p99_ms", lag.quantile_ms(0.99, lag.count())),
        ("p50_ms", latencies.quantile_ms(0.5, seen.offered)),
        ("p99_ms", latencies.quantile_ms(0.99, seen.offered)),
    ] {
        let time = time.map_or("no samples".to_owned(), |ms| format!("{ms:.3}"));
        println!("{name:17}{time}");
    }
    Ok(())
}
