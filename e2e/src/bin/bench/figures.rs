//! A figure's samples, and how they are printed.

use std::fmt;

/// One sample a round. It prints as the median, then the lowest and the highest.
#[derive(Clone, Default)]
pub(crate) struct Samples(Vec<f64>);

impl Samples {
    pub(crate) fn push(&mut self, sample: f64) {
        self.0.push(sample);
    }

    /// Divides round by round, so that a slow spell of the machine weighs on both sides.
    pub(crate) fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(ours, theirs)| ours / theirs).collect())
    }

    pub(crate) fn range(&self) -> (f64, f64) {
        let sorted = self.sorted();
        (sorted[0], sorted[sorted.len() - 1])
    }

    pub(crate) fn median(&self) -> f64 {
        let sorted = self.sorted();
        sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
    }

    fn sorted(&self) -> Vec<f64> {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted
    }
}

impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let median = self.median();
        let (lowest, highest) = self.range();
        let places = f.precision().unwrap_or(0);
        let text = format!("{median:.places$} ({lowest:.places$} to {highest:.places$})");
        write!(f, "{text:<width$}", width = f.width().unwrap_or(0))
    }
}

pub(crate) fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

pub(crate) fn print_target(target: &str, measured: &str, met: bool) {
    println!("  target {}: {target}; measured {measured}", if met { "met" } else { "MISSED" });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_taken_within_each_round() {
        let ratio = Samples(vec![10.0, 60.0, 8.0, 4.0]).over(&Samples(vec![5.0, 20.0, 2.0, 4.0]));
        assert_eq!(format!("{ratio:.1}"), "2.5 (1.0 to 4.0)");
    }
}
