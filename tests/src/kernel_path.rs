//! For tests of what the kernel forwards and sends. N1 is the primary, and N2 its backup.

use std::{net::UdpSocket, thread, time::Duration};

use rustix::process::Signal;

use crate::{
    eventually,
    frames::Packet,
    lfa::{Files, Router},
    namespace::succeed,
    rig::{Rig, V4, V6},
};

pub const STATIC_ROUTES: &str =
    "ip route add 192.0.2.0/24 via 10.0.1.2; ip route add 2001:db8:d::/48 via fd00:1::2";

/// With three neighbours, after a script on the router.
pub fn rig(script: &str) -> Rig {
    let rig: Rig = Rig::new(&[10, 20, 30]);
    rig.router.sh(script);
    rig
}

/// More prefixes than the kernel gets routes for.
pub fn add_large_table(rig: &Rig) {
    let files: Files = Files::default();
    let route = |n: u32| format!("route add 198.18.{}.{}/29 nhid 4\n", n / 32, n % 32 * 8);
    let batch: String = files.write("batch", (0..5000).map(route).collect::<String>());
    succeed(rig.router.command("ip").args(["-batch", &batch]));
}

/// With the controller stopped, which shows what packets do by themselves.
pub fn cut_unnoticed(rig: &Rig, router: &Router) {
    router.signal(Signal::STOP);
    rig.cut(1);
}

pub fn cut(rig: &Rig, router: &Router) {
    rig.cut(1);
    eventually("the cut is seen", || router.status()["prefixes"]["repaired"].as_u64() > Some(0));
}

/// The port by which the router's own datagram leaves, if it does.
pub fn own_port(rig: &Rig, destination: &str) -> Option<usize> {
    let packet: Packet = Packet::to(destination);
    let source: &str = if packet.source.is_ipv4() { "10.0.0.1" } else { "fd00::1" };
    let socket: UdpSocket = rig.router.udp(source.parse().unwrap(), 0);
    socket.send_to(&packet.payload, (packet.destination, 5000)).ok()?;
    thread::sleep(Duration::from_millis(30));
    rig.sent(packet.marker()).first().map(|(port, _)| *port)
}

/// The same to each family's usual destination.
pub fn own_ports(rig: &Rig) -> [Option<usize>; 2] {
    [V4, V6].map(|to| own_port(rig, to))
}
