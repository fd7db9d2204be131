//! An exchange with 200 peers on port 1, whose backup is the transit on port 2.

use std::{thread, time::Duration};

use lfa_tests::{
    assert_has, eventually,
    frames::{Packet, mac},
    lfa::{Files, Router, binary, fail},
    rig::Rig,
};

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

/// Case 36.
#[test]
fn the_operator_s_timer_holds() {
    let (rig, _router) = exchange(4 * 3600 * 1000);
    assert_eq!(requests(&rig), 0);
}

/// Case 37.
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
