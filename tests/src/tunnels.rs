//! A rig whose router has labels and SIDs, and frames that carry them.

use crate::{
    frames::Packet,
    lfa::{Files, Router},
    rig::Rig,
};

/// Around N1, S must go by N2 to P, and over the dear link to D.
pub const NETWORK: &str = r#"
    link = [
        { ends = ["S", "N1"], addresses = { S = ["10.0.1.1/24", "fd00:1::1/64"], N1 = ["10.0.1.2/24", "fd00:1::2/64"] } },
        { ends = ["S", "N2"], addresses = { S = ["10.0.2.1/24", "fd00:2::1/64"], N2 = ["10.0.2.2/24", "fd00:2::2/64"] }, adjacency = [{ from = "S", to = "N2", label = 900, end_x = "fc00:5::e" }] },
        { ends = ["N2", "P"] },
        { ends = ["P", "D"], metric = 100, adjacency = [{ from = "P", to = "D", label = 777, end_x = "fc00:f::e" }] },
        { ends = ["N1", "D"] },
    ]
    prefix = [
        { prefix = "192.0.2.0/24", from = { D = 0 } },
        { prefix = "2001:db8:d::/48", from = { D = 0 } },
        { prefix = "fc00:d::/32", from = { D = 0 } },
        { prefix = "fc00:f::/32", from = { P = 0 } },
    ]
    router = [
        { name = "S", srgb = [1000, 1999], sid = 5, end = "fc00:5::1", decap = "fc00:5::2" },
        { name = "N1", srgb = [2000, 2999], sid = 1 },
        { name = "N2", srgb = [3000, 3999], sid = 2 },
        { name = "P", srgb = [4000, 4999], sid = 3, end = "fc00:f::1", decap = "fc00:f::2" },
        { name = "D", srgb = [5000, 5999], sid = 4, end = "fc00:d::1", decap = "fc00:d::2" },
    ]"#;

pub fn start(encapsulation: &str) -> (Rig, Router) {
    start_with(encapsulation, &[])
}

pub fn start_with(encapsulation: &str, more: &[&str]) -> (Rig, Router) {
    start_on(NETWORK, encapsulation, more)
}

/// `network` is a variant of [`NETWORK`].
pub fn start_on(network: &str, encapsulation: &str, more: &[&str]) -> (Rig, Router) {
    let (rig, files) = (Rig::new(&[10, 10]), Files::default());
    files.write("topology.toml", network);
    let router = rig.start_with(
        files,
        &[&["--repair=ti-lfa", "--encapsulation", encapsulation], more].concat(),
    );
    (rig, router)
}

/// The packet as it arrives on a port, under labels with a TTL.
pub fn labelled(packet: &Packet, port: usize, labels: &[u32], ttl: u32) -> Vec<u8> {
    let frame = packet.arriving(port);
    let entry = |(at, label): (usize, &u32)| {
        (label << 12 | u32::from(at + 1 == labels.len()) << 8 | ttl).to_be_bytes()
    };
    let stack: Vec<u8> = labels.iter().enumerate().flat_map(entry).collect();
    [&frame[..12], &[0x88, 0x47], &stack, &frame[14..]].concat()
}

/// The same in SRv6, to the first of these SIDs.
pub fn encapsulated(packet: &Packet, port: usize, sids: &[&str]) -> Vec<u8> {
    let octets = |text: &&str| text.parse::<std::net::Ipv6Addr>().unwrap().octets();
    let (frame, count) = (packet.arriving(port), sids.len() as u8);
    let inner = if packet.source.is_ipv4() { 4 } else { 41 };
    let list: Vec<u8> = sids.iter().rev().flat_map(octets).collect();
    let payload =
        [&[inner, 2 * count, 4, count - 1, count - 1, 0, 0, 0], &list[..], &frame[14..]].concat();
    let length = (payload.len() as u16).to_be_bytes();
    [
        &frame[..12],
        &[0x86, 0xdd, 0x60, 0, 0, 1],
        &length,
        &[43, 64],
        &octets(&"fd00:2::2"),
        &octets(&sids[0]),
        &payload,
    ]
    .concat()
}
