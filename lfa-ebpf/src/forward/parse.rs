//! IPv4 and IPv6 behind one interface, so that the pipeline is written once.

use lfa_common::{
    board::{Board, Mac, Port},
    multicast,
    trie::{Family, Key},
    verdict::Verdict,
};

use crate::{
    checksum, flow,
    frame::{ETHER_TYPE_V4, ETHER_TYPE_V6, ETHERNET, View},
    ip::{v4, v6},
    link::{Frame, Headers},
    source, srv6,
};

const HOP_BY_HOP: u8 = 0;
const V4_FRAGMENT: usize = ETHERNET + 6;
/// The more-fragments flag and the offset.
const V4_FRAGMENT_MASK: u16 = 0x3fff_u16.to_be();
const V4_DONT_FRAGMENT: u16 = 0x4000_u16.to_be();

pub trait Packet: Copy {
    const FAMILY: Family;
    /// The [`Port`] flag that lets this family through.
    const FORWARD: u32;
    const ETHER_TYPE: u16;
    /// Its number as the payload of another IP packet.
    const PROTOCOL: u8;
    /// The length of its header.
    const HEADER: usize;

    fn of(frame: impl Headers) -> Option<Self>;
    fn source(self) -> Key;
    fn destination(self) -> Key;
    /// What follows its first header.
    fn protocol(self) -> u8;
    /// The length that the header claims, itself included.
    fn length(self) -> usize;
    fn check_header(self) -> Result<(), Verdict>;
    /// Whether the kernel accepts its source on its port.
    fn check_source(self, board: &Board, frame: Frame<'_>) -> Result<(), Verdict>;
    fn flow_hash(self, frame: Frame<'_>, seed: u64) -> u32;
    fn decrement_ttl(self);
    fn ttl(self) -> u8;
    fn traffic_class(self) -> u8;
    /// A router may fragment it.
    fn may_fragment(self) -> bool;
    fn is_whole_udp(self) -> bool;
    /// IPv4's field, or zero.
    fn identification(self) -> u16;
    fn source_and_group(self) -> multicast::Key;
    /// RFC 1112 section 6.4 and RFC 2464 section 7.
    fn group_mac(self) -> Mac;
}

#[derive(Clone, Copy)]
pub struct Ipv4(View<{ v4::END }>);

impl Ipv4 {
    #[inline(always)]
    fn key(self, offset: usize) -> Key {
        Key { high: u64::from(u32::from_be(self.0.get(offset))) << 32, low: 0 }
    }

    #[inline(always)]
    fn word(self, offset: usize) -> u64 {
        u64::from(self.0.get::<u32>(offset))
    }

    #[inline(always)]
    fn is_fragment(self) -> bool {
        self.0.get::<u16>(V4_FRAGMENT) & V4_FRAGMENT_MASK != 0
    }
}

impl Packet for Ipv4 {
    const FAMILY: Family = Family::V4;
    const FORWARD: u32 = Port::FORWARD_V4;
    const ETHER_TYPE: u16 = ETHER_TYPE_V4;
    const PROTOCOL: u8 = srv6::IPV4_IN_IP;
    const HEADER: usize = v4::END - ETHERNET;

    #[inline(always)]
    fn is_whole_udp(self) -> bool {
        self.0.get::<u8>(v4::PROTOCOL) == flow::UDP && !self.is_fragment()
    }

    #[inline(always)]
    fn identification(self) -> u16 {
        self.0.get(v4::TOTAL_LENGTH + 2)
    }

    #[inline(always)]
    fn source_and_group(self) -> multicast::Key {
        [self.0.get(v4::SOURCE), 0, 0, 0, self.0.get(v4::DESTINATION), 0, 0, 0]
    }

    #[inline(always)]
    fn group_mac(self) -> Mac {
        Mac(0x5e_0001 | u64::from(u32::from_le(self.0.get(v4::DESTINATION)) & 0xffff_7f00) << 16)
    }

    #[inline(always)]
    fn ttl(self) -> u8 {
        self.0.get(v4::TTL)
    }

    #[inline(always)]
    fn traffic_class(self) -> u8 {
        self.0.get(v4::VERSION + 1)
    }

    #[inline(always)]
    fn may_fragment(self) -> bool {
        self.0.get::<u16>(V4_FRAGMENT) & V4_DONT_FRAGMENT == 0
    }

    #[inline(always)]
    fn of(frame: impl Headers) -> Option<Self> {
        frame.view().map(Self)
    }

    #[inline(always)]
    fn source(self) -> Key {
        self.key(v4::SOURCE)
    }

    #[inline(always)]
    fn destination(self) -> Key {
        self.key(v4::DESTINATION)
    }

    #[inline(always)]
    fn protocol(self) -> u8 {
        self.0.get(v4::PROTOCOL)
    }

    #[inline(always)]
    fn length(self) -> usize {
        usize::from(u16::from_be(self.0.get(v4::TOTAL_LENGTH)))
    }

    #[inline(always)]
    fn check_header(self) -> Result<(), Verdict> {
        match self.0.get::<u8>(v4::VERSION) {
            0x45 => {}
            0x46..=0x4f => return Err(Verdict::Options),
            _ => return Err(Verdict::Malformed),
        }
        let sum: u64 = self.word(v4::VERSION)
            + self.word(v4::VERSION + 4)
            + self.word(v4::TTL)
            + self.word(v4::SOURCE)
            + self.word(v4::DESTINATION);
        if !checksum::is_valid(sum) || self.length() < v4::END - ETHERNET {
            return Err(Verdict::Malformed);
        }
        if self.0.get::<u8>(v4::TTL) <= 1 { Err(Verdict::TtlExpired) } else { Ok(()) }
    }

    #[inline(always)]
    fn check_source(self, board: &Board, frame: Frame<'_>) -> Result<(), Verdict> {
        source::check_v4(board, frame, u32::from_be(self.0.get(v4::SOURCE)))
    }

    #[inline(always)]
    fn flow_hash(self, frame: Frame<'_>, seed: u64) -> u32 {
        flow::flow_hash_v4(frame.ctx.ctx, frame.tag, seed)
    }

    #[inline(always)]
    fn decrement_ttl(self) {
        v4::decrement_ttl(self.0);
    }
}

#[derive(Clone, Copy)]
pub struct Ipv6(View<{ v6::END }>);

impl Ipv6 {
    #[inline(always)]
    fn key(self, offset: usize) -> Key {
        let [a, b, c, d]: [u32; 4] = v6::address(self.0, offset);
        let join = |high: u32, low: u32| -> u64 {
            u64::from(u32::from_be(high)) << 32 | u64::from(u32::from_be(low))
        };
        Key { high: join(a, b), low: join(c, d) }
    }
}

impl Packet for Ipv6 {
    const FAMILY: Family = Family::V6;
    const FORWARD: u32 = Port::FORWARD_V6;
    const ETHER_TYPE: u16 = ETHER_TYPE_V6;
    const PROTOCOL: u8 = srv6::IPV6_IN_IP;
    const HEADER: usize = v6::END - ETHERNET;

    #[inline(always)]
    fn is_whole_udp(self) -> bool {
        self.0.get::<u8>(v6::NEXT_HEADER) == flow::UDP
    }

    #[inline(always)]
    fn identification(self) -> u16 {
        0
    }

    #[inline(always)]
    fn source_and_group(self) -> multicast::Key {
        let ([a, b, c, d], [e, f, g, h]) =
            (v6::address(self.0, v6::SOURCE), v6::address(self.0, v6::DESTINATION));
        [a, b, c, d, e, f, g, h]
    }

    #[inline(always)]
    fn group_mac(self) -> Mac {
        Mac(0x3333 | u64::from(u32::from_le(self.0.get(v6::DESTINATION + 12))) << 16)
    }

    #[inline(always)]
    fn ttl(self) -> u8 {
        self.0.get(v6::HOP_LIMIT)
    }

    #[inline(always)]
    fn traffic_class(self) -> u8 {
        (u16::from_be(self.0.get(v6::VERSION)) >> 4) as u8
    }

    #[inline(always)]
    fn may_fragment(self) -> bool {
        false
    }

    #[inline(always)]
    fn of(frame: impl Headers) -> Option<Self> {
        frame.view().map(Self)
    }

    #[inline(always)]
    fn source(self) -> Key {
        self.key(v6::SOURCE)
    }

    #[inline(always)]
    fn destination(self) -> Key {
        self.key(v6::DESTINATION)
    }

    #[inline(always)]
    fn protocol(self) -> u8 {
        self.0.get(v6::NEXT_HEADER)
    }

    #[inline(always)]
    fn length(self) -> usize {
        usize::from(u16::from_be(self.0.get(v6::PAYLOAD_LENGTH))) + v6::END - ETHERNET
    }

    #[inline(always)]
    fn check_header(self) -> Result<(), Verdict> {
        if self.0.get::<u8>(v6::VERSION) >> 4 != 6 {
            Err(Verdict::Malformed)
        } else if self.0.get::<u8>(v6::NEXT_HEADER) == HOP_BY_HOP {
            Err(Verdict::Options)
        } else if self.0.get::<u8>(v6::HOP_LIMIT) <= 1 {
            Err(Verdict::TtlExpired)
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    fn check_source(self, _: &Board, _: Frame<'_>) -> Result<(), Verdict> {
        source::check_v6(u16::from_be(self.0.get(v6::SOURCE)))
    }

    #[inline(always)]
    fn flow_hash(self, frame: Frame<'_>, seed: u64) -> u32 {
        flow::flow_hash_v6(frame.ctx.ctx, frame.tag, seed)
    }

    #[inline(always)]
    fn decrement_ttl(self) {
        v6::decrement_hop_limit(self.0);
    }
}
