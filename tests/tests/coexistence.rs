//! `lfa`'s marks, rules and routes change nothing for anyone else. N1 is the primary, and N2 its backup.

use std::net::{IpAddr, SocketAddr};

use lfa_tests::{
    STATEFUL_FIREWALL, assert_has, eventually,
    frames::Packet,
    kernel_path::{STATIC_ROUTES, cut, cut_unnoticed, own_port, rig},
    namespace::succeed,
    rig::{Rig, V4, V6},
};
use socket2::{Domain, Socket, Type};

const INSIDE_LOOPBACK: &str = "198.18.0.9";

/// The values of the marks that `lfa`'s IPv4 rules look for.
fn own_marks(rig: &Rig) -> Vec<u32> {
    let rules = rig.router.sh("ip rule show protocol 176");
    let values =
        rules.split_whitespace().filter_map(|word| word.strip_prefix("0x")?.split_once('/'));
    values.map(|(value, _)| u32::from_str_radix(value, 16).unwrap()).collect()
}

#[test]
fn a_route_inside_a_subnet_of_lo_keeps_its_traffic_during_and_after_lfa() {
    let subnet = "ip address add 198.18.0.1/24 dev lo";
    let route = format!("ip route add {INSIDE_LOOPBACK} via 10.0.1.2");
    for (before, later) in [
        (format!("{subnet}; {route}"), "true".to_owned()),
        (subnet.to_owned(), route.clone()),
        (route.clone(), subnet.to_owned()),
    ] {
        let rig = rig(&format!("{STATIC_ROUTES}; {before}"));
        let router = rig.start_with_backups(&[]);
        rig.router.sh(&later);
        succeed(&mut router.command("reload"));
        eventually("it is forwarded", || rig.try_route(0, INSIDE_LOOPBACK) == Some(1));
        assert_eq!(own_port(&rig, INSIDE_LOOPBACK), Some(1));
        succeed(&mut router.command("detach"));
        assert_eq!(rig.route(&Packet::to(INSIDE_LOOPBACK)), 1, "{before}");
    }
}

#[test]
fn a_source_that_route_localnet_allows_is_still_forwarded() {
    let rig = rig(STATIC_ROUTES);
    rig.router.sysctl(&["ipv4/conf/p0/route_localnet=1"]);
    let router = rig.start_with_backups(&[]);
    router.wait_for_warning("route_localnet", true);
    assert_eq!(rig.route(&Packet { source: [127, 0, 0, 9].into(), ..Packet::to(V4) }), 1);
}

#[test]
fn an_address_of_a_local_route_in_the_main_table_can_still_be_sent_from() {
    let rig = rig(&format!("{STATIC_ROUTES}; ip route add local 198.18.0.0/24 dev lo table main"));
    let router = rig.start_with_backups(&[]);
    router.wait_for_warning("move that route to the local table", true);
    assert_has(&rig.router.sh(&format!("ip route get {V4} from {INSIDE_LOOPBACK}")), &["dev p1"]);
}

#[test]
fn where_the_operator_s_rule_makes_a_subnet_of_lo_win_it_still_does() {
    let rig = rig(&format!(
        "{STATIC_ROUTES}; ip address add 198.18.0.1/24 dev lo; ip route add {INSIDE_LOOPBACK} via 10.0.1.2
         ip rule add pref 9 fwmark 7 table 7"
    ));
    let router = rig.start_with_backups(&[]);
    rig.wait_for_path(0, 1, Some((&router, "primary")));
    assert!(rig.is_blocked(&Packet::to(INSIDE_LOOPBACK)));
}

#[test]
fn a_mark_that_the_firewall_may_set_is_never_taken_for_one_of_lfa_s() {
    let nft = |setting: &str| {
        format!(
            "nft 'table ip t {{ chain in {{ type filter hook prerouting priority 0; {setting}; }}
             chain on {{ type filter hook forward priority 0; udp dport 5000 meta mark != VALUE drop; }}; }}'"
        )
    };
    let check = "iptables-legacy -A FORWARD -m mark ! --mark VALUE -j DROP";
    for script in [
        nft("meta mark set udp dport map { 5000 : VALUE }"),
        nft("ct mark set VALUE; meta mark set ct mark"),
        nft("meta mark set meta mark or VALUE"),
        format!("iptables-legacy -t mangle -A PREROUTING -j MARK --set-mark VALUE; {check}"),
        format!(
            "iptables-nft -t mangle -A PREROUTING -j CONNMARK --set-mark VALUE
                 iptables-nft -t mangle -A PREROUTING -j CONNMARK --restore-mark; {check}"
        ),
    ] {
        let rig = rig(STATIC_ROUTES);
        let router = rig.start_with_backups(&[]);
        let mark = *own_marks(&rig).iter().rfind(|&&mark| mark != own_marks(&rig)[0]).unwrap();
        rig.router.sh(&script.replace("VALUE", &mark.to_string()));
        router.wait_for_warning("repaired only by prefix", true);
        eventually("lfa's marks are gone", || {
            own_marks(&rig).is_empty() && !rig.router.sh("nft list tables").contains("lfa_repair")
        });
        assert_eq!(rig.route(&Packet::to(V4)), 1, "{script}");
        cut(&rig, &router);
        eventually("it is repaired by prefix", || rig.try_route(0, V4) == Some(2));
    }
}

#[test]
fn marks_that_are_known_to_stay_off_lfa_s_bits_leave_the_first_packet_repaired() {
    let rig = rig(&format!(
        "{STATIC_ROUTES}
         iptables-legacy -t mangle -A PREROUTING -j CONNMARK --restore-mark --nfmask 0x3f00 --ctmask 0x3f00
         nft 'table inet t {{ chain in {{ type filter hook prerouting priority 0; meta mark set ct mark and 0xff; }}
         chain out {{ type filter hook postrouting priority 0; meta mark set ct mark; meta priority set \"1:2\"; }}; }}'"
    ));
    let router = rig.start_with_backups(&[]);
    cut_unnoticed(&rig, &router);
    assert_eq!([V4, V6].map(|to| rig.route(&Packet::to(to))), [2, 2]);
}

/// The port that a datagram of the router's leaves by, from a socket with these options.
fn socket_port(rig: &Rig, to: &str, prepare: impl Fn(&Socket) + Sync) -> Option<usize> {
    let (packet, address) = (Packet::to(to), SocketAddr::new(to.parse::<IpAddr>().unwrap(), 5000));
    let socket =
        rig.router.enter(|| Socket::new(Domain::for_address(address), Type::DGRAM, None).unwrap());
    prepare(&socket);
    socket.send_to(&packet.payload, &address.into()).ok()?;
    std::thread::sleep(std::time::Duration::from_millis(30));
    rig.sent(packet.marker()).first().map(|(port, _)| *port)
}

#[test]
fn the_router_s_sockets_find_the_routes_that_they_would_without_lfa() {
    let rig = rig(STATIC_ROUTES);
    let bound = || socket_port(&rig, V6, |socket| socket.bind_device(Some(b"p2")).unwrap());
    assert_eq!(bound(), None);
    let _router = rig.start_with_backups(&[]);
    assert_eq!(bound(), None);
    assert!(own_marks(&rig).len() > 1);
    for mark in own_marks(&rig) {
        eventually("it takes the main table", || {
            socket_port(&rig, V4, |socket| socket.set_mark(mark).unwrap()) == Some(1)
        });
    }
}

#[test]
fn beside_a_mesh_vpn_s_rules_routes_are_protected_and_its_traffic_never_takes_a_backup() {
    for options in [&[][..], &["--rule-priority=5000"]] {
        let rig = rig("ip route add default via 10.0.1.2; ip route add 198.18.0.0/24 via 10.0.3.2 table 77
            ip rule add pref 5210 fwmark 0x80000/0xff0000 lookup main; ip rule add pref 5270 lookup 77");
        let router = rig.start_with_backups(options);
        assert_eq!(router.status()["prefixes"]["protected"], 1);
        let ports = || [V4, "198.18.0.1"].map(|to| rig.route(&Packet::to(to)));
        assert_eq!(ports(), [1, 3]);
        cut(&rig, &router);
        assert_eq!(ports(), [2, 3]);
        eventually("the repair has routes", || own_port(&rig, V4) == Some(2));
        assert_eq!((ports(), own_port(&rig, "198.18.0.1")), ([2, 3], Some(3)));
    }
}

#[test]
fn a_rule_that_forwarded_packets_can_match_is_named_as_the_reason_for_no_repair() {
    let rig = rig(&format!(
        "{STATIC_ROUTES}; {STATEFUL_FIREWALL}; ip rule add pref 5210 fwmark 8 lookup main; ip rule add pref 5270 lookup 77
         nft 'table ip t {{ chain in {{ type filter hook prerouting priority 0; udp dport 7 meta mark set 8; }}; }}'"
    ));
    let status = rig.start_with_backups(&[]).status();
    assert_has(
        &status["open_reasons"].to_string(),
        &["policy rule 5210", "must follow policy rule 5270"],
    );
}

#[test]
fn a_source_of_the_router_s_own_meets_the_firewall_and_the_rules_in_ipv6() {
    for script in [
        "nft 'table ip6 t { chain c { type filter hook prerouting priority 0; fib saddr type local drop; }; }'",
        "ip -6 rule add pref 9 from fd00:3::1 blackhole",
    ] {
        let rig = rig(&format!("{STATIC_ROUTES}; {script}"));
        let _router = rig.start_with_backups(&[]);
        assert_eq!(rig.route(&Packet::to(V6)), 1);
        assert!(rig.is_blocked(&Packet { source: "fd00:3::1".parse().unwrap(), ..Packet::to(V6) }));
    }
}

#[test]
fn a_repair_leaves_ipv6_s_reverse_path_rule_and_new_routes_working() {
    let rig = rig("ip route add default via fd00:1::2
        nft 'table ip6 t { chain c { type filter hook prerouting priority 0; udp dport 5000 fib saddr . iif oif missing drop; }; }'");
    let router = rig.start_with_backups(&[]);
    cut(&rig, &router);
    eventually("the repair has routes", || own_port(&rig, V6) == Some(2));
    assert_eq!([V6, "fd00:3::2"].map(|to| rig.route(&Packet::to(to))), [2, 3]);
    rig.router.sh("ip route add default via fd00:3::2 table 7");
}

#[test]
fn a_chain_that_would_see_lfa_s_marks_turns_them_off() {
    let rig = rig(&format!(
        "{STATIC_ROUTES}; nft 'table ip t {{ chain c {{ type filter hook forward priority -2147483648; meta mark != 0 drop; }}; }}'"
    ));
    let router = rig.start_with_backups(&[]);
    assert_has(&router.status()["warnings"].to_string(), &["chain `c`", "would see lfa's marks"]);
    cut(&rig, &router);
    eventually("it is repaired by prefix", || rig.try_route(0, V4) == Some(2));
}
