//! The ratios to peers beside their targets, as text while they come and then as one SVG.

use std::fmt::Write;

use crate::figures::{Samples, print_target};

const WIDTH: f64 = 820.0;
const ROW_HEIGHT: f64 = 22.0;
const TOP: f64 = 56.0;
const PLOT: std::ops::Range<f64> = 290.0..750.0;
/// The axis runs from a quarter to sixteen.
const POWERS_OF_TWO: std::ops::RangeInclusive<i32> = -2..=4;

#[derive(Default)]
pub(crate) struct Chart(Vec<Row>);

struct Row {
    label: String,
    ratio: Samples,
    target: f64,
}

fn place_of(ratio: f64) -> f64 {
    let least = f64::from(*POWERS_OF_TWO.start());
    let most = f64::from(*POWERS_OF_TWO.end());
    (PLOT.start + (PLOT.end - PLOT.start) * (ratio.log2().clamp(least, most) - least) / (most - least)).round()
}

impl Chart {
    /// A higher ratio is in peerfill's favour.
    pub(crate) fn judge(&mut self, label: impl Into<String>, ratio: Samples, target: f64) {
        let label = label.into();
        print_target(&format!("{label} at least {target}"), &format!("{ratio:.2}"), ratio.median() >= target);
        self.0.push(Row { label, ratio, target });
    }

    pub(crate) fn to_svg(&self) -> Result<String, std::fmt::Error> {
        let bottom = TOP + ROW_HEIGHT * self.0.len() as f64;
        let mut svg = String::new();
        writeln!(
            svg,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="white"/>
<text x="10" y="22" font-size="14" font-weight="bold">peerfill beside its peers: further right is better</text>
<text x="10" y="40">A dot is the median ratio and its line the range. A black mark is the target.</text>"#,
            bottom + 30.0
        )?;
        for times in POWERS_OF_TWO.map(|power| 2_f64.powi(power)) {
            let x = place_of(times);
            let shade = if times == 1.0 { "gray" } else { "gainsboro" };
            writeln!(svg, r#"<path d="M{x} {TOP}V{bottom}" stroke="{shade}"/>"#)?;
            writeln!(svg, r#"<text x="{x}" y="{}" text-anchor="middle">{times}×</text>"#, bottom + 18.0)?;
        }
        for (number, Row { label, ratio, target }) in self.0.iter().enumerate() {
            let y = TOP + ROW_HEIGHT * (number as f64 + 0.5);
            let median = ratio.median();
            let (lowest, highest) = ratio.range();
            let (colour, verdict) = if median >= *target { ("steelblue", "") } else { ("orangered", " missed") };
            let [x, from, to, mark] = [median, lowest, highest, *target].map(place_of);
            writeln!(
                svg,
                r#"<g transform="translate(0 {y})"><text x="10" y="4">{label}</text><path d="M{mark} -8V8" stroke="black" stroke-width="2"/><path d="M{from} 0H{to}" stroke="{colour}" stroke-width="2"/><circle cx="{x}" r="4" fill="{colour}"/><text x="{}" y="4" text-anchor="end">{median:.2}{verdict}</text></g>"#,
                WIDTH - 6.0
            )?;
        }
        Ok(svg + "</svg>\n")
    }
}
