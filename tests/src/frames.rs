//! Frames built by etherparse, which shares no code with the forwarder.

use std::net::IpAddr;

use etherparse::{PacketBuilder, PacketBuilderStep, UdpHeader};

/// The router's MAC address on a port, or with `far` that of the other end.
pub fn mac(port: usize, far: bool) -> [u8; 6] {
    [2, 0, 0, 0, port as u8, 1 + u8::from(far)]
}

/// As `ip` takes it.
pub fn mac_text(port: usize, far: bool) -> String {
    mac(port, far).map(|byte| format!("{byte:02x}")).join(":")
}

pub fn tagged(frame: Vec<u8>, vlan: u8) -> Vec<u8> {
    [&frame[..12], &[0x81, 0, 0, vlan], &frame[12..]].concat()
}

/// A UDP packet from the rig's host.
#[derive(Clone, Debug)]
pub struct Packet {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub ports: (u16, u16),
    pub payload: Vec<u8>,
}

impl Packet {
    /// Its payload is its own, so that it can be told from any other. It sums to zero, or one
    /// checksum in 65,535 would by chance look unfinished and send the packet to the kernel.
    pub fn to(destination: &str) -> Self {
        let marker: u128 = fastrand::u128(..);
        let destination: IpAddr = destination.parse().unwrap();
        let source: IpAddr =
            if destination.is_ipv4() { "10.0.0.2" } else { "fd00::2" }.parse().unwrap();
        Self {
            source,
            destination,
            ttl: 64,
            ports: (4000, 5000),
            payload: [marker, !marker].map(u128::to_be_bytes).concat(),
        }
    }

    /// Pads it to this IP length.
    pub fn sized(mut self, length: usize) -> Self {
        self.payload.resize(length - if self.source.is_ipv4() { 28 } else { 48 }, 0x55);
        self
    }

    pub fn marker(&self) -> &[u8] {
        &self.payload[..16]
    }

    fn frame(&self, from: [u8; 6], to: [u8; 6], ttl: u8) -> Vec<u8> {
        let ethernet = PacketBuilder::ethernet2(from, to);
        let udp: PacketBuilderStep<UdpHeader> = match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                ethernet.ipv4(source.octets(), destination.octets(), ttl)
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                ethernet.ipv6(source.octets(), destination.octets(), ttl)
            }
            _ => panic!("mixed families"),
        }
        .udp(self.ports.0, self.ports.1);
        let mut frame: Vec<u8> = Vec::new();
        udp.write(&mut frame, &self.payload).unwrap();
        frame
    }

    /// As it reaches the router on a port.
    pub fn arriving(&self, port: usize) -> Vec<u8> {
        self.frame(mac(port, true), mac(port, false), self.ttl)
    }

    /// As it must leave by a port.
    pub fn leaving(&self, port: usize) -> Vec<u8> {
        self.frame(mac(port, false), mac(port, true), self.ttl - 1)
    }
}
