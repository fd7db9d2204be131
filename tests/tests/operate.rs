//! What an operator sees: status, logs and the check.

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

use lfa_tests::{
    STATEFUL_FIREWALL, assert_has, eventually,
    frames::Packet,
    lfa::{Files, binary, fail, json},
    namespace::succeed,
    rig::{Rig, V4},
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
    let check = || check(&rig, &[]);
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

fn check(rig: &Rig, options: &[&str]) -> Command {
    let mut command = rig.router.command(binary());
    command.arg("check").args(options);
    command
}

#[test]
fn a_bypass_is_never_advised_and_is_warned_of_where_it_would_do_harm() {
    let filter =
        "nft 'table ip t { chain c { type filter hook forward priority 0; tcp dport 1 drop; }; }'";
    for (script, harm) in [
        (STATEFUL_FIREWALL, "a stateful firewall"),
        (
            "nft 'table ip n { chain c { type nat hook postrouting priority 100; masquerade; }; }'",
            "NAT",
        ),
        ("iptables-nft -t nat -A POSTROUTING -j MASQUERADE", "NAT"),
        ("iptables-legacy -t nat -A POSTROUTING -j MASQUERADE", "NAT"),
        ("tc qdisc add dev p1 root htb", "a shaper"),
    ] {
        let rig = Rig::new(&[10, 20]);
        rig.router.sh(&format!("{filter}; {script}"));
        assert!(!succeed(&mut check(&rig, &[])).contains("--bypass-firewall"), "{script}");
        let router = rig.start(&["--bypass-firewall"]);
        assert_has(&router.files.read("log"), &[&format!("--bypass-firewall skips {harm}")]);
    }
}

#[test]
fn one_option_leaves_all_forwarding_to_the_kernel_and_keeps_the_protection() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&["--kernel-path"]);
    assert_eq!((rig.route(&Packet::to(V4)), router.packets("primary")), (1, 0));
    assert_eq!(router.status()["prefixes"]["protected"], 2);
}

#[test]
fn ports_are_covered_as_they_appear_but_for_those_left_out() {
    let rig = Rig::new(&[10, 20, 30]);
    rig.route_by_objects();
    let router = rig.start_with_backups(&["--exclude-interface=p3*"]);
    rig.router.sh("ip link add name lan up type bridge; ip address add 10.7.0.1/24 dev lan");
    eventually("the bridge is covered", || {
        router.status()["kernel_repair"]["ports"].to_string().contains("lan")
    });
    let programs =
        |port: &str| (rig.router.xdp_program(port).is_some(), rig.router.tcx_programs(port));
    assert_eq!(["p0", "lan", "p3"].map(programs), [(true, 1), (false, 1), (false, 0)]);
    assert_eq!(router.status()["uncovered"], serde_json::json!(["p3"]));
    assert!(succeed(&mut router.command("status")).starts_with("Partly protected"));
    let both = ["--interface=p3", "--exclude-interface=p*"];
    assert_has(&fail(&mut rig.backups_command(&Files::default(), &both), 2), &["the same port"]);
}

#[test]
fn the_check_finds_no_clash_with_the_running_router_of_its_state_directory() {
    // Without free marks, the router has the fewest policy rules.
    let rig = lfa_tests::kernel_path::rig(
        "ip route add 192.0.2.0/24 via 10.0.1.2; ip rule add pref 9 fwmark 0x7f000000 table 7",
    );
    let router = rig.start_with_backups(&[]);
    let config = router
        .files
        .write("check.toml", "[[backup]]\ngateway = \"10.0.1.2\"\nvia = \"10.0.2.2\"\n");
    for options in [&[][..], &["--config", &config]] {
        let findings = succeed(check(&rig, options).args(["--state", &router.files.path("state")]));
        assert_has(&findings, &["p1: it has this router's program"]);
        assert!(!findings.contains("--route-tables"), "{findings}");
    }
}

#[test]
fn the_check_of_a_config_file_refuses_what_run_would_and_names_the_place() {
    let (rig, files) = (Rig::new(&[10, 20]), Files::default());
    let of = |text: &str| check(&rig, &["--config", &files.write("lfa.toml", text)]);
    let backup = "[[backup]]\ngateway = \"10.0.1.2\"\nvia = \"10.0.2.2\"\n";
    assert_has(&succeed(&mut of(backup)), &["ok       config", "repaired from the first packet"]);
    for (text, parts) in [
        (format!("kernel_pth = true\n{backup}"), ["lfa.toml:1", "kernel_path"]),
        (format!("\nmark_mask = 0x50\n{backup}"), ["lfa.toml:2", "one run of bits"]),
        (backup.replace("10.0.2.2", "10.7.0.2"), ["lfa.toml:2", "no subnet"]),
        (format!("interface = [\"p9\"]\n{backup}"), ["p9", "no such interface"]),
        ("lease = \"1s\"".to_owned(), ["lfa.toml", "at least 2s"]),
        ("topology = \"none.toml\"\nroot = \"S\"".to_owned(), ["none.toml", "No such file"]),
    ] {
        assert_has(&fail(&mut of(&text), 2), &parts);
    }
    rig.router.sh("ip rule add fwmark 0x100 table 7");
    assert_has(
        &succeed(&mut of(&format!("mark_mask = 0xf00\n{backup}"))),
        &["clashes", "--mark-mask"],
    );
}
