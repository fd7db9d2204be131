//! What an operator sees: status, logs and the check.

use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};

use lfa_tests::{
    assert_has,
    lfa::{binary, json},
    namespace::succeed,
    rig::Rig,
};
use serde_json::Value;

#[test]
fn the_first_line_says_whether_it_is_protected_and_failovers_are_listed_and_logged() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&["--log-format=json"]);
    let mut watch =
        router.command("status").arg("--watch=100ms").stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().starts_with("Protected. S: 2 of 2"));
    rig.cut(1);
    assert!(lines.by_ref().take(20_000).any(|line| line.starts_with("On backups.")));
    drop(lines);
    assert!(watch.wait().unwrap().success());

    let failover = &router.status()["failovers"][0];
    assert_eq!([&failover["link"], &failover["cause"]], ["S-N1", "lost carrier"]);
    assert_has(&succeed(&mut router.command("status")), &[failover["time"].as_str().unwrap()]);
    let log: Vec<Value> =
        router.files.read("log").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        log.iter().any(|entry| entry["level"] == "WARN"
            && entry["message"].to_string().contains("S-N1 is down"))
    );
}

#[test]
fn the_check_names_each_obstacle_with_its_remedy_and_changes_nothing() {
    let rig = Rig::new(&[10, 20]);
    let check = || {
        let mut command = rig.router.command(binary());
        command.arg("check");
        command
    };
    assert_has(
        &succeed(&mut check()),
        &["loads the XDP program", "p2: its driver has native XDP", "no firewall rule"],
    );
    rig.peers[1].sh("ethtool -K eth0 gro off");
    rig.router.sh("nft 'table ip t { chain c { type filter hook forward priority 0; drop; }; }'; echo 0 > /proc/sys/net/ipv6/conf/all/forwarding");
    let traces = || rig.router.sh("ip -d link; ip route; nft list ruleset");
    let (before, report) = (traces(), json(&mut check()));
    let findings = report["findings"].as_array().unwrap();
    let remedies: String = findings
        .iter()
        .filter(|finding| finding["level"] != "ok")
        .map(|finding| finding["remedy"].as_str().unwrap())
        .collect();
    assert_has(&remedies, &["gro on", "--bypass-firewall", "forwarding=1"]);
    assert_eq!(traces(), before);

    let absent =
        check().args(["--igp=bird", "--igp-socket", &rig.files("").path("none")]).output().unwrap();
    assert_eq!(absent.status.code(), Some(1));
    assert_has(&String::from_utf8_lossy(&absent.stdout), &["error    BIRD", "--igp-socket"]);
}
