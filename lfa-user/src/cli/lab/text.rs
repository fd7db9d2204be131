//! A lab's results, for people.

use std::cmp::Reverse;

use itertools::Itertools;

use crate::{
    cli::output::{Length, counted, table},
    lab::{
        Intake, Report,
        measurement::Measurement,
        sweep::{Flows, Row, Surprise, Sweep},
    },
};

/// How many surprises are shown.
const SURPRISES: usize = 10;

/// What follows the path after a cut.
fn ending(measurement: &Measurement) -> &'static str {
    match (measurement.looped, measurement.recovered) {
        (true, _) => " → a loop",
        (false, true) => "",
        (false, false) => " → lost",
    }
}

fn row(name: &str, measurement: &Measurement) -> [String; 8] {
    let cuts = measurement.cuts.iter().sorted_by_key(|cut| cut.outage_us).collect_vec();
    [
        name.to_owned(),
        if measurement.recovered {
            cuts[cuts.len() / 2].outage()
        } else {
            "no recovery".to_owned()
        },
        cuts[cuts.len() - 1].outage(),
        format!("{} of {}", measurement.lossless, cuts.len()),
        measurement.sent.to_string(),
        measurement.lost.to_string(),
        measurement.duplicated.to_string(),
        format!("{} µs", measurement.lag_us),
    ]
}

fn intake(
    Intake { paths, sending_ms, protected_ms, intake_ms, memory_mb, peak_memory_mb }: &Intake,
) -> String {
    format!(
        "\nThe daemon sends its {paths} paths in {sending_ms} ms. lfa had them all protected {intake_ms} ms after the last, and {protected_ms} ms after its own start. It takes {memory_mb} MB, and took at most {peak_memory_mb} MB."
    )
}

pub fn flow(report: &Report) -> String {
    let (lfa, rows) = (
        &report.lfa,
        report.series().into_iter().map(|series| row(&series.run, series.measurement)),
    );
    format!(
        "Cut {} {} under {} probes a second. {} repairs, with {}.\n\nBefore  {}\nAfter   {}{}\n\n{}\n\nThe resolution is {} µs, the gap between probes. The lag is how late the sender was during a cut.{}",
        report.cut,
        counted(lfa.cuts.len(), "time", "times"),
        lfa.rate,
        report.repairing,
        report.trees.map_or(counted(report.prefixes, "prefix", "prefixes"), |trees| counted(
            trees, "tree", "trees"
        )),
        lfa.before.join(" → "),
        lfa.after.join(" → "),
        ending(lfa),
        table(
            [
                "",
                "MEDIAN OUTAGE",
                "WORST",
                "LOSSLESS CUTS",
                "SENT",
                "LOST",
                "DUPLICATED",
                "MEDIAN LAG"
            ],
            rows
        ),
        lfa.resolution_us,
        report.bgp.as_ref().map(intake).unwrap_or_default(),
    )
}

pub fn sweep(sweep: &Sweep, length: Length) -> String {
    let badness = |Row { measurement, flows, surprises, .. }: &&Row| {
        Reverse((
            surprises.len(),
            measurement.looped,
            flows.tried - flows.delivered,
            measurement.lost,
        ))
    };
    let rows = sweep.failures.iter().sorted_by_key(badness).map(
        |it @ Row { measurement, flows, .. }| {
            let [_, outage, ..]: [String; 8] = row("", measurement);
            [
                it.failure.clone(),
                format!("{} of {}", flows.delivered, flows.tried),
                match flows.uncertain {
                    0 => flows.predicted.to_string(),
                    more => format!("{} to {}", flows.predicted, flows.predicted + more),
                },
                outage,
                measurement.after.join(" → ") + ending(measurement),
                it.to.clone(),
            ]
        },
    );
    let surprises = sweep.failures.iter().flat_map(|row| {
        row.surprises.iter().map(|Surprise { from, to, delivered, predicted_path }| {
            let what: &str =
                if *delivered { "arrived, and was to end on" } else { "was lost, and was to take" };
            format!(
                "Without {}, the flow from {from} to {to} {what} {}.",
                row.failure,
                predicted_path.join(" → ")
            )
        })
    });
    let (surprises, rest): (Vec<String>, String) = length.cut(SURPRISES, surprises);
    let total = |part: fn(&Flows) -> usize| -> usize {
        sweep.failures.iter().map(|row| part(&row.flows)).sum()
    };
    format!(
        "{}\n\n{}, with lfa on {} routers. Of the {} flows that they touched, {} arrived. In {}, the timed flow lost nothing.\n{}{rest}",
        length.table(
            Length::SHORT / 2,
            ["FAILURE", "FLOWS DELIVERED", "PREDICTED", "OUTAGE", "TIMED PATH", "TOWARD"],
            rows
        ),
        counted(sweep.failures.len(), "failure", "failures"),
        sweep.routers,
        total(|flows| flows.tried),
        total(|flows| flows.delivered),
        sweep.failures.iter().filter(|row| row.measurement.lost == 0).count(),
        if sweep.agrees {
            "Every flow did as the plans predict.".to_owned()
        } else {
            surprises.join("\n")
        },
    )
}
