//! Which packets share a leg of a multipath route.

use std::{collections::BTreeSet, net::IpAddr};

use etherparse::ip_number::{
    AUTH, ENCAP_SEC, GRE, ICMP, IPV4, IPV6_DEST_OPTIONS, IPV6_FRAG, IPV6_ICMP,
};
use lfa_tests::{
    comparison::{self, KERNEL, XDP, exits},
    datagram::Datagram,
    eventually,
    lfa::Router,
    rig::Rig,
};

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

/// Gives each family a policy and its fields, and waits until XDP hashes what the kernel does.
fn set_policies(rig: &Rig, policies: [(u8, u16); 2]) {
    for (family, (policy, fields)) in [4, 6].into_iter().zip(policies) {
        rig.router.sysctl(&[
            &format!("ipv{family}/fib_multipath_hash_fields={fields}"),
            &format!("ipv{family}/fib_multipath_hash_policy={policy}"),
        ]);
    }
    for ipv6 in [false, true] {
        let expected = hashed(rig, KERNEL, ipv6);
        assert!(!expected.is_empty());
        eventually(
            &format!("XDP hashes {expected:?} under {policies:?}, with IPv6 {ipv6}"),
            || hashed(rig, XDP, ipv6) == expected,
        );
    }
}

#[test]
fn beside_a_daemon_xdp_hashes_the_fields_that_the_kernel_does() {
    let (rig, router) = anycast();
    let policies = [(0, 7), (1, 7), (2, 7), (3, 0x11), (3, 0x2a), (3, 0x44)];
    for (at, &policy) in policies.iter().enumerate() {
        set_policies(&rig, [policy, policies[(at + 1) % policies.len()]]);
        for ipv6 in [false, true] {
            eventually("XDP forwards what is no tunnel", || {
                forwarded(&rig, &router, &varied(ipv6, "a port behind options")) == u64::from(FLOWS)
            });
        }
    }
}

#[test]
fn a_tunnel_goes_to_the_kernel_only_where_its_inner_headers_choose_a_leg() {
    let (rig, router) = anycast();
    let mut tunnels = varied(false, "GRE's source");
    eventually("XDP forwards it", || forwarded(&rig, &router, &tunnels) == u64::from(FLOWS));
    set_policies(&rig, [(2, 7); 2]);
    router.wait_for_reason("fib_multipath_hash_policy", true);
    assert_eq!(forwarded(&rig, &router, &tunnels), 0);
    tunnels.iter_mut().for_each(|tunnel| tunnel.destination = [198, 18, 0, 1].into());
    eventually("XDP forwards it on one leg", || {
        forwarded(&rig, &router, &tunnels) == u64::from(FLOWS)
    });
}

/// Each client's flow to one server, and the error that a router on the way back sends the server.
fn assert_errors_follow_their_flows(rig: &Rig) {
    for (ipv6, kind) in [(false, 3), (false, 11), (true, 2), (true, 1)] {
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
        let (flows, errors): (Vec<_>, Vec<_>) = (1..=FLOWS).map(flow_and_error).unzip();
        let expected = legs(rig, XDP, &flows);
        assert!(expected.contains(&1) && expected.contains(&2));
        assert_eq!(legs(rig, XDP, &errors), expected, "type {kind}");
    }
}

#[test]
fn beside_a_daemon_an_icmp_error_follows_the_flow_that_it_quotes() {
    let (rig, _router) = anycast();
    for policy in [(0, 7), (1, 7), (3, 0x11)] {
        set_policies(&rig, [policy; 2]);
        assert_errors_follow_their_flows(&rig);
    }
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
