//! A lab's results as SVG: loss over time, and the distribution of outages. Pure.

use html_escape::encode_text;
use itertools::Itertools;

use super::measurement::{Measurement, Series};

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

/// A title and the time axis, under some content.
fn chart(title: &str, bottom: f64, content: String) -> String {
    let ticks = TICKS.iter().zip(1..).map(|(label, power)| {
        let at: f64 = x(10_f64.powi(power));
        format!(r##"<path d="M{at:.0} 44V{bottom}" stroke="#bbb"/><text x="{at:.0}" y="{}" text-anchor="middle">{label}</text>"##, bottom + 16.0)
    });
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 1080 {}" font-family="sans-serif" font-size="14" style="background:#fff">
<text x="12" y="26" font-weight="bold">{}</text>
{}
{content}
</svg>
"##,
        bottom + 56.0,
        encode_text(title),
        ticks.format("\n"),
    )
}

/// A lane for each run.
pub fn timeline(all: &[Series<'_>]) -> String {
    let lanes = (all.iter().zip(0..))
        .map(|(series, row)| lane(&series.run, series.measurement, 50.0 + LANE * f64::from(row)));
    let failure: &str = all.first().map_or("", |series| series.failure);
    let title: String =
        format!("Probes lost (red) after the event at {failure}, from the first loss on");
    chart(&title, 50.0 + LANE * all.len() as f64, lanes.format("\n").to_string())
}

/// For each run, the share of its cuts whose outage is at most some time. A cut that never recovered is
/// beyond every time.
pub fn distribution(all: &[Series<'_>], caption: &str) -> String {
    const COLOURS: [&str; 4] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7"];
    const TOP: f64 = 54.0;
    const HEIGHT: f64 = 300.0;
    let y = |part: usize, whole: usize| TOP + HEIGHT * (1.0 - part as f64 / whole.max(1) as f64);
    let mut parts: Vec<String> = (0..=4)
        .map(|quarter| {
            format!(
                r##"<path d="M{LEFT} {0}h{WIDTH}" stroke="#ddd"/><text x="{1}" y="{0}" dy="5" text-anchor="end">{2}%</text>"##,
                y(quarter, 4), LEFT - 8.0, 25 * quarter
            )
        })
        .collect();
    for ((run, colour), row) in
        all.chunk_by(|a, b| a.run == b.run).zip(COLOURS.iter().cycle()).zip(0..)
    {
        let cuts = || run.iter().flat_map(|series| &series.measurement.cuts);
        let outages: Vec<u64> =
            cuts().filter(|cut| cut.recovered).map(|cut| cut.outage_us).sorted().collect();
        let (count, lossless): (usize, usize) =
            (cuts().count(), cuts().filter(|cut| cut.lost == 0).count());
        let steps = outages
            .iter()
            .zip(1..)
            .map(|(&outage, rank)| format!("H{:.1}V{:.1}", x(outage as f64), y(rank, count)));
        let (left, top): (f64, f64) = (LEFT + WIDTH + 12.0, TOP + 12.0 + 72.0 * f64::from(row));
        parts.push(format!(
            r#"<path d="M{LEFT} {}{}H{}" fill="none" stroke="{colour}" stroke-width="3"/><text y="{top}" fill="{colour}"><tspan x="{left}" font-weight="bold">{}</tspan><tspan x="{left}" dy="18">{lossless} of {count} lost nothing</tspan><tspan x="{left}" dy="18">{} did not recover</tspan></text>"#,
            y(0, count), steps.format(""), LEFT + WIDTH, run[0].run, count - outages.len()
        ));
    }
    parts.push(format!(
        r##"<text x="12" y="{}" font-size="11" fill="#555">{}</text>"##,
        TOP + HEIGHT + 44.0,
        encode_text(caption)
    ));
    chart("The share of cuts with at most this outage", TOP + HEIGHT, parts.join("\n"))
}
