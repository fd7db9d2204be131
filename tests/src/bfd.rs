//! BFD peers for the router under test, and ways to fail them that keep carrier.

use serde_json::Value;

use crate::{eventually, lfa::Router, namespace::Namespace, services::Services};

/// Slow enough for a machine that runs other tests too. The detection time is one second.
pub const TIMING: [&str; 4] =
    ["--bfd", "--bfd-interval=200ms", "--bfd-multiplier=5", "--restore-after=0s"];

/// Drops BFD in one of netfilter's hooks, or with None stops that.
pub fn silence(namespace: &Namespace, hook: Option<&str>) {
    namespace.sh(&hook.map_or("nft delete table inet t".to_owned(), |hook| {
        format!("nft 'table inet t {{ chain c {{ type filter hook {hook} priority 0; udp dport 3784 drop; }}; }}'")
    }));
}

/// Starts `bfdd` or `bird`, with the receive and transmit intervals in ms and a multiplier of 5.
pub fn start_daemon(
    services: &mut Services,
    (namespace, interface): (&Namespace, &str),
    daemon: &str,
    peers: &[&str],
    [receive, transmit]: [u32; 2],
) {
    if daemon == "bird" {
        let neighbors: String = peers.iter().map(|peer| format!("neighbor {peer};\n")).collect();
        let config: String = format!(
            "router id 10.9.9.9; protocol device {{}} protocol bfd {{ interface \"{interface}\" {{
             min rx interval {receive} ms; min tx interval {transmit} ms; multiplier 5; }}; {neighbors} }}"
        );
        services.start(namespace, daemon, &config);
    } else {
        let peer = |peer: &&str| {
            format!(
                "peer {peer} interface {interface}\nreceive-interval {receive}\ntransmit-interval {transmit}\ndetect-multiplier 5\nexit\n"
            )
        };
        let peers: String = peers.iter().map(peer).collect();
        services.start(namespace, "zebra", "");
        services.start(namespace, daemon, &format!("bfd\n{peers}"));
    }
}

/// Waits until this many sessions with a neighbour are up, with this detection time.
#[track_caller]
pub fn wait_for_sessions(router: &Router, neighbor: &str, owner: &str, count: usize, ms: u64) {
    eventually(&format!("{count} sessions with {neighbor} detect in {ms} ms"), || {
        let is_up =
            |session: &&Value| session["owner"] == owner && session["detection_us"] == ms * 1000;
        let status: Value = router.status();
        let adjacencies = status["adjacencies"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|adjacency| adjacency["neighbor"] == neighbor);
        adjacencies.flat_map(|adjacency| adjacency["bfd"].as_array().unwrap()).filter(is_up).count()
            == count
    });
}
