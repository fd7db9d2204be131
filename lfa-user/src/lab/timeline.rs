//! Loss over time as SVG, a lane for each run. Pure.

use itertools::Itertools;

use super::{Measurement, Report};

const LEFT: f64 = 210.0;
const WIDTH: f64 = 660.0;
const LANE: f64 = 46.0;
/// Time runs from 10 µs to 10 s after the event, by powers of ten.
const TICKS: [&str; 7] = ["10 µs", "100 µs", "1 ms", "10 ms", "100 ms", "1 s", "10 s"];

fn x(microseconds: f64) -> f64 {
    LEFT + WIDTH * ((microseconds.max(1.0).log10() - 1.0) / 6.0).clamp(0.0, 1.0)
}

/// The cut with the median outage.
fn lane(name: &str, measurement: &Measurement, top: f64) -> String {
    let Some(cut) = measurement.cuts.iter().find(|cut| cut.outage_us == measurement.outage_us)
    else {
        return String::new();
    };
    let losses = cut.losses_us.iter().map(|&[start, length]| {
        let (from, to): (f64, f64) = (x(start as f64), x((start + length) as f64));
        format!(
            r##"<rect x="{from:.1}" y="{top}" width="{:.1}" height="24" fill="#c2361b"/>"##,
            (to - from).max(1.5)
        )
    });
    format!(
        r##"<text x="12" y="{0}">{name}</text><rect x="{LEFT}" y="{top}" width="{WIDTH}" height="24" fill="#cfe6f5"/>{1}<text x="{2}" y="{0}">{3}</text>"##,
        top + 17.0,
        losses.format(""),
        LEFT + WIDTH + 12.0,
        if cut.lost == 0 { cut.outage() } else { format!("{} lost, {}", cut.lost, cut.outage()) }
    )
}

pub fn draw(report: &Report) -> String {
    let runs = report.runs().collect_vec();
    let bottom: f64 = 50.0 + LANE * runs.len() as f64;
    let lanes = runs
        .iter()
        .zip(0..)
        .map(|((name, measurement), row)| lane(name, measurement, 50.0 + LANE * f64::from(row)));
    let ticks = TICKS.iter().zip(1..).map(|(label, power)| {
        let at: f64 = x(10_f64.powi(power));
        format!(r##"<path d="M{at:.0} 44V{bottom}" stroke="#bbb"/><text x="{at:.0}" y="{}" text-anchor="middle">{label}</text>"##, bottom + 16.0)
    });
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 1080 {}" font-family="sans-serif" font-size="14" style="background:#fff">
<text x="12" y="26" font-weight="bold">Probes lost (red) after the event at {}, from the first loss on</text>
{}
{}
</svg>
"##,
        bottom + 30.0,
        html_escape::encode_text(&report.cut),
        ticks.format("\n"),
        lanes.format("\n")
    )
}
