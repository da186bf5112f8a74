//! One experiment on its way into its results folder.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use racs_analysis::RecordedRun;
use racs_plan::{Plan, Run};
use racs_process::say;
use racs_results::{Folder, Row, Status};

use super::folder::Claim;
use super::job::Job;
use super::judge::{expectations, judge};
use super::saturate::Probe;
use super::{mend, resume};
use crate::exit::Exit;
use crate::options::Options;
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
    /// By job: where the files of the run that it is making again have gone.
    aside: HashMap<usize, PathBuf>,
    remake_failed: bool,
    next_save: Instant,
}

impl<'a> Session<'a> {
    pub fn open(plan: &'a Plan, out: &Path, options: &Options) -> anyhow::Result<Self> {
        let (claim, folder) = Claim::take(plan, out, options)?;
        let mut session = Self {
            plan,
            jobs: mend::take_up(plan, &folder)?,
            folder: Arc::new(folder),
            claim,
            aside: HashMap::new(),
            remake_failed: false,
            next_save: Instant::now(),
        };
        // Otherwise `begin` saves the rows that were found again.
        if !session.has_runs_left() {
            session.save()?;
        }
        Ok(session)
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
        let mut folder = Folder::with_manifest(self.folder.path(), self.folder.manifest.clone());
        for host in hosts {
            if !folder.manifest.hosts.contains(host) {
                folder.manifest.hosts.push(host.clone());
            }
        }
        self.folder = Arc::new(folder);
        self.save()
    }

    /// The run that a job is to make now, with nothing of value left in its place.
    pub fn start(&mut self, number: usize) -> anyhow::Result<Option<Run>> {
        let job = &self.jobs[number];
        let Some(run) = job.next() else {
            return Ok(None);
        };
        if !job.to_remake.is_empty() || self.folder.read_run(&run.name).is_ok() {
            let aside = self.folder.set_aside(&run.name)?;
            self.aside.extend(aside.map(|path| (number, path)));
        }
        Ok(Some(run))
    }

    /// Takes the result of the run that a job has started, and gives its row.
    pub fn record(&mut self, number: usize, recorded: &RecordedRun) -> anyhow::Result<Row> {
        let (job, aside) = (&mut self.jobs[number], self.aside.remove(&number));
        let mut row = recorded.row.clone();
        if let Some(bounds) = &job.planned.saturate
            && row.status != Status::Failed
        {
            let probe = Probe {
                row: &recorded.row,
                timeline: &self.folder.read_run(&row.run)?.timeline,
                has_faults: !self.plan.experiment.faults(job.planned).is_empty(),
            };
            probe.mark(job.planned, bounds, &mut row);
        }
        let place = job.to_remake.pop_first().unwrap_or(job.rows.len());
        match job.rows.get(place).cloned() {
            Some(old) => {
                self.remake_failed |= row.status == Status::Failed;
                job.set(place, mend::choose(&self.folder, old, row, aside)?);
            }
            None => job.push(row),
        }
        let row = job.rows[place].clone();
        self.folder.write_record(&row)?;
        // The last probe of a search makes an earlier one its peak.
        if let Some(peak) = job.rows.iter().find(|one| one.is_peak()) {
            self.folder.write_record(peak)?;
        }
        if self.jobs.len() <= FEW_RUNS || Instant::now() >= self.next_save {
            self.save()?;
        }
        Ok(row)
    }

    pub fn save(&mut self) -> anyhow::Result<()> {
        let began = Instant::now();
        let rows: Vec<_> = self.jobs.iter().flat_map(|job| job.rows.clone()).collect();
        let pending = self.jobs.iter().filter_map(Job::pending);
        let pending: Vec<_> = pending.map(|run| run.name).collect();
        self.folder.save_rows(&rows, &pending)?;
        self.next_save = began + began.elapsed() * SAVE_SPACING;
        Ok(())
    }

    /// Writes the report, and says what went wrong in the finished runs. With `brief` it leaves
    /// the mere notes to the report.
    pub fn conclude(&self, brief: bool) -> Exit {
        let mut exit = match self.remake_failed {
            true => Exit::Failed,
            false => Exit::Done,
        };
        let experiment = &self.plan.experiment;
        for finding in self.jobs.iter().flat_map(|job| judge(job, experiment)) {
            let level = match finding.exit {
                Exit::Done if brief => continue,
                Exit::Done => "note",
                _ => "error",
            };
            say(format!("{level}: {}", plain(&finding.text)));
            exit = exit.worse(finding.exit);
        }
        let path = self.folder.path();
        let bounds = Vec::from_iter(
            self.jobs
                .iter()
                .flat_map(|job| expectations(job, experiment)),
        );
        let report = (self.folder.write_expectations(&bounds))
            .and_then(|()| racs_analysis::report(&Folder::open(path)?));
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
