//! The mean of a few noisy measurements, and how sure it is.

use std::fmt;

/// Student's t for a 95% interval, from one degree of freedom up.
const STUDENT: [f64; 10] = [
    12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228,
];

#[derive(Clone, Copy, Debug)]
pub struct Mean {
    pub value: f64,
    /// Half the width of its 95% interval. One measurement has none.
    pub margin: f64,
}

impl Mean {
    pub fn of(samples: &[f64]) -> Self {
        let count = samples.len() as f64;
        let value = samples.iter().sum::<f64>() / count;
        let margin = samples.len().checked_sub(2).map_or(0.0, |row| {
            let squares: f64 = samples.iter().map(|x| (x - value).powi(2)).sum();
            // Past the table, this is within 0.5% of t.
            let t = (STUDENT.get(row).copied()).unwrap_or(1.96 + 2.6 / (count - 1.0));
            t * (squares / (count - 1.0) / count).sqrt()
        });
        Self { value, margin }
    }

    /// Whether it is within this share of `reference`.
    pub fn is_near(self, reference: Self, share: f64) -> bool {
        (self.value - reference.value).abs() <= share * reference.value
    }

    /// Whether it lies in the interval of `reference`.
    pub fn is_inside(self, reference: Self) -> bool {
        (self.value - reference.value).abs() <= reference.margin
    }
}

impl fmt::Display for Mean {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:.0} ± {:.0}", self.value, self.margin)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_is_students() {
        let mean = Mean::of(&[247.0, 245.0, 249.0, 299.0]);
        assert_eq!(mean.to_string(), "260 ± 41");
        assert_eq!(Mean::of(&[7.0]).to_string(), "7 ± 0");
        assert!(Mean::of(&[300.0]).is_inside(mean) && !Mean::of(&[302.0]).is_inside(mean));
        assert!(Mean::of(&[222.0]).is_near(mean, 0.15) && !Mean::of(&[220.0]).is_near(mean, 0.15));
    }
}
