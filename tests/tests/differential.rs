//! Real packets through XDP, against the same packets through the kernel alone.

use std::{collections::BTreeSet, fs, net::IpAddr, thread, time::Duration};

use fastrand::Rng;
use lfa_tests::{
    comparison::{self, KERNEL, XDP, exits},
    datagram::Datagram,
    eventually,
    fuzz::rounds,
    lfa::Router,
    rig::Rig,
};
use rustix::{
    net::{getsockname, netlink::SocketAddrNetlink, sockopt::set_socket_recv_buffer_size},
    process::{Pid, PidfdFlags, PidfdGetfdFlags, Signal, pidfd_getfd, pidfd_open},
};

/// Enough flows to meet every leg, of one kind: plain, large, or of another DSCP or source.
fn flows(to: IpAddr, kind: u8) -> Vec<Datagram> {
    let flow = |_| {
        let (host, is_other) = (fastrand::u16(..), kind == 2);
        let source = match to {
            IpAddr::V4(_) => IpAddr::from([172, 16, (host >> 8) as u8, host as u8]),
            IpAddr::V6(_) => {
                [if is_other { 0xfd20 } else { 0xfd10 }, 0, 0, 0, 0, 0, 1, host].into()
            }
        };
        let mut datagram =
            Datagram { dscp: 4 * u8::from(is_other), ..Datagram::udp(source, to, (9, 9)) };
        datagram.payload.resize(if kind == 1 { 1400 } else { 32 }, 0);
        datagram
    };
    (0..32).map(flow).collect()
}

fn choice(rig: &Rig, port: usize, flows: &[Datagram]) -> BTreeSet<Option<usize>> {
    exits(rig, port, flows).into_iter().collect()
}

#[track_caller]
fn assert_agreement(rig: &Rig, to: IpAddr, context: &str) {
    let mut last = Default::default();
    for kind in 0..3 {
        eventually(&format!("XDP and the kernel agree on {to} after {context}"), || {
            let flows = flows(to, kind);
            let both = [XDP, KERNEL].map(|port| choice(rig, port, &flows));
            if both[0] != both[1] && std::mem::replace(&mut last, both.clone()) != both {
                eprintln!("{to}, kind {kind}: XDP and the kernel have {both:?}");
            }
            both[0] == both[1]
        });
    }
}

/// Waits until the router has read all notifications so far.
fn catch_up(rig: &Rig, router: &Router) {
    rig.router.sh("ip route add 203.0.113.0/24 via 10.0.5.2");
    router.wait_for_route("203.0.113.1", "p5>-");
    rig.router.sh("ip route delete 203.0.113.0/24");
    router.wait_for_route("203.0.113.1", "");
}

/// Scripts in which `$P` is a prefix, `$Q` its first half, `$1` to `$3` are gateways, and `$N` and
/// `$M` are free nexthop ids. Each has the families that it is for, and whether XDP itself must then
/// forward a plain packet for `$Q`. A shorter prefix leads out by port 3.
const CASES: &[(&str, bool, &str)] = &[
    ("46", true, "add $P via $1 metric 9; add $P via $2 metric 8"),
    ("46", true, "add $P via $1 metric 9; add $P via $2 metric 8; r delete $P metric 8"),
    ("4", false, "add $P via $1; r append $P via $2"),
    ("4", false, "add $P via $1; r prepend $P via $2"),
    ("4", true, "add $P via $1; r append $P via $2; r replace $P via $3; r delete $P via $3"),
    ("4", true, "add $P via $1; r append $P via $1 src 10.0.1.1; r delete $P via $1 src 10.0.1.1"),
    ("4", true, "add $P via $1 advmss 900; r append $P via $1; r delete $P via $1 advmss 900"),
    ("4", false, "add blackhole $P; r append prohibit $P; r delete blackhole $P"),
    ("6", true, "add $P via $1; r append $P via $2; r append $P via $3; r delete $P via $1"),
    ("6", true, "add $P via $1 mtu lock 1280; r append $P via $2; r delete $P via $1"),
    ("4", false, "add $P via $1; add $P tos 0x10 via $2"),
    ("4", true, "add $P tos 0x10 via $2; add $Q via $1"),
    ("6", false, "add $P via $1; add $P from fd20::/16 via $2"),
    ("6", false, "add $P via $1; add $Q from fd20::/16 via $2"),
    ("6", true, "add $P from fd20::/16 via $2; add $Q via $1"),
    ("6", true, "add $P via $1; add $P from fd20::/16 via $2; r delete $P from fd20::/16"),
    ("6", false, "nh $N via $1 dev p1; add $P nhid $N pref low; r append $P via $2 pref high"),
    ("6", false, "add $P via $1 expires 3600"),
    ("6", false, "add $P via $1 proto ra"),
    ("46", true, "add $P nexthop via $1 weight 3 nexthop via $2"),
    ("46", true, "add $P via $1 dev p1 onlink"),
    ("4", true, "add $P via inet6 fd00:2::2 dev p2"),
    ("4", true, "add $P via $1 scope site"),
    ("46", true, "add $P via $1 hoplimit 3 advmss 900 initcwnd 4"),
    ("46", false, "add $P via $1 mtu 1280"),
    ("46", false, "add $P via $1 mtu lock 1280"),
    ("4", false, "add $P encap ip id 1 dst 10.0.1.2 via $1"),
    ("46", false, "add blackhole $P"),
    ("46", false, "add unreachable $P"),
    ("46", false, "add throw $P"),
    ("46", false, "add local $P dev lo; add $Q via $1"),
    ("46", false, "add local $P dev lo table main"),
    ("46", false, "add $P via $2 table local; add $P via $1"),
    ("46", true, "add $P via $1 table 7"),
    ("4", false, "add $P nexthop via $1 nexthop dev p2"),
    ("46", true, "nh $N via $1 dev p1; add $P nhid $N; nh $N via $2 dev p2"),
    ("46", false, "nh $N via $1 dev p1; add $P nhid $N; nh $N blackhole"),
    ("46", true, "nh $N blackhole; add $P nhid $N; nh $N via $1 dev p1"),
    ("46", true, "nh $N blackhole; add $P nhid $N; ip nexthop delete id $N"),
    ("46", false, "nh $N via $1 dev p1; add blackhole $P nhid $N"),
    ("46", true, "nh $N via $1 dev p1; add $P nhid $N mtu 1280; ip nexthop delete id $N"),
    ("46", true, "nh $N via $1 dev p1; nh $M via $2 dev p2; group $N,2/$M"),
    (
        "46",
        false,
        "nh $N via $1 dev p1; nh $M via $2 dev p2; group $N,99/$M type resilient buckets 8",
    ),
];

/// Makes the routes of every case, and returns an address for each.
fn set_up_cases(rig: &Rig) -> Vec<(IpAddr, bool, &'static str)> {
    let (mut script, mut made) = (String::new(), Vec::new());
    for (index, &(families, is_followed, case)) in (1..).zip(CASES) {
        for family in families.chars() {
            let (address, length, gateways) = match family {
                '4' => (format!("100.64.{index}.0"), 24, "10.0.1.2 10.0.2.2 10.0.3.2"),
                _ => (format!("3fff:{index}::0"), 32, "fd00:1::2 fd00:2::2 fd00:3::2"),
            };
            script += &format!(
                "F=-{family} P={address}/{length} Q={address}/{} N={index}{family}1 M={index}{family}2; set {gateways}; {case}\n",
                length + 1
            );
            made.push((
                format!("{}1", &address[..address.len() - 1]).parse().unwrap(),
                is_followed,
                case,
            ));
        }
    }
    rig.router.sh(&format!(
        r#"r() {{ ip $F route "$@"; }}; add() {{ r add "$@"; }}; nh() {{ ip $F nexthop replace id "$@"; }}
        group() {{ ip nexthop add id ${{N}}0 group "$@"; add $P nhid ${{N}}0; }}
        ip route add 100.64.0.0/16 via 10.0.3.2; ip route add 3fff::/20 via fd00:3::2
        {script}"#
    ));
    made
}

/// Waits until XDP forwards all plain packets for an address, or none, and as the kernel would.
#[track_caller]
fn assert_forwarder(rig: &Rig, router: &Router, to: IpAddr, is_xdp: bool, context: &str) {
    eventually(&format!("XDP forwards to {to} = {is_xdp} after {context}"), || {
        let (before, flows) = (router.packets("primary"), flows(to, 0));
        exits(rig, XDP, &flows);
        router.packets("primary") - before == if is_xdp { flows.len() as u64 } else { 0 }
    });
    assert_agreement(rig, to, context);
}

fn assert_cases(compat_mode: u8, starts_first: bool) {
    let rig = comparison::rig();
    rig.router.sysctl(&[&format!("ipv4/nexthop_compat_mode={compat_mode}")]);
    let early = starts_first.then(|| comparison::start(&rig));
    let cases = set_up_cases(&rig);
    let router = early.unwrap_or_else(|| comparison::start(&rig));
    catch_up(&rig, &router);
    for (to, is_followed, case) in cases {
        assert_forwarder(&rig, &router, to, is_followed, case);
    }
}

#[test]
fn each_attribute_is_followed_or_left_to_the_kernel_when_it_is_announced() {
    assert_cases(1, true);
}

#[test]
fn each_attribute_is_followed_or_left_to_the_kernel_without_nexthop_compat_mode() {
    assert_cases(0, true);
}

#[test]
fn each_attribute_is_followed_or_left_to_the_kernel_when_it_is_dumped() {
    assert_cases(1, false);
}

#[test]
fn what_the_kernel_does_to_routes_without_a_word_is_followed() {
    let rig = comparison::rig();
    let router = comparison::start(&rig);
    rig.router.sh(
        "ip route add 100.64.1.0/24 via 10.0.1.2; ip route add 100.64.1.0/24 via 10.0.2.2 metric 9
         ip route add 3fff:1::/32 via fd00:1::2 metric 1; ip route add 3fff:1::/32 via fd00:2::2 metric 9
         ip route add 100.64.2.0/24 nexthop via 10.0.2.2 nexthop via 10.0.3.2
         ip nexthop add id 1 via 10.0.3.2 dev p3; ip route add 100.64.3.0/24 nhid 1
         ip route add 100.64.0.0/16 via 10.0.2.2",
    );
    let check = |addresses: &[&str], context: &str| {
        catch_up(&rig, &router);
        for address in addresses {
            assert_forwarder(&rig, &router, address.parse().unwrap(), true, context);
        }
    };
    let floating = ["100.64.1.1", "3fff:1::1"];
    rig.cut(1);
    rig.router.sysctl(&[
        "ipv4/conf/p1/ignore_routes_with_linkdown=1",
        "ipv6/conf/p1/ignore_routes_with_linkdown=1",
    ]);
    check(&floating, "routes without carrier are ignored");
    rig.restore(1);
    check(&floating, "carrier is back");
    for (address, change) in [
        ("100.64.3.1", "ip link set p3 mode dormant; ip link set p3 state dormant"),
        ("100.64.3.1", "ip link set p3 mode default; ip link set p3 state up"),
        ("100.64.2.1", "ip -4 address flush dev p3"),
        ("100.64.2.1", "ip address add 10.0.3.1/24 dev p3"),
    ] {
        rig.router.sh(change);
        catch_up(&rig, &router);
        assert_agreement(&rig, address.parse().unwrap(), change);
    }
}

#[test]
fn a_leg_whose_gateway_does_not_answer_is_passed_over_as_the_kernel_does() {
    let rig = comparison::rig();
    rig.router.sysctl(&["ipv4/fib_multipath_use_neigh=1", "ipv4/neigh/p2/retrans_time_ms=20"]);
    rig.router.sh("ip route add 100.64.0.0/16 nexthop via 10.0.1.2 nexthop via 10.0.2.77");
    let _router = comparison::start(&rig);
    let to = "100.64.0.1".parse().unwrap();
    eventually("all flows take the other leg", || {
        choice(&rig, XDP, &flows(to, 0)) == [Some(1)].into()
    });
    assert_agreement(&rig, to, "a gateway is silent");
}

const ADDRESSES: [&str; 8] = [
    "100.64.0.1",
    "100.64.64.1",
    "100.64.128.1",
    "100.64.192.1",
    "3fff::1",
    "3fff:4000::1",
    "3fff:8000::1",
    "3fff:c000::1",
];

/// One command for `ip -batch`, on prefixes that nest and cover [`ADDRESSES`].
fn command(rng: &mut Rng) -> String {
    let (ipv6, port, length) = (rng.bool(), rng.usize(1..=3), rng.u8(..3));
    let (block, other) = (rng.u8(..) & !(0xff >> length), port % 3 + 1);
    let gateway = |port| if ipv6 { format!("fd00:{port}::2") } else { format!("10.0.{port}.2") };
    let (network, selector) = match ipv6 {
        false => (format!("100.64.{block}.0/{}", 16 + length), "tos 0x10"),
        true => (format!("3fff:{block:x}00::/{}", 16 + length), "from fd20::/16"),
    };
    let (route, via) = (format!("{network} metric {}", rng.u8(1..4)), gateway(port));
    let [object, peer] = [port, other].map(|port| port + 10 * usize::from(ipv6));
    let id = object + 100 * rng.usize(..2);
    let verb = rng.choice(["add", "replace", "replace", "replace", "append", "prepend"]).unwrap();
    match rng.u8(..64) {
        0..8 => format!("route {verb} {route} via {via}"),
        8..12 => format!(
            "route {verb} {route} nexthop via {via} weight {} nexthop via {}",
            rng.u8(1..3),
            gateway(other)
        ),
        12..17 => format!("route {verb} {route} nhid {id}"),
        17 => format!(
            "route {verb} {} {route}",
            rng.choice(["blackhole", "prohibit", "throw"]).unwrap()
        ),
        18 => format!("route {verb} {route} {selector} via {via}"),
        19 => {
            let extra =
                rng.choice(["mtu lock 1280", "pref high", "proto ra", "hoplimit 3"]).unwrap();
            format!("route replace {route} via {via} {extra}")
        }
        20 => format!("route replace {route} nhid {id} mtu lock 1280"),
        21 => format!("route {verb} {route} via inet6 fd00:{port}::2 dev p{port} onlink"),
        22..38 => format!("route delete {route}"),
        38..42 => format!("route delete {network} via {via}"),
        42..51 => format!("route delete {network} {selector}"),
        51..56 => format!("nexthop replace id {object} via {via} dev p{port}"),
        56 => format!("nexthop replace id {object} via {} dev p{other}", gateway(other)),
        57..60 => {
            format!("nexthop replace id {} group {object},{}/{peer}", object + 100, rng.u8(1..3))
        }
        60 if !ipv6 => format!("nexthop replace id {object} blackhole"),
        61 => format!("nexthop delete id {id}"),
        62 if rng.u8(..4) == 0 => format!("link set p{port} down\nlink set p{port} up"),
        _ => format!("route replace {route} via {via}"),
    }
}

/// The kernel refuses many of the commands, which is part of the test.
fn churn(rig: &Rig, router: &Router, rng: &mut Rng, count: usize) {
    let script: Vec<String> = (0..count).map(|_| command(rng) + "\n").collect();
    rig.router.sysctl(&[&format!("ipv4/nexthop_compat_mode={}", rng.u8(..2))]);
    rig.router
        .sh(&format!("ip -force -batch {} || true", router.files.write("batch", script.concat())));
}

fn assert_all_agree(rig: &Rig, seed: u64) {
    let routes = rig
        .router
        .sh("ip route show root 100.64.0.0/16; ip -6 route show root 3fff::/16; ip nexthop");
    for address in ADDRESSES {
        assert_agreement(rig, address.parse().unwrap(), &format!("seed {seed}:\n{routes}"));
    }
}

#[test]
fn xdp_chooses_as_the_kernel_does_through_seeded_churn() {
    let rig = comparison::rig();
    let router = comparison::start(&rig);
    for (seed, mut rng) in rounds(20) {
        churn(&rig, &router, &mut rng, 60);
        catch_up(&rig, &router);
        assert_all_agree(&rig, seed);
    }
    let [by_xdp, by_kernel] = ["primary", "kernel_route"].map(|verdict| router.packets(verdict));
    assert!(by_xdp > 3000 && by_kernel > 1000, "{by_xdp} and {by_kernel}");
}

/// Sets the size of the router's queues of notifications, so that a short burst overflows them.
fn limit_queues(router: &Router, bytes: usize) {
    let process = pidfd_open(Pid::from_child(&router.process), PidfdFlags::empty()).unwrap();
    for entry in fs::read_dir(format!("/proc/{}/fd", router.process.id())).unwrap() {
        let number = entry.unwrap().file_name().to_str().unwrap().parse().unwrap();
        let Ok(socket) = pidfd_getfd(&process, number, PidfdGetfdFlags::empty()) else { continue };
        let address =
            getsockname(&socket).ok().and_then(|any| SocketAddrNetlink::try_from(any).ok());
        if address.is_some_and(|address| address.groups() != 0) {
            set_socket_recv_buffer_size(&socket, bytes).unwrap();
        }
    }
}

fn lost_notifications(rig: &Rig) -> u64 {
    let sockets = rig.router.sh("tail -n +2 /proc/net/netlink");
    sockets
        .lines()
        .map(|line| line.split_whitespace().nth(8).unwrap().parse::<u64>().unwrap())
        .sum()
}

#[test]
fn xdp_chooses_as_the_kernel_does_after_overflows_cut_at_any_point() {
    let rig = comparison::rig();
    let router = comparison::start(&rig);
    for (seed, mut rng) in rounds(10) {
        router.signal(Signal::STOP);
        limit_queues(&router, rng.usize(..30_000));
        let before = lost_notifications(&rig);
        while lost_notifications(&rig) < before + 20 {
            churn(&rig, &router, &mut rng, 60);
        }
        router.signal(Signal::CONT);
        catch_up(&rig, &router);
        assert_all_agree(&rig, seed);
        // A dump that is still under way must not undo that.
        thread::sleep(Duration::from_millis(150));
        assert_all_agree(&rig, seed);
    }
    assert!(router.packets("primary") > 3000);
}
