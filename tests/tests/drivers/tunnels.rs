//! Links that are not Ethernet.

use lfa_tests::{
    eventually,
    frames::Packet,
    lfa::{Files, Router, binary},
    rig::{Rig, V4, V6},
};

/// A WireGuard tunnel by port 1, whose keys are made here.
fn wireguard(rig: &Rig, files: &Files) {
    let keys = [0, 1].map(|end| files.write(&format!("key{end}"), rig.router.sh("wg genkey")));
    for (end, (namespace, far)) in
        [(&rig.router, "10.0.1.2"), (&rig.peers[1], "10.0.1.1")].into_iter().enumerate()
    {
        namespace.sh(&format!(
            "ip link add wg0 up type wireguard
             wg set wg0 private-key {} listen-port 51820 peer $(wg pubkey < {}) endpoint {far}:51820 allowed-ips 0.0.0.0/0,::/0",
            keys[end],
            keys[1 - end]
        ));
    }
}

pub fn are_primaries_and_backups_and_share_their_underlay_s_fate() {
    let (rig, files) = (Rig::new(&[10, 20]), Files::default());
    wireguard(&rig, &files);
    for port in [1, 2] {
        rig.router.sh(&format!(
            "ip link add gre{port} up type gre local 10.0.{port}.1 remote 10.0.{port}.2"
        ));
        rig.peers[port].sh(&format!(
            "ip link add gre{port} up type gre local 10.0.{port}.2 remote 10.0.{port}.1"
        ));
    }
    rig.router.sh("ip route add 192.0.2.0/24 dev wg0; ip route add 2001:db8:d::/48 dev wg0; ip route add 198.18.0.0/24 via 10.0.1.2");
    let config =
        "backup = [{ gateway = '%wg0', via = '%gre2' }, { gateway = '10.0.1.2', via = '%gre1' }]";
    let mut command = rig.router.command(binary());
    command.args(["run", "--config", &files.write("lfa.toml", config)]);
    let router = Router::start(command, files);
    eventually("only the tunnel by another port protects", || {
        let status = router.status();
        status["prefixes"]["protected"] == 2
            && status["open_reasons"]["its backup leaves by the same port"] == 1
    });

    let assert_arrives = |port: usize| {
        for address in [V4, V6] {
            let socket = rig.peers[port]
                .udp(if address == V4 { "0.0.0.0" } else { "::" }.parse().unwrap(), 5000);
            eventually(&format!("{address} is reached by p{port}"), || {
                rig.wires[0].send(&Packet::to(address).arriving(0));
                socket.recv(&mut [0; 64]).is_ok()
            });
        }
    };
    assert_arrives(1);
    rig.cut(1);
    assert_arrives(2);
    assert_eq!(router.status()["prefixes"]["repaired"], 2);
}
