//! Starting, reloading and stopping, and what each leaves behind.

use std::{
    path::Path,
    process::Command,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use lfa_tests::{
    assert_has, eventually,
    frames::Packet,
    lfa::{Router, binary, fail, json, lfa},
    namespace::succeed,
    rig::{Rig, V4},
};
use rustix::process::Signal;

/// Everything that `lfa` could leave in a namespace.
fn traces(rig: &Rig) -> String {
    rig.router.sh("ip route; ip -6 route; ip nexthop; ip link | grep -c xdp || true")
}

#[test]
fn detach_and_signals_remove_what_was_added_and_nothing_else() {
    let rig = Rig::new(&[10, 20]);
    rig.router.sh("ip nexthop add id 7 via 10.0.2.2 dev p2; ip route add 198.18.0.0/16 nhid 7; ip route add 192.0.2.0/24 via 10.0.2.2 metric 500");
    let clean = traces(&rig);
    for signal in [None, Some(Signal::TERM), Some(Signal::INT), Some(Signal::KILL)] {
        let mut router = rig.start(&[]);
        assert_eq!(rig.route(&Packet::to(V4)), 1);
        assert_ne!(traces(&rig), clean);
        match signal {
            Some(signal) => router.signal(signal),
            None => assert_eq!(json(&mut router.command("detach"))["detached"], true),
        }
        if !router.process.wait().unwrap().success() {
            assert_eq!(signal, Some(Signal::KILL));
            succeed(rig.router.command(binary()).args([
                "detach",
                "--state",
                &router.files.path("state"),
            ]));
        }
        assert_eq!(traces(&rig), clean, "{signal:?}");
        assert_has(&fail(&mut router.command("status"), 1), &["no router is running"]);
    }
}

#[test]
fn a_failed_run_says_why_and_leaves_nothing() {
    let rig = Rig::new(&[10, 20]);
    let clean = traces(&rig);
    let cases = [
        (
            rig.topology().replace("10.0.2.1/24\", \"fd00:2::1", "10.9.9.1/24\", \"fd00:9::1"),
            &[][..],
            &["topology.toml:8", "10.9.9.1", "S-N2"][..],
        ),
        (
            rig.topology().replace(
                "addresses = { S = [\"10.0.1.1/24\", \"fd00:1::1/64\"], ",
                "addresses = { ",
            ),
            &[],
            &["topology.toml:2", "no address for `S`"],
        ),
        (
            rig.topology().replace(", \"fd00:2::2/64\"", ""),
            &[],
            &["topology.toml:8", "no IPv6 address for `N2`"],
        ),
        (rig.topology(), &["--interface", "p9"], &["p9", "no such interface"]),
        (rig.topology(), &["--restore-after", "soon"], &["--restore-after", "2s"]),
    ];
    for (topology, options, expected) in cases {
        let files = rig.files("");
        files.write("topology.toml", topology);
        assert_has(
            &fail(rig.run_command(&files, options).args(["--state", &files.path("state")]), 2),
            expected,
        );
        assert_eq!(traces(&rig), clean);
        assert!(!Path::new(&files.path("state")).exists());
    }
}

#[test]
fn a_missing_privilege_is_named() {
    let rig = Rig::new(&[10, 20]);
    let files = rig.files("");
    let mut command = rig.router.command("setpriv");
    command.arg("--bounding-set=-net_admin").arg(binary());
    command.args([
        "run",
        &files.path("topology.toml"),
        "--root",
        "S",
        "--state",
        &files.path("state"),
    ]);
    assert_has(&fail(&mut command, 1), &["CAP_NET_ADMIN", "sudo"]);
}

#[test]
fn a_second_router_disturbs_neither_the_first_ones_state_nor_its_program() {
    let rig = Rig::new(&[10, 20]);
    let first = rig.start(&[]);
    let running = traces(&rig);
    for (state, expected) in [
        ("state", &["another lfa is running"][..]),
        ("other", &["already has an XDP program", "xdp off"]),
    ] {
        assert_has(
            &fail(
                rig.run_command(&first.files, &[]).args(["--state", &first.files.path(state)]),
                1,
            ),
            expected,
        );
        assert_eq!(traces(&rig), running);
        assert_eq!(rig.route(&Packet::to(V4)), 1);
    }
    assert_eq!(first.packets("primary"), 2);
}

#[test]
fn it_polls_and_fails_over_after_nsenter_too() {
    let rig = Rig::new(&[10, 20]);
    let files = rig.files("");
    let mut command = Command::new("nsenter");
    command.arg(format!("--net={}", rig.router.path())).arg(binary());
    command.args([
        "run",
        &files.path("topology.toml"),
        "--root=S",
        "--interface=p0",
        "--detector=poll",
    ]);
    let router = Router::start(command, files);
    assert_eq!(rig.route(&Packet::to(V4)), 1);
    assert_eq!(router.status()["detector"]["kind"], "poll");
    rig.cut(1);
    router.wait_for("N1", false);
    assert_eq!(rig.route(&Packet::to(V4)), 2);
    assert!(!router.files.read("log").contains("cannot"));
}

#[test]
fn a_reload_moves_traffic_and_a_bad_one_keeps_the_old_tables() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&[]);
    router.files.write("topology.toml", rig.topology().replace("metric = 10", "metric = 25"));
    assert_eq!(json(&mut router.command("reload"))["prefixes"], 2);
    assert_eq!(rig.route(&Packet::to(V4)), 2);
    assert_has(&rig.router.sh("ip route get 192.0.2.1"), &["dev p2"]);

    let routes = json(&mut router.command("routes"));
    for (bad, cause) in [
        ("metric = ten".to_owned(), "topology.toml:1"),
        (rig.topology().replace("1.1/24\", \"fd00:1::1", "8.1/24\", \"fd00:8::1"), "10.0.8.1"),
    ] {
        router.files.write("topology.toml", bad);
        assert_has(&fail(&mut router.command("reload"), 2), &[cause, "the old tables stay"]);
        assert_eq!(json(&mut router.command("routes")), routes);
        assert_eq!(rig.route(&Packet::to(V4)), 2);
    }

    router.files.write("topology.toml", rig.topology());
    router.signal(Signal::HUP);
    eventually("SIGHUP has reloaded it", || rig.route(&Packet::to(V4)) == 1);
}

/// The tables grow past their first size and shrink again, around the address of a steady flow.
#[test]
fn reloads_under_traffic_lose_and_misroute_nothing() {
    let rig = Rig::new(&[10, 20]);
    let files = rig.files("[[route]]\nvia = \"N2\"\nfile = \"table.txt\"\n");
    files.write("table.txt", "");
    let router = rig.start_with(files, &[]);
    let packet = Packet::to(V4);
    let done = AtomicBool::new(false);
    let sent = thread::scope(|scope| {
        let sender = scope.spawn(|| {
            let numbers = (0..30_000).take_while(|_| !done.load(Ordering::Relaxed));
            numbers
                .inspect(|_| rig.wires[0].send(&packet.arriving(0)))
                .inspect(|_| thread::sleep(Duration::from_micros(200)))
                .count()
        });
        for (count, seed) in [("100000", "1"), ("10", "2"), ("50000", "3")] {
            let table =
                succeed(&mut lfa(&["generate", "prefixes", "--count", count, "--seed", seed]));
            router.files.write(
                "table.txt",
                table + &format!("192.0.2.0/32\n192.0.2.{}/32\n192.0.0.0/16\n", seed.repeat(2)),
            );
            assert_eq!(
                json(&mut router.command("reload"))["prefixes"],
                count.parse::<u64>().unwrap() + 5
            );
        }
        done.store(true, Ordering::Relaxed);
        sender.join().unwrap()
    });
    eventually("XDP has forwarded every packet", || router.packets("primary") == sent as u64);
    let arrived: Vec<_> =
        rig.sent(packet.marker()).into_iter().filter(|(port, _)| *port != 0).collect();
    assert_eq!(arrived.len(), sent);
    assert!(arrived.iter().all(|seen| *seen == (1, packet.leaving(1))));
    assert_eq!(rig.route(&Packet::to("192.0.2.33")), 2);
    assert_eq!(rig.router.sh("ip route show proto 176 | grep -c nhid"), "50004\n");
}

#[test]
fn a_reload_that_only_drops_a_local_link_keeps_the_repair_until_another_change() {
    let rig = Rig::new(&[10, 1, 90]);
    // N2 reaches D through S, so the backup is N3 and the new primary N2.
    let before = rig.topology().replace("[\"N2\", \"D\"]", "[\"N2\", \"D\"]\nmetric = 50");
    let files = rig.files("");
    files.write("topology.toml", &before);
    let router = rig.start_with(files, &["--microloop-delay", "10m"]);
    rig.cut(1);
    router.wait_for("N1", false);
    let after = &before[before.find("[[link]]\nends = [\"N1\"").unwrap()..];
    for (text, port) in
        [(after.to_owned(), 3), (after.to_owned(), 3), (after.replace("= 50", "= 51"), 2)]
    {
        router.files.write("topology.toml", text);
        succeed(&mut router.command("reload"));
        assert_eq!(rig.route(&Packet::to(V4)), port);
    }
}
