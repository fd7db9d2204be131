//! Which packets share a leg of a multipath route.

use std::{
    collections::BTreeSet,
    net::{IpAddr, UdpSocket},
};

use etherparse::ip_number::{
    AUTH, ENCAP_SEC, GRE, ICMP, IPV4, IPV6_DEST_OPTIONS, IPV6_FRAG, IPV6_ICMP,
};
use lfa_tests::{
    STATEFUL_FIREWALL, assert_has,
    comparison::{self, KERNEL, XDP, exits},
    datagram::Datagram,
    eventually,
    frames::Packet,
    kernel_path::{cut, cut_unnoticed},
    lfa::Router,
    namespace::succeed,
    rig::{Rig, V4, V6},
};
use rustix::process::Signal;

const FLOWS: u8 = 48;

fn client(ipv6: bool, host: u8) -> IpAddr {
    if ipv6 { [0xfd10, 0, 0, 0, 0, 0, 0, host.into()].into() } else { [172, 16, 0, host].into() }
}

fn server(ipv6: bool, host: u8) -> IpAddr {
    if ipv6 {
        [0x2001, 0xdb8, 0xd, 0, 0, 0, 0, host.into()].into()
    } else {
        [192, 0, 2, host].into()
    }
}

fn behind(header: u8, inner: Datagram, rest: [u8; 7]) -> Datagram {
    Datagram {
        protocol: header,
        payload: [&[inner.protocol][..], &rest, &inner.payload].concat(),
        ..inner
    }
}

const FIELDS: [&str; 12] = [
    "source",
    "destination",
    "protocol",
    "flow label",
    "source port",
    "destination port",
    "ESP's SPI",
    "AH's SPI",
    "a fragment's port",
    "a port behind options",
    "IP-in-IP's source",
    "GRE's source",
];

/// Packets that differ in this field alone.
fn varied(ipv6: bool, field: &str) -> Vec<Datagram> {
    let vary = |value: u8| {
        let udp = |ports| Datagram::udp(client(ipv6, 200), server(ipv6, 200), ports);
        let (plain, ported) = (udp((4000, 5000)), udp((value.into(), 5000)));
        let inner = Datagram::udp(client(false, value), server(false, 9), (9, 9)).bytes(9);
        match field {
            "source" => Datagram { source: client(ipv6, value), ..plain },
            "destination" => Datagram { destination: server(ipv6, value), ..plain },
            "protocol" => Datagram { protocol: 150 + value, ..plain },
            "flow label" => Datagram { label: value.into(), ..plain },
            "source port" => ported,
            "destination port" => udp((4000, value.into())),
            "ESP's SPI" => Datagram { protocol: ENCAP_SEC.0, ..ported },
            "AH's SPI" => {
                Datagram { protocol: AUTH.0, payload: vec![59, 4, 0, 0, 0, 0, 1, value], ..plain }
            }
            "a fragment's port" if ipv6 => behind(IPV6_FRAG.0, ported, [0, 0, 1, 0, 0, 0, 7]),
            "a fragment's port" => Datagram { more_fragments: true, ..ported },
            "a port behind options" => behind(IPV6_DEST_OPTIONS.0, ported, [0, 1, 4, 0, 0, 0, 0]),
            "IP-in-IP's source" => Datagram { protocol: IPV4.0, payload: inner, ..plain },
            _ => {
                Datagram { protocol: GRE.0, payload: [&[0, 0, 8, 0][..], &inner].concat(), ..plain }
            }
        }
    };
    (1..=FLOWS).map(vary).collect()
}

fn legs(rig: &Rig, port: usize, datagrams: &[Datagram]) -> Vec<usize> {
    let mut legs = None;
    eventually("all packets leave", || {
        legs = exits(rig, port, datagrams).into_iter().collect();
        legs.is_some()
    });
    legs.unwrap()
}

/// The fields that spread packets over the legs.
fn hashed(rig: &Rig, port: usize, ipv6: bool) -> Vec<&'static str> {
    let spreads =
        |field: &&str| BTreeSet::from_iter(legs(rig, port, &varied(ipv6, field))).len() > 1;
    FIELDS.into_iter().filter(spreads).collect()
}

fn anycast() -> (Rig, Router) {
    let rig = comparison::rig();
    rig.router.sh("ip route add 192.0.2.0/24 nexthop via 10.0.1.2 nexthop via 10.0.2.2
         ip route add 2001:db8:d::/48 nexthop via fd00:1::2 nexthop via fd00:2::2
         ip route add 198.18.0.0/24 via 10.0.1.2");
    let router = comparison::start(&rig);
    for ipv6 in [false, true] {
        eventually("XDP forwards on both legs", || {
            forwarded(&rig, &router, &varied(ipv6, "source")) == u64::from(FLOWS)
        });
    }
    (rig, router)
}

/// How many of them XDP forwards itself.
fn forwarded(rig: &Rig, router: &Router, datagrams: &[Datagram]) -> u64 {
    let before = router.packets("primary");
    exits(rig, XDP, datagrams);
    router.packets("primary") - before
}

/// Gives each family a policy and its fields, and waits until `lfa` has read them.
fn set_policies(rig: &Rig, router: &Router, policies: [(u8, u16); 2]) {
    for (family, (policy, fields)) in [4, 6].into_iter().zip(policies) {
        rig.router.sysctl(&[
            &format!("ipv{family}/fib_multipath_hash_fields={fields}"),
            &format!("ipv{family}/fib_multipath_hash_policy={policy}"),
        ]);
    }
    // A reload waits for a survey.
    succeed(&mut router.command("reload"));
}

#[test]
fn beside_a_daemon_each_packet_takes_the_leg_that_the_kernel_gives_it() {
    let (rig, router) = anycast();
    for (policy, is_fast) in [((0, 7), true), ((1, 7), true), ((2, 7), true), ((3, 0x11), false)] {
        set_policies(&rig, &router, [policy; 2]);
        for ipv6 in [false, true] {
            let all: Vec<Datagram> = FIELDS.iter().flat_map(|field| varied(ipv6, field)).collect();
            for some in all.chunks(FLOWS.into()).chain([&errors(ipv6, 3).1[..]]) {
                assert_eq!(
                    legs(&rig, XDP, some),
                    legs(&rig, KERNEL, some),
                    "{policy:?}: {:?}",
                    some[0]
                );
            }
            let expected = if is_fast { u64::from(FLOWS) } else { 0 };
            eventually("XDP forwards what it can tell the leg of", || {
                forwarded(&rig, &router, &varied(ipv6, "a port behind options")) == expected
            });
        }
    }
}

#[test]
fn a_tunnel_goes_to_the_kernel_only_where_its_inner_headers_choose_a_leg() {
    let (rig, router) = anycast();
    let mut tunnels = varied(false, "GRE's source");
    eventually("XDP forwards it", || forwarded(&rig, &router, &tunnels) == u64::from(FLOWS));
    set_policies(&rig, &router, [(2, 7); 2]);
    router.wait_for_reason("fib_multipath_hash_policy", true);
    assert_eq!(forwarded(&rig, &router, &tunnels), 0);
    tunnels.iter_mut().for_each(|tunnel| tunnel.destination = [198, 18, 0, 1].into());
    eventually("XDP forwards it on one leg", || {
        forwarded(&rig, &router, &tunnels) == u64::from(FLOWS)
    });
}

/// From many clients to many servers, in both families.
fn many_flows(count: u16) -> Vec<Datagram> {
    let flow = |n: u16| {
        let (ipv6, [high, low]) = (n % 2 == 1, (n / 2).to_be_bytes());
        Datagram {
            label: n.into(),
            ..Datagram::udp(client(ipv6, low), server(ipv6, 1 + high), (n, 443))
        }
    };
    (0..count).map(flow).collect()
}

/// A route in each family, by these ports with these weights.
fn weighted(legs: &[(usize, u8)]) -> Rig {
    let rig = Rig::new(&[10; 4]);
    for (prefix, gateway) in [("192.0.2.0/24", "10.0.N.2"), ("2001:db8:d::/48", "fd00:N::2")] {
        let leg = |&(port, weight): &(usize, u8)| {
            format!(" nexthop via {} weight {weight}", gateway.replace('N', &port.to_string()))
        };
        rig.router
            .sh(&format!("ip route add {prefix}{}", legs.iter().map(leg).collect::<String>()));
    }
    rig
}

#[test]
fn a_flow_keeps_its_leg_through_a_start_a_restart_a_firewall_and_another_leg_s_failure() {
    for (policy, firewall) in
        [(0, "true"), (1, "true"), (0, STATEFUL_FIREWALL), (1, STATEFUL_FIREWALL)]
    {
        let (rig, flows) = (weighted(&[(3, 1), (1, 2), (4, 1), (2, 1)]), many_flows(200));
        rig.router.sysctl(
            &["ipv4", "ipv6"]
                .map(|it| format!("{it}/fib_multipath_hash_policy={policy}"))
                .each_ref()
                .map(String::as_str),
        );
        let before = legs(&rig, 0, &flows);
        let mut router = rig.start_with_backups(&[]);
        assert_eq!(legs(&rig, 0, &flows), before);
        assert!(router.packets("primary") > 0);
        router.kill();
        assert_eq!(legs(&rig, 0, &flows), before);
        router.replace(rig.backups_command(&router.files, &[]));
        rig.router.sh(firewall);
        assert_eq!(legs(&rig, 0, &flows), before);
        succeed(&mut router.command("reload"));
        assert_eq!(router.status()["prefixes"]["protected"], 2);
        let repaired: Vec<usize> =
            before.iter().map(|&leg| if leg == 1 { 2 } else { leg }).collect();
        cut_unnoticed(&rig, &router);
        assert_eq!(legs(&rig, 0, &flows), repaired, "policy {policy}, {firewall}");
        router.signal(Signal::CONT);
        eventually("the repair has routes", || {
            rig.router.sh("ip rule").matches("iif lo").count() == 2
        });
        assert_eq!(legs(&rig, 0, &flows), repaired, "policy {policy}, {firewall}");
    }
}

/// The kernel forwards IPv6 from such a port, but does not tell which leg it gives a packet.
#[test]
fn a_cut_moves_no_healthy_flow_from_a_port_whose_own_ipv6_forwarding_is_off() {
    let (rig, flows) = (weighted(&[(3, 1), (1, 2), (4, 1)]), many_flows(200));
    rig.router.sysctl(&["ipv6/conf/p0/forwarding=0"]);
    let before = legs(&rig, 0, &flows);
    let (healthy, expected): (Vec<Datagram>, Vec<usize>) =
        flows.into_iter().zip(before).filter(|(_, leg)| *leg != 1).unzip();
    let router = rig.start_with_backups(&[]);
    let status = router.status();
    assert_eq!(
        (&status["prefixes"]["protected"], &status["prefixes"]["open"]),
        (&1.into(), &1.into())
    );
    lfa_tests::assert_has(&status["open_reasons"].to_string(), &["net.ipv6.conf.p0.forwarding=1"]);
    cut(&rig, &router);
    assert_eq!(legs(&rig, 0, &healthy), expected);
}

#[test]
fn weights_of_a_hundred_to_one_are_the_kernel_s() {
    let (rig, flows) = (weighted(&[(1, 100), (3, 1)]), many_flows(2000));
    let all = |rig: &Rig| flows.chunks(200).flat_map(|some| legs(rig, 0, some)).collect::<Vec<_>>();
    let before = all(&rig);
    let router = rig.start_with_backups(&[]);
    assert_eq!(all(&rig), before);
    assert!(before.contains(&3) && router.packets("primary") > 1000);
}

#[test]
fn connections_that_bring_their_own_hash_keep_their_legs() {
    let rig = weighted(&[(3, 1), (1, 1), (4, 1), (2, 1)]);
    rig.router.sysctl(&["ipv4/fib_multipath_hash_policy=1", "ipv6/fib_multipath_hash_policy=1"]);
    // A connected socket gives its packets a random hash, which a veth passes on.
    let sockets: Vec<(UdpSocket, Packet)> = (0..40)
        .map(|n| {
            let packet = Packet::to([V4, V6][n % 2]);
            let socket = rig.peers[0].udp(packet.source, 0);
            socket.connect((packet.destination, 5000)).unwrap();
            (socket, packet)
        })
        .collect();
    let leg = |(socket, packet): &(UdpSocket, Packet)| {
        let mut found = None;
        eventually("the packet leaves", || {
            // An earlier packet's ICMP error may fail a send.
            socket.send(&packet.payload).ok();
            found =
                rig.sent(packet.marker()).into_iter().map(|(port, _)| port).find(|&port| port != 0);
            found.is_some()
        });
        found.unwrap()
    };
    let all = || sockets.iter().map(leg).collect::<Vec<usize>>();
    let before = all();
    let router = rig.start_with_backups(&[]);
    assert_eq!(all(), before);
    cut_unnoticed(&rig, &router);
    assert_eq!(all(), before.iter().map(|&leg| if leg == 1 { 2 } else { leg }).collect::<Vec<_>>());
}

#[test]
fn where_no_repair_could_keep_the_other_legs_flows_none_is_made_or_claimed() {
    let (rig, flows) = (weighted(&[(3, 1), (1, 1), (4, 1), (2, 1)]), many_flows(200));
    rig.router.sysctl(&["ipv4/fib_multipath_hash_policy=3", "ipv6/fib_multipath_hash_policy=3"]);
    let before = legs(&rig, 0, &flows);
    let router = rig.start_with_backups(&[]);
    // IPv4's route can be copied with one gateway in another's place, and IPv6's cannot.
    let status = router.status();
    assert_eq!(status["prefixes"]["protected"], 1);
    assert_has(&status["open_reasons"].to_string(), &["cannot tell which leg"]);
    cut(&rig, &router);
    let after = |(flow, &leg): (&Datagram, &usize)| {
        if leg == 1 { flow.source.is_ipv4().then_some(2) } else { Some(leg) }
    };
    let expected: Vec<Option<usize>> = flows.iter().zip(&before).map(after).collect();
    eventually("only the failed leg's flows have changed", || exits(&rig, 0, &flows) == expected);
}

/// Each client's flow to one server, and the error that a router on the way back sends the server.
fn errors(ipv6: bool, kind: u8) -> (Vec<Datagram>, Vec<Datagram>) {
    let flow_and_error = |host: u8| {
        let (from, to, port) = (client(ipv6, host), server(ipv6, 1), 4000 + u16::from(host));
        let label = u32::from(host);
        let answer = Datagram { label, ..Datagram::udp(to, from, (443, port)) };
        let error = Datagram {
            protocol: if ipv6 { IPV6_ICMP.0 } else { ICMP.0 },
            payload: [&[kind, 4, 0, 0, 0, 0, 5, 0][..], &answer.bytes(9)].concat(),
            ..Datagram::udp(client(ipv6, 250), to, (0, 0))
        };
        (Datagram { label, ..Datagram::udp(from, to, (port, 443)) }, error)
    };
    (1..=FLOWS).map(flow_and_error).unzip()
}

fn assert_errors_follow_their_flows(rig: &Rig) {
    for (ipv6, kind) in [(false, 3), (false, 11), (true, 2), (true, 1)] {
        let (flows, errors) = errors(ipv6, kind);
        let expected = legs(rig, XDP, &flows);
        assert!(expected.contains(&1) && expected.contains(&2));
        assert_eq!(legs(rig, XDP, &errors), expected, "type {kind}");
    }
}

#[test]
fn beside_a_daemon_an_icmp_error_follows_the_flow_that_it_quotes() {
    let (rig, _router) = anycast();
    assert_errors_follow_their_flows(&rig);
}

#[test]
fn from_a_file_ports_are_hashed_and_an_icmp_error_follows_the_flow_that_it_quotes() {
    let rig = Rig::new(&[10, 10]);
    let _router = rig.start(&[]);
    for ipv6 in [false, true] {
        assert_eq!(hashed(&rig, XDP, ipv6), [&FIELDS[..3], &FIELDS[4..6]].concat());
    }
    assert_errors_follow_their_flows(&rig);
}

#[test]
fn from_a_file_a_flow_keeps_its_leg_on_the_kernel_s_path() {
    let (rig, flows) = (Rig::new(&[10, 10, 10]), many_flows(200));
    let router = rig.start(&[]);
    let before = legs(&rig, 0, &flows);
    rig.router.sh(STATEFUL_FIREWALL);
    assert_eq!(legs(&rig, 0, &flows), before);
    router.signal(Signal::STOP);
    std::thread::sleep(std::time::Duration::from_millis(100));
    assert_eq!(legs(&rig, 0, &flows), before);
}
