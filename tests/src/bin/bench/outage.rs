//! Packets lost in a cut, beside the kernel's fallback route, by `lfa lab`.

use lfa_tests::lfa::{Files, json, lfa};
use serde_json::Value;

use crate::figures::{Samples, heading};

const CUTS: u32 = 300;

/// The shortest paths that a failover can have, which leaves the sender most time for its pace.
pub const TRIANGLE: &str =
    r#"link = [{ ends = ["S", "D"] }, { ends = ["S", "N"] }, { ends = ["N", "D"] }]"#;

pub fn outages(run: &Value) -> Samples {
    run["cuts"].as_array().unwrap().iter().map(|cut| cut["outage_us"].as_f64().unwrap()).collect()
}

fn row(name: &str, run: &Value) {
    let cuts: &[Value] = run["cuts"].as_array().unwrap();
    let each = |key: &str| cuts.iter().map(|cut| cut[key].as_f64().unwrap()).collect::<Samples>();
    let (lossless, rate): (&Value, &Value) = (&run["lossless"], &run["rate"]);
    println!(
        "| {name} | {lossless} of {} | {} | {} | {rate} |",
        cuts.len(),
        each("lost"),
        each("lag_us")
    );
}

/// The controls, which must lose packets, show that the cuts are made under traffic.
pub fn run() {
    heading(
        "Loss in a cut",
        &["Case", "Lossless cuts", "Packets lost in a cut", "Sender's lag, µs", "Probes a second"],
    );
    let files: Files = Files::default();
    let topology: String = files.write("triangle.toml", TRIANGLE);
    let lab = |options: &str| {
        json(lfa(&["lab", &topology, "--from=S", "--to=D"]).args(options.split_whitespace()))
    };
    for (name, options, control_cuts) in [
        ("1,000 prefixes", "--prefixes=1000", 31),
        ("1,000,000 prefixes", "--prefixes=1000000", 11),
        ("Batched carrier events", "--prefixes=1000 --batched-carrier", 11),
    ] {
        row(name, &lab(&format!("{options} --cuts={CUTS}")));
        let control: &Value =
            &lab(&format!("{options} --cuts={control_cuts} --compare-kernel"))["kernel"];
        assert!(control["lost"] != 0, "the kernel lost nothing, so the cuts prove nothing");
        row("The same, kernel alone", control);
    }
    row("Controller killed", &lab(&format!("--prefixes=1000 --kill-controller --cuts={CUTS}")));
    for (name, options) in [
        ("The same, `--detector poll`", "--kill-controller --cuts=3"),
        ("`--detector poll`", "--cuts=31"),
        ("`--detector poll --poll off`", "--poll=off --cuts=31"),
    ] {
        row(name, &lab(&format!("--prefixes=1000 --detector=poll {options}")));
    }
}
