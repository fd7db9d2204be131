//! The XDP program in the real kernel: a frame in, a verdict, and the exact frame out.

use std::{
    collections::BTreeSet,
    io::{Read, Write},
    net::{IpAddr, TcpListener, TcpStream},
    time::Duration,
};

use etherparse::{Icmpv4Type, Icmpv6Type, SlicedPacket, TransportSlice, icmpv4};
use ipnet::IpNet;
use lfa_tests::{
    eventually,
    frames::Packet,
    lfa::Router,
    rig::{Rig, V4, V6},
};

fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

fn forwarded(router: &Router) -> u64 {
    router.packets("primary") + router.packets("backup")
}

/// Changes the IPv4 header, and mends its checksum.
fn edit_v4(mut frame: Vec<u8>, edit: impl FnOnce(&mut etherparse::Ipv4Header)) -> Vec<u8> {
    let mut header = etherparse::Ipv4Header::from_slice(&frame[14..]).unwrap().0;
    edit(&mut header);
    header.total_len += header.options.len() as u16;
    header.header_checksum = header.calc_header_checksum();
    frame.splice(14..34, header.to_bytes());
    frame
}

fn with(mut frame: Vec<u8>, offset: usize, bytes: &[u8]) -> Vec<u8> {
    frame[offset..][..bytes.len()].copy_from_slice(bytes);
    frame
}

#[test]
fn literal_frames_leave_with_new_addresses_ttl_and_checksum() {
    let fixtures = [
        (
            "IPv4, short and padded",
            "020000000001 020000000002 0800 4500 0020 0001 0000 4011 aec9 0a000002 c0000201 0fa0 1388 000c 0000 c0ffee01 0000000000000000000000000000",
            "020000000102 020000000101 0800 4500 0020 0001 0000 3f11 afc9 0a000002 c0000201 0fa0 1388 000c 0000 c0ffee01 0000000000000000000000000000",
        ),
        (
            "IPv4 whose checksum wraps",
            "020000000001 020000000002 0800 4500 0020 afca 0000 4011 feff 0a000002 c0000201 0fa0 1388 000c 0000 c0ffee02",
            "020000000102 020000000101 0800 4500 0020 afca 0000 3f11 0000 0a000002 c0000201 0fa0 1388 000c 0000 c0ffee02",
        ),
        (
            "IPv6 with a class and a flow label",
            "020000000001 020000000002 86dd 6b812345 0004 3b02 fd000000000000000000000000000002 20010db8000d00000000000000000001 c0ffee03",
            "020000000102 020000000101 86dd 6b812345 0004 3b01 fd000000000000000000000000000002 20010db8000d00000000000000000001 c0ffee03",
        ),
    ];
    let rig = Rig::new(&[10, 20]);
    for mode in ["native", "generic"] {
        let router = rig.start(&["--xdp-mode", mode]);
        for (number, (description, frame, expected)) in (1..).zip(fixtures) {
            assert_eq!(
                rig.exchange(&hex(frame), &[0xc0, 0xff, 0xee, number]),
                (1, hex(expected)),
                "{description}, {mode}"
            );
        }
        assert_eq!(router.packets("primary"), 3);
        assert_eq!(router.status()["ports"][0]["mode"], mode);
        assert!(router.command("detach").output().unwrap().status.success());
    }
}

#[test]
fn what_xdp_cannot_forward_exactly_goes_to_the_kernel_and_is_counted() {
    let rig = Rig::new(&[10, 20]);
    rig.router.sh("ip link set p0 mtu 2000; ip route add 192.0.2.128/25 via 10.0.2.2");
    rig.peers[0].sh("ip link set eth0 mtu 2000");
    let router = rig.start(&[]);
    let (v4, v6) = (Packet::to(V4).arriving(0), Packet::to(V6).arriving(0));
    let from =
        |source: &str, to| Packet { source: source.parse().unwrap(), ..Packet::to(to) }.arriving(0);
    let fixtures = [
        ("another station's MAC address", with(v4.clone(), 5, &[9]), "not_ip"),
        ("a VLAN tag", [&v4[..12], &[0x81, 0, 0, 99], &v4[12..]].concat(), "not_ip"),
        ("a cut IPv4 header", v4[..30].to_vec(), "malformed"),
        ("a cut IPv4 payload", v4[..v4.len() - 1].to_vec(), "malformed"),
        ("a cut IPv6 payload", v6[..v6.len() - 1].to_vec(), "malformed"),
        ("a wrong header checksum", with(v4.clone(), 18, &[0x12]), "malformed"),
        ("IP version 5", with(v6.clone(), 14, &[0x50]), "malformed"),
        ("IPv4 options", edit_v4(v4.clone(), |header| header.options = [1; 4].into()), "options"),
        ("a hop-by-hop header", with(v6.clone(), 20, &[0]), "options"),
        ("the router's IPv4 address", Packet::to("10.0.1.1").arriving(0), "local"),
        ("the router's IPv6 address", Packet::to("fd00:1::1").arriving(0), "local"),
        ("a connected subnet", Packet::to("10.0.1.2").arriving(0), "kernel_route"),
        ("the operator's longer route", Packet::to("192.0.2.129").arriving(0), "kernel_route"),
        ("no route", Packet::to("198.18.0.1").arriving(0), "no_route"),
        ("TTL 1", Packet { ttl: 1, ..Packet::to(V4) }.arriving(0), "ttl_expired"),
        ("hop limit 0", Packet { ttl: 0, ..Packet::to(V6) }.arriving(0), "ttl_expired"),
        ("a loopback source", from("127.0.0.1", V4), "source"),
        ("the router's own address as source", from("10.0.2.1", V4), "source"),
        ("a link-local source", from("fe80::2", V6), "source"),
        ("above the egress MTU", Packet::to(V4).sized(1501).arriving(0), "too_big"),
    ];
    for (description, frame, verdict) in fixtures {
        let before = router.packets(verdict);
        rig.wires[0].send(&frame);
        eventually(&format!("{description} counts as {verdict}"), || {
            router.packets(verdict) > before
        });
        assert_eq!(forwarded(&router), 0, "{description}");
    }
    assert_eq!(rig.route(&Packet::to("192.0.2.129")), 2);
    assert_eq!(rig.route(&Packet::to(V4).sized(1500)), 1);
    assert_eq!(forwarded(&router), 1);
}

#[test]
fn ttl_64_leaves_as_63_and_ttl_1_draws_time_exceeded_on_primary_and_backup() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&[]);
    for (port, verdict) in [(1, "primary"), (2, "backup")] {
        for destination in [V4, V6] {
            assert_eq!(rig.route(&Packet::to(destination)), port);
            let expiring = Packet { ttl: 1, ..Packet::to(destination) };
            let (back, frame) = rig.exchange(&expiring.arriving(0), expiring.marker());
            let exceeded = match SlicedPacket::from_ethernet(&frame).unwrap().transport.unwrap() {
                TransportSlice::Icmpv4(icmp) => {
                    matches!(icmp.icmp_type(), Icmpv4Type::TimeExceeded(_))
                }
                TransportSlice::Icmpv6(icmp) => {
                    matches!(icmp.icmp_type(), Icmpv6Type::TimeExceeded(_))
                }
                _ => false,
            };
            assert!(back == 0 && exceeded, "{destination} by {verdict}: {frame:02x?}");
        }
        assert_eq!(router.packets(verdict), 2);
        rig.cut(1);
        router.wait_for("N1", false);
    }
}

#[test]
fn jumbo_frames_are_forwarded_and_a_lowered_mtu_is_honoured() {
    let rig = Rig::new(&[10, 20]);
    for port in 0..3 {
        rig.router.sh(&format!("ip link set p{port} mtu 9000"));
        rig.peers[port].sh("ip link set eth0 mtu 9000");
    }
    let router = rig.start(&[]);
    for destination in [V4, V6] {
        assert_eq!(rig.route(&Packet::to(destination).sized(9000)), 1);
    }
    assert_eq!(router.packets("primary"), 2);

    rig.router.sh("ip link set p1 mtu 1400");
    eventually("XDP knows the new MTU", || rig.is_blocked(&Packet::to(V4).sized(1401)));
    let packet = Packet::to(V4).sized(1401);
    let (_, frame) = rig.exchange(&packet.arriving(0), packet.marker());
    let Some(TransportSlice::Icmpv4(icmp)) = SlicedPacket::from_ethernet(&frame).unwrap().transport
    else {
        panic!("not ICMP")
    };
    let needed = icmpv4::DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: 1400 };
    assert_eq!(icmp.icmp_type(), Icmpv4Type::DestinationUnreachable(needed));
}

#[test]
fn a_megabyte_of_tcp_arrives_whole_with_and_without_checksum_offload() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&["--xdp-mode=native"]);
    let data: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(1 << 20).collect();
    let listener = rig.peers[1].enter(|| TcpListener::bind("[::]:7000").unwrap());
    for (offload, verdict) in [("off", "primary"), ("on", "checksum_offloaded")] {
        rig.peers[0].sh(&format!("ethtool -K eth0 tx {offload}"));
        for destination in [V4, V6] {
            let before = router.packets(verdict);
            let address = (destination.parse::<IpAddr>().unwrap(), 7000).into();
            let mut client = rig.peers[0]
                .enter(|| TcpStream::connect_timeout(&address, Duration::from_secs(20)).unwrap());
            let mut received = Vec::new();
            std::thread::scope(|scope| {
                let data = &data;
                scope.spawn(move || client.write_all(data).unwrap());
                let mut server = listener.accept().unwrap().0;
                server.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
                server.read_to_end(&mut received).unwrap();
            });
            assert!(received == data, "{destination} with tx {offload}");
            assert!(router.packets(verdict) > before + 10);
        }
    }
}

#[test]
fn the_longest_prefix_wins_in_a_table_of_any_lengths() {
    let mut rng = fastrand::Rng::with_seed(7);
    // Few bits are set, so that prefixes nest at every depth.
    let mut address = |v4: bool| -> IpAddr {
        let sparse = (0..if v4 { 2 } else { 5 }).fold(u128::MAX, |bits, _| bits & rng.u128(..));
        if v4 {
            IpAddr::V4((0xc612_0000 | sparse as u32 >> 15).into())
        } else {
            IpAddr::V6((0x2001_0db8 << 96 | sparse >> 32).into())
        }
    };
    let addresses: Vec<IpAddr> = (0..600).map(|number| address(number % 2 == 0)).collect();
    let networks: BTreeSet<IpNet> = (addresses.iter())
        .map(|&address| {
            IpNet::new(address, if address.is_ipv4() { rng.u8(15..=32) } else { rng.u8(32..=128) })
                .unwrap()
                .trunc()
        })
        .collect();
    let table: Vec<(IpNet, usize)> =
        networks.into_iter().map(|network| (network, rng.usize(1..=3))).collect();
    let routes = table.iter().map(|(network, port)| {
        format!("[[route]]\nvia = \"N{port}\"\nprefixes = [\"{network}\"]\n")
    });

    let rig = Rig::new(&[10, 10, 10]);
    let router = rig.start_with(rig.files(&routes.collect::<String>()), &[]);
    for address in &addresses {
        let longest = table
            .iter()
            .filter(|(network, _)| network.contains(address))
            .max_by_key(|(network, _)| network.prefix_len());
        assert_eq!(rig.route(&Packet::to(&address.to_string())), longest.unwrap().1, "{address}");
    }
    assert_eq!(router.packets("primary"), 600);
}

#[test]
fn flows_spread_over_sixteen_legs_and_only_those_of_a_failed_leg_move() {
    let rig = Rig::new(&[10; 16]);
    let router = rig.start(&[]);
    let ports = || -> Vec<usize> {
        (0..600)
            .map(|flow| {
                rig.route(&Packet {
                    ports: (flow, 5000),
                    ..Packet::to([V4, V6][flow as usize % 2])
                })
            })
            .collect()
    };
    let before = ports();
    for leg in 1..=16 {
        let flows = before.iter().filter(|&&port| port == leg).count();
        assert!((15..=65).contains(&flows), "leg {leg} has {flows} of 600 flows");
    }
    rig.cut(5);
    router.wait_for("N5", false);
    for (old, new) in before.iter().zip(ports()) {
        assert_eq!(*old != new, *old == 5, "{old}, then {new}: {}", router.status()["packets"]);
    }
    assert_eq!(forwarded(&router), 1200);
}

#[test]
fn the_debug_log_names_each_verdict_only_when_asked() {
    let rig = Rig::new(&[10, 20]);
    for (option, logged) in [("-v", false), ("-vv", true)] {
        let mut router = rig.start(&[option]);
        rig.route(&Packet::to(V4));
        if logged {
            eventually("the verdict is logged", || {
                router.files.read("log").contains("ifindex 10 verdict 0")
            });
        }
        router.command("detach").output().unwrap();
        router.process.wait().unwrap();
        assert_eq!(router.files.read("log").contains("verdict"), logged);
    }
}
