//! IP packets of any protocol, for tests that vary one header field at a time.

use std::net::IpAddr;

use etherparse::{IpDscp, IpNumber, Ipv4Header, Ipv6FlowLabel, Ipv6Header};

use crate::frames::mac;

#[derive(Clone, Debug)]
pub struct Datagram {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// For IPv4.
    pub dscp: u8,
    pub more_fragments: bool,
    /// For IPv6.
    pub label: u32,
    pub protocol: u8,
    pub payload: Vec<u8>,
}

impl Datagram {
    /// Its checksum is zero, which no router minds.
    pub fn udp(source: IpAddr, destination: IpAddr, ports: (u16, u16)) -> Self {
        Self {
            source,
            destination,
            dscp: 0,
            more_fragments: false,
            label: 0,
            protocol: IpNumber::UDP.0,
            payload: [ports.0, ports.1, 8, 0].map(u16::to_be_bytes).concat(),
        }
    }

    pub fn bytes(&self, ttl: u8) -> Vec<u8> {
        let (length, protocol): (u16, IpNumber) = (self.payload.len() as u16, self.protocol.into());
        let header: Vec<u8> = match (self.source, self.destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut header: Ipv4Header =
                    Ipv4Header::new(length, ttl, protocol, from.octets(), to.octets()).unwrap();
                header.dscp = IpDscp::try_new(self.dscp).unwrap();
                header.more_fragments = self.more_fragments;
                header.header_checksum = header.calc_header_checksum();
                header.to_bytes().to_vec()
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => Ipv6Header {
                traffic_class: 0,
                flow_label: Ipv6FlowLabel::try_new(self.label).unwrap(),
                payload_length: length,
                next_header: protocol,
                hop_limit: ttl,
                source: from.octets(),
                destination: to.octets(),
            }
            .to_bytes()
            .to_vec(),
            _ => panic!("mixed families"),
        };
        [&header[..], &self.payload].concat()
    }

    /// As it reaches the router on a port, or with `leaves` as it must go out by that port.
    pub fn frame(&self, port: usize, leaves: bool) -> Vec<u8> {
        let kind: u16 = if self.source.is_ipv4() { 0x0800 } else { 0x86dd };
        let packet: Vec<u8> = self.bytes(64 - u8::from(leaves));
        [&mac(port, leaves)[..], &mac(port, !leaves), &kind.to_be_bytes(), &packet].concat()
    }
}
