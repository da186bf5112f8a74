//! From values to places along an axis, and the values that get a tick.

use racs_results::figure::Axis;

use crate::columns::{plain, short};

/// Values that span this factor get a logarithmic axis, unless the figure says otherwise.
const WIDE_SPAN: f64 = 20.0;
/// Larger values, and smaller ones than its inverse, would overflow the arithmetic of ticks.
const HUGE: f64 = 1e30;

type Format = fn(f64) -> String;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Spacing {
    Linear,
    Log,
    /// Percentiles, with 90, 99 and 99.9 equally far apart.
    Nines,
}

#[derive(Clone, Debug)]
pub(super) struct Scale {
    spacing: Spacing,
    pub min: f64,
    pub max: f64,
    /// Values and their labels. A minor tick has an empty one.
    pub ticks: Vec<(f64, String)>,
}

impl Scale {
    /// A scale that holds all the finite `values`, unless `axis` sets its ends.
    pub fn fit(axis: &Axis, values: impl Iterator<Item = f64>, may_be_log: bool) -> Self {
        let values: Vec<_> = values.filter(|value| value.abs() < HUGE).collect();
        let least = |floor: f64| {
            values
                .iter()
                .copied()
                .filter(|&v| v >= floor)
                .reduce(f64::min)
        };
        let high = values.iter().copied().reduce(f64::max).unwrap_or(1.0);
        let low = least(-HUGE).unwrap_or(1.0);
        let wide = may_be_log && low > 0.0 && high / low >= WIDE_SPAN;
        let log = axis
            .log
            .unwrap_or(wide && axis.min.is_none_or(|min| min > 0.0));
        let floor = if log { 1.0 / HUGE } else { -HUGE };
        let [min, max] = [axis.min, axis.max].map(|end| end.filter(|v| (floor..HUGE).contains(v)));
        let is_time = axis.column.as_ref().is_some_and(|c| c.ends_with("_ms"));
        let label = if is_time { plain } else { short };
        match log {
            true => {
                let scale = Self::log(min, max, least(floor).unwrap_or(1.0), high, label);
                if low == 0.0 { scale.with_zero() } else { scale }
            }
            false => Self::linear(min, max, low.min(0.0), high, label),
        }
    }

    /// A place for each of `count` categories, numbered from 0.
    pub fn categories(count: usize) -> Self {
        Self {
            spacing: Spacing::Linear,
            min: -0.5,
            max: count as f64 - 0.5,
            ticks: Vec::new(),
        }
    }

    pub fn percentiles(highest: f64) -> Self {
        let max = highest.clamp(99.0, 99.9999);
        let ticks = [0.0, 50.0, 90.0, 99.0, 99.9, 99.99, 99.999].into_iter();
        Self {
            spacing: Spacing::Nines,
            min: 0.0,
            max,
            ticks: (ticks.filter(|&tick| tick <= max + 1e-9))
                .map(|tick| (tick, tick.to_string()))
                .collect(),
        }
    }

    fn linear(min: Option<f64>, max: Option<f64>, low: f64, high: f64, label: Format) -> Self {
        let low = min.unwrap_or(low);
        let high = max.unwrap_or(high + (high - low) * 0.02);
        let high = if high - low > low.abs() * 1e-6 + 1.0 / HUGE {
            high
        } else {
            low + low.abs().max(1.0)
        };
        let decade = 10f64.powf(((high - low) / 6.0).log10().floor());
        let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * decade);
        let step = (steps.find(|step| (high - low) / step <= 6.0)).unwrap_or(10.0 * decade);
        let max = if max.is_some() {
            high
        } else {
            (high / step).ceil() * step
        };
        let steps = (low / step - 1e-9).ceil() as i64..=(max / step + 1e-9).floor() as i64;
        Self {
            spacing: Spacing::Linear,
            min: low,
            max,
            ticks: steps
                .map(|i| i as f64 * step)
                .map(|tick| (tick, label(tick)))
                .collect(),
        }
    }

    fn log(min: Option<f64>, max: Option<f64>, low: f64, high: f64, label: Format) -> Self {
        let round_values = || (-31..=31).flat_map(|e| [1.0, 2.0, 5.0].map(|m| m * 10f64.powi(e)));
        let low = low.min(max.map_or(HUGE, |max| max / 2.0));
        let min = (min.or_else(|| round_values().rfind(|&v| v <= low * 0.97))).unwrap_or(low);
        let above = |high: f64| round_values().find(|&value| value >= high * 1.03);
        let max = (max.filter(|&max| max > min).or(above(high.max(min * 2.0)))).unwrap_or(HUGE);
        let decades = (max / min).log10();
        let every = (decades / 7.0).ceil().max(1.0) as i32;
        let mut ticks = Vec::new();
        for exponent in min.log10().floor() as i32..=max.log10().ceil() as i32 {
            for digit in 1..if every == 1 { 10 } else { 2 } {
                let value = f64::from(digit) * 10f64.powi(exponent);
                let labelled = match digit {
                    1 => exponent % every == 0,
                    2 | 5 => decades <= 2.4,
                    _ => decades < 0.7,
                };
                if (min * 0.999..=max * 1.001).contains(&value) {
                    ticks.push((
                        value,
                        if labelled {
                            label(value)
                        } else {
                            String::new()
                        },
                    ));
                }
            }
        }
        Self {
            spacing: Spacing::Log,
            min,
            max,
            ticks,
        }
    }

    /// Adds a place under a logarithmic scale, so that zero is not read as its lowest tick.
    fn with_zero(mut self) -> Self {
        self.min /= (self.max / self.min).powf(0.1);
        self.ticks.insert(0, (0.0, "0".into()));
        self
    }

    /// Where a value falls: 0 at the low end and 1 at the high end.
    ///
    /// On a logarithmic axis, zero is at the low end.
    pub fn share(&self, value: f64) -> f64 {
        let spaced = |value: f64| match self.spacing {
            Spacing::Linear => value,
            Spacing::Log => if value > 0.0 { value } else { self.min }.ln(),
            Spacing::Nines => -(100.0 - value).ln(),
        };
        let share = (spaced(value) - spaced(self.min)) / (spaced(self.max) - spaced(self.min));
        share.clamp(-1e3, 1e3)
    }

    pub fn holds(&self, value: f64) -> bool {
        (-1e-6..=1.0 + 1e-6).contains(&self.share(value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn labels(values: &[f64]) -> Vec<String> {
        let scale = Scale::fit(&Axis::default(), values.iter().copied(), true);
        let labels = scale.ticks.into_iter().map(|(_, label)| label);
        labels.filter(|label| !label.is_empty()).collect()
    }

    #[test]
    fn a_narrow_range_starts_at_zero_and_a_wide_one_is_logarithmic() {
        assert_eq!(labels(&[72.0, 143.0]), ["0", "50", "100", "150"]);
        let wide = labels(&[3e3, 4e6, f64::INFINITY]);
        assert_eq!(wide, ["10k", "100k", "1M"]);
    }

    #[test]
    fn zero_has_its_own_tick_on_a_logarithmic_axis() {
        let axis = Axis {
            log: Some(true),
            ..Axis::default()
        };
        let scale = Scale::fit(&axis, [0.0, 3e3, 4e5].into_iter(), true);
        assert_eq!((scale.share(0.0), &scale.ticks[0].1[..]), (0.0, "0"));
        assert!(scale.share(scale.ticks[1].0) > 0.05);
    }

    proptest! {
        #[test]
        fn any_values_and_ends_give_a_usable_scale(
            values in prop::collection::vec(prop::num::f64::ANY, 0..4),
            min: Option<f64>, max: Option<f64>, log: Option<bool>,
        ) {
            let axis = Axis { min, max, log, ..Axis::default() };
            let scale = Scale::fit(&axis, values.into_iter(), true);
            prop_assert!(scale.min < scale.max && scale.ticks.len() < 100, "{scale:?}");
            prop_assert!(scale.holds(scale.min) && scale.holds(scale.max));
        }
    }
}
