//! Beside real FRR and BIRD daemons.

use std::{
    io::{Read, Write},
    os::unix::net::UnixListener,
    thread,
    time::Duration,
};

use lfa_tests::{
    assert_has, eventually,
    export::assert_gives_the_live_plan,
    lfa::{Files, Router, fail, json, lfa},
    namespace::succeed,
    network::{Igp, Link, Network},
    services::Release,
};
use rustix::process::Signal;
use serde_json::Value;

/// Router 1 has parallel links to 2, a LAN with 3 and 4, and 5 is beyond those two in area 1.
const CORE: [Link; 6] = [
    (&[1, 2], 10, 0),
    (&[1, 2], 10, 0),
    (&[1, 3, 4], 10, 0),
    (&[2, 3], 10, 0),
    (&[3, 5], 10, 1),
    (&[4, 5], 15, 1),
];
/// When link 1 fails, the alternate is link 5, and the new path by link 2 loops until 3 converges.
const RING: [Link; 5] =
    [(&[1, 2], 1, 0), (&[1, 3], 1, 0), (&[3, 4], 5, 0), (&[4, 2], 1, 0), (&[1, 4], 20, 0)];

#[test]
fn isis_with_two_levels_and_an_ipv6_topology_is_protected_and_exported() {
    let mut network = Network::new(Igp::Isis, &CORE);
    network.router(4).sh("ip route add blackhole 203.0.113.0/24");
    network.start(|router, daemon| match (router, daemon) {
        (4, "isisd") => "topology ipv6-unicast\nredistribute ipv4 kernel level-2",
        (_, "isisd") => "topology ipv6-unicast",
        _ => "",
    });
    let (core, edge) = (network.protect(1, &[]), network.protect(5, &[]));
    for destination in ["10.9.0.2", "fd09::2"] {
        core.wait_for_route(destination, "l1>l2 l2>l1");
    }
    let log = core.files.read("log");
    assert!(log.contains("link l1 carries") && !log.contains("l1 forwards without lfa"), "{log}");
    core.wait_for_route("fd09::3", "l3>l1");
    core.wait_for_route("203.0.113.9", "l3>-");
    edge.wait_for_route("192.0.2.1", "l5>l6");
    network.vtysh(2, &["configure", "router isis t", "topology ipv6-unicast overload"]);
    core.wait_for_route("fd09::3", "l3>-");
    core.wait_for_route("10.9.0.3", "l3>l1");
    check_export(&network, &core, "isisd");
}

fn check_export(network: &Network, router: &Router, instance: &str) {
    router.wait_until_calm();
    assert_gives_the_live_plan(
        lfa(&["export", "--instance", instance]).args(network.options(1)),
        router,
        &[],
    );
}

fn check_ospf(igp: Igp, instances: [&str; 2]) {
    let mut links = CORE.to_vec();
    links.extend([(&[2, 6][..], 10, 2), (&[3, 6], 10, 2)]);
    let mut network = Network::new(igp, &links);
    network
        .router(5)
        .sh("ip route add blackhole 203.0.113.0/24; ip route add blackhole 2001:db8:5::/48");
    network.router(6).sh("ip route add blackhole 198.51.100.0/24");
    network.start(|router, daemon| match (router, daemon) {
        (5, "ospfd" | "ospf6d") => "redistribute kernel",
        (6, "ospfd" | "ospf6d") => "area 2 nssa\nredistribute kernel",
        (2 | 3, "ospfd" | "ospf6d") => "area 2 nssa",
        _ => "",
    });
    let (core, edge, border) =
        (network.protect(1, &[]), network.protect(5, &[]), network.protect(3, &[]));
    for destination in ["10.9.0.2", "fd09::2"] {
        core.wait_for_route(destination, "l1>l2 l2>l1");
        edge.wait_for_route(destination, "l5>l6");
    }
    for destination in ["10.9.0.5", "fd09::5", "203.0.113.9", "2001:db8:5::9"] {
        core.wait_for_route(destination, "l3>l1");
    }
    border.wait_for_route("198.51.100.9", "l8>-");
    assert_has(&fail(lfa(&["export"]).args(network.options(1)), 2), &["--instance"]);
    for instance in instances {
        check_export(&network, &core, instance);
        for router in [&edge, &border] {
            assert_gives_the_live_plan(
                router.command("export").args(["--instance", instance]),
                router,
                &[],
            );
        }
        let exported = succeed(border.command("export").args(["--instance", instance]));
        assert_has(&exported, &["[[area]]\nid = 2\ntype = \"nssa\""]);
    }
}

#[test]
fn frr_s_ospf_with_areas_externals_and_an_nssa_is_protected_and_exported() {
    check_ospf(Igp::FrrOspf, ["ospfd", "ospf6d"]);
}

#[test]
fn bird_s_ospf_with_areas_externals_and_an_nssa_is_protected_and_exported() {
    check_ospf(Igp::BirdOspf, ["o2", "o3"]);
}

fn ring(options: &[&str]) -> (Network, Router) {
    let mut network = Network::new(Igp::FrrOspf, &RING);
    network.start(|_, _| "");
    let router = network.protect(1, options);
    router.wait_for_route("10.9.0.2", "l1>l5");
    router.wait_for_route("fd09::2", "l1>l5");
    router.wait_until_calm();
    (network, router)
}

fn wait_for_kernel(network: &Network, destination: &str, interface: &str) {
    eventually("the daemon has converged", || {
        let family = if destination.contains(':') { "-6" } else { "-4" };
        network
            .router(1)
            .sh(&format!("ip {family} route show match {destination}"))
            .contains(interface)
    });
}

#[test]
fn a_repair_outlasts_the_daemon_s_new_route_until_another_change_and_bgp_inherits_it() {
    let (network, router) =
        ring(&["--microloop-delay", "10m", "--hold-down", "10m", "--bgp-speaker=*"]);
    network.router(1).sh("ip route add 203.0.113.0/24 via 10.1.1.2 proto bgp; ip route add 198.51.100.0/24 via 10.1.1.2");
    router.wait_for_route("203.0.113.1", "l1>l5");
    router.wait_for_route("198.51.100.1", "l1>-");
    network.router(2).sh("ip link set l1 down");
    for destination in ["10.9.0.2", "fd09::2"] {
        wait_for_kernel(&network, destination, "l2");
        thread::sleep(Duration::from_millis(300));
        router.wait_for_route(destination, "l1>l5");
        let before = router.packets("backup");
        network.host.sh(&format!("ping -c 1 -W 20 {destination}"));
        assert!(router.packets("backup") > before);
    }
    assert_eq!(router.status()["igp"]["delaying"], "l1");
    assert_eq!(router.adjacency("10.9.0.2")["up"], false);
    network.vtysh(3, &["configure", "interface l3", "ip ospf cost 6"]);
    router.wait_for_route("10.9.0.2", "l2>l5");
    router.wait_for_route("fd09::2", "l2>l5");
}

#[test]
fn the_hold_down_ends_a_repair_when_the_daemon_never_converges() {
    let (network, router) = ring(&["--microloop-delay", "0s", "--hold-down", "1s"]);
    network.signal(1, "zebra", Signal::STOP);
    network.router(2).sh("ip link set l1 down");
    eventually("the route is gone", || {
        !router.command("routes").arg("10.9.0.2").output().unwrap().status.success()
    });
    network.signal(1, "zebra", Signal::CONT);
    router.wait_for_route("10.9.0.2", "l2>l5");
}

#[test]
fn a_dead_route_that_bird_leaves_in_the_kernel_takes_the_new_shortest_path() {
    let mut network = Network::new(Igp::BirdOspf, &RING);
    network.start_each(|router, config| match router {
        1 => config.replacen(
            "source != RTS_INHERIT",
            "source != RTS_INHERIT && net != 10.9.0.2/32",
            1,
        ),
        _ => config,
    });
    wait_for_kernel(&network, "10.9.0.4", "l1");
    network.router(1).sh("ip route add 10.9.0.2 via 10.1.1.2 proto bird metric 32");
    let router = network.protect(1, &["--microloop-delay=0s", "--hold-down=2s"]);
    router.wait_for_route("10.9.0.2", "l1>l5");
    router.wait_until_calm();
    network.router(2).sh("ip link set l1 down");
    wait_for_kernel(&network, "10.9.0.4", "l2");
    router.wait_for_route("10.9.0.2", "l2>l5");
    assert_has(&network.router(1).sh("ip route show 10.9.0.2"), &["l1", "linkdown"]);
    eventually("the far router answers", || {
        network.host.sh("ping -c 1 -W 1 10.9.0.2 || true").contains(" 0% packet loss")
    });
}

#[test]
fn a_returning_link_is_used_here_first_and_its_metric_is_restored_even_after_a_crash() {
    let (network, router) = ring(&["--link-up-delay", "10m", "--restore-after", "0s"]);
    let costs = || {
        let config = network.vtysh(1, &["show running-config"]);
        config.lines().filter(|line| line.ends_with("cost 65535")).count()
    };
    network.router(2).sh("ip link set l1 down");
    eventually("both metrics are raised", || costs() == 2);
    wait_for_kernel(&network, "10.9.0.2", "l2");
    network.router(2).sh("ip link set l1 up");
    eventually("the link is back", || {
        network.vtysh(1, &["show ip ospf neighbor l1"]).contains("Full")
    });
    eventually("XDP leads", || {
        router.status()["igp"]["held"] == 0
            && router.route("10.9.0.2")["primaries"][0]["link"] == "l1"
    });
    wait_for_kernel(&network, "10.9.0.2", "l2");
    router.signal(Signal::KILL);
    eventually("both metrics are back", || costs() == 0);
    wait_for_kernel(&network, "10.9.0.2", "l1");
    assert_has(&network.vtysh(1, &["show ip ospf interface l1"]), &["Cost: 1\n"]);
}

#[test]
fn a_daemon_that_is_absent_garbled_hung_or_restarted_is_outlived() {
    let mut network = Network::new(Igp::Isis, &RING);
    let router = network.protect(1, &["--stale-after", "1s"]);
    let wait_for_warning = |warning: &str| router.wait_for_warning(warning, true);
    wait_for_warning("start FRR");
    assert_eq!(router.status()["igp"]["stale"], true);
    network.router(1).sh("ip route add 198.51.100.0/24 via 10.1.1.2");
    router.wait_for_route("198.51.100.1", "l1>-");

    std::fs::create_dir(network.socket(1)).unwrap();
    let impostor = UnixListener::bind(network.socket(1) + "/isisd.vty").unwrap();
    for mut stream in impostor.incoming().take(2).flatten() {
        stream.read_exact(&mut [0; 19]).and_then(|()| stream.write_all(b"vrf     : defa")).unwrap();
    }
    wait_for_warning("in the middle of its answer");
    drop(impostor);

    network.start(|_, _| "");
    router.wait_for_route("10.9.0.2", "l1>l5");
    network.signal(1, "isisd", Signal::STOP);
    wait_for_warning("does not answer");
    router.wait_for_route("10.9.0.2", "l1>-");
    network.signal(1, "isisd", Signal::KILL);
    network.start_daemon(1, "isisd", "");
    router.wait_for_route("10.9.0.2", "l1>l5");
    eventually("nothing is stale", || router.status()["igp"]["stale"] == false);
}

fn lab(options: &[&str]) -> Value {
    let files = Files::default();
    let file = files.write("net.toml", include_str!("../../examples/microloop.toml"));
    let report = json(
        lfa(&["lab", &file, "--from", "S", "--rate", "1000", "--timeline", &files.path("t.svg")])
            .args(options)
            .env("PATH", Release::default().path()),
    );
    assert_has(&files.read("t.svg"), &["daemon alone, on return"]);
    for run in [&report, &report["daemon"], &report["restored"]] {
        assert_eq!((&run["recovered"], &run["duplicated"]), (&true.into(), &0.into()), "{report}");
    }
    assert!(report["packets"]["backup"].as_u64() > Some(0), "{report}");
    report
}

/// Probes that the slow neighbour sends back circle until their TTL ends, for as long as it is slow.
fn looped(options: &[&str]) -> bool {
    let report = lab(&[options, &["--to", "D", "--slow", "B", "--slow-by", "1500ms"]].concat());
    assert_eq!(report["after"], serde_json::json!(["S", "B", "C", "D"]));
    report["outage_us"].as_u64() > Some(500_000)
}

#[test]
fn with_isis_a_slow_neighbor_causes_a_micro_loop_if_the_delay_is_off() {
    assert!(looped(&["--igp", "frr", "--microloop-delay", "0s"]));
}

#[test]
fn isis_converges_without_a_micro_loop() {
    assert!(!looped(&["--igp", "frr", "--ipv6"]));
}

#[test]
fn frr_s_ospfv2_converges_without_a_micro_loop() {
    assert!(!looped(&["--igp", "frr", "--protocol", "ospf", "--prefixes", "100"]));
}

#[test]
fn frr_s_ospfv3_converges_without_a_micro_loop() {
    assert!(!looped(&["--igp", "frr", "--protocol", "ospf", "--ipv6"]));
}

#[test]
fn bird_s_ospfv2_converges_without_a_micro_loop() {
    assert!(!looped(&["--igp", "bird", "--microloop-delay", "4s"]));
}

#[test]
fn bird_s_ospfv3_survives_a_whole_router() {
    let report = lab(&["--igp", "bird", "--ipv6", "--to", "C", "--fail-router", "D"]);
    assert_eq!(
        (&report["before"], &report["after"]),
        (&serde_json::json!(["S", "D", "C"]), &serde_json::json!(["S", "B", "C"]))
    );
}
