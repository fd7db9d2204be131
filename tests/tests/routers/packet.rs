//! Builds the frames that hosts send, and reads those that they receive.

use std::{fmt, net::IpAddr};

use lfa_tests::frames::mac;

use crate::case::{Flow, Protocol, Quirk};

/// Hosts send with this TTL. The router's own packets have 64, which tells the two apart.
const TTL: u8 = 50;
const TCP: u8 = 6;
const UDP: u8 = 17;
const ICMP: u8 = 1;
const ICMPV6: u8 = 58;
const HOP_BY_HOP: u8 = 0;
const FRAGMENT: u8 = 44;
const ETHERNET: usize = 14;
/// Fills IPv6's smallest MTU. Where conntrack reassembles a packet, the kernel cuts it up again as it
/// was or at the size of the largest fragment, depending on its buffers. At this size both are alike.
const FIRST_FRAGMENT: u16 = 1232;

/// An address and a port.
pub type End = (IpAddr, u16);

/// A packet's place in one round of its flow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Turn {
    Syn,
    SynAck,
    Request,
    Reply,
}

impl Turn {
    pub fn is_answer(self) -> bool {
        matches!(self, Self::SynAck | Self::Reply)
    }
}

/// One packet that a host sends.
#[derive(Clone)]
pub struct Probe {
    pub turn: Turn,
    pub port: usize,
    pub source: IpAddr,
    /// More than one if it is in fragments.
    pub frames: Vec<Vec<u8>>,
    /// Where the sum of an unfinished checksum starts, and how far from there the checksum is.
    pub unfinished: Option<(usize, usize)>,
    pub hides_tag: bool,
}

/// The one's complement sum of RFC 1071.
fn sum(bytes: &[u8]) -> u16 {
    let (mut total, mut at) = (0u32, 0);
    while at < bytes.len() {
        total += u32::from(bytes[at]) << if at % 2 == 0 { 8 } else { 0 };
        at += 1;
    }
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    total as u16
}

/// Does to a checksum what a NIC does: sums from `start` on, and stores that `offset` further.
pub fn finish_checksum(bytes: &mut [u8], start: usize, offset: usize) {
    let checksum = match !sum(&bytes[start..]) {
        0 => 0xffff,
        other => other,
    };
    put(bytes, start + offset, checksum);
}

fn put(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

fn word(bytes: &[u8], at: usize) -> u16 {
    bytes.get(at..at + 2).map_or(0, |pair| u16::from_be_bytes([pair[0], pair[1]]))
}

fn words(values: &[u16]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

/// What the headers of one packet are made from.
#[derive(Clone, Copy)]
struct Builder<'a> {
    flow: &'a Flow,
    from: End,
    to: End,
    round: u16,
    quirk: Option<Quirk>,
}

impl Builder<'_> {
    fn icmp(&self) -> u8 {
        if self.from.0.is_ipv4() { ICMP } else { ICMPV6 }
    }

    fn pseudo_header_sum(&self, protocol: u8, length: usize) -> u16 {
        let rest = words(&[protocol.into(), length as u16]);
        sum(&[octets(self.from.0), octets(self.to.0), rest].concat())
    }

    /// Fills in the checksum at `offset`, and adds a payload of zeros.
    fn seal(&self, protocol: u8, mut bytes: Vec<u8>, offset: usize, zeros: usize) -> Vec<u8> {
        if protocol != ICMP {
            let pseudo = self.pseudo_header_sum(protocol, bytes.len() + zeros);
            put(&mut bytes, offset, pseudo);
        }
        if self.quirk != Some(Quirk::UnfinishedChecksum) {
            finish_checksum(&mut bytes, 0, offset);
        }
        if self.quirk == Some(Quirk::WrongChecksum) {
            bytes[offset] ^= 0x10;
        }
        [bytes, vec![0; zeros]].concat()
    }

    fn tcp(&self, turn: Turn) -> Vec<u8> {
        let payload = self.flow.payload;
        let earlier_rounds = if self.flow.is_short { 0 } else { usize::from(self.round) };
        let sent = 1001 + earlier_rounds * payload;
        let (sequence, acknowledged, flags, zeros) = match turn {
            Turn::Syn => (1000, 0, 0x6002, 0),
            Turn::SynAck => (5000, 1001, 0x6012, 0),
            Turn::Request => (sent, 5001, 0x5018, payload),
            Turn::Reply => (5001, sent + payload, 0x5010, 0),
        };
        let numbers = [sequence, acknowledged].map(|number| (number as u32).to_be_bytes()).concat();
        let mut header =
            [words(&[self.from.1, self.to.1]), numbers, words(&[flags, 65535, 0, 0])].concat();
        if matches!(turn, Turn::Syn | Turn::SynAck) {
            header.extend(words(&[0x0204, 1460]));
        }
        self.seal(TCP, header, 16, zeros)
    }

    fn udp(&self, zeros: usize) -> Vec<u8> {
        self.seal(UDP, words(&[self.from.1, self.to.1, 8 + zeros as u16, 0]), 6, zeros)
    }

    fn echo(&self, is_answer: bool, zeros: usize) -> Vec<u8> {
        let types = if self.from.0.is_ipv4() { [8, 0] } else { [128, 129] };
        let id = if is_answer { self.to.1 } else { self.from.1 };
        let header = words(&[types[usize::from(is_answer)] << 8, 0, id, self.round]);
        self.seal(self.icmp(), header, 2, zeros)
    }

    /// `kinds` has the type and code for IPv4 and for IPv6.
    fn error(&self, kinds: [u16; 2], mtu: u16, quoted: Vec<u8>) -> Vec<u8> {
        let header = words(&[kinds[usize::from(self.from.0.is_ipv6())], 0, 0, mtu]);
        self.seal(self.icmp(), [header, quoted].concat(), 2, 0)
    }

    /// The outer UDP checksum is zero, as RFC 7348 section 5 advises.
    fn tunnelled_tcp(&self) -> Vec<u8> {
        let [from, to] = [1, 2].map(|host| (IpAddr::from([10, 9, 9, host]), self.from.1));
        let inner = Self { from, to, ..*self };
        let frame = inner.ethernet(9, inner.ip(TCP, inner.tcp(Turn::Request), None));
        let headers = words(&[self.from.1, 8472, 16 + frame.len() as u16, 0, 0x0800, 0, 0, 0x0900]);
        [headers, frame].concat()
    }

    /// `fragment` is the offset in bytes, and whether more fragments follow.
    fn ip(&self, protocol: u8, payload: Vec<u8>, fragment: Option<(u16, bool)>) -> Vec<u8> {
        let Flow { tos, label, .. } = *self.flow;
        let ttl = if self.quirk == Some(Quirk::LastHop) { 1 } else { TTL };
        let has_options = self.quirk == Some(Quirk::Options);
        let id = (self.round + 1) << 7 | self.flow.id;
        let addresses = [octets(self.from.0), octets(self.to.0)].concat();
        if self.from.0.is_ipv4() {
            let options = if has_options { vec![1, 1, 1, 0] } else { Vec::new() };
            let length = 20 + options.len() as u16;
            let flags = match fragment {
                Some((offset, has_more)) => u16::from(has_more) << 13 | (offset / 8),
                None => u16::from(!self.flow.may_fragment) << 14,
            };
            let first = 0x4000 | length << 6 | u16::from(tos);
            let total = length + payload.len() as u16;
            let fixed = words(&[first, total, id, flags, u16::from_be_bytes([ttl, protocol]), 0]);
            let mut header = [fixed, addresses, options].concat();
            let checksum = !sum(&header);
            put(&mut header, 10, checksum);
            return [header, payload].concat();
        }
        let next = u16::from(protocol) << 8;
        let (protocol, extension) = match fragment {
            Some((offset, has_more)) => {
                (FRAGMENT, words(&[next, offset | u16::from(has_more), 0, id]))
            }
            None if has_options => (HOP_BY_HOP, words(&[next, 0x0104, 0, 0])),
            None => (protocol, Vec::new()),
        };
        let first = (6 << 28 | u32::from(tos) << 20 | label).to_be_bytes().to_vec();
        let length = words(&[(extension.len() + payload.len()) as u16]);
        [first, length, vec![protocol, ttl], addresses, extension, payload].concat()
    }

    fn ethernet(&self, port: usize, packet: Vec<u8>) -> Vec<u8> {
        let mut header = [mac(port, false), mac(port, true)].concat();
        match self.quirk {
            Some(Quirk::Tag(tag) | Quirk::HiddenTag(tag)) => header.extend(words(&[0x8100, tag])),
            Some(Quirk::OtherStation) => header[5] = 0x77,
            _ => {}
        }
        header.extend(words(&[if self.from.0.is_ipv4() { 0x0800 } else { 0x86dd }]));
        [header, packet].concat()
    }
}

impl Probe {
    /// A flow's quirk shows in its requests alone, so that a TCP connection opens all the same.
    pub fn new(flow: &Flow, round: u16, turn: Turn, port: usize, [from, to]: [End; 2]) -> Self {
        let quirk = flow.quirk.filter(|_| turn == Turn::Request);
        let builder = Builder { flow, from, to, round, quirk };
        let back = Builder { from: to, to: from, quirk: None, ..builder };
        // With the protocol and its bytes: where the checksummed header is, and its checksum.
        let (protocol, bytes, (start, offset)) = match flow.protocol {
            Protocol::Tcp => (TCP, builder.tcp(turn), (0, 16)),
            Protocol::Udp => (UDP, builder.udp(flow.payload), (0, 6)),
            Protocol::TunnelledTcp => (UDP, builder.tunnelled_tcp(), (16 + ETHERNET + 20, 16)),
            Protocol::Echo => {
                (builder.icmp(), builder.echo(turn.is_answer(), flow.payload), (0, 2))
            }
            Protocol::Unreachable => {
                let quoted = back.ip(UDP, back.udp(8), None);
                (builder.icmp(), builder.error([0x0303, 0x0104], 0, quoted), (0, 2))
            }
            Protocol::TooBig(address) => {
                let own = Builder { to: (address, 1), ..back };
                let quoted = own.ip(own.icmp(), own.echo(true, 8), None);
                (builder.icmp(), builder.error([0x0304, 0x0200], 1300, quoted), (0, 2))
            }
        };
        let length = bytes.len();
        let mut packets = if matches!(quirk, Some(Quirk::Fragments | Quirk::LoneFragment)) {
            let (first, second) = bytes.split_at(FIRST_FRAGMENT.into());
            vec![
                builder.ip(protocol, first.to_vec(), Some((0, true))),
                builder.ip(protocol, second.to_vec(), Some((FIRST_FRAGMENT, false))),
            ]
        } else {
            vec![builder.ip(protocol, bytes, None)]
        };
        if quirk == Some(Quirk::LoneFragment) {
            packets.pop();
        }
        let frames: Vec<_> = packets.into_iter().map(|it| builder.ethernet(port, it)).collect();
        let unfinished = (quirk == Some(Quirk::UnfinishedChecksum))
            .then(|| (frames[0].len() - length + start, offset));
        let hides_tag = matches!(quirk, Some(Quirk::HiddenTag(_)));
        Self { turn, port, source: from.0, frames, unfinished, hides_tag }
    }
}

/// An IP packet that the router has sent.
#[derive(Clone, PartialEq)]
pub struct Frame {
    pub port: usize,
    pub tag: Option<u16>,
    pub bytes: Vec<u8>,
    pub from: End,
    pub to: End,
    ttl: u8,
    protocol: u8,
    /// Where the transport header starts.
    transport: usize,
}

impl Frame {
    /// None for what depends on the clock rather than on the packets sent: ARP, neighbour discovery,
    /// membership reports, and the ICMP errors that have a timer or a rate limit of their own.
    ///
    /// Identifiers that the kernel draws at random are set to zero.
    pub fn read(port: usize, tag: Option<u16>, mut bytes: Vec<u8>) -> Option<Self> {
        let address = |at: usize, is_v4: bool| match is_v4 {
            true => IpAddr::from(<[u8; 4]>::try_from(&bytes[at..at + 4]).unwrap()),
            false => IpAddr::from(<[u8; 16]>::try_from(&bytes[at..at + 16]).unwrap()),
        };
        let (source, destination, ttl, mut protocol, mut transport) = match word(&bytes, 12) {
            0x0800 if bytes.len() >= 34 => {
                let transport = ETHERNET + usize::from(bytes[ETHERNET] & 15) * 4;
                (address(26, true), address(30, true), bytes[22], bytes[23], transport)
            }
            0x86dd if bytes.len() >= 62 => {
                (address(22, false), address(38, false), bytes[21], bytes[20], 54)
            }
            _ => return None,
        };
        if source.is_ipv4() && ttl > TTL {
            put(&mut bytes, 18, 0);
            put(&mut bytes, 24, 0);
        }
        if source.is_ipv6() && matches!(protocol, HOP_BY_HOP | FRAGMENT) {
            if protocol == FRAGMENT {
                bytes[58..62].fill(0);
            }
            (protocol, transport) = (bytes[54], 62);
        }
        let [kind, code] = word(&bytes, transport).to_be_bytes();
        let ports = match (protocol, kind, code) {
            _ if destination.is_multicast() => return None,
            (ICMP, 3, 0 | 1 | 13) | (ICMP, 5, _) | (ICMP, 11, 1) => return None,
            (ICMPV6, 1, 3) | (ICMPV6, 3, 1) | (ICMPV6, 133..=137, _) => return None,
            (ICMP | ICMPV6, ..) => [word(&bytes, transport + 4); 2],
            _ => [word(&bytes, transport), word(&bytes, transport + 2)],
        };
        let (from, to) = ((source, ports[0]), (destination, ports[1]));
        Some(Self { port, tag, bytes, from, to, ttl, protocol, transport })
    }

    /// Whether it is a host's packet, rather than the router's own answer to one.
    pub fn is_forwarded(&self) -> bool {
        self.ttl <= TTL
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { from, to, ttl, protocol, transport, bytes, .. } = self;
        write!(out, "w{}: protocol {protocol}, {from:?} > {to:?}, TTL {ttl}", self.port)?;
        if let Some(tag) = self.tag {
            write!(out, ", VLAN tag {tag:#x}")?;
        }
        let shown = &bytes[..bytes.len().min(transport + 72)];
        write!(out, ", {} bytes: {}", bytes.len(), hex(shown))
    }
}

/// Without the zeros at the end.
pub fn hex(bytes: &[u8]) -> String {
    let end = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    bytes[..end].iter().map(|byte| format!("{byte:02x}")).collect()
}
