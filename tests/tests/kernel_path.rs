//! Repair of what the kernel forwards and sends. N1 is the primary, and N2 its backup.

use std::{
    io::{Read, Write},
    net::{IpAddr, TcpListener, TcpStream},
    thread,
    time::Duration,
};

use lfa_tests::{
    STATEFUL_FIREWALL, assert_has,
    datagram::Datagram,
    eventually,
    frames::{Packet, mac},
    kernel_path::{STATIC_ROUTES, add_large_table, cut, cut_unnoticed, own_port, rig},
    mesh::{self, Mesh},
    rig::{Rig, V4, V6},
    tshark::decode,
    tunnels,
};
use rustix::process::Signal;

/// Whether a packet from `source` that arrives on a port reaches the host.
fn reply_passes(rig: &Rig, source: &str, port: usize) -> bool {
    let asked = Packet::to(source);
    let reply = Packet { source: asked.destination, destination: asked.source, ..asked };
    rig.wires[port].send(&reply.arriving(port));
    thread::sleep(Duration::from_millis(50));
    rig.sent(reply.marker()).iter().any(|(port, _)| *port == 0)
}

#[test]
fn the_first_packet_takes_the_backup_and_the_firewall_sees_its_way_out_and_only_its_own_marks() {
    let rig = rig(STATIC_ROUTES);
    // The mark is set anew, as a restored connection mark is.
    rig.router.sh("nft 'table inet t {
        chain early { type filter hook prerouting priority -150; meta mark != 0 drop; meta mark set 7; }
        chain transit { type filter hook forward priority -500; policy drop; oifname p2 meta mark 7 meta priority none accept; }
        chain late { type filter hook postrouting priority 0; iifname p0 meta mark != 7 drop; }; }'");
    let router = rig.start_with_backups(&[]);
    assert!(rig.is_blocked(&Packet::to(V4)) && rig.is_blocked(&Packet::to(V6)));
    cut_unnoticed(&rig, &router);
    assert_eq!([V4, V6].map(|to| rig.route(&Packet::to(to))), [2, 2]);
}

#[test]
fn fragments_and_options_take_the_backup_though_xdp_forwards_the_rest() {
    let rig = rig(STATIC_ROUTES);
    let router = rig.start_with_backups(&[]);
    cut_unnoticed(&rig, &router);
    let marker = Packet::to(V4).payload;
    let udp = |from: &str, to: &str| {
        let datagram = Datagram::udp(from.parse().unwrap(), to.parse().unwrap(), (4000, 5000));
        Datagram { payload: [&datagram.payload[..], &marker].concat(), ..datagram }
    };
    let frame =
        |kind: [u8; 2], packet: &[u8]| [&mac(0, false)[..], &mac(0, true), &kind, packet].concat();
    let fragment = Datagram { more_fragments: true, ..udp("10.0.0.2", V4) }.bytes(64);
    let padding = [17, 0, 1, 4, 0, 0, 0, 0];
    let plain = udp("fd00::2", V6);
    let hop_by_hop =
        Datagram { protocol: 0, payload: [&padding[..], &plain.payload].concat(), ..plain };
    let plain = udp("10.0.0.2", V4).bytes(64);
    let (mut header, rest) = etherparse::Ipv4Header::from_slice(&plain).unwrap();
    header.options = [1, 1, 1, 0].into();
    header.total_len += 4;
    header.header_checksum = header.calc_header_checksum();
    let options = [&header.to_bytes()[..], rest].concat();
    for frame in [
        frame([8, 0], &fragment),
        frame([8, 0], &options),
        frame([0x86, 0xdd], &hop_by_hop.bytes(64)),
    ] {
        assert_eq!(rig.exchange(&frame, &marker).0, 2);
    }
}

/// Case 30.
#[test]
fn masqueraded_traffic_leaves_by_the_other_upstream_with_its_address() {
    let rig = rig("ip route add default via 10.0.1.2; ip route add default via fd00:1::2
        nft 'table inet t { chain out { type nat hook postrouting priority 100; oifname { p1, p2 } masquerade; }; }'");
    let router = rig.start_with_backups(&[]);
    assert_eq!(router.status()["prefixes"]["protected"], 2);
    cut_unnoticed(&rig, &router);
    for is_stopped in [true, false] {
        for (destination, own) in [(V4, "10.0.2.1"), (V6, "fd00:2::1")] {
            let packet =
                Packet { ports: (4000 + u16::from(is_stopped), 5000), ..Packet::to(destination) };
            let translated = Packet { source: own.parse().unwrap(), ..packet.clone() };
            assert_eq!(
                rig.exchange(&packet.arriving(0), packet.marker()),
                (2, translated.leaving(2))
            );
        }
        router.signal(Signal::CONT);
        eventually("the router's own traffic is repaired", || own_port(&rig, V4) == Some(2));
    }
    // What lies inside the repaired default route keeps its way.
    assert_eq!(["10.0.3.2", "fd00:3::2"].map(|to| rig.route(&Packet::to(to))), [3, 3]);
}

#[test]
fn a_translated_destination_goes_by_its_new_address() {
    let rig = rig(STATIC_ROUTES);
    rig.router.sh("nft 'table inet t { chain in { type nat hook prerouting priority -100;
        ip daddr 192.0.2.9 dnat ip to 10.0.3.2; ip6 daddr 2001:db8:d::9 dnat ip6 to fd00:3::2;
        ip daddr 10.0.0.1 udp dport 5000 dnat ip to 192.0.2.1; ip6 daddr fd00::1 udp dport 5000 dnat ip6 to 2001:db8:d::1; }; }'");
    let router = rig.start_with_backups(&[]);
    let port = |to: &str| {
        let packet = Packet::to(to);
        rig.exchange(&packet.arriving(0), packet.marker()).0
    };
    cut_unnoticed(&rig, &router);
    assert_eq!(["192.0.2.9", "2001:db8:d::9", V4, V6].map(port), [3, 3, 2, 2]);
    router.signal(Signal::CONT);
    eventually("the routes are in place", || [V4, V6].map(|to| own_port(&rig, to)) == [Some(2); 2]);
    let forwarded = |to: &str| {
        let packet = Packet { ports: (4001, 5000), ..Packet::to(to) };
        rig.exchange(&packet.arriving(0), packet.marker()).0
    };
    assert_eq!(["192.0.2.9", "10.0.0.1", "fd00::1"].map(forwarded), [3, 2, 2]);
}

#[test]
fn the_operator_s_rules_keep_their_precedence_whenever_they_were_added() {
    let rig = rig(STATIC_ROUTES);
    rig.router.sh("ip route add default via 10.0.3.2 table 7; ip route add default via fd00:3::2 table 7
        ip rule add fwmark 7 table 7; ip -6 rule add fwmark 7 table 7
        nft 'table inet t { chain c { type filter hook prerouting priority 0; udp dport 7 meta mark set 7; udp dport 8 meta mark set 8; }; }'");
    let router = rig.start_with_backups(&[]);
    rig.router
        .sh("ip rule add pref 32765 dport 9 table 7; ip -6 rule add pref 32765 dport 9 table 7");
    eventually("lfa's rules have made way", || {
        ["-4", "-6"].iter().all(|family| {
            let rules = rig.router.sh(&format!("ip {family} rule"));
            rules.find("dport 9") < rules.find("proto 176")
        })
    });
    cut_unnoticed(&rig, &router);
    for _ in 0..2 {
        for to in [V4, V6] {
            let port = |port: u16| rig.route(&Packet { ports: (4000, port), ..Packet::to(to) });
            assert_eq!([7, 8, 9, 10].map(port), [3, 2, 3, 2]);
        }
        router.signal(Signal::CONT);
        eventually("the routes are in place", || own_port(&rig, V6) == Some(2));
    }
}

#[test]
fn every_flow_of_a_multipath_route_avoids_the_failed_leg() {
    let rig = rig("ip route add 192.0.2.0/24 nexthop via 10.0.1.2 nexthop via 10.0.3.2
        ip route add 2001:db8:d::/48 nexthop via fd00:1::2 nexthop via fd00:3::2");
    let router = rig.start_with_backups(&["--kernel-path"]);
    cut_unnoticed(&rig, &router);
    for start in ["192.0.2.", "2001:db8:d::"] {
        let mut ports: Vec<usize> =
            (1..40).map(|host| rig.route(&Packet::to(&format!("{start}{host}")))).collect();
        ports.sort();
        ports.dedup();
        assert_eq!(ports, [2, 3]);
    }
}

#[test]
fn own_traffic_and_a_tunnel_s_outer_packets_are_repaired_until_the_hold_ends() {
    let rig = rig("ip link add vx up type vxlan id 1 local 10.0.0.1 remote 192.0.2.1 dstport 4789
        ip address add 10.7.0.1/24 dev vx; ip neighbour add 10.7.0.2 lladdr 02:00:00:00:07:02 dev vx");
    rig.route_by_objects();
    let router =
        rig.start_with_backups(&["--hold-down=5s", "--repair-limit=5s", "--microloop-delay=0s"]);
    let ports = || [V4, V6, "10.7.0.2"].map(|to| own_port(&rig, to));
    assert_eq!(ports(), [Some(1); 3]);
    assert_eq!(router.status()["kernel_repair"]["covers_own_traffic"], true);
    cut_unnoticed(&rig, &router);
    eventually("the kernel has deleted the routes", || rig.router.sh("ip nexthop").is_empty());
    assert_eq!(ports(), [Some(2); 3]);
    router.signal(Signal::CONT);
    router.wait_for("10.0.1.2", false);
    assert_eq!(ports(), [Some(2); 3]);
    eventually("the repair has ended", || ports() == [None; 3]);
}

#[test]
fn in_a_large_table_every_packet_is_repaired_and_so_are_the_router_s_own_peers() {
    let rig = rig(STATEFUL_FIREWALL);
    rig.route_by_objects();
    add_large_table(&rig);
    let router = rig.start_with_backups(&[]);
    let status = router.status();
    assert_eq!(
        (&status["prefixes"]["protected"], &status["kernel_repair"]["covers_own_traffic"]),
        (&5002.into(), &false.into())
    );
    assert_eq!(own_port(&rig, "198.18.7.7"), Some(1));
    let routes = || rig.router.sh("ip route show table all proto 176");
    eventually("the peer has a route", || routes().contains("198.18.7.7"));
    cut(&rig, &router);
    eventually("the kernel has deleted the routes", || rig.router.sh("ip nexthop").is_empty());
    assert_eq!(own_port(&rig, "198.18.7.7"), Some(2));
    assert_eq!(["198.18.0.1", "198.18.150.1", V6].map(|to| rig.route(&Packet::to(to))), [2; 3]);
    assert!(routes().lines().count() < 20, "{}", routes());

    // A reload of the firewall takes lfa's chains along, and what it saved of them loads again.
    let saved = router.files.write("saved.nft", rig.router.sh("nft list ruleset"));
    for script in [
        format!("nft flush ruleset; {STATEFUL_FIREWALL}"),
        format!("nft 'flush ruleset; include \"{saved}\"'"),
    ] {
        rig.router.sh(&script);
        eventually("packets are marked again", || !rig.is_blocked(&Packet::to("198.18.150.1")));
    }
}

#[test]
fn a_strict_filter_accepts_replies_by_the_backup_only_while_it_repairs_their_source() {
    let rig = rig("ip route add 198.18.0.0/24 via 10.0.3.2; ip route add 2001:db8:e::/48 via fd00:3::2
        nft 'table ip6 t { chain c { type filter hook prerouting priority 0; udp dport 5000 fib saddr . iif oif missing drop; }; }'");
    rig.router.sh(STATIC_ROUTES);
    rig.router.sysctl(&["ipv4/conf/all/rp_filter=1"]);
    for options in [&["--restore-after=3s"][..], &["--restore-after=3s", "--kernel-path"]] {
        let router = rig.start_with_backups(options);
        let passing = |port: usize| [V4, V6].map(|source| reply_passes(&rig, source, port));
        assert_eq!([1, 2].map(passing), [[true; 2], [false; 2]]);
        cut(&rig, &router);
        eventually("replies pass", || passing(2) == [true; 2]);
        assert_eq!(passing(3), [false; 2]);
        assert!(!reply_passes(&rig, "198.18.0.1", 2) && !reply_passes(&rig, "2001:db8:e::1", 2));
        rig.restore(1);
        eventually("the primary's replies pass", || passing(1) == [true; 2]);
        assert!(router.adjacency("10.0.1.2")["restores_in_ms"].is_u64(), "it was no longer damped");
        eventually("the backup's replies do not", || passing(2) == [false; 2]);
    }
}

#[test]
fn in_a_large_table_replies_need_a_filter_that_follows_marks() {
    for mode in [1, 2] {
        let rig = rig(STATEFUL_FIREWALL);
        rig.route_by_objects();
        add_large_table(&rig);
        rig.router.sysctl(&[&format!("ipv4/conf/all/rp_filter={mode}")]);
        let router = rig.start_with_backups(&[]);
        let is_advised = || router.status()["warnings"].to_string().contains("src_valid_mark=1");
        assert!(is_advised());
        rig.router.sysctl(&["ipv4/conf/all/src_valid_mark=1"]);
        eventually("the rules follow", || {
            !is_advised() && rig.router.sh("ip rule").contains("iif p2")
        });
        cut(&rig, &router);
        eventually("the kernel has deleted the routes", || rig.router.sh("ip nexthop").is_empty());
        assert_eq!(rig.route(&Packet::to("198.18.9.1")), 2);
        assert!(reply_passes(&rig, "198.18.9.1", 2));
        assert!(!reply_passes(&rig, "198.18.9.1", 3) && !reply_passes(&rig, "198.19.0.1", 2));
    }
}

#[test]
fn a_tunnelled_repair_is_the_same_on_the_kernel_s_path_and_leaves_room_for_its_header() {
    let mpls = ["mpls.label", "mpls.bottom", "mpls.ttl", "ip.ttl", "ipv6.hlim"];
    let srv6 =
        ["ipv6.src", "ipv6.dst", "ipv6.plen", "ipv6.routing.srh.addr", "ip.ttl", "ipv6.hlim"];
    for (encapsulation, fields, largest) in [("mpls", &mpls[..], 1492), ("srv6", &srv6, 1436)] {
        let [xdp, kernel] = [&[][..], &["--kernel-path"]].map(|options| {
            let (rig, router) = tunnels::start_with(encapsulation, options);
            cut_unnoticed(&rig, &router);
            let packets = [V4, V6].map(|to| Packet::to(to).sized(largest));
            let (ports, frames): (Vec<_>, Vec<_>) = packets
                .iter()
                .map(|packet| rig.exchange(&packet.arriving(0), packet.marker()))
                .unzip();
            router.signal(Signal::CONT);
            eventually("own traffic is tunnelled", || own_port(&rig, V4) == Some(2));
            let too_big = Packet::to(V6).sized(largest + 1);
            let (port, error) = rig.exchange(&too_big.arriving(0), too_big.marker());
            (
                ports,
                decode(&frames, "udp", fields),
                port,
                decode(&[error], "icmpv6", &["icmpv6.mtu"]),
            )
        });
        assert_eq!(kernel, xdp);
        assert_eq!((kernel.0, kernel.3), (vec![2, 2], vec![largest.to_string()]));
    }
}

#[test]
fn an_unfinished_packet_of_the_router_s_own_tunnel_leaves_by_an_srv6_repair_s_port() {
    let (rig, router) = tunnels::start("srv6");
    rig.router.sh("ip link add vx up type vxlan id 1 local 10.0.0.1 remote 192.0.2.1 dstport 4789
        ip address add 10.7.0.1/24 dev vx; ip neighbour add 10.7.0.2 lladdr 02:00:00:00:07:02 dev vx");
    assert_eq!(own_port(&rig, "10.7.0.2"), Some(1));
    cut(&rig, &router);
    eventually("the outer packet leaves", || own_port(&rig, "10.7.0.2") == Some(2));
}

#[test]
fn a_stream_of_merged_segments_crosses_a_tunnelled_repair_behind_a_firewall() {
    let ring = r#"link = [{ ends = ["A", "B"] }, { ends = ["B", "C"] }, { ends = ["C", "D"] }, { ends = ["D", "E"] }, { ends = ["E", "F"] }, { ends = ["F", "A"] }]"#;
    for sids in ["mpls", "srv6"] {
        let mesh = Mesh::of(ring, Some(sids));
        mesh.routers[..2].iter().for_each(|router| drop(router.sh(STATEFUL_FIREWALL)));
        mesh.routers[0]
            .sh("ethtool -K host gro on; echo 50000 > /sys/class/net/host/gro_flush_timeout");
        let routers = mesh.start(|_| vec!["--repair=ti-lfa".to_owned()]);
        mesh.set_link(0, false);
        routers[0].wait_for("B", false);
        routers[1].wait_for("A", false);
        for ipv6 in [false, true] {
            let address: IpAddr = mesh::host(1, ipv6);
            let listener = mesh.hosts[1].enter(|| TcpListener::bind((address, 5000)).unwrap());
            let connect =
                || TcpStream::connect_timeout(&(address, 5000).into(), Duration::from_secs(20));
            let mut sender = mesh.hosts[0].enter(connect).unwrap();
            let sent: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(2 << 20).collect();
            let (mut receiver, mut received) = (listener.accept().unwrap().0, vec![0; sent.len()]);
            receiver.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
            sender.set_write_timeout(Some(Duration::from_secs(20))).unwrap();
            thread::scope(|scope| {
                scope.spawn(|| sender.write_all(&sent).unwrap());
                receiver.read_exact(&mut received).unwrap();
            });
            assert!(received == sent);
        }
        assert_has(&routers[0].status()["kernel_path"].to_string(), &["wall"]);
        assert_eq!(routers[0].packets("backup"), 0);
    }
}
