//! BGP's routes beside real FRR and BIRD. `lfa` runs on router 1, whose daemon is paused for a
//! failure, or it would hide a wrong backup.

use std::{os::unix::fs::symlink, thread, time::Duration};

use lfa_tests::{
    STATEFUL_FIREWALL, assert_has,
    bgp::{HOME, Peer, Probe, Speaker, check, session_lines},
    eventually,
    lfa::{Files, Router, binary},
    namespace::succeed,
    network::{Igp, Link, Network},
};
use rustix::process::Signal;
use serde_json::Value;

const DAEMONS: [Igp; 2] = [Igp::FrrOspf, Igp::BirdOspf];
const PREFIXES: [&str; 2] = ["198.18.1.0/24", "2001:db8:1::/48"];
const ADDRESSES: [&str; 2] = ["198.18.1.1", "2001:db8:1::1"];
const SESSION: &str = "--bgp=10.9.0.1";

/// For a daemon with BGP and no IGP.
fn assert_says_what_to_do(network: &Network, line: &str) {
    let report = || {
        network
            .router(1)
            .command(binary())
            .arg("check")
            .args(network.options(1))
            .output()
            .unwrap()
            .stdout
    };
    eventually("the lines are printed", || String::from_utf8_lossy(&report()).contains(line));
    let text = String::from_utf8(report()).unwrap();
    assert_has(&text, &["runs BGP and no IS-IS", "--bgp ADDRESS"]);
    assert!(!text.contains("start FRR"), "{text}");
}

/// Starts every router. The first gets the lines that `lfa check` asks for.
fn start(igp: Igp, links: &[Link], mut speakers: Vec<Option<Speaker>>) -> Network {
    let mut network = Network::new(igp, links);
    speakers[0].as_mut().unwrap().more += &session_lines(&network);
    (1..)
        .zip(&speakers)
        .for_each(|(router, speaker)| network.start_with_bgp(router, speaker.as_ref()));
    network
}

/// With the session and no `--igp`.
fn listen(network: &Network, options: &[&str]) -> Router {
    let mut command = network.router(1).command(binary());
    command.args(["run", SESSION, &network.options(1)[1]]).args(options);
    Router::start(command, Files::default())
}

fn pause(network: &Network, signal: Signal) {
    network.signal(1, if network.igp == Igp::BirdOspf { "bird" } else { "bgpd" }, signal);
}

fn wait_for_routes(router: &Router, addresses: &[&str], legs: &str) {
    addresses.iter().for_each(|address| router.wait_for_route(address, legs));
}

#[track_caller]
fn wait_until_open(router: &Router, addresses: &[&str], reason: &str) {
    for address in addresses {
        eventually(&format!("{address} is open: {reason}"), || {
            router.route(address)["primaries"][0]["unprotected"]
                .as_str()
                .is_some_and(|why| why.contains(reason))
        });
    }
}

/// Transits 2, 3 and 4 on links 1, 2 and 3. The first is preferred, and then the third.
fn transits(
    igp: Igp,
    tables: [&[&'static str]; 3],
    customer_of: Option<usize>,
) -> (Network, Probe) {
    let peers = [(2, 300), (3, 100), (4, 200)].map(|(router, pref)| Peer {
        gets_all: customer_of == Some(router),
        ..Peer::external(router, router - 1, pref)
    });
    let outside = (2..)
        .zip(tables)
        .map(|(router, table)| Some(Speaker::outside(router, router - 1, 1, table)));
    let links: [Link; 3] = [(&[1, 2], 0, 0), (&[1, 3], 0, 0), (&[1, 4], 0, 0)];
    let network =
        start(igp, &links, [Some(Speaker::home(&peers))].into_iter().chain(outside).collect());
    let probe = Probe::new(&network, &[2, 3, 4]);
    (network, probe)
}

/// Case 33.
fn assert_nothing_is_lost(network: &Network, probe: &Probe, router: &Router) {
    wait_for_routes(router, &ADDRESSES, "l1>l3");
    probe.wait_for(&ADDRESSES, 2);
    let lost = probe.losses(&ADDRESSES, || {
        pause(network, Signal::STOP);
        network.router(2).sh("ip link set l1 down");
        thread::sleep(Duration::from_secs(14));
        assert_eq!(router.status()["prefixes"]["repaired"], 2);
        pause(network, Signal::CONT);
        eventually("the daemon has caught up", || {
            ADDRESSES.iter().all(|address| router.route(address)["primaries"][0]["link"] == "l3")
        });
        network.router(2).sh("ip link set l1 up");
        wait_for_routes(router, &ADDRESSES, "l1>l3");
        router.wait_for("10.1.1.2", true);
    });
    // One packet may be on the wire as it is cut.
    assert!(lost <= 1, "{lost} were lost");
    probe.wait_for(&ADDRESSES, 2);
}

#[test]
fn beside_frr_the_next_best_transit_carries_all_until_the_daemon_has_caught_up() {
    let (network, probe) = transits(Igp::FrrOspf, [&PREFIXES; 3], None);
    eventually("the daemon takes the session", || check(&network, &[SESSION])["level"] == "ok");
    assert_says_what_to_do(&network, "router bgp 64500");
    let router = listen(&network, &[]);
    assert_nothing_is_lost(&network, &probe, &router);
    let status = router.status();
    assert_eq!([&status["node_protected"], &status["bgp"]["paths"]], [2, 6], "{status}");
    assert_has(
        &succeed(&mut router.command("status")),
        &["Protected.", "BGP: 10.9.0.1:179 established, 6 paths"],
    );
    let summary: Value =
        serde_json::from_str(&network.vtysh(1, &["show bgp ipv4 summary json"])).unwrap();
    assert_eq!(summary["ipv4Unicast"]["peers"]["127.0.0.2"]["pfxRcd"], 0);
    let state = [SESSION, "--state", &router.files.path("state")];
    assert_eq!(check(&network, &state)["level"], "ok");
    network.router(1).sh("ip address delete fd09::1/128 dev lo");
    assert_has(&check(&network, &state).to_string(), &["warning", "has a global IPv6 address"]);
}

#[test]
fn beside_bird_and_behind_a_firewall_it_does_too_also_after_a_restart() {
    let (network, probe) = transits(Igp::BirdOspf, [&PREFIXES; 3], None);
    network.router(1).sh(STATEFUL_FIREWALL);
    assert_says_what_to_do(&network, "neighbor 127.0.0.2 as 64500");
    let mut router = listen(&network, &[]);
    wait_for_routes(&router, &ADDRESSES, "l1>l3");
    let mut successor = network.router(1).command(binary());
    successor.args(["run", SESSION]);
    router.replace(successor);
    assert_eq!(router.status()["bgp"]["state"], "established");
    assert_nothing_is_lost(&network, &probe, &router);
}

#[test]
fn a_configured_backup_is_held_as_long_and_no_longer_than_the_limit() {
    let (network, probe) = transits(Igp::FrrOspf, [&PREFIXES; 3], None);
    let start = |options: &[&str]| {
        let (files, mut command) = (Files::default(), network.router(1).command(binary()));
        let backups = r#"backup = [{ gateway = "10.1.1.2", via = "10.1.3.4" }, { gateway = "fe80::/64%l1", via = "fd01:3::4" }]"#;
        command.args(["run", "--config", &files.write("lfa.toml", backups)]).args(options);
        Router::start(command, files)
    };
    assert_nothing_is_lost(&network, &probe, &start(&[]));
    let router = start(&["--hold-down=1s", "--microloop-delay=0s", "--repair-limit=4s"]);
    wait_for_routes(&router, &ADDRESSES, "l1>l3");
    pause(&network, Signal::STOP);
    network.router(2).sh("ip link set l1 down");
    wait_for_routes(&router, &ADDRESSES, "");
    pause(&network, Signal::CONT);
}

#[test]
fn a_prefix_with_one_path_takes_a_covering_route_unless_that_peer_has_it_from_here() {
    let defaults = ["0.0.0.0/0", "::/0"];
    for igp in DAEMONS {
        let (network, _) = transits(igp, [&PREFIXES, &defaults, &[]], Some(3));
        // The control socket is not there at first, as when the daemon starts after lfa.
        let (files, mut command) = (Files::default(), network.router(1).command(binary()));
        let socket = files.path("socket");
        command.args(["run", SESSION, "--igp-socket", &socket]);
        let router = Router::start(command, files);
        wait_until_open(&router, &ADDRESSES, "may have learnt it from this router");
        symlink(network.socket(1), socket).unwrap();
        eventually("the socket is found", || router.status()["bgp"]["knows_announcements"] == true);
        wait_until_open(&router, &ADDRESSES, "may have learnt it from this router");
        drop(router);

        let (network, probe) = transits(igp, [&PREFIXES, &defaults, &[]], None);
        let router = listen(&network, &[]);
        wait_for_routes(&router, &ADDRESSES, "l1>l2");
        network.router(1).sh("ip route add blackhole 198.18.0.0/16");
        wait_until_open(&router, &ADDRESSES[..1], "no covering route");
        network.router(1).sh("ip route del blackhole 198.18.0.0/16");
        wait_for_routes(&router, &ADDRESSES, "l1>l2");
        pause(&network, Signal::STOP);
        network.router(2).sh("ip link set l1 down");
        probe.wait_for(&ADDRESSES, 3);
        pause(&network, Signal::CONT);
        eventually("the prefixes are gone", || {
            ADDRESSES.map(|address| router.route(address)["destination"].clone()) == defaults
        });
    }
}

/// Case 34. S is 1, E is 2, M is 3 and the exit X is 4, with its transit 5. S's own transit is 6.
fn core(igp: Igp, speakers: &[usize]) -> (Network, Probe) {
    let links: [Link; 6] = [
        (&[1, 2], 10, 0),
        (&[2, 4], 10, 0),
        (&[1, 3], 10, 0),
        (&[3, 4], 15, 0),
        (&[4, 5], 0, 0),
        (&[1, 6], 0, 0),
    ];
    let inside = |router: usize| {
        let mesh = speakers
            .iter()
            .filter(|&&other| other != router && other < 5)
            .map(|&other| Peer::internal(other, None));
        let transits = [(4, Peer::external(5, 5, 200)), (1, Peer::external(6, 6, 100))];
        let own = transits.into_iter().filter(|(at, _)| *at == router).map(|(_, peer)| peer);
        Speaker::home(&mesh.chain(own).collect::<Vec<_>>())
    };
    let speaker = |router: usize| match router {
        5 => Speaker::outside(5, 5, 4, &PREFIXES),
        6 => Speaker::outside(6, 6, 1, &PREFIXES),
        _ => inside(router),
    };
    let network = start(
        igp,
        &links,
        (1..=6).map(|router| speakers.contains(&router).then(|| speaker(router))).collect(),
    );
    let probe = Probe::new(&network, &[5, 6]);
    (network, probe)
}

#[test]
fn a_route_inherits_its_exit_s_alternate_and_survives_the_neighbour_s_death() {
    for igp in DAEMONS {
        let (network, probe) = core(igp, &[1, 2, 3, 4, 5]);
        let router = network.protect(1, &[]);
        wait_for_routes(&router, &ADDRESSES, "l1>l3");
        router.wait_until_calm();
        assert_eq!(router.route(ADDRESSES[0])["primaries"], router.route("10.9.0.4")["primaries"]);
        probe.wait_for(&ADDRESSES, 5);
        // FRR's IGP converges, and its BGP has not by the end of the hold-down. BIRD's OSPF
        // stalls too, and its neighbours must not reach their dead interval.
        let stall = Duration::from_secs(if igp == Igp::BirdOspf { 2 } else { 13 });
        let lost = probe.losses(&ADDRESSES, || {
            pause(&network, Signal::STOP);
            network.router(2).sh("ip link set l1 down; ip link set l2 down");
            thread::sleep(stall);
            pause(&network, Signal::CONT);
            eventually("the daemon has caught up", || router.status()["prefixes"]["repaired"] == 0);
        });
        assert!(lost <= 1, "{igp:?}: {lost} were lost");
    }
}

#[test]
fn an_alternate_that_runs_no_bgp_is_used_only_on_the_operator_s_word() {
    for igp in DAEMONS {
        let (network, _) = core(igp, &[1, 2, 4, 5]);
        wait_until_open(&network.protect(1, &[]), &ADDRESSES, "--bgp-speaker");
        wait_for_routes(&network.protect(1, &["--bgp-speaker=10.9.0.3"]), &ADDRESSES, "l1>l3");
    }
}

#[test]
fn when_the_igp_loses_the_exit_its_prefixes_move_without_bgp() {
    for firewall in ["", STATEFUL_FIREWALL] {
        let (network, probe) = core(Igp::FrrOspf, &[1, 2, 3, 4, 5, 6]);
        network.router(1).sh(firewall);
        let router = network.protect(1, &[SESSION]);
        wait_for_routes(&router, &ADDRESSES, "l1>l3");
        eventually("both paths are known", || router.status()["bgp"]["paths"] == 4);
        probe.wait_for(&ADDRESSES, 5);
        pause(&network, Signal::STOP);
        network.router(4).sh("ip link set l4 down; ip link set l2 down");
        probe.wait_for(&ADDRESSES, 6);
        assert_eq!(router.status()["prefixes"]["repaired"], 2);
        assert_has(&network.router(1).sh("ip route show 198.18.1.0/24"), &["dev l1"]);
        pause(&network, Signal::CONT);
        eventually("the daemon has caught up", || router.status()["prefixes"]["repaired"] == 0);
        probe.wait_for(&ADDRESSES, 6);
    }
}

/// Case 35. The borders are 1 and 2, with their transits 4 and 5. Router 3 defaults to 1.
fn borders(igp: Igp, preferences: [u32; 2]) -> (Network, Probe) {
    let links: [Link; 5] =
        [(&[1, 2], 10, 0), (&[1, 3], 10, 0), (&[2, 3], 10, 0), (&[1, 4], 0, 0), (&[2, 5], 0, 0)];
    let border = |router: usize| {
        Some(Speaker::home(&[
            Peer::internal(3 - router, Some(1)),
            Peer::external(router + 3, router + 3, preferences[router - 1]),
        ]))
    };
    let transit = |router: usize| Some(Speaker::outside(router, router, router - 3, &PREFIXES));
    let network = start(igp, &links, vec![border(1), border(2), None, transit(4), transit(5)]);
    network
        .router(3)
        .sh("ip rule add priority 40000 table 9; ip -6 rule add priority 40000 table 9
         ip route add default via 10.1.2.1 table 9; ip route add default via fd01:2::1 dev l2 onlink table 9");
    let probe = Probe::new(&network, &[4, 5]);
    (network, probe)
}

#[test]
fn a_route_by_the_other_border_falls_back_on_the_own_transit_and_never_loops() {
    for igp in DAEMONS {
        let (network, probe) = borders(igp, [100, 200]);
        let router = network.protect(1, &[]);
        router.wait_for_route("10.9.0.2", "l1>l2");
        wait_for_routes(&router, &ADDRESSES, "l1>-");
        drop(router);
        let router = network.protect(1, &[SESSION]);
        wait_for_routes(&router, &ADDRESSES, "l1>l4");
        probe.wait_for(&ADDRESSES, 5);
        // Only probes count. FRR 10 has a host route to the far end of the link, and withdraws it
        // with the link, so router 3 may rightly hand back a packet of the BGP session.
        network.router(3).sh("nft 'table inet seen { chain c { type filter hook prerouting priority 0; udp dport 5000 counter; }; }'");
        let lost = probe.losses(&ADDRESSES, || {
            pause(&network, Signal::STOP);
            network.router(2).sh("ip link set l1 down");
            thread::sleep(Duration::from_secs(2));
            pause(&network, Signal::CONT);
            wait_for_routes(&router, &ADDRESSES, "l4>-");
        });
        assert!(lost <= 1, "{igp:?}: {lost} were lost");
        assert_has(&network.router(3).sh("nft list table inet seen"), &["counter packets 0 "]);
    }
}

#[test]
fn the_other_border_s_path_is_a_backup_only_while_that_border_uses_it_itself() {
    for igp in DAEMONS {
        let (network, probe) = borders(igp, [100, 100]);
        let router = network.protect(1, &[SESSION]);
        wait_for_routes(&router, &ADDRESSES, "l4>l1");
        pause(&network, Signal::STOP);
        network.router(4).sh("ip link set l4 down");
        probe.wait_for(&ADDRESSES, 5);
        pause(&network, Signal::CONT);
    }
    let (network, _) = borders(Igp::FrrOspf, [200, 100]);
    network.vtysh(
        2,
        &[
            "configure",
            "router bgp",
            "address-family ipv4",
            "neighbor 10.1.1.1 addpath-tx-all-paths",
        ],
    );
    wait_until_open(&network.protect(1, &[SESSION]), &ADDRESSES[..1], "may send the traffic back");
}

#[test]
fn on_a_leaf_the_spines_back_each_other_up_when_one_dies() {
    for igp in DAEMONS {
        let peers = [2, 3, 4].map(|router| Peer::external(router, router - 1, 100));
        let spines = (2..=4).map(|router| Some(Speaker::outside(router, router - 1, 1, &PREFIXES)));
        let links: [Link; 3] = [(&[1, 2], 0, 0), (&[1, 3], 0, 0), (&[1, 4], 0, 0)];
        let network =
            start(igp, &links, [Some(Speaker::home(&peers))].into_iter().chain(spines).collect());
        let (probe, router) = (Probe::new(&network, &[2, 3, 4]), listen(&network, &[]));
        eventually("every leg has a backup", || {
            ADDRESSES.iter().all(|address| {
                let route = router.route(address);
                let backups = route["primaries"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .filter_map(|leg| leg["backup"]["link"].as_str());
                backups.collect::<std::collections::BTreeSet<_>>().len() == 3
            })
        });
        let flows: Vec<_> = (1..=16)
            .flat_map(|host| [format!("198.18.1.{host}"), format!("2001:db8:1::{host}")])
            .collect();
        let lost = probe.losses(&flows.iter().map(String::as_str).collect::<Vec<_>>(), || {
            pause(&network, Signal::STOP);
            network.router(2).sh("ip link set l1 down");
            thread::sleep(Duration::from_secs(2));
            pause(&network, Signal::CONT);
            wait_for_routes(&router, &ADDRESSES, "l2>l3 l3>l2");
        });
        assert!(lost <= 1, "{igp:?}: {lost} were lost");
    }
}

/// Case 37. Peers 2 and 3 are on the exchange, behind its route server 4, and 5 is a transit.
#[test]
fn at_an_exchange_the_backup_is_the_transit_and_takes_over_from_a_peer_that_stops_answering() {
    let links: [Link; 2] = [(&[1, 2, 3, 4], 0, 0), (&[1, 5], 0, 0)];
    let clients = |router: usize| {
        [("ipv4", "10.1.1."), ("ipv6", "fd01:1::")].map(|(family, lan)| {
            format!(
                "protocol bgp {{ local as 64504; neighbor {lan}{router} as {}; rs client; {family} {{ import all; export all; }}; }}\n",
                if router == 1 { HOME } else { HOME + router as u32 }
            )
        })
    };
    let server = Speaker { more: [1, 2, 3].map(clients).concat().concat(), ..Speaker::default() };
    let member = |router: usize| Speaker {
        peers: vec![Peer::external(4, 1, 100)],
        ..Speaker::outside(router, 1, 4, &PREFIXES)
    };
    for igp in DAEMONS {
        let home = Speaker::home(&[Peer::external(4, 1, 200), Peer::external(5, 2, 100)]);
        let speakers =
            [home, member(2), member(3), server.clone(), Speaker::outside(5, 2, 1, &PREFIXES)];
        let network = start(igp, &links, speakers.map(Some).to_vec());
        let (probe, router) = (Probe::new(&network, &[2, 3, 5]), listen(&network, &[]));
        wait_for_routes(&router, &ADDRESSES, "l1>l2");
        probe.wait_for(&ADDRESSES, 2);
        network.signal(2, "bird", Signal::STOP);
        network.router(2).sh("ip address flush dev l1");
        probe.wait_for(&ADDRESSES, 5);
        assert_has(&router.adjacency("10.1.1.2")["reason"].to_string(), &["has not answered"]);
        network.signal(2, "bird", Signal::CONT);
    }
}
