//! Labels and SIDs on the wire, as tshark reads them.

use lfa_tests::{
    assert_has, eventually,
    frames::{Packet, mac},
    lfa::{Files, Router, fail},
    mesh::Mesh,
    rig::{Rig, V4, V6},
    tshark::decode,
};

/// Around N1, S must go by N2 to P, and over the dear link to D.
const NETWORK: &str = r#"
    link = [
        { ends = ["S", "N1"], addresses = { S = ["10.0.1.1/24", "fd00:1::1/64"], N1 = ["10.0.1.2/24", "fd00:1::2/64"] } },
        { ends = ["S", "N2"], addresses = { S = ["10.0.2.1/24", "fd00:2::1/64"], N2 = ["10.0.2.2/24", "fd00:2::2/64"] }, adjacency = [{ from = "S", to = "N2", label = 900, end_x = "fc00:5::e" }] },
        { ends = ["N2", "P"] },
        { ends = ["P", "D"], metric = 100, adjacency = [{ from = "P", to = "D", label = 777, end_x = "fc00:f::e" }] },
        { ends = ["N1", "D"] },
    ]
    prefix = [
        { prefix = "192.0.2.0/24", from = { D = 0 } },
        { prefix = "2001:db8:d::/48", from = { D = 0 } },
        { prefix = "fc00:d::/32", from = { D = 0 } },
        { prefix = "fc00:f::/32", from = { P = 0 } },
    ]
    router = [
        { name = "S", srgb = [1000, 1999], sid = 5, end = "fc00:5::1", decap = "fc00:5::2" },
        { name = "N1", srgb = [2000, 2999], sid = 1 },
        { name = "N2", srgb = [3000, 3999], sid = 2 },
        { name = "P", srgb = [4000, 4999], sid = 3, end = "fc00:f::1", decap = "fc00:f::2" },
        { name = "D", srgb = [5000, 5999], sid = 4, end = "fc00:d::1", decap = "fc00:d::2" },
    ]"#;

fn start(encapsulation: &str) -> (Rig, Router) {
    let (rig, files) = (Rig::new(&[10, 10]), Files::default());
    files.write("topology.toml", NETWORK);
    let router = rig.start_with(files, &["--repair=ti-lfa", "--encapsulation", encapsulation]);
    (rig, router)
}

/// The packet as it arrives on a port, under labels with a TTL.
fn labelled(packet: &Packet, port: usize, labels: &[u32], ttl: u32) -> Vec<u8> {
    let frame = packet.arriving(port);
    let entry = |(at, label): (usize, &u32)| {
        (label << 12 | u32::from(at + 1 == labels.len()) << 8 | ttl).to_be_bytes()
    };
    let stack: Vec<u8> = labels.iter().enumerate().flat_map(entry).collect();
    [&frame[..12], &[0x88, 0x47], &stack, &frame[14..]].concat()
}

/// The same in SRv6, to the first of these SIDs.
fn encapsulated(packet: &Packet, port: usize, sids: &[&str]) -> Vec<u8> {
    let octets = |text: &&str| text.parse::<std::net::Ipv6Addr>().unwrap().octets();
    let (frame, count) = (packet.arriving(port), sids.len() as u8);
    let inner = if packet.source.is_ipv4() { 4 } else { 41 };
    let list: Vec<u8> = sids.iter().rev().flat_map(octets).collect();
    let payload =
        [&[inner, 2 * count, 4, count - 1, count - 1, 0, 0, 0], &list[..], &frame[14..]].concat();
    let length = (payload.len() as u16).to_be_bytes();
    [
        &frame[..12],
        &[0x86, 0xdd, 0x60, 0, 0, 1],
        &length,
        &[43, 64],
        &octets(&"fd00:2::2"),
        &octets(&sids[0]),
        &payload,
    ]
    .concat()
}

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
        (labelled(&packet, 2, &[1004], 1), "label_expired"),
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
