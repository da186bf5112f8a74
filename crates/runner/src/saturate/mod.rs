//! The search for the highest rate that is served.
//!
//! The rate grows fourfold until a probe is overloaded. What that probe did answer is a good guess
//! at the capacity, so the search tries just under and just over it. If the guess is wrong, it
//! moves away in growing steps, but never past the middle of the gap between the highest served
//! and the lowest overloaded rate. On real hosts a hiccup can look like overload, so an overloaded
//! rate gets a second try before the search settles under it.

mod probe;
#[cfg(test)]
mod tests;

use racs_plan::{Run, Testbed, limits::MAX_RATE};
use racs_results::{Row, Status};

pub use self::probe::Probe;
use self::probe::Saturation::{self, Overloaded, Peak, Served};

const GROWTH: f64 = 4.0;
/// The search ends once an overloaded rate is within this factor of a served one.
const RESOLUTION: f64 = 1.045;
/// The first step from a guess. It is under [`RESOLUTION`] even between rounded rates.
const FIRST_STEP: f64 = 1.035;
/// A probe with fewer commands than this says too little.
const FEWEST_COMMANDS: f64 = 50.0;

/// Where a search stands after some probes.
pub struct Search {
    /// The rate to try now, or `None` if the search is over.
    pub next: Option<f64>,
    /// The row with the highest served rate.
    best: Option<usize>,
    /// The row with the lowest overloaded rate above that.
    limit: Option<usize>,
}

impl Search {
    pub fn after(run: &Run, rows: &[Row]) -> Self {
        let by_rate = |&a: &usize, &b: &usize| rows[a].rate.total_cmp(&rows[b].rate);
        let served = |row: &Row| matches!(Saturation::of(row), Some(Served | Peak));
        let best = (0..rows.len())
            .filter(|&i| served(&rows[i]))
            .max_by(by_rate);
        let floor = best.map_or(0.0, |best| rows[best].rate);
        let limit = (0..rows.len())
            .filter(|&i| rows[i].rate > floor)
            .min_by(by_rate);
        let mut search = Self {
            next: None,
            best,
            limit,
        };
        if rows.iter().any(|row| row.status == Status::Failed) {
            search.best = None;
        } else if rows.len() < run.most_runs() as usize {
            search.next = search.step(run, rows);
        }
        search
    }

    fn step(&self, run: &Run, rows: &[Row]) -> Option<f64> {
        let floor = self.best.map(|best| rows[best].rate);
        let Some(limit) = self.limit else {
            return match floor {
                None => Some(run.rate),
                Some(floor) => (floor < MAX_RATE).then(|| rounded(floor * GROWTH).min(MAX_RATE)),
            };
        };
        let ceiling = rows[limit].rate;
        let settled = floor.is_some_and(|floor| ceiling <= floor * RESOLUTION);
        if run.testbed != Testbed::Sim && doubtful(rows, limit, settled) {
            return Some(ceiling);
        }
        if settled {
            return None;
        }
        let inside = |&rate: &f64| rate > floor.unwrap_or(0.0) * 1.01 && rate < ceiling / 1.01;
        let measurable = |&rate: &f64| rate * run.duration.as_secs_f64() >= FEWEST_COMMANDS;
        let middle = floor.map_or(ceiling / GROWTH, |floor| (floor * ceiling).sqrt());
        let near = guess(rows).map(|guess| match floor {
            Some(floor) if guess <= floor * 1.01 => (floor * stride(floor / guess)).min(middle),
            _ if guess >= ceiling / 1.01 => (ceiling / stride(guess / ceiling)).max(middle),
            _ => guess,
        });
        let rates = near.into_iter().chain([middle]).map(rounded);
        rates.filter(measurable).find(inside)
    }

    /// Once the search is over, marks the rate that it found, with any reason to doubt it.
    pub fn mark_peak(&self, rows: &mut [Row]) {
        let (None, Some(best)) = (self.next, self.best) else {
            return;
        };
        let caveat = match self.limit.map(|limit| &rows[limit]) {
            None => "the system may serve more: no rate that was tried overloaded it".into(),
            Some(limit)
                if Saturation::of(limit) == Some(Overloaded) && limit.generator_limited() =>
            {
                "the system may serve more: the load generator was the limit".into()
            }
            Some(limit) if limit.rate > rows[best].rate * RESOLUTION => format!(
                "the system may serve up to {} cmd/s: the search used up its `max_runs`",
                limit.rate
            ),
            Some(_) => String::new(),
        };
        rows[best].saturation = Peak.cell().into();
        rows[best].reason = caveat;
    }
}

/// Whether the overloaded row at `limit` may be a hiccup: it was tried once, and the rates under
/// it keep being served.
fn doubtful(rows: &[Row], limit: usize, settled: bool) -> bool {
    let tries = rows.iter().filter(|row| row.rate == rows[limit].rate);
    let served_since = rows[limit..]
        .iter()
        .filter(|row| row.rate < rows[limit].rate);
    tries.count() == 1 && (settled || served_since.count() >= 2)
}

/// Just under what the first probe that fell far behind did answer, if that says anything: a
/// system that collapses answers less than it has served.
fn guess(rows: &[Row]) -> Option<f64> {
    let is_overloaded = |row: &Row| Saturation::of(row) == Some(Overloaded);
    let behind = |row: &Row| is_overloaded(row) && row.throughput < Some(0.9 * row.rate);
    let first = rows.iter().position(behind)?;
    let served = rows[..first].iter().filter(|row| !is_overloaded(row));
    let floor = served.fold(0.0, |most, row| row.rate.max(most));
    let answered = rows[first].throughput?;
    (answered > 0.9 * floor).then_some(0.99 * answered)
}

/// The next step away from a guess that is already known to be wrong by this factor.
fn stride(error: f64) -> f64 {
    error.powi(2).max(FIRST_STEP)
}

/// To three significant digits, so that a rate is easy to read and to type again.
fn rounded(rate: f64) -> f64 {
    format!("{rate:.2e}").parse().unwrap_or(rate)
}
