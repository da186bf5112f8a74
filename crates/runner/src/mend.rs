//! Takes up the runs of a folder that is resumed, and mends what is damaged.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;

use racs_plan::{Plan, Testbed};
use racs_process::say;
use racs_results::{Folder, Row, Safety, Status};

use crate::exit::BadInput;
use crate::job::Job;
use crate::text::plain;

const MOST_NOTES: usize = 10;

/// The plan's jobs, each with the rows that the folder has of it. Writes again all that a file has
/// lost and another still holds.
pub fn take_up<'a>(plan: &'a Plan, folder: &Folder) -> anyhow::Result<Vec<Job<'a>>> {
    let survey = folder.survey();
    let incomplete = survey.incomplete();
    // A run that failed measured nothing, so it is made again.
    let counts = |row: &&Row| row.status != Status::Failed || row.safety == Safety::Violated;
    let finished = survey.rows.iter().filter(counts);
    let mut finished = HashMap::<_, _>::from_iter(finished.map(|row| (&row.run[..], row)));
    let mut jobs = Vec::from_iter(plan.runs.iter().map(Job::new));
    for job in &mut jobs {
        while let Some(row) = job.pending().and_then(|run| finished.remove(&run.name[..])) {
            let lacks_files = incomplete.contains(&row.run[..]) || row.status == Status::Failed;
            if lacks_files && can_be_remade(job, row) {
                job.to_remake.insert(job.rows.len());
            }
            job.push(row.clone());
        }
    }
    // These came after a probe whose row is lost, so their search goes on without them.
    let is_stranded = |row: &Row| {
        let probe_of = |job: &Job| row.run.starts_with(&format!("{}-p", job.planned.name));
        let is_dispensable = |job: &Job| row.safety != Safety::Violated || is_simulated(job);
        (jobs.iter()).any(|job| probe_of(job) && job.may_grow() && is_dispensable(job))
    };
    let unplanned = finished.values().filter(|row| !is_stranded(row));
    if let Some(run) = unplanned.map(|row| &row.run).min() {
        return Err(BadInput(format!(
            "cannot resume {}: its run {run:?} is not one that this experiment makes; name another \
             folder with --out",
            folder.path().display()
        ))
        .into());
    }

    for damage in survey.damage.iter().take(MOST_NOTES) {
        say(plain(&format!("note: {}", damage.what())));
    }
    for run in finished.keys() {
        folder.set_aside(run)?;
    }
    if !survey.damage.is_empty() {
        folder.save_experiment(&folder.experiment()?)?;
    }
    for row in jobs.iter().flat_map(|job| &job.rows) {
        if row.safety == Safety::Violated {
            folder.restore_violation(&row.run)?;
        }
        // A new record would take the files that are left for all there were.
        if !incomplete.contains(&row.run[..]) {
            folder.write_record(row)?;
        }
    }
    Ok(jobs)
}

fn is_simulated(job: &Job) -> bool {
    job.planned.testbed == Testbed::Sim
}

/// Real hosts never give the same run twice. Another try could miss a violation, or contradict
/// the probes that followed.
fn can_be_remade(job: &Job, row: &Row) -> bool {
    is_simulated(job) || (row.safety != Safety::Violated && job.planned.saturate.is_none())
}

/// Decides between a damaged run, whose files are `aside`, and the one that was made in its place.
/// The files of the other stay in `replaced/`, unless the two are the same.
pub fn choose(folder: &Folder, old: Row, new: Row, aside: Option<PathBuf>) -> anyhow::Result<Row> {
    let run = &old.run[..];
    let erases_violation = old.safety == Safety::Violated && new.safety != Safety::Violated;
    let measures = |row: &Row| (row.offered, row.ok, row.throughput, row.p50_ms, row.safety);
    let is_same = new.status == old.status && measures(&new) == measures(&old);
    if erases_violation || new.status == Status::Failed || (old.is_probe() && !is_same) {
        let how = match new.status {
            Status::Failed => format!("failed ({})", plain(&new.reason)),
            _ => "came out differently".into(),
        };
        say(format!("warning: {run} {how}, so its first result stands"));
        folder.set_aside(run)?;
        aside.map_or(Ok(()), |aside| folder.put_back(run, &aside))?;
        return Ok(old);
    }
    if let Some(aside) = aside.filter(|_| is_same) {
        // What stays behind does no harm.
        let _ = fs::remove_dir_all(&aside);
        let _ = aside.parent().map(fs::remove_dir);
    }
    // Only the old row knows whether it became the peak of its search.
    Ok(if old.is_probe() { old } else { new })
}
