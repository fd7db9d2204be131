//! Packet sockets on the router itself.

use lfa_tests::{
    assert_has, eventually,
    frames::Packet,
    kernel_path::cut_unnoticed,
    lfa::{Router, binary},
    namespace::succeed,
    rig::{Rig, V4, V6},
    tunnels::{self, labelled},
    wire::Wire,
};
use serde_json::json;
use socket2::SockFilter;

/// UDP over IPv4 to a port.
fn udp_to(port: u32) -> Vec<SockFilter> {
    let head = [(0x28, 0, 0, 12), (0x15, 0, 5, 0x800), (0x30, 0, 0, 23), (0x15, 0, 3, 17)];
    let rest = [(0x28, 0, 0, 36), (0x15, 0, 1, port), (0x06, 0, 0, 0xffff), (0x06, 0, 0, 0)];
    head.into_iter()
        .chain(rest)
        .map(|(code, yes, no, k)| SockFilter::new(code, yes, no, k))
        .collect()
}

fn wait_for_captures(router: &Router, ports: &[&str]) {
    eventually(&format!("{ports:?} have captures"), || router.status()["captures"] == json!(ports));
}

#[test]
fn a_capture_sees_every_packet_that_it_asks_for_and_xdp_keeps_the_rest() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&[]);
    let (all, v6) = (libc::ETH_P_ALL, libc::ETH_P_IPV6);
    // The interface, the protocol, the filter, the ports that it takes from XDP, and the families.
    for (interface, protocol, filter, ports, wanted) in [
        (Some("p0"), all, vec![], &["p0"][..], [true, true]),
        (Some("p1"), all, vec![], &["p1"], [true, true]),
        (None, all, vec![], &["p0", "p1", "p2"], [true, true]),
        (Some("p0"), v6, vec![], &["p0"], [false, true]),
        (Some("p1"), all, udp_to(5000), &["p1"], [true, false]),
    ] {
        let capture = Wire::listen(&rig.router, interface, protocol, &filter);
        wait_for_captures(&router, ports);
        for (packet, is_wanted) in [V4, V6].map(Packet::to).into_iter().zip(wanted) {
            let before = router.packets("primary");
            assert_eq!(rig.route(&packet), 1);
            let is_seen = capture.drain().iter().any(|frame| frame.ends_with(&packet.payload));
            let is_fast = router.packets("primary") > before;
            assert_eq!((is_seen, is_fast), (is_wanted, !is_wanted), "{interface:?} {packet:?}");
        }
        drop(capture);
        wait_for_captures(&router, &[]);
    }
}

#[test]
fn a_dhcp_client_s_socket_takes_nothing_from_xdp_and_a_captured_port_is_still_repaired() {
    let rig = Rig::new(&[10, 20]);
    rig.route_by_objects();
    let _client = Wire::listen(&rig.router, None, libc::ETH_P_ALL, &udp_to(68));
    let router = rig.start_with_backups(&[]);
    rig.wait_for_path(0, 1, Some((&router, "primary")));

    let capture = Wire::open(&rig.router, "p2", true);
    wait_for_captures(&router, &["p2"]);
    let check = ["check", "--state", &router.files.path("state")];
    assert_has(&succeed(rig.router.command(binary()).args(check)), &["to p2: a capture is open"]);
    assert_eq!(router.status()["prefixes"]["protected"], 2);
    cut_unnoticed(&rig, &router);
    for packet in [V4, V6].map(Packet::to) {
        assert_eq!(rig.route(&packet), 2);
        assert!(capture.drain().contains(&packet.leaving(2)));
    }
}

#[test]
fn labels_that_only_xdp_knows_are_still_switched_while_a_capture_is_open() {
    let (rig, router) = tunnels::start("mpls");
    let _capture = Wire::listen(&rig.router, None, libc::ETH_P_ALL, &[]);
    wait_for_captures(&router, &["p0", "p1", "p2"]);
    let packet = Packet::to(V4);
    assert_eq!(rig.exchange(&labelled(&packet, 2, &[1004], 20), packet.marker()).0, 1);
}
