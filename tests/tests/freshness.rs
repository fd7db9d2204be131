//! `lfa` never acts on what it knew before a change. N1 is the primary, and N2 its backup.

use std::{thread, time::Duration};

use lfa_tests::{
    eventually,
    frames::Packet,
    kernel_path::{STATIC_ROUTES, cut, cut_unnoticed, own_port, own_ports, rig},
    lfa::{Files, Router},
    rig::{Rig, V4, V6},
};
use rustix::process::Signal;

/// Any change holds after this long, whatever the controller does.
const BOUND: Duration = Duration::from_millis(100);
/// The mark's bits are taken, so the kernel's path cannot be steered by packet.
const NO_FREE_MARKS: &str = "ip rule add pref 9 fwmark 0x7f000000 table 7";

/// The port that each family's packet leaves by. The kernel's path is in order, so a later packet to a
/// connected neighbour shows that they are through.
fn exits(rig: &Rig) -> [Option<usize>; 2] {
    let packets = [V4, V6].map(Packet::to);
    packets.iter().for_each(|packet| rig.wires[0].send(&packet.arriving(0)));
    thread::sleep(Duration::from_millis(50));
    let frames: Vec<_> = rig.wires.iter().map(|wire| wire.drain()).collect();
    packets
        .map(|packet| (1..frames.len()).find(|&port| frames[port].contains(&packet.leaving(port))))
}

fn start_in_xdp(rig: &Rig) -> Router {
    let router = rig.start_with_backups(&[]);
    rig.wait_for_path(0, 1, Some((&router, "primary")));
    router
}

#[test]
fn no_packet_passes_a_firewall_rule_once_its_command_has_returned() {
    let chain = |family: &str, hook: &str| {
        format!("nft 'table {family} t {{ chain c {{ type filter hook {hook} priority 0; }}; }}'")
    };
    let legacy = |table: &str, rule: &str| {
        format!("iptables-legacy -t {table} {rule}; ip6tables-legacy -t {table} {rule}")
    };
    let drop = "udp dport 5000 drop";
    for (before, change) in [
        (String::new(), format!("{}; nft add rule inet t c {drop}", chain("inet", "forward"))),
        (chain("inet", "postrouting"), format!("nft add rule inet t c {drop}")),
        (chain("netdev", "ingress device p0"), format!("nft add rule netdev t c {drop}")),
        (chain("inet", "forward"), "nft 'chain inet t c { policy drop; }'".to_owned()),
        (String::new(), legacy("filter", "-A FORWARD -j DROP")),
        (String::new(), legacy("raw", "-A PREROUTING -p udp -j DROP")),
    ] {
        let rig = rig(&format!("{STATIC_ROUTES}\n{before}"));
        let router = start_in_xdp(&rig);
        // A thread that is kept from running cannot have read the change.
        router.signal(Signal::STOP);
        rig.router.sh(&change);
        assert_eq!(exits(&rig), [None; 2], "{change}");
    }
}

#[test]
fn a_rule_holds_at_once_for_a_repair_that_only_xdp_can_make() {
    let rig = rig(&format!("{STATIC_ROUTES}; {NO_FREE_MARKS}"));
    let router = start_in_xdp(&rig);
    cut_unnoticed(&rig, &router);
    thread::sleep(BOUND);
    assert_eq!(exits(&rig), [Some(2); 2]);
    for (verb, exit) in [("add", None), ("delete", Some(2))] {
        rig.router.sh(&format!(
            "ip rule {verb} pref 8 iif p0 prohibit; ip -6 rule {verb} pref 8 iif p0 prohibit"
        ));
        assert_eq!(exits(&rig), [exit; 2]);
    }
    rig.router.sh(
        "nft 'table inet t { chain c { type filter hook forward priority 0; policy drop; }; }'",
    );
    assert_eq!(exits(&rig), [None; 2]);
}

#[test]
fn an_empty_legacy_table_keeps_traffic_in_the_kernel_since_no_packet_sees_it_fill() {
    let rig = rig(&format!("{STATIC_ROUTES}; iptables-legacy -L; ip6tables-legacy -L"));
    let router = rig.start_with_backups(&[]);
    assert_eq!(exits(&rig), [Some(1); 2]);
    assert_eq!(router.packets("primary"), 0);
}

#[test]
fn without_a_controller_traffic_follows_every_change_and_failover_still_works() {
    let both = |command: &str| {
        let [v4, v6] = [("-4", "192.0.2.0/25", "10.0.3.2"), ("-6", "2001:db8:d::/64", "fd00:3::2")]
            .map(|(family, inner, third)| {
                format!("ip {family} {}", command.replace("INNER", inner).replace("THIRD", third))
            });
        format!("{v4}; {v6}")
    };
    let changes = [
        (both("route add blackhole INNER"), both("route delete INNER"), None),
        (both("route add INNER via THIRD"), both("route delete INNER"), Some(3)),
        (both("rule add pref 9 to INNER prohibit"), both("rule delete pref 9"), None),
        (
            "tc qdisc add dev p0 ingress; tc filter add dev p0 ingress bpf da bytecode '1,6 0 0 2'"
                .to_owned(),
            "tc qdisc delete dev p0 ingress".to_owned(),
            None,
        ),
    ];
    for signal in [Signal::STOP, Signal::KILL] {
        let rig = rig(STATIC_ROUTES);
        let router = start_in_xdp(&rig);
        router.signal(signal);
        thread::sleep(BOUND);
        for usual in [1, 2] {
            for (change, undo, exit) in &changes {
                rig.router.sh(change);
                assert_eq!(exits(&rig), [*exit; 2], "{change} beside port {usual}");
                rig.router.sh(undo);
                rig.wait_for_path(0, usual, None);
            }
            rig.cut(1);
        }
    }
}

#[test]
fn a_route_that_is_deleted_behind_a_stopped_controller_is_not_kept_alive_by_its_backup() {
    let rig = rig(STATIC_ROUTES);
    let router = start_in_xdp(&rig);
    router.signal(Signal::STOP);
    rig.router.sh("ip route delete 192.0.2.0/24; ip route delete 2001:db8:d::/48");
    thread::sleep(BOUND);
    assert_eq!(exits(&rig), [None; 2]);
}

#[test]
fn a_new_route_ends_the_repair_of_a_stopped_controller() {
    let rig = rig(STATIC_ROUTES);
    let router = start_in_xdp(&rig);
    cut(&rig, &router);
    eventually("the repair has routes", || own_ports(&rig) == [Some(2); 2]);
    router.signal(Signal::STOP);
    rig.router.sh(
        "ip route replace 192.0.2.0/24 via 10.0.3.2; ip route replace blackhole 2001:db8:d::/48",
    );
    thread::sleep(BOUND);
    assert_eq!(exits(&rig), [Some(3), None]);
}

#[test]
fn without_a_controller_a_repair_by_prefix_lasts_until_a_new_route_overlaps_it() {
    for signal in [Signal::STOP, Signal::KILL] {
        let rig = rig(&format!("{STATIC_ROUTES}; {NO_FREE_MARKS}"));
        let router = rig.start_with_backups(&["--kernel-path", "--lease=10m"]);
        cut(&rig, &router);
        eventually("the repair has routes", || own_ports(&rig) == [Some(2); 2]);
        router.signal(signal);
        rig.router.sh(
            "ip route add 198.51.100.0/24 via 10.0.3.2; ip route add blackhole 2001:db8:d::/64",
        );
        eventually("the blackhole holds", || exits(&rig)[1].is_none());
        assert_eq!([exits(&rig), own_ports(&rig)], [[Some(2), None]; 2]);
        rig.router.sh("ip route replace 192.0.2.0/24 via 10.0.3.2");
        eventually("the new route holds", || own_port(&rig, V4) == Some(3));
        assert_eq!(exits(&rig), [Some(3), None]);
    }
}

/// The filter finds the covering route, and would refuse the replies by the backup.
#[test]
fn under_a_strict_filter_a_stopped_controller_leaves_traffic_to_a_covering_route() {
    let rig = rig("ip route add default via 10.0.3.2; ip route add default via fd00:3::2
        nft 'table inet t { chain c { type filter hook prerouting priority 0; meta l4proto udp fib saddr . iif oif missing drop; }; }'");
    rig.route_by_objects();
    let router = rig.start_with_backups(&[]);
    cut_unnoticed(&rig, &router);
    eventually("the kernel has deleted the routes", || rig.router.sh("ip nexthop").is_empty());
    thread::sleep(BOUND);
    rig.wait_for_path(0, 3, None);
}

#[test]
fn a_covering_route_does_not_end_the_repair_of_a_route_that_went_with_its_link() {
    for covers in [
        "ip route add blackhole 192.0.0.0/16; ip route add unreachable 2001:db8::/32",
        "ip route add default via 10.0.3.2; ip route add 2001:db8::/32 via fd00:3::2",
    ] {
        let rig = rig(covers);
        rig.route_by_objects();
        let router = start_in_xdp(&rig);
        cut_unnoticed(&rig, &router);
        eventually("the kernel has deleted the routes", || rig.router.sh("ip nexthop").is_empty());
        thread::sleep(BOUND);
        rig.wait_for_path(0, 2, None);
    }
}

#[test]
fn a_new_route_by_a_port_that_had_none_ends_a_repair() {
    let rig = rig(STATIC_ROUTES);
    let router = start_in_xdp(&rig);
    cut(&rig, &router);
    rig.router.sh(
        "ip route replace 192.0.2.0/24 via 10.0.3.2; ip route replace 2001:db8:d::/48 via fd00:3::2",
    );
    eventually("the repair ends", || router.status()["prefixes"]["repaired"] == 0);
    eventually("the new routes hold", || exits(&rig) == [Some(3); 2]);
}

#[test]
fn a_route_holds_while_the_controller_is_behind_a_flood_of_others() {
    let (rig, files) = (rig(STATIC_ROUTES), Files::default());
    let router = start_in_xdp(&rig);
    let route = |n: u32| {
        format!("route add 198.{}.{}.{}/32 via 10.0.3.2\n", 18 + (n >> 16), n >> 8 & 255, n & 255)
    };
    let flood = files.write("flood", (0..1 << 17).map(route).collect::<String>());
    // The flood and the route behind it wait for a controller that then runs again.
    router.signal(Signal::STOP);
    rig.router.sh(&format!("ip -batch {flood}; ip route add blackhole 192.0.2.0/25"));
    router.signal(Signal::CONT);
    for _ in 0..10 {
        assert_eq!(exits(&rig)[0], None);
    }
    eventually("XDP forwards the last route", || {
        let before = router.packets("primary");
        rig.try_route(0, "198.19.255.255") == Some(3) && router.packets("primary") > before
    });
}

#[test]
fn open_flows_stay_translated_while_the_nat_chain_is_empty() {
    let rig = rig(STATIC_ROUTES);
    rig.router
        .sh("nft 'table ip t { chain out { type nat hook postrouting priority 100; masquerade; }
        chain in { type filter hook input priority 0; ct state invalid drop; }; }'");
    let router = rig.start_with_backups(&[]);
    let packet = Packet::to(V4);
    let translated = Packet { source: "10.0.1.1".parse().unwrap(), ..packet.clone() };
    for script in ["true", "nft flush chain ip t out"] {
        rig.router.sh(script);
        // A reload waits for a survey.
        router.command("reload").output().unwrap();
        assert_eq!(rig.exchange(&packet.arriving(0), packet.marker()), (1, translated.leaving(1)));
    }
    // The firewall tracks only IPv4, and lfa's chains must not turn that on for IPv6.
    rig.router.sh("nft add rule ip t out masquerade");
    eventually("lfa has its chains", || {
        rig.router.sh("nft list tables").contains("ip6 lfa_repair")
    });
    eventually("XDP forwards IPv6", || {
        let before = router.packets("primary");
        rig.try_route(0, V6) == Some(1) && router.packets("primary") > before
    });
}

#[test]
fn nat_for_one_family_in_an_inet_table_leaves_the_other_family_untracked() {
    let rig = rig(STATIC_ROUTES);
    rig.router.sh("nft 'table inet t { chain out { type nat hook postrouting priority 100; oifname p1 snat ip6 to fd00:1::1; }; }'");
    let _router = rig.start_with_backups(&[]);
    for packet in [V4, V6].map(Packet::to) {
        assert_eq!(rig.exchange(&packet.arriving(0), packet.marker()).0, 1);
    }
    let tracked = rig.router.sh("cat /proc/net/nf_conntrack");
    assert!(tracked.contains("ipv6") && !tracked.contains("ipv4"), "{tracked}");
}
