//! BFD against FRR's bfdd and BIRD, with failures that keep carrier.

use lfa_tests::{
    eventually,
    frames::Packet,
    lfa::Router,
    namespace::Namespace,
    network::{Igp, Network},
    rig::{Rig, V4, V6},
    services::Services,
    tshark::decode,
    wire::Wire,
};
use rustix::process::Signal;
use serde_json::Value;

/// Slow enough for a machine that runs other tests too.
const TIMING: [&str; 4] =
    ["--bfd", "--bfd-interval=200ms", "--bfd-multiplier=5", "--restore-after=0s"];

/// Drops BFD in one of netfilter's hooks, or with None stops that.
fn silence(namespace: &Namespace, hook: Option<&str>) {
    namespace.sh(&hook.map_or("nft delete table inet t".to_owned(), |hook| {
        format!("nft 'table inet t {{ chain c {{ type filter hook {hook} priority 0; udp dport 3784 drop; }}; }}'")
    }));
}

#[track_caller]
fn wait_for_sessions(router: &Router, neighbor: &str, owner: &str, count: usize) {
    eventually("the sessions are up at full speed", || {
        let is_up =
            |session: &&Value| session["owner"] == owner && session["detection_us"] == 1_000_000;
        let status = router.status();
        let adjacencies = status["adjacencies"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|adjacency| adjacency["neighbor"] == neighbor);
        adjacencies.flat_map(|adjacency| adjacency["bfd"].as_array().unwrap()).filter(is_up).count()
            == count
    });
}

#[test]
fn own_sessions_come_up_with_bfdd_and_bird_and_find_a_failure_in_either_direction() {
    for daemon in ["bfdd", "bird"] {
        let (rig, mut services) = (Rig::new(&[10, 20]), Services::default());
        let peers = ["10.0.1.1", "fd00:1::1"];
        if daemon == "bird" {
            let neighbors = peers.map(|peer| format!("neighbor {peer};")).concat();
            let config = format!(
                "router id 10.0.1.2; protocol device {{}} protocol bfd {{ interface \"*\" {{ interval 200 ms; multiplier 5; }}; {neighbors} }}"
            );
            services.start(&rig.peers[1], daemon, &config);
        } else {
            let peer = |peer: &str| {
                format!(
                    "peer {peer} interface eth0\nreceive-interval 200\ntransmit-interval 200\ndetect-multiplier 5\nexit\n"
                )
            };
            services.start(&rig.peers[1], "zebra", "");
            services.start(&rig.peers[1], daemon, &format!("bfd\n{}", peers.map(peer).concat()));
        }
        rig.router.sh("ethtool -K p1 tx off");
        let (router, tap) = (rig.start(&TIMING), Wire::open(&rig.peers[1], "eth0", true));
        let ports = || [V4, V6].map(|destination| rig.route(&Packet::to(destination)));
        for (failures, hook) in [(1, "output"), (2, "input")] {
            wait_for_sessions(&router, "N1", "lfa", 2);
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
        wait_for_sessions(&router, "N1", "lfa", 2);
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
    wait_for_sessions(&router, "10.9.0.2", "daemon", 1);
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
