//! Carries out plans: makes each run on its testbed, records it, and judges the whole.
//!
//! Each run of a plan is a [`job::Job`], which for a saturation search stands for several runs.
//! A job works out what to do next from its rows of `summary.csv` alone, so that an experiment
//! which is resumed goes on exactly as one that was left alone.

mod folder;
mod job;
mod judge;
mod progress;
mod saturate;
mod session;
mod worker;

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Context;
use futures_util::stream::{FuturesUnordered, StreamExt};
use racs_plan::{Plan, Run};

pub use self::folder::default_folder;
use self::progress::Progress;
use self::session::Session;
use self::worker::Workers;
use crate::exit::Exit;
use crate::interrupt;

/// How to carry out an experiment. None of this changes what is measured.
#[derive(clap::Args, Clone, Copy, Debug, Default)]
pub struct Options {
    /// Go on with the results folder of an interrupted experiment, and keep its finished runs
    #[arg(long)]
    pub resume: bool,
    /// Spend money on EC2 without asking
    #[arg(long, short)]
    pub yes: bool,
    /// Leave the EC2 instances running, for the next experiment
    #[arg(long)]
    pub keep: bool,
    /// How many runs the simulator makes at once [default: one for each core]
    #[arg(long, short, value_name = "N")]
    pub jobs: Option<NonZeroUsize>,
}

/// Runs each experiment into its folder, and writes its figures and report there.
///
/// Neighbours that have the same testbed settings share their hosts.
pub fn run(experiments: &[(Plan, PathBuf)], options: &Options) -> anyhow::Result<Exit> {
    interrupt::catch().context("cannot catch Ctrl-C")?;
    let mut sessions = (experiments.iter())
        .map(|(plan, out)| Session::open(plan, out, options.resume))
        .collect::<anyhow::Result<Vec<_>>>()?;
    let runtime = tokio::runtime::Runtime::new()?;
    let measured = runtime.block_on(async {
        for group in sessions.chunk_by_mut(|a, b| same_hosts(a.plan, b.plan)) {
            measure(group, options).await?;
        }
        anyhow::Ok(())
    });
    // A simulation that was interrupted is not worth waiting for.
    runtime.shutdown_background();

    let mut exit = Exit::Done;
    for session in sessions.iter().filter(|session| session.has_results()) {
        exit = exit.worse(session.conclude());
    }
    match measured {
        Ok(()) if !interrupt::happened() => Ok(exit),
        Err(error) if !interrupt::happened() && exit != Exit::Violation => Err(error),
        cut_short => {
            if let Err(error) = cut_short {
                eprintln!("error: {error:#}");
            }
            eprintln!("Stopped early. Finished runs are kept: add --resume to go on.");
            Ok(exit.worse(Exit::Interrupted))
        }
    }
}

fn same_hosts(a: &Plan, b: &Plan) -> bool {
    let (a, b) = (&a.experiment, &b.experiment);
    // Hosts are prepared for the outside systems of one experiment.
    let mut systems = a.systems_in_use().chain(b.systems_in_use());
    (a.testbed, &a.ssh, &a.ec2) == (b.testbed, &b.ssh, &b.ec2) && systems.next().is_none()
}

/// Makes the runs that are left, on one testbed.
async fn measure(sessions: &mut [Session<'_>], options: &Options) -> anyhow::Result<()> {
    let jobs = sessions.iter().flat_map(|session| &session.jobs);
    let runs: Vec<Run> = (jobs.filter(|job| job.next().is_some()))
        .map(|job| job.planned.clone())
        .collect();
    if runs.is_empty() || interrupt::happened() {
        return Ok(());
    }
    let experiment = sessions[0].plan.experiment.clone();
    let Some(workers) = Workers::open(&Plan { experiment, runs }, options).await? else {
        return Ok(());
    };
    let made = tokio::select! {
        biased;
        () = interrupt::wait() => Ok(()),
        made = make_runs(sessions, &workers) => made,
    };
    let saved = sessions.iter_mut().try_for_each(Session::save);
    // Hosts that are left running cost money, so that error must be seen whatever else failed.
    match (made.and(saved), workers.close().await) {
        (Err(first), Err(closing)) => Err(closing.context(format!("{first:#}; and afterwards"))),
        (first, closing) => first.and(closing),
    }
}

async fn make_runs(sessions: &mut [Session<'_>], workers: &Workers) -> anyhow::Result<()> {
    let hosts = workers.hosts().await;
    // A stack, so that a search goes on before the next job starts.
    let mut waiting = Vec::new();
    for (index, session) in sessions.iter_mut().enumerate() {
        session.begin(&hosts)?;
        waiting.extend((0..session.jobs.len()).map(|job| (index, job)));
    }
    waiting.reverse();
    let mut progress = Progress::new(sessions);
    let mut running = FuturesUnordered::new();
    loop {
        while running.len() < workers.at_once()
            && let Some((session, job)) = waiting.pop()
        {
            if let Some(run) = sessions[session].jobs[job].next() {
                progress.started(&run);
                let made = workers.make(run.clone(), sessions[session].folder());
                running.push(async move { (session, job, run, made.await) });
            }
        }
        let Some((session, job, run, recorded)) = running.next().await else {
            return Ok(());
        };
        let recorded = recorded?;
        sessions[session].record(job, &recorded)?;
        progress.finished(&run, &sessions[session].jobs[job], &recorded);
        waiting.push((session, job));
    }
}
