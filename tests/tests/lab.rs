//! `lfa lab` on small networks.

use std::{fs, process::Stdio};

use lfa_tests::{
    assert_has, eventually,
    lfa::{Files, fail, json, lfa},
    namespace::succeed,
    services::Release,
};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

fn lab(topology: &str, options: &[&str]) -> Value {
    let files = Files::default();
    json(lfa(&["lab", &files.write("net.toml", topology), "--rate", "5000"]).args(options))
}

#[track_caller]
fn assert_repaired(report: &Value, before: &[&str], after: &[&str]) {
    assert_eq!((&report["before"], &report["after"]), (&json!(before), &json!(after)));
    assert_eq!((&report["recovered"], &report["duplicated"]), (&json!(true), &json!(0)));
    assert!(report["lost"].as_u64() < report["sent"].as_u64() && report["outage_us"].is_u64());
}

#[test]
fn the_built_in_network_fails_over_in_both_families_and_beside_the_kernel() {
    for options in
        [&[][..], &["--ipv6", "--prefixes", "500"], &["--prefixes", "500", "--batched-carrier"]]
    {
        let report = json(
            lfa(&[
                "lab",
                "--from",
                "edge",
                "--to",
                "peer",
                "--cuts",
                "2",
                "--rate",
                "5000",
                "--compare-kernel",
            ])
            .args(options),
        );
        for run in [&report, &report["kernel"]] {
            assert_repaired(
                run,
                &["edge", "core1", "core2", "peer"],
                &["edge", "core1", "core3", "peer"],
            );
        }
        assert!(
            report["resolution_us"].as_u64() >= Some(199) && report["cuts"][1]["lag_us"].is_u64()
        );
        assert!(
            report["packets"]["primary"].as_u64() > Some(100)
                && report["packets"]["backup"].as_u64() > Some(100)
        );
    }
    assert_has(
        &succeed(&mut lfa(&["lab"])),
        &["Before  core1 → core2 → peer", "After   core1 → core3 → peer", "The resolution is"],
    );
}

/// A probe that is on the link as it is cut can be lost, but not in every cut.
#[test]
fn with_the_controller_dead_packets_still_repair_and_without_their_detector_the_kernel_does() {
    let command = |options: &[&str]| {
        let mut command = lfa(&["lab", "--rate=5000", "--kill-controller"]);
        command.args(options);
        command
    };
    let text = succeed(&mut command(&["--cuts=5"]));
    assert_has(&text, &["After   core1 → core3 → peer", "lfa  none lost"]);
    let polled = json(&mut command(&["--detector=poll"]));
    assert_eq!(polled["recovered"], true);
}

#[test]
fn the_flow_is_steered_over_the_cut_among_equal_paths_whatever_the_names() {
    let topology = r#"link = [{ ends = ["$(a)", "../b c"] }, { ends = ["$(a)", "-x"] }, { ends = ["../b c", "Zürich"] }, { ends = ["-x", "Zürich"] }]"#;
    for (first, second) in [("../b c", "-x"), ("-x", "../b c")] {
        let report =
            lab(topology, &["--from", "$(a)", "--to", "Zürich", "--cut", &format!("$(a)-{first}")]);
        assert_repaired(&report, &["$(a)", first, "Zürich"], &["$(a)", second, "Zürich"]);
    }
}

#[test]
fn a_lan_is_cut_at_the_repairing_routers_port() {
    let topology = r#"
        link = [{ ends = ["S", "N"] }, { ends = ["N", "D"] }]
        lan = [{ name = "L", metrics = { S = 10, D = 10, X = 10 } }]
        prefix = [{ prefix = "2001:db8::/32", from = { D = 1 } }]
        route = [{ via = "D", prefixes = ["192.0.2.0/24"] }]"#;
    let report = lab(topology, &["--from", "S", "--to", "D", "--cut", "L"]);
    assert_repaired(&report, &["S", "D"], &["S", "N", "D"]);
    assert_eq!(report["prefixes"], 3);
}

#[test]
fn a_flow_without_a_backup_is_reported_as_lost() {
    let report = json(&mut lfa(&[
        "lab",
        "--from",
        "edge",
        "--to",
        "core2",
        "--cut",
        "core1-core2",
        "--rate",
        "5000",
    ]));
    assert_eq!(
        (&report["recovered"], &report["after"]),
        (&json!(false), &json!(["edge", "core1"]))
    );
    assert!(report["lost"].as_u64() > Some(100));
}

#[test]
fn tunnelled_repairs_arrive_in_each_encapsulation() {
    let ring = |metric: u32| {
        format!(
            r#"link = [{{ ends = ["S", "D"] }}, {{ ends = ["S", "A"] }}, {{ ends = ["A", "B"] }}, {{ ends = ["B", "D"], metric = {metric} }}]"#
        )
    };
    for (metric, options) in [
        (100, &["--repair=ti-lfa"][..]),
        (100, &["--repair=ti-lfa", "--ipv6"]),
        (100, &["--repair=ti-lfa", "--encapsulation=srv6"]),
        (10, &["--repair=remote-lfa", "--encapsulation=ldp"]),
    ] {
        let report = lab(&ring(metric), &[&["--from=S", "--to=D"], options].concat());
        assert_repaired(&report, &["S", "D"], &["S", "A", "B", "D"]);
    }
}

#[test]
fn a_silent_failure_in_either_direction_is_repaired() {
    let triangle =
        r#"link = [{ ends = ["S", "D"] }, { ends = ["S", "N"] }, { ends = ["N", "D"] }]"#;
    for direction in ["both", "outbound", "inbound"] {
        let report =
            lab(triangle, &["--from=S", "--to=D", "--bfd-interval=50ms", "--silent", direction]);
        assert_repaired(&report, &["S", "D"], &["S", "N", "D"]);
    }
}

#[test]
fn wrong_names_are_refused() {
    assert_has(&fail(&mut lfa(&["lab", "--from", "egde"]), 2), &["egde", "did you mean `edge`"]);
    assert_has(&fail(&mut lfa(&["lab", "--cut", "edge-peer"]), 2), &["unknown link `edge-peer`"]);
    assert_has(
        &fail(&mut lfa(&["lab", "--from", "edge", "--to", "edge"]), 2),
        &["the same router"],
    );
}

#[test]
fn an_interrupt_leaves_no_process_and_no_file() {
    let files = Files::default();
    let mut lab = lfa(&["lab", "--cuts", "1000", "--rate", "1000"])
        .env("TMPDIR", files.path(""))
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut child = String::new();
    eventually("the lab has started its router", || {
        child =
            succeed(std::process::Command::new("sh").args([
                "-c",
                &format!("grep -ls '^PPid:.{}$' /proc/[0-9]*/status || true", lab.id()),
            ]));
        !child.is_empty()
    });
    kill_process(Pid::from_child(&lab), Signal::INT).unwrap();
    assert_eq!(lab.wait().unwrap().code(), Some(1));
    assert!(!fs::exists(child.trim()).unwrap());
    assert_eq!(fs::read_dir(files.path("")).unwrap().count(), 0);
}

#[test]
fn behind_a_firewall_the_kernel_forwards_the_probes_and_they_are_repaired() {
    let triangle =
        r#"link = [{ ends = ["S", "D"] }, { ends = ["S", "N"] }, { ends = ["N", "D"] }]"#;
    for more in [
        &["--prefixes=5000", "--batched-carrier"][..],
        &["--ipv6", "--kill-controller"],
        &["--silent"],
    ] {
        let report = lab(triangle, &[&["--firewall", "--from=S", "--to=D"], more].concat());
        assert_repaired(&report, &["S", "D"], &["S", "N", "D"]);
        assert_eq!([&report["packets"]["primary"], &report["packets"]["backup"]], [0, 0]);
    }
}

#[test]
fn an_edge_with_two_transits_loses_less_than_its_daemon_alone() {
    for (daemon, family) in [("frr", None), ("bird", Some("--ipv6"))] {
        let mut command = lfa(&["lab", "--transits", daemon, "--prefixes=10000"]);
        let report = json(command.args(family).env("PATH", Release::default().path()));
        assert_repaired(&report, &["S", "T1", "D"], &["S", "T2", "D"]);
        assert_eq!(report["bgp"]["paths"], 24_000);
        assert!(report["lost"].as_u64() < report["daemon"]["lost"].as_u64(), "{report}");
        assert_eq!(report["restored"]["lost"], 0);
    }
}
