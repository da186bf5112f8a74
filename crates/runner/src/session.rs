//! One experiment on its way into its results folder.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use racs_analysis::RecordedRun;
use racs_plan::Plan;
use racs_process::say;
use racs_results::{Folder, Status};

use super::folder::Claim;
use super::job::Job;
use super::judge::judge;
use super::resume;
use super::saturate::Probe;
use crate::exit::{BadInput, Exit};
use crate::text::plain;

/// Saving rewrites every row, so it waits for this many times as long as it last took.
const SAVE_SPACING: u32 = 10;
/// With no more runs than this, each is saved as it finishes.
const FEW_RUNS: usize = 500;

pub struct Session<'a> {
    pub plan: &'a Plan,
    pub jobs: Vec<Job<'a>>,
    pub folder: Arc<Folder>,
    claim: Claim,
    next_save: Instant,
}

impl<'a> Session<'a> {
    pub fn open(plan: &'a Plan, out: &Path, resume: bool) -> anyhow::Result<Self> {
        let (claim, folder) = Claim::take(plan, out, resume)?;
        let rows = folder.rows().map_err(BadInput::from)?;
        // A run that failed measured nothing, so it is made again.
        let mut finished: HashMap<_, _> = (rows.into_iter())
            .filter(|row| row.status != Status::Failed)
            .map(|row| (row.run.clone(), row))
            .collect();
        let mut jobs: Vec<_> = plan.runs.iter().map(Job::new).collect();
        for job in &mut jobs {
            while let Some(row) = job.next().and_then(|run| finished.remove(&run.name)) {
                job.push(row);
            }
        }
        if let Some(unplanned) = finished.keys().min() {
            return Err(BadInput(format!(
                "cannot resume {}: its run {unplanned:?} is not one that this experiment makes; \
                 name another folder with --out",
                out.display()
            ))
            .into());
        }
        Ok(Self {
            plan,
            jobs,
            folder: Arc::new(folder),
            claim,
            next_save: Instant::now(),
        })
    }

    pub fn has_results(&self) -> bool {
        self.jobs.iter().any(|job| !job.rows.is_empty())
    }

    pub fn has_runs_left(&self) -> bool {
        self.jobs.iter().any(|job| job.next().is_some())
    }

    /// The plan without its finished jobs, if any others are left.
    pub fn left(&self) -> Option<Plan> {
        let unfinished = self.jobs.iter().filter(|job| job.next().is_some());
        self.has_runs_left().then(|| Plan {
            experiment: self.plan.experiment.clone(),
            runs: unfinished.map(|job| job.planned.clone()).collect(),
        })
    }

    /// Notes that the testbed is ready. From here on the folder is kept, whatever happens.
    pub fn begin(&mut self, hosts: &[String]) -> anyhow::Result<()> {
        let is_resumed = !std::mem::take(&mut self.claim.unused);
        if is_resumed && self.has_runs_left() {
            let made = self.jobs.iter().map(|job| job.rows.len()).sum();
            resume::record_changes(self.plan, &self.folder, made)?;
        }
        let mut folder = Folder::open(self.folder.path())?;
        for host in hosts {
            if !folder.manifest.hosts.contains(host) {
                folder.manifest.hosts.push(host.clone());
            }
        }
        self.folder = Arc::new(folder);
        self.save()
    }

    pub fn record(&mut self, job: usize, recorded: &RecordedRun) -> anyhow::Result<()> {
        let job = &mut self.jobs[job];
        let mut row = recorded.row.clone();
        if let Some(bounds) = &job.planned.saturate
            && row.status != Status::Failed
        {
            let probe = Probe {
                row: &recorded.row,
                timeline: &self.folder.read_run(&row.run)?.timeline,
            };
            probe.mark(job.planned, bounds, &mut row);
        }
        job.push(row);
        if self.jobs.len() <= FEW_RUNS || Instant::now() >= self.next_save {
            self.save()?;
        }
        Ok(())
    }

    pub fn save(&mut self) -> anyhow::Result<()> {
        let began = Instant::now();
        let rows: Vec<_> = self.jobs.iter().flat_map(|job| job.rows.clone()).collect();
        let pending = self.jobs.iter().filter_map(Job::next);
        let pending: Vec<_> = pending.map(|run| run.name).collect();
        self.folder.save_rows(&rows, &pending)?;
        self.next_save = began + began.elapsed() * SAVE_SPACING;
        Ok(())
    }

    /// Writes the report, and says what went wrong in the finished runs. With `brief` it leaves
    /// the mere notes to the report.
    pub fn conclude(&self, brief: bool) -> Exit {
        let mut exit = Exit::Done;
        for finding in self.jobs.iter().flat_map(judge) {
            let level = match finding.exit {
                Exit::Done if brief => continue,
                Exit::Done => "note",
                _ => "error",
            };
            say(format!("{level}: {}", plain(&finding.text)));
            exit = exit.worse(finding.exit);
        }
        let path = self.folder.path();
        let report = Folder::open(path).and_then(|folder| racs_analysis::report(&folder));
        match report {
            Ok(_) if brief => {}
            Ok(report) => say(format!("Report: {}", report.display())),
            Err(error) => {
                let path = path.display();
                say(format!(
                    "error: the results are in {path}, but have no report: {error}"
                ));
                exit = exit.worse(Exit::Failed);
            }
        }
        exit
    }
}
