//! Labels and SIDs on the wire, as tshark reads them.

use lfa_tests::{
    assert_has, eventually,
    frames::{Packet, mac},
    lfa::fail,
    mesh::Mesh,
    rig::{Rig, V4, V6},
    tshark::decode,
    tunnels::{NETWORK, encapsulated, labelled, start, start_on},
};

/// Sends each frame in on its port. Returns the port out, and the fields of what left there.
fn seen(rig: &Rig, sent: &[(&Packet, Vec<u8>)], fields: &[&str]) -> Vec<String> {
    let (ports, frames): (Vec<_>, Vec<_>) =
        sent.iter().map(|(packet, frame)| rig.exchange(frame, packet.marker())).unzip();
    ports
        .iter()
        .zip(decode(&frames, "udp", fields))
        .map(|(port, line)| format!("p{port} {line}"))
        .collect()
}

const MPLS: [&str; 5] = ["mpls.label", "mpls.bottom", "mpls.ttl", "ip.ttl", "ipv6.hlim"];

#[test]
fn labels_are_swapped_popped_and_pushed_from_the_right_blocks() {
    let (rig, router) = start("mpls");
    let [a, b, c, d, e, f] = [V4, V4, V6, V4, V6, V4].map(Packet::to);
    let sent = [
        (&a, labelled(&a, 2, &[1004], 20)),
        (&b, labelled(&b, 2, &[1001], 20)),
        (&c, labelled(&c, 2, &[1005, 1004], 20)),
        (&d, labelled(&d, 1, &[900, 3003], 20)),
        (&e, labelled(&e, 2, &[2], 20)),
        (&f, f.arriving(0)),
    ];
    assert_eq!(
        seen(&rig, &sent, &MPLS),
        ["p1 2004 1 19 64", "p1 19", "p1 2004 1 19 64", "p2 3003 1 19 64", "p1 19", "p1 63"]
    );

    rig.cut(1);
    router.wait_for("N1", false);
    let [a, b, c, d] = [V4, V6, V4, V4].map(Packet::to);
    let sent = [
        (&a, a.arriving(0)),
        (&b, b.arriving(0)),
        (&c, labelled(&c, 2, &[1004], 20)),
        (&d, labelled(&d, 2, &[1001], 20)),
    ];
    assert_eq!(
        seen(&rig, &sent, &MPLS),
        [
            "p2 3003,777 0,1 63,63 63",
            "p2 3003,777 0,1 63,63 63",
            "p2 3003,777 0,1 19,19 64",
            "p2 3003,777,5001 0,0,1 19,19,19 64"
        ]
    );
    assert_eq!(router.packets("backup"), 4);
}

#[test]
fn sids_are_followed_and_a_repair_is_encapsulated_with_its_flow_in_the_label() {
    let (rig, router) = start("srv6");
    let fields =
        ["ipv6.dst", "ipv6.routing.segleft", "ipv6.routing.srh.addr", "ip.ttl", "ipv6.hlim"];
    let [a, b, c, d] = [V4, V4, V4, V6].map(Packet::to);
    let sent = [
        (&a, encapsulated(&a, 2, &["fc00:5::1", "fc00:d::2"])),
        (&b, encapsulated(&b, 1, &["fc00:5::e", "fc00:d::2"])),
        (&c, encapsulated(&c, 2, &["fc00:5::2"])),
        (&d, encapsulated(&d, 2, &["fc00:5::1", "fc00:5::2"])),
    ];
    assert_eq!(
        seen(&rig, &sent, &fields),
        [
            "p1 fc00:d::2 0 fc00:d::2,fc00:5::1 64 63",
            "p2 fc00:d::2 0 fc00:d::2,fc00:5::e 64 63",
            "p1 63",
            "p1 2001:db8:d::1 63"
        ]
    );

    rig.cut(1);
    router.wait_for("N1", false);
    let [a, b] = [V4, V6].map(Packet::to);
    assert_eq!(
        seen(&rig, &[(&a, a.arriving(0)), (&b, b.arriving(0))], &fields),
        ["p2 fc00:f::e 1 fc00:d::2 63 64", "p2 fc00:f::e,2001:db8:d::1 1 fc00:d::2 64,63"]
    );
    let [first, again, other] = [1, 1, 2].map(|port| {
        let packet = Packet { ports: (port, 5000), ..Packet::to(V4) };
        rig.exchange(&packet.arriving(0), packet.marker()).1[15..18].to_vec()
    });
    assert!(first == again && first != other);
}

#[test]
fn a_last_end_x_and_the_flavors_psp_usd_and_next_csid_work() {
    let network = NETWORK
        .replace("end_x = \"fc00:5::e\"", "end_x = 'fc00:0:5:e::', flavors = ['psp', 'next-csid']")
        .replace("end = \"fc00:5::1\"", "end = 'fc00:0:5::', flavors = ['psp', 'usd', 'next-csid']")
        .replace("fc00:d::/32", "fc00:0:d::/48");
    let (rig, _router) = start_on(&network, "srv6", &[]);
    let lists: [&[&str]; 8] = [
        &["fc00:0:5::", "fc00:0:d::2"],
        &["fc00:0:5::", "fc00:0:d::1", "fc00:0:d::2"],
        &["fc00:0:5:e::", "fc00:0:d::2"],
        &["fc00:0:5::"],
        &["fc00:0:5:e::"],
        &["fc00:0:5:d:1:2:3:4"],
        &["fc00:0:5:e:d:1:2:3"],
        &["fc00:0:5:5:e:d::"],
    ];
    let packets = lists.map(|_| Packet::to(V4));
    let sent: Vec<_> = packets
        .iter()
        .zip(lists)
        .map(|(packet, sids)| (packet, encapsulated(packet, 2, sids)))
        .collect();
    assert_eq!(
        seen(&rig, &sent, &["ipv6.dst", "ipv6.routing.segleft", "ip.ttl"]),
        [
            "p1 fc00:0:d::2 64",
            "p1 fc00:0:d::1 1 64",
            "p2 fc00:0:d::2 64",
            "p1 63",
            "p2 63",
            "p1 fc00:0:d:1:2:3:4:0 0 64",
            "p2 fc00:0:d:1:2:3:: 0 64",
            "p2 fc00:0:d:: 0 64",
        ]
    );
}

#[test]
fn each_kind_of_sid_answers_ping_from_a_neighbor_and_from_the_edge() {
    let (rig, _router) = start("srv6");
    for port in [0, 2] {
        rig.peers[port].sh(&format!(
            "ip route replace fc00:5::/32 via fd00:{port}::1; for sid in 1 2 e; do ping -c 1 -w 20 fc00:5::$sid; done"
        ));
    }
}

#[test]
fn labelled_flows_are_spread_by_their_ports_or_their_entropy_label() {
    let (rig, _router) = start_on(
        &NETWORK.replace(
            "{ ends = [\"N2\", \"P\"] }",
            "{ ends = ['N2', 'P'] }, { ends = ['N2', 'D'] }",
        ),
        "mpls",
        &[],
    );
    let ports = |destination: &str, flow: &dyn Fn(u16) -> (u16, Vec<u32>)| {
        let leg = |number: u16| {
            let (port, labels) = flow(number);
            let packet = Packet { ports: (port, 5000), ..Packet::to(destination) };
            rig.exchange(&labelled(&packet, 2, &labels, 20), packet.marker()).0
        };
        (1000..1040).map(leg).collect::<std::collections::BTreeSet<_>>().len()
    };
    for destination in [V4, V6] {
        assert_eq!(ports(destination, &|number| (number, vec![1004])), 2);
        assert_eq!(ports(destination, &|_| (1, vec![1004])), 1);
        assert_eq!(ports(destination, &|number| (1, vec![1004, 7, number.into()])), 2);
        assert_eq!(ports(destination, &|number| (number, vec![1004, 7, 99])), 1);
    }
    let packet = Packet::to(V4);
    let frame = labelled(&packet, 0, &[1005, 7, 99], 20);
    let from_core = [&mac(2, false)[..], &frame[6..]].concat();
    assert!(seen(&rig, &[(&packet, from_core)], &MPLS)[0].ends_with(" 19"));
}

#[test]
fn an_expired_label_draws_an_error_that_quotes_the_stack() {
    let (rig, _router) = start("mpls");
    for (destination, expected) in [(V4, "11 1004,77"), (V6, "3 1004,77")] {
        let packet = Packet::to(destination);
        // The rate is limited.
        std::thread::sleep(std::time::Duration::from_millis(5));
        let (port, error) = rig.exchange(&labelled(&packet, 2, &[1004, 77], 1), packet.marker());
        let fields = ["icmp.type", "icmpv6.type", "icmp.mpls.label"];
        assert_eq!(
            (port, decode(&[error], "icmp or icmpv6", &fields)),
            (0, vec![expected.to_owned()])
        );
    }
}

#[test]
fn a_packet_that_outgrows_its_repair_draws_the_right_mtu_at_a_limited_rate() {
    for (encapsulation, mtu) in [("mpls", 1492), ("srv6", 1436)] {
        let (rig, router) = start(encapsulation);
        rig.cut(1);
        router.wait_for("N1", false);
        for destination in [V4, V6] {
            let fits = Packet::to(destination).sized(mtu);
            assert_eq!(rig.exchange(&fits.arriving(0), fits.marker()).1.len(), 1514);
            let packet = Packet::to(destination).sized(1500);
            let (port, error) = rig.exchange(&packet.arriving(0), packet.marker());
            assert_eq!(
                (port, decode(&[error], "icmp or icmpv6", &["icmp.mtu", "icmpv6.mtu"])),
                (0, vec![mtu.to_string()])
            );
        }
        let (packet, start) = (Packet::to(V4).sized(mtu + 1), std::time::Instant::now());
        let frame = packet.arriving(0);
        (0..2000).for_each(|_| rig.wires[0].send(&frame));
        eventually("all are counted", || router.packets("tunnel_too_big") == 2002);
        assert!(rig.sent(packet.marker()).len() as u128 <= start.elapsed().as_millis() + 1);
    }
}

#[test]
fn tunnels_from_the_edge_and_broken_headers_are_dropped_and_counted() {
    let (rig, router) = start("mpls");
    let packet = Packet::to(V4);
    let changed = |mut frame: Vec<u8>, at: usize, value: u8| {
        frame[at] = value;
        frame
    };
    let two_sids = || encapsulated(&packet, 2, &["fc00:5::1", "fc00:d::2"]);
    for (frame, verdict) in [
        (labelled(&packet, 0, &[1004], 20), "tunnel_from_edge"),
        (encapsulated(&packet, 0, &["fc00:5::2"]), "tunnel_from_edge"),
        (labelled(&packet, 2, &[1999], 20), "unknown_label"),
        (labelled(&Packet::to(V4), 2, &[1004], 1), "label_expired"),
        (labelled(&packet, 2, &[1005], 20)[..24].to_vec(), "bad_tunnel_header"),
        (changed(labelled(&packet, 2, &[1005], 20), 18, 0x75), "bad_tunnel_header"),
        (labelled(&packet, 2, &[1005; 5], 20), "bad_tunnel_header"),
        (two_sids()[..70].to_vec(), "bad_tunnel_header"),
        (changed(two_sids(), 57, 3), "bad_tunnel_header"),
        (changed(two_sids(), 58, 9), "bad_tunnel_header"),
        (changed(two_sids(), 55, 200), "bad_tunnel_header"),
        (encapsulated(&packet, 2, &["fc00:5::2", "fc00:d::2"]), "bad_tunnel_header"),
    ] {
        let before = router.packets(verdict);
        rig.wires[(0..3).find(|&port| frame[..6] == mac(port, false)).unwrap()].send(&frame);
        eventually(verdict, || router.packets(verdict) == before + 1);
    }
    assert_eq!(rig.sent(packet.marker()), []);
}

#[test]
fn a_router_without_labels_is_refused_a_tunnelled_repair() {
    let rig = Rig::new(&[10, 20]);
    let files = rig.files("");
    let mut command =
        rig.run_command(&files, &["--repair=ti-lfa", "--state", &files.path("state")]);
    assert_has(&fail(&mut command, 2), &["`S` has no SRGB"]);
}

/// Most failures here need a node and an adjacency segment, or several.
const RING: &str = r#"link = [
    { ends = ["A", "B"] }, { ends = ["B", "C"], metric = [10, 40] }, { ends = ["C", "D"] },
    { ends = ["D", "E"], metric = 100 }, { ends = ["E", "F"] }, { ends = ["F", "A"], metric = [30, 5] },
]"#;

#[test]
fn ti_lfa_keeps_every_pair_in_touch_through_each_failure() {
    for encapsulation in ["mpls", "srv6"] {
        Mesh::of(RING, Some(encapsulation)).assert_survives_each_failure("ti-lfa");
    }
}

#[test]
fn remote_lfa_over_ldp_does_the_same_on_an_even_ring() {
    let ring = r#"link = [{ ends = ["A", "B"] }, { ends = ["B", "C"] }, { ends = ["C", "D"] }, { ends = ["D", "E"] }, { ends = ["E", "A"] }]"#;
    Mesh::of(ring, Some("ldp")).assert_survives_each_failure("remote-lfa");
}
