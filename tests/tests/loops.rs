//! Alternates that hand packets straight back, as in RFC 5286 figure 2.

use std::{thread, time::Duration};

use lfa_tests::{
    assert_has, eventually,
    frames::Packet,
    kernel_path::cut_unnoticed,
    rig::{Rig, V4, V6},
    tunnels::labelled,
};
use rustix::process::Signal;

const SIBLING: &str = "198.18.0.1";

/// N2 sends the rig's two destinations back by its default routes.
fn turn_round(rig: &Rig) {
    rig.peers[2].sysctl(&["ipv4/ip_forward=1", "ipv6/conf/all/forwarding=1"]);
    rig.peers[2].sh(
        "ip route delete local 192.0.2.0/24 dev lo; ip route delete local 2001:db8::/32 dev lo",
    );
}

/// The neighbours' ports by which the router sends a frame, each time that it does.
fn exits(rig: &Rig, packet: &Packet, frame: &[u8]) -> Vec<usize> {
    rig.wires[usize::from(frame[4])].send(frame);
    thread::sleep(Duration::from_millis(300));
    rig.sent(packet.marker()).into_iter().map(|(port, _)| port).filter(|&port| port != 0).collect()
}

fn from_the_host(rig: &Rig, destination: &str) -> Vec<usize> {
    let packet = Packet::to(destination);
    exits(rig, &packet, &packet.arriving(0))
}

#[test]
fn a_packet_goes_to_the_alternate_once_and_only_its_own_prefix_loses_the_repair() {
    let rig = Rig::new(&[10, 20]);
    turn_round(&rig);
    let sibling = "[[prefix]]\nprefix = \"198.18.0.0/24\"\nfrom = { D = 0 }\n";
    let router = rig.start_with(rig.files(sibling), &["--restore-after=0s"]);
    router.signal(Signal::STOP);
    rig.cut(1);
    assert_eq!([V4, V6].map(|to| from_the_host(&rig, to)), [[2], [2]]);
    router.signal(Signal::CONT);
    assert_eq!(router.packets("looped"), 2);

    // A report may overtake the news of the failure, and then the next packet makes another.
    for to in [V4, V6] {
        eventually("the repair is withdrawn", || from_the_host(&rig, to).is_empty());
        assert_has(&router.route(to).to_string(), &["handed its packets back"]);
    }
    assert_has(&router.status()["warnings"].to_string(), &["10.0.2.2 on link S-N2 hands back"]);
    assert_eq!(rig.router.sh("ip route show 192.0.2.0/24"), "");
    assert_eq!(
        (rig.route(&Packet::to(SIBLING)), &router.status()["prefixes"]["repaired"]),
        (2, &1.into())
    );

    rig.restore(1);
    eventually("the repairs are back", || router.status()["prefixes"]["protected"] == 3);
    assert_eq!(from_the_host(&rig, V4), [1]);
}

#[test]
fn another_host_on_the_alternate_s_link_is_no_loop() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&[]);
    rig.cut(1);
    let packet = Packet::to(V4);
    let mut frame = packet.arriving(2);
    frame[11] = 0x77;
    assert_eq!(exits(&rig, &packet, &frame), [2]);
    assert_eq!((router.packets("backup"), router.packets("looped")), (1, 0));
}

#[test]
fn a_packet_from_the_alternate_takes_a_damped_primary() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&["--restore-after=10m"]);
    rig.cut(1);
    router.wait_for("N1", false);
    rig.restore(1);
    eventually("the link is damped", || router.adjacency("N1")["restores_in_ms"].is_u64());
    let packet = Packet::to(V4);
    assert_eq!(exits(&rig, &packet, &packet.arriving(2)), [1]);
    assert_eq!(from_the_host(&rig, V4), [2]);
}

#[test]
fn a_label_that_the_alternate_hands_back_loses_its_repair() {
    let rig = Rig::new(&[10, 20, 50]);
    let labels: String = (1..)
        .zip(["S", "N1", "N2", "N3", "D"])
        .map(|(sid, name)| {
            format!("[[router]]\nname = \"{name}\"\nsrgb = [1000, 1999]\nsid = {sid}\n")
        })
        .collect();
    let router = rig.start_with(rig.files(&labels), &["--encapsulation=mpls"]);
    rig.cut(1);
    router.wait_for("N1", false);
    let from = |port| {
        let packet = Packet::to(V4);
        exits(&rig, &packet, &labelled(&packet, port, &[1005], 20))
    };
    assert_eq!(from(3), [2]);
    assert!(from(2).is_empty());
    assert_eq!(router.packets("looped"), 1);
    eventually("the repair is withdrawn", || from(3).is_empty());
    assert_eq!(from_the_host(&rig, V4), [2]);
}

#[test]
fn beside_a_daemon_the_kernel_gets_the_packet_and_the_hold_ends() {
    for options in [&[][..], &["--kernel-path"]] {
        let rig = Rig::new(&[10, 20, 30]);
        turn_round(&rig);
        rig.router.sh("ip nexthop add id 7 via 10.0.1.2 dev p1; ip route add default via 10.0.3.2
         ip route add 192.0.2.0/24 nhid 7; ip route add 198.18.0.0/24 nhid 7");
        let router = rig
            .start_with_backups(&[&["--hold-down=10m", "--microloop-delay=10m"], options].concat());
        rig.cut(1);
        router.wait_for("10.0.1.2", false);
        assert_eq!(from_the_host(&rig, V4), [2, 3]);
        assert_eq!(router.packets("handed_back"), 1);
        router.wait_for_route(V4, "p3>-");
        assert_eq!([V4, SIBLING].map(|to| from_the_host(&rig, to)), [[3], [2]]);
    }
}

#[test]
fn without_marks_or_a_controller_a_packet_that_is_handed_back_takes_the_kernel_s_next_route() {
    let rig = Rig::new(&[10, 20, 30]);
    turn_round(&rig);
    rig.router.sh("ip nexthop add id 7 via 10.0.1.2 dev p1; ip route add 192.0.2.0/24 nhid 7
        ip route add default via 10.0.3.2; ip rule add pref 9 fwmark 0x7f000000 table 7");
    let router = rig.start_with_backups(&[]);
    cut_unnoticed(&rig, &router);
    eventually("the kernel has deleted the route", || rig.router.sh("ip nexthop").is_empty());
    eventually("the packet is delivered", || from_the_host(&rig, V4) == [2, 3]);
}
