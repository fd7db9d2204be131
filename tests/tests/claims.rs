//! Across a table of router set-ups, the claim of protection and the delivery after a cut agree.
//!
//! A host is behind router 1, whose primary to router 4 is `l1` by router 2. Its backup is `l3` by
//! router 3. A routing daemon is paused for the cut, or it would hide a false claim.

use std::{net::IpAddr, thread, time::Duration};

use lfa_tests::{
    assert_has, eventually,
    lfa::{Files, Router, binary},
    namespace::succeed,
    network::{Igp, Link, Network},
};
use rustix::process::Signal;

const SQUARE: [Link; 4] = [(&[1, 2], 10, 0), (&[2, 4], 10, 0), (&[1, 3], 10, 0), (&[3, 4], 15, 0)];
const DESTINATIONS: [&str; 2] = ["10.9.0.4", "fd09::4"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Source {
    Backups,
    File,
    Daemon(Igp),
}

#[derive(Clone, Copy, Debug)]
struct SetUp {
    /// What is done on router 1 and on router 3, once `lfa` runs.
    scripts: [&'static str; 2],
    options: &'static [&'static str],
    /// The reason that the routes are open when the kernel has them, and when they are a file's.
    open: [Option<&'static str>; 2],
}

const BARE: SetUp = SetUp { scripts: ["", ""], options: &["--interface=host"], open: [None, None] };
const FORWARD_RULE: SetUp = SetUp {
    scripts: [
        "nft 'table inet t { chain c { type filter hook forward priority 0; tcp dport 23 drop; }; }'",
        "",
    ],
    open: [Some("may not forward"), None],
    ..BARE
};
const SHAPERS: SetUp = SetUp {
    scripts: ["for port in l1 l3; do tc qdisc add dev $port root htb; done", ""],
    open: [Some("may not send"), None],
    ..BARE
};
const SET_UPS: [SetUp; 14] = [
    BARE,
    FORWARD_RULE,
    SHAPERS,
    SetUp {
        options: &["--interface=host", "--bypass-firewall"],
        open: [None, None],
        ..FORWARD_RULE
    },
    SetUp {
        scripts: [
            "nft 'table inet t { chain c { type filter hook forward priority 0; ct state invalid drop; }; }'",
            "",
        ],
        ..FORWARD_RULE
    },
    SetUp {
        scripts: ["ip rule add fwmark 7 table 7; ip -6 rule add fwmark 7 table 7", ""],
        ..FORWARD_RULE
    },
    SetUp {
        scripts: [
            "tc qdisc add dev host ingress; tc filter add dev host ingress u32 match u32 0 0",
            "",
        ],
        ..FORWARD_RULE
    },
    SetUp { scripts: ["tc qdisc add dev l1 root htb", ""], ..BARE },
    SetUp { scripts: ["", "ethtool -K l3 gro off"], ..SHAPERS },
    SetUp { scripts: ["ip link set l3 mtu 1300", ""], open: [Some("do not fit"), None], ..BARE },
    SetUp { options: &[], open: [Some("uncovered"), None], ..BARE },
    SetUp { scripts: ["", "ip link set l3 down"], open: [Some("lost carrier"); 2], ..BARE },
    SetUp {
        scripts: [
            "for family in ipv4 ipv6; do echo 100 > /proc/sys/net/$family/neigh/l3/retrans_time_ms; done",
            "ip address flush dev l3",
        ],
        open: [Some("has not answered"); 2],
        ..BARE
    },
    SetUp {
        scripts: [
            "ip route replace 10.9.0.4 via 10.1.1.2 mtu 1480; ip route replace fd09::4 via fd01:1::2 mtu 1480",
            "",
        ],
        open: [Some("not plain forwarding"), Some("outranks")],
        ..BARE
    },
];

fn topology() -> String {
    let link = |(n, (ends, metric, _)): (usize, &Link)| {
        let addresses = ends
            .iter()
            .map(|end| format!("{end} = [\"10.1.{n}.{end}/24\", \"fd01:{n}::{end}/64\"]"));
        let addresses = addresses.collect::<Vec<_>>().join(", ");
        format!(
            "[[link]]\nname = \"l{n}\"\nends = [\"{}\", \"{}\"]\nmetric = {metric}\naddresses = {{ {addresses} }}\n",
            ends[0], ends[1]
        )
    };
    let prefixes = DESTINATIONS
        .map(|address| format!("[[prefix]]\nprefix = \"{address}\"\nfrom = {{ 4 = 0 }}\n"));
    (1..).zip(&SQUARE).map(link).chain(prefixes).collect()
}

fn start(source: Source, options: &[&str]) -> (Network, Router) {
    let mut network =
        Network::new(if let Source::Daemon(igp) = source { igp } else { Igp::Isis }, &SQUARE);
    let route = |router: usize, link: usize, next: usize| {
        network.router(router).sh(&format!("ip route add 10.9.0.4 via 10.1.{link}.{next}; ip route add fd09::4 via fd01:{link}::{next}"))
    };
    let (files, mut command) = (Files::default(), network.router(1).command(binary()));
    match source {
        Source::Daemon(_) => {
            network.start(|_, _| "");
            command = network.run_command(1, &[]);
        }
        Source::File => {
            route(2, 2, 4);
            route(3, 4, 4);
            command.args(["run", &files.write("net.toml", topology()), "--root=1"]);
        }
        Source::Backups => {
            route(1, 1, 2);
            route(2, 2, 4);
            route(3, 4, 4);
            let pairs = r#"backup = [{ gateway = "10.1.1.2", via = "10.1.3.3" }, { gateway = "fd01:1::2", via = "fd01:3::3" }]"#;
            command.args(["run", "--config", &files.write("lfa.toml", pairs)]);
        }
    }
    command.args(options);
    let router = Router::start(command, files);
    DESTINATIONS.iter().for_each(|destination| router.wait_for_route(destination, "l1>l3"));
    (network, router)
}

/// Why the host's traffic to an address is said to be open, if it is.
fn claim(router: &Router, destination: &str) -> Option<String> {
    let (route, status) = (router.route(destination), router.status());
    let is_uncovered =
        status["uncovered"].to_string().contains("host") && status["kernel_repairs"] == false;
    let reason = route["kernel"].as_str().or(route["primaries"][0]["unprotected"].as_str());
    assert_eq!(reason.is_none(), route["primaries"][0]["backup"].is_object(), "{route}");
    reason.or(is_uncovered.then_some("uncovered")).map(str::to_owned)
}

fn check(source: Source, set_up: SetUp) {
    eprintln!("{source:?}: {set_up:?}");
    let (network, router) = start(source, set_up.options);
    if let Source::Daemon(_) = source {
        router.wait_until_calm();
    }
    network.router(1).sh(set_up.scripts[0]);
    network.router(3).sh(set_up.scripts[1]);
    // Where the claim stays as it is, this shows that the set-up has been seen.
    succeed(&mut router.command("reload"));
    let expected = set_up.open[usize::from(source == Source::File)];
    for destination in DESTINATIONS {
        eventually(&format!("{destination} is open for {expected:?}"), || {
            match (claim(&router, destination), expected) {
                (Some(reason), Some(expected)) => reason.contains(expected),
                (reason, expected) => reason.is_none() && expected.is_none(),
            }
        });
    }
    let (status, text) = (router.status(), succeed(&mut router.command("status")));
    match expected {
        None => assert!(status["prefixes"]["protected"].as_u64() >= Some(2), "{text}"),
        Some("uncovered") => assert_has(&text, &["Partly protected", "host"]),
        Some(reason) => assert!(
            !text.starts_with("Protected") && status["open_reasons"].to_string().contains(reason),
            "{text}"
        ),
    }

    if let Source::Daemon(_) = source {
        network.daemons().iter().for_each(|daemon| network.signal(1, daemon, Signal::STOP));
    }
    network.router(2).sh("ip link set l1 down");
    eventually("the cut is seen", || router.status()["failovers"].to_string().contains("l1"));
    for (destination, source) in DESTINATIONS.into_iter().zip(["10.0.0.2", "fd00::2"]) {
        let destination: IpAddr = destination.parse().unwrap();
        let (sender, receiver) = (
            network.host.udp(source.parse().unwrap(), 0),
            network.router(4).udp(destination, 5000),
        );
        let arrives = || {
            sender.send_to(&[0x55; 1400], (destination, 5000)).ok();
            thread::sleep(Duration::from_millis(40));
            receiver.recv(&mut [0]).is_ok()
        };
        match expected {
            None => eventually("the repair delivers", arrives),
            Some(_) => assert!(
                !(0..5).any(|_| arrives()),
                "{destination} is called open, and was repaired"
            ),
        }
    }
    if let Source::Daemon(_) = source {
        network.daemons().iter().for_each(|daemon| network.signal(1, daemon, Signal::CONT));
    }
}

#[test]
fn with_configured_backups_claim_and_delivery_agree() {
    SET_UPS.into_iter().for_each(|set_up| check(Source::Backups, set_up));
}

#[test]
fn with_a_topology_file_claim_and_delivery_agree() {
    SET_UPS.into_iter().for_each(|set_up| check(Source::File, set_up));
}

#[test]
fn beside_frr_claim_and_delivery_agree() {
    [BARE, FORWARD_RULE, SHAPERS]
        .into_iter()
        .for_each(|set_up| check(Source::Daemon(Igp::FrrOspf), set_up));
}

#[test]
fn beside_bird_claim_and_delivery_agree() {
    [BARE, FORWARD_RULE, SHAPERS]
        .into_iter()
        .for_each(|set_up| check(Source::Daemon(Igp::BirdOspf), set_up));
}

#[test]
fn status_tells_link_protection_from_node_protection() {
    for (source, nodes) in [(Source::File, 2), (Source::Backups, 0)] {
        let (_network, router) = start(source, BARE.options);
        assert_eq!(
            [&router.status()["prefixes"]["protected"], &router.status()["node_protected"]],
            [2, nodes]
        );
        assert_has(
            &succeed(&mut router.command("status")),
            &[&format!("{nodes} survive the loss of the next router")],
        );
    }
}
