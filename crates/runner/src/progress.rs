//! Progress on standard error: a line for each finished run or experiment and, on a terminal, a bar.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressState, ProgressStyle};
use racs_analysis::RecordedRun;
use racs_plan::{Run, Testbed};
use racs_process::say;
use racs_results::{Safety, Status, Summary};

use super::job::Job;
use super::session::Session;
use crate::text::{self, plain, roughly};

const BAR_WIDTH: usize = 24;

pub struct Progress {
    bar: ProgressBar,
    brief: bool,
    began: Instant,
    /// When the last run is expected to end, once that can be told.
    end: Arc<Mutex<Option<Instant>>>,
    runs_done: usize,
    runs_left: usize,
    work_done: f64,
    work_left: f64,
}

/// In proportion to the time that a run takes. On real hosts, its seconds of load.
fn work(run: &Run) -> f64 {
    let seconds = (run.warmup + run.duration).as_secs_f64();
    match run.testbed {
        Testbed::Sim => seconds * run.replicas as f64,
        _ => seconds,
    }
}

impl Progress {
    pub fn new(sessions: &[Session], brief: bool) -> Self {
        let jobs = || sessions.iter().flat_map(|session| &session.jobs);
        let (began, end) = (Instant::now(), Arc::default());
        let progress = Self {
            bar: bar(began, Arc::clone(&end)),
            brief,
            began,
            end,
            runs_done: jobs().map(|job| job.rows.len() - job.to_remake.len()).sum(),
            runs_left: jobs().map(Job::runs_left).sum(),
            work_done: 0.0,
            work_left: (jobs().map(|job| job.runs_left() as f64 * work(job.planned))).sum(),
        };
        let testbed = sessions[0].plan.experiment.testbed;
        let searches = jobs().any(|job| job.planned.saturate.is_some());
        let runs = match text::runs(progress.runs_left) {
            runs if searches && progress.runs_left > 1 => format!("up to {runs}"),
            runs => runs,
        };
        let mut opening = format!("Making {runs} on {testbed}");
        if progress.runs_done > 0 {
            opening += &format!(", and keeping the {} already made", progress.runs_done);
        }
        if testbed != Testbed::Sim {
            opening += &format!(": about {}", roughly(progress.expect(1.0)));
        }
        if !brief || progress.bar.is_hidden() {
            progress.say(&opening);
        }
        progress
    }

    pub fn started(&self, session: &Session, run: &Run) {
        let total = self.runs_done + self.runs_left;
        (self.bar).set_message(match self.brief {
            true => plain(&session.plan.experiment.name),
            false => format!("{}/{total} {}", self.runs_done + 1, run.name),
        });
    }

    /// `session` has just taken a row.
    pub fn note_if_done(&self, session: &Session) {
        if self.brief && self.bar.is_hidden() && !session.has_runs_left() {
            let runs: usize = session.jobs.iter().map(|job| job.rows.len()).sum();
            let name = &session.plan.experiment.name;
            self.say(&format!("{name}: {runs} runs made{}", self.time_left()));
        }
    }

    fn time_left(&self) -> String {
        let end = *self.end.lock().unwrap_or_else(PoisonError::into_inner);
        let left = end.filter(|_| self.runs_left > 0);
        let left = left.map(|end| end.saturating_duration_since(Instant::now()));
        left.map_or(String::new(), |left| format!(" ({} left)", roughly(left)))
    }

    /// `run` has just given `row`, which leaves `spared` fewer runs to make.
    pub fn finished(&mut self, run: &Run, spared: usize, row: &Summary, recorded: &RecordedRun) {
        self.runs_done += 1;
        self.runs_left -= spared;
        self.work_done += work(run);
        self.work_left -= spared as f64 * work(run);
        self.expect(self.began.elapsed().as_secs_f64() / self.work_done);

        let (done, total) = (self.runs_done, self.runs_done + self.runs_left);
        if self.brief && row.status != Status::Failed && recorded.violation.is_none() {
            return;
        }
        let mut line = format!("[{done}/{total}] {}: {}", run.name, outcome(row));
        if self.bar.is_hidden() && row.status != Status::Failed {
            line += &self.time_left();
        }
        // Overload is what a search is after, so its side effects are no news.
        for warning in recorded
            .warnings
            .iter()
            .filter(|_| row.saturation.is_empty())
        {
            line += &format!("\nwarning: {warning}");
        }
        if let Some(violation) = &recorded.violation {
            line += &format!("\n{violation}");
        }
        self.say(&line);
    }

    /// Sets the expected end from the seconds that a unit of work takes, and gives the time left.
    fn expect(&self, pace: f64) -> Duration {
        let left = Duration::try_from_secs_f64(self.work_left * pace).unwrap_or_default();
        *self.end.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now().checked_add(left);
        left
    }

    fn say(&self, text: &str) {
        self.bar.suspend(|| say(plain(text)));
    }
}

fn outcome(row: &Summary) -> String {
    let mut text = match (row.status, row.throughput, row.p50_ms) {
        (Status::Ok, Some(rate), Some(f64::INFINITY)) => {
            format!("{rate:.0} cmd/s of the {:.0} offered", row.rate)
        }
        (Status::Ok, Some(rate), Some(p50)) => format!("{rate:.0} cmd/s, p50 {p50:.1} ms"),
        (status, ..) => status.to_string(),
    };
    if !row.reason.is_empty() {
        text += &format!(": {}", row.reason);
    }
    if row.safety == Safety::Violated {
        text += ": SAFETY VIOLATED";
    }
    text
}

/// The bar follows the clock, so that it moves during a run too.
fn bar(began: Instant, end: Arc<Mutex<Option<Instant>>>) -> ProgressBar {
    let draw = move |_: &ProgressState, out: &mut dyn std::fmt::Write| {
        let end = *end.lock().unwrap_or_else(PoisonError::into_inner);
        let left = end.map(|end| end.saturating_duration_since(Instant::now()));
        let share = left.map_or(0.0, |left| {
            began.elapsed().div_duration_f64(began.elapsed() + left)
        });
        let filled = "=".repeat((share * BAR_WIDTH as f64) as usize);
        let left = match left {
            None => "estimating".into(),
            Some(Duration::ZERO) => "finishing".into(),
            Some(left) => format!("{} left", roughly(left)),
        };
        let _ = write!(out, "[{filled:BAR_WIDTH$}] {left}");
    };
    let style = ProgressStyle::with_template("{spinner} {clock}  {wide_msg}")
        .unwrap_or_else(|_| ProgressStyle::default_spinner())
        .with_key("clock", draw);
    let bar = ProgressBar::new_spinner().with_style(style);
    if !bar.is_hidden() {
        // Seldom, since on `local` it shares the cores with what is being measured.
        bar.enable_steady_tick(Duration::from_millis(250));
    }
    bar.with_finish(ProgressFinish::AndClear)
}
