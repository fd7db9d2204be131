//! Across a table of router set-ups, the claim of protection and the delivery after a cut agree.
//!
//! A host is behind router 1, whose primary to router 4 is `l1` by router 2. Its backup is `l3` by
//! router 3. A routing daemon is paused for the cut, or it would hide a false claim.

use std::{net::IpAddr, thread, time::Duration};

use lfa_tests::{
    STATEFUL_FIREWALL, assert_has, eventually,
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

#[derive(Clone, Copy, Debug, PartialEq)]
enum Traffic {
    FromHost,
    FromRouter,
    /// From router 4 to the host, by router 3.
    Replies,
}

#[derive(Clone, Copy, Debug)]
struct SetUp {
    /// What is done on router 1 and on router 3, once `lfa` runs. `$HOST` is the host's namespace.
    scripts: [&'static str; 2],
    options: &'static [&'static str],
    traffic: Traffic,
    /// The reason that the routes are open when the kernel has them, and when they are a file's.
    open: [Option<&'static str>; 2],
}

const BARE: SetUp =
    SetUp { scripts: ["", ""], options: &[], traffic: Traffic::FromHost, open: [None, None] };
const FORWARD_RULE: SetUp = SetUp {
    scripts: [
        "nft 'table inet t { chain c { type filter hook forward priority 0; oifname l3 udp dport != 5000 drop; }; }'",
        "",
    ],
    ..BARE
};
/// Case 29.
const OBSTACLES: [SetUp; 4] = [
    FORWARD_RULE,
    SetUp { scripts: [STATEFUL_FIREWALL, ""], ..BARE },
    SetUp {
        scripts: [
            "ip rule add from 10.7.0.0/24 table 7; ip -6 rule add from fd07::/64 table 7",
            "",
        ],
        ..BARE
    },
    SetUp { scripts: ["for port in l1 l3; do tc qdisc add dev $port root htb; done", ""], ..BARE },
];
/// Cases 31 and 32.
const SENDERS: [SetUp; 4] = [
    SetUp {
        scripts: [
            "ip link add late up type veth peer name eth1 netns $HOST
             ip address add 10.0.9.1/24 dev late; ip address add fd00:9::1/64 dev late
             ip -n $HOST link set eth1 up
             ip -n $HOST route add 10.9.0.4 via 10.0.9.1 dev eth1 onlink; ip -n $HOST route add fd09::4 via fd00:9::1 dev eth1 onlink",
            "",
        ],
        ..BARE
    },
    SetUp {
        scripts: [
            "ip link add vrrp link host address 00:00:5e:00:01:01 up type macvlan mode bridge
             ip address add 10.0.0.254/32 dev vrrp; ip address add fd00::fe/128 dev vrrp
             for gateway in 10.0.0.254 fd00::fe; do ip -n $HOST neighbour add $gateway lladdr 00:00:5e:00:01:01 dev eth0; done
             ip -n $HOST route add 10.9.0.4 via 10.0.0.254; ip -n $HOST route add fd09::4 via fd00::fe",
            "",
        ],
        ..BARE
    },
    SetUp { traffic: Traffic::FromRouter, ..BARE },
    SetUp {
        scripts: [
            "echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter
             nft 'table inet t { chain c { type filter hook prerouting priority 0; udp dport 5000 fib saddr . iif oif missing drop; }; }'",
            "",
        ],
        traffic: Traffic::Replies,
        ..BARE
    },
];
const OTHERS: [SetUp; 13] = [
    BARE,
    SetUp {
        scripts: [
            "for to in 10.9.0.4 fd09::4; do ip xfrm policy add dst $to dir fwd action allow; done",
            "",
        ],
        ..BARE
    },
    SetUp { options: &["--interface=host", "--bypass-firewall"], ..FORWARD_RULE },
    SetUp { options: &["--kernel-path"], ..BARE },
    SetUp {
        scripts: [
            "tc qdisc add dev host ingress; tc filter add dev host ingress u32 match u32 0 0",
            "",
        ],
        ..BARE
    },
    SetUp { scripts: ["tc qdisc add dev l1 root htb", ""], ..BARE },
    SetUp { scripts: ["", "ethtool -K l3 gro off"], ..BARE },
    SetUp { scripts: ["ip link set l3 mtu 1300", ""], ..BARE },
    SetUp { options: &["--exclude-interface=host"], open: [Some("uncovered"), None], ..BARE },
    SetUp {
        scripts: [
            "ip rule add from 10.0.0.2 table main; ip -6 rule add from fd00::2 table main",
            "",
        ],
        open: [Some("--rule-priority"), None],
        ..BARE
    },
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
    network.router(1).sh(&format!("HOST={}\n{}", network.host.name, set_up.scripts[0]));
    if set_up.traffic == Traffic::Replies {
        for (router, link, next) in [(4, 4, 3), (3, 3, 1)] {
            // From the main table BIRD would announce these, and router 1 would send the replies back.
            network.router(router).sh(&format!(
                "ip route add 10.0.0.2 via 10.1.{link}.{next} table 9; ip rule add table 9
                 ip route add fd00::2 via fd01:{link}::{next} dev l{link} onlink table 9; ip -6 rule add table 9"
            ));
        }
    }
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
    for (destination, [host, own]) in
        DESTINATIONS.into_iter().zip([["10.0.0.2", "10.9.0.1"], ["fd00::2", "fd09::1"]])
    {
        let far = (network.router(4), destination);
        let [(from, source), (to, address)] = match set_up.traffic {
            Traffic::FromHost => [(&network.host, host), far],
            Traffic::FromRouter => [(network.router(1), own), far],
            Traffic::Replies => [far, (&network.host, host)],
        };
        let address: IpAddr = address.parse().unwrap();
        let (sender, receiver) = (from.udp(source.parse().unwrap(), 0), to.udp(address, 5000));
        let arrives = || {
            sender.send_to(&[0x55; 1400], (address, 5000)).ok();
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

fn check_all(source: Source, tables: &[&[SetUp]]) {
    tables.concat().into_iter().for_each(|set_up| check(source, set_up));
}

#[test]
fn with_configured_backups_claim_and_delivery_agree() {
    check_all(Source::Backups, &[&OBSTACLES, &SENDERS, &OTHERS]);
}

#[test]
fn with_a_topology_file_claim_and_delivery_agree() {
    check_all(Source::File, &[&OBSTACLES, &SENDERS, &OTHERS]);
}

#[test]
fn beside_frr_claim_and_delivery_agree_behind_each_obstacle() {
    check_all(Source::Daemon(Igp::FrrOspf), &[&[BARE], &OBSTACLES]);
}

#[test]
fn beside_frr_claim_and_delivery_agree_for_each_sender() {
    check_all(Source::Daemon(Igp::FrrOspf), &[&SENDERS]);
}

#[test]
fn beside_bird_claim_and_delivery_agree_behind_each_obstacle() {
    check_all(Source::Daemon(Igp::BirdOspf), &[&[BARE], &OBSTACLES]);
}

#[test]
fn beside_bird_claim_and_delivery_agree_for_each_sender() {
    check_all(Source::Daemon(Igp::BirdOspf), &[&SENDERS]);
}

#[test]
fn the_daemons_neither_import_nor_delete_the_repairs() {
    for igp in [Igp::FrrOspf, Igp::BirdOspf] {
        let mut network = Network::new(igp, &SQUARE);
        network
            .start(|_, daemon| if daemon.starts_with("ospf") { "redistribute kernel" } else { "" });
        let router = network.protect(1, &[]);
        DESTINATIONS.iter().for_each(|destination| router.wait_for_route(destination, "l1>l3"));
        router.wait_until_calm();
        let own = |network: &Network| {
            network.router(1).sh(
                "ip rule; ip route show table all proto 176; ip -6 route show table all proto 176",
            )
        };
        let before = own(&network);
        assert_has(&before, &["default via 10.1.3.3", "10.9.0.4 via 10.1.3.3", "fd09::4 via"]);
        // What a daemon imported, its neighbours would learn.
        assert_eq!(network.router(2).sh("ip route show default; ip -6 route show default"), "");
        router.signal(Signal::STOP);
        let daemon = network.daemons()[0];
        network.signal(1, daemon, Signal::TERM);
        eventually("the daemon has removed its routes", || {
            network.router(1).sh("ip route show 10.9.0.4").is_empty()
        });
        thread::sleep(Duration::from_secs(1));
        network.start_daemon(1, daemon, "");
        thread::sleep(Duration::from_secs(3));
        assert_eq!(own(&network), before);
    }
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
