//! BFD against FRR's bfdd and BIRD, with failures that keep carrier.

use std::{thread, time::Duration};

use lfa_tests::{
    bfd::{TIMING, silence, start_daemon, wait_for_sessions},
    eventually,
    frames::Packet,
    network::{Igp, Network},
    rig::{Rig, V4, V6},
    services::Services,
    tshark::decode,
    wire::Wire,
};
use rustix::process::Signal;

#[test]
fn own_sessions_come_up_with_bfdd_and_bird_and_find_a_failure_in_either_direction() {
    for daemon in ["bfdd", "bird"] {
        let (rig, mut services) = (Rig::new(&[10, 20]), Services::default());
        let peers = ["10.0.1.1", "fd00:1::1"];
        start_daemon(&mut services, (&rig.peers[1], "eth0"), daemon, &peers, [200; 2]);
        rig.router.sh("ethtool -K p1 tx off");
        let (router, tap) = (rig.start(&TIMING), Wire::open(&rig.peers[1], "eth0", true));
        let ports = || [V4, V6].map(|destination| rig.route(&Packet::to(destination)));
        for (failures, hook) in [(1, "output"), (2, "input")] {
            wait_for_sessions(&router, "N1", "lfa", 2, 1000);
            router.wait_for("N1", true);
            // N2 never answers, which is no failure.
            assert_eq!((ports(), &router.adjacency("N2")["up"]), ([1, 1], &true.into()));
            silence(&rig.peers[1], Some(hook));
            router.wait_for("N1", false);
            assert_eq!((ports(), &router.adjacency("N1")["failures"]), ([2, 2], &failures.into()));
            eventually("the kernel's route is repaired", || {
                rig.router.sh(&format!("ip route get {V4}")).contains("dev p2")
            });
            silence(&rig.peers[1], None);
        }
        let own = decode(
            &tap.drain(),
            "bfd && !icmp && !icmpv6 && eth.src == 02:00:00:00:01:01",
            &["ip.ttl", "ipv6.hlim", "bfd.version"],
        );
        assert!(own.len() > 4 && own.iter().all(|line| line == "255 1"), "{own:?}");

        // It leaves with AdminDown, which the neighbour does not take for a failure.
        wait_for_sessions(&router, "N1", "lfa", 2, 1000);
        router.signal(Signal::TERM);
        eventually("the neighbour is told", || {
            tap.drain().iter().any(|frame| {
                frame.len() == 66 && frame[6..12] == [2, 0, 0, 0, 1, 1] && frame[43] >> 6 == 0
            })
        });
    }
}

#[test]
fn a_session_of_the_routing_daemon_is_watched_and_no_second_is_opened() {
    let mut network =
        Network::new(Igp::BirdOspf, &[(&[1, 2], 10, 0), (&[1, 3], 10, 0), (&[2, 3], 10, 0)]);
    network.start(|_, _| "");
    let mut services = Services::default();
    for (router, peer) in [(1, 2), (2, 1)] {
        let config = format!(
            "router id 10.9.0.{router}; protocol device {{}} protocol bfd {{ interface \"*\" {{ interval 200 ms; multiplier 5; }}; neighbor 10.1.1.{peer}; }}"
        );
        services.start(network.router(router), "bird", &config);
    }
    let router = network.protect(1, &TIMING);
    router.wait_for_route("10.9.0.2", "l1>l2");
    wait_for_sessions(&router, "10.9.0.2", "daemon", 1, 1000);
    let tap = Wire::open(network.router(1), "l1", true);
    silence(network.router(2), Some("output"));
    // The IGP knows nothing of this session, so its route stays, and only lfa moves the traffic.
    eventually("the backup carries traffic", || {
        network.host.udp("10.0.0.2".parse().unwrap(), 0).send_to(b"probe", "10.9.0.2:9").unwrap();
        router.packets("backup") > 0
    });
    let mut own =
        decode(&tap.drain(), "bfd && !icmp && ip.src == 10.1.1.1", &["bfd.my_discriminator"]);
    own.dedup();
    assert_eq!(own.len(), 1);
}

#[test]
fn no_change_of_bfdd_s_timers_at_either_end_is_a_failure() {
    for owner in ["daemon", "lfa"] {
        let (rig, mut services) = (Rig::new(&[10, 20]), Services::default());
        let ends = [(&rig.router, "p1", "10.0.1.2"), (&rig.peers[1], "eth0", "10.0.1.1")];
        for (namespace, interface, peer) in ends.into_iter().skip(usize::from(owner == "lfa")) {
            start_daemon(&mut services, (namespace, interface), "bfdd", &[peer], [200; 2]);
        }
        let router = rig.start(&TIMING);
        wait_for_sessions(&router, "N1", owner, 1, 1000);
        let tap = Wire::open(&rig.peers[1], "eth0", true);
        // Which end changes what, and the router's detection time afterwards.
        let changes = [
            (0, "receive-interval 4000", 20_000),
            (0, "receive-interval 200", 1000),
            (1, "transmit-interval 2000", 10_000),
            (1, "transmit-interval 200", 1000),
            (1, "detect-multiplier 7", 1400),
            (1, "receive-interval 2000", 1400),
            (1, "receive-interval 200", 1400),
        ];
        for (end, line, detection) in changes.into_iter().skip(2 * usize::from(owner == "lfa")) {
            let (namespace, interface, peer) = ends[end];
            let peer = format!("peer {peer} interface {interface}");
            // While the detection time is long, the neighbour's Final can be made to come late.
            let is_late = (end, line) == (0, "receive-interval 200");
            if is_late {
                silence(&rig.peers[1], Some("output"));
            }
            services.vtysh(namespace, &["configure", "bfd", &peer, line]);
            thread::sleep(Duration::from_millis(1500));
            if is_late {
                silence(&rig.peers[1], None);
            }
            wait_for_sessions(&router, "N1", owner, 1, detection);
            assert_eq!(router.adjacency("N1")["failures"], 0, "after {line}");
        }
        assert_eq!(decode(&tap.drain(), "bfd.sta != 3 && ip && !icmp", &["ip.src"]), [""; 0]);
    }
}
