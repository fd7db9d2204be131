//! Links that are not Ethernet.

use std::{
    fs::File,
    os::fd::{AsRawFd, OwnedFd},
};

use lfa_tests::{
    eventually,
    frames::{Packet, mac},
    lfa::{Files, Router, binary},
    namespace::Namespace,
    rig::{Rig, V4, V6},
};
use socket2::{Socket, Type};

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

/// One end of a PPPoE session as `ppp0`, with no discovery or negotiation. It lasts as long as these
/// descriptors.
fn pppoe(namespace: &Namespace, port: &str, far: [u8; 6]) -> [OwnedFd; 3] {
    // From `linux/ppp-ioctl.h`.
    const GET_CHANNEL: libc::Ioctl = 0x8004_7437;
    const ATTACH_CHANNEL: libc::Ioctl = 0x4004_7438;
    const NEW_UNIT: libc::Ioctl = 0xc004_743e;
    const CONNECT: libc::Ioctl = 0x4004_743a;
    let ends = namespace.enter(|| {
        let socket = Socket::new(libc::AF_PPPOX.into(), Type::STREAM, None).unwrap();
        // A `struct sockaddr_pppox` for session 7.
        let family = (libc::AF_PPPOX as u16).to_ne_bytes();
        let mut address = [&family[..], &[0, 0, 0, 0, 0, 7], &far, port.as_bytes()].concat();
        address.resize(30, 0);
        // SAFETY: the pointer and the length are those of `address`.
        assert_eq!(unsafe { libc::connect(socket.as_raw_fd(), address.as_ptr().cast(), 30) }, 0);
        let open = || File::options().read(true).write(true).open("/dev/ppp").unwrap().into();
        let [socket, channel, unit]: [OwnedFd; 3] = [socket.into(), open(), open()];
        let ask = |file: &OwnedFd, request: libc::Ioctl, mut value: i32| {
            // SAFETY: each of these requests reads or writes one integer.
            assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), request, &raw mut value) }, 0);
            value
        };
        ask(&channel, ATTACH_CHANNEL, ask(&socket, GET_CHANNEL, 0));
        ask(&channel, CONNECT, ask(&unit, NEW_UNIT, -1));
        [socket, channel, unit]
    });
    namespace.sh("ip link set ppp0 mtu 1492 up");
    ends
}

fn start(rig: &Rig, files: Files, config: &str) -> Router {
    let mut command = rig.router.command(binary());
    command.args(["run", "--config", &files.write("lfa.toml", config)]);
    Router::start(command, files)
}

fn assert_arrives(rig: &Rig, port: usize) {
    for (address, any) in [(V4, "0.0.0.0"), (V6, "::")] {
        let socket = rig.peers[port].udp(any.parse().unwrap(), 5000);
        eventually(&format!("{address} is reached by p{port}"), || {
            rig.wires[0].send(&Packet::to(address).arriving(0));
            socket.recv(&mut [0; 64]).is_ok()
        });
    }
}

/// The primary of two prefixes runs over port 1, and so does the backup of a third.
fn assert_fails_with_its_port(rig: &Rig, router: &Router) {
    eventually("only a backup by another port protects", || {
        let status = router.status();
        status["prefixes"]["protected"] == 2
            && status["open_reasons"]["its backup leaves by the same port"] == 1
    });
    assert_arrives(rig, 1);
    rig.cut(1);
    assert_arrives(rig, 2);
}

pub fn pppoe_fails_with_its_port() {
    let rig = Rig::new(&[10, 20]);
    let _session =
        [pppoe(&rig.router, "p1", mac(1, true)), pppoe(&rig.peers[1], "eth0", mac(1, false))];
    rig.router.sh("ip route add 192.0.2.0/24 dev ppp0; ip route add 2001:db8:d::/48 dev ppp0; ip route add 198.18.0.0/24 via 10.0.1.2");
    let config = "backup = [{ gateway = '%ppp0', via = 'fd00:2::2' }, { gateway = '10.0.1.2', via = '%ppp0' }]";
    let router = start(&rig, Files::default(), config);
    assert_fails_with_its_port(&rig, &router);
    assert!(rig.router.sh("ip link show ppp0").contains("LOWER_UP"));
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
    let router = start(&rig, files, config);
    assert_fails_with_its_port(&rig, &router);
    assert_eq!(router.status()["prefixes"]["repaired"], 2);
}
