//! How `lfa` keeps its gateways resolved, and when it takes one for failed.

use std::{thread, time::Duration};

use lfa_tests::{
    assert_has, eventually,
    frames::{Packet, mac},
    lfa::{Files, Router, binary, fail},
    rig::{Rig, V4, V6},
};
use rustix::process::Signal;

/// An exchange with 200 peers on port 1, whose backup is the transit on port 2.
fn exchange(timer_ms: u32) -> (Rig, Router) {
    let rig = Rig::new(&[10, 20]);
    rig.peers[1].sh("for host in $(seq 10 209); do echo address add 10.0.1.$host/24 dev eth0; done | ip -batch -");
    // With a timer below that delay, the kernel itself would go on confirming every neighbour.
    let timer = format!("ipv4/neigh/p1/base_reachable_time_ms={timer_ms}");
    rig.router.sysctl(&[&timer, "ipv4/neigh/p1/delay_first_probe_time=0"]);
    rig.router.sh("for host in $(seq 10 209); do echo route add 198.18.$host.0/24 via 10.0.1.$host proto bgp; done | ip -batch -");
    let run = |files: &Files, subnet: &str| {
        let config = format!("[[backup]]\ngateway = \"{subnet}\"\nvia = \"10.0.2.2\"");
        let mut command = rig.router.command(binary());
        command.args(["run", "--config", &files.write("lfa.toml", config)]);
        command
    };
    let files = Files::default();
    assert_has(
        &fail(run(&files, "10.7.0.0/24").args(["--state", &files.path("state")]), 2),
        &["lfa.toml:2", "10.7.0.0/24"],
    );
    let router = Router::start(run(&files, "10.0.1.0/24"), files);
    assert_eq!(router.status()["prefixes"]["protected"], 200);
    (rig, router)
}

/// The router's ARP requests on the exchange in 5 s.
fn requests(rig: &Rig) -> usize {
    rig.wires[1].drain();
    thread::sleep(Duration::from_secs(5));
    let is_request = |frame: &&Vec<u8>| {
        frame[6..12] == mac(1, false) && frame[12..14] == [8, 6] && frame[21] == 1
    };
    rig.wires[1].drain().iter().filter(is_request).count()
}

#[test]
fn the_operator_s_timer_holds() {
    let (rig, _router) = exchange(4 * 3600 * 1000);
    assert_eq!(requests(&rig), 0);
}

#[test]
fn a_short_timer_is_kept_to_ten_requests_a_second_and_a_silent_peer_s_backup_takes_over() {
    let (rig, router) = exchange(1000);
    let count = requests(&rig);
    assert!((1..=80).contains(&count), "{count} requests");
    rig.peers[1].sh("ip address del 10.0.1.77/24 dev eth0");
    eventually("the peer counts as failed", || router.adjacency("10.0.1.77")["up"] == false);
    assert_eq!(
        ["198.18.77.1", "198.18.78.1"].map(|address| rig.route(&Packet::to(address))),
        [2, 1]
    );
    rig.peers[1].sh("ip address add 10.0.1.77/24 dev eth0");
    eventually("it has its traffic back", || rig.route(&Packet::to("198.18.77.1")) == 1);
}

/// Has the gateway on port 1 drop the ARP requests and neighbour solicitations that these match.
fn drop_requests(rig: &Rig, [arp, solicitation]: [&str; 2]) {
    rig.peers[1].sh(&format!(
        "nft 'table arp t {{ chain c {{ type filter hook input priority 0; arp operation request {arp} drop; }}; }}'
         nft 'table ip6 t {{ chain c {{ type filter hook input priority 0; icmpv6 type nd-neighbor-solicit {solicitation} drop; }}; }}'"
    ));
}

/// For 8 s, every packet leaves by the primary.
fn assert_no_failover(rig: &Rig, router: &Router) {
    for _ in 0..40 {
        assert_eq!([V4, V6].map(|destination| rig.route(&Packet::to(destination))), [1, 1]);
        thread::sleep(Duration::from_millis(200));
    }
    assert_eq!(router.status()["failovers"].to_string(), "[]");
}

/// A gateway that answers no unicast request and no ping.
fn deaf_to_unicast(reachable_ms: u32) -> (Rig, Router) {
    let rig = Rig::new(&[10, 20]);
    for family in ["ipv4", "ipv6"] {
        let timer = format!("base_reachable_time_ms={reachable_ms}");
        for setting in [&timer, "delay_first_probe_time=1", "retrans_time_ms=300"] {
            rig.router.sysctl(&[&format!("{family}/neigh/p1/{setting}")]);
        }
    }
    drop_requests(&rig, ["meta pkttype host", "ip6 daddr != ff00::/8"]);
    rig.peers[1].sysctl(&["ipv4/icmp_echo_ignore_all=1", "ipv6/icmp/echo_ignore_all=1"]);
    rig.route_by_objects();
    let router = rig.start_with_backups(&[]);
    (rig, router)
}

#[test]
fn a_gateway_that_answers_only_broadcasts_and_multicasts_keeps_its_traffic() {
    let (rig, router) = deaf_to_unicast(30_000);
    assert_no_failover(&rig, &router);
}

#[test]
fn the_kernel_s_own_unanswered_unicast_probes_are_no_failure_and_its_unanswered_broadcasts_are() {
    let (rig, router) = deaf_to_unicast(1000);
    assert_no_failover(&rig, &router);
    rig.peers[1].sh("ip address flush dev eth0");
    rig.wait_for_path(0, 2, None);
}

#[test]
fn a_gateway_that_limits_its_answers_keeps_its_traffic_and_its_entry_in_the_kernel() {
    let rig = Rig::new(&[10, 20]);
    drop_requests(&rig, ["limit rate over 1/minute burst 2 packets"; 2]);
    rig.route_by_objects();
    let router = rig.start_with_backups(&[]);
    assert_no_failover(&rig, &router);
    for gateway in ["10.0.1.2", "fd00:1::2"] {
        assert_has(
            &rig.router.sh(&format!("ip neighbour show {gateway}")),
            &["lladdr", "REACHABLE"],
        );
    }
}

#[test]
fn a_backup_s_new_mac_address_is_learnt_without_a_failure() {
    let rig = Rig::new(&[10, 20]);
    rig.route_by_objects();
    let router = rig.start_with_backups(&[]);
    rig.peers[2].sh("ip link set eth0 address 02:00:00:00:09:09");
    eventually("both families have the address", || {
        let entries = rig.router.sh("ip neighbour show 10.0.2.2; ip neighbour show fd00:2::2");
        entries.matches("02:00:00:00:09:09").count() == 2
    });
    assert_eq!(router.status()["failovers"].to_string(), "[]");
}

#[test]
fn a_request_that_is_lost_when_a_link_returns_does_not_hold_the_kernel_s_first_packet_back() {
    let rig = Rig::new(&[10, 20]);
    // The kernel would repeat its own request only after a test has given up.
    rig.router
        .sysctl(&["ipv4/neigh/p1/retrans_time_ms=600000", "ipv6/neigh/p1/retrans_time_ms=600000"]);
    rig.route_by_objects();
    let router = rig.start_with_backups(&["--restore-after=0s"]);
    rig.cut(1);
    router.wait_for("10.0.1.2", false);
    drop_requests(&rig, ["counter"; 2]);
    rig.restore(1);
    eventually("a request of each family is lost", || {
        !rig.peers[1].sh("nft list ruleset").contains("packets 0 ")
    });
    router.signal(Signal::STOP);
    rig.peers[1].sh("nft flush ruleset");
    rig.router.sh("ping -c 1 -W 30 10.0.1.2; ping -c 1 -W 30 fd00:1::2");
    router.signal(Signal::CONT);
}
