//! Labels and SIDs on the wire, as tshark reads them.

use lfa_tests::{
    assert_has, eventually,
    frames::{Packet, mac},
    lfa::fail,
    mesh::Mesh,
    rig::{Rig, V4, V6},
    tshark::decode,
    tunnels::{encapsulated, labelled, start},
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
