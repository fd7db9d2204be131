//! Hears the BFD packets which this machine sends, from a packet socket or else the tc program. The
//! socket also hears those that come in past XDP.

use std::{net::IpAddr, sync::Arc};

use anyhow::Result;
use lfa_common::session::Control;
use libc::{BPF_B, BPF_H, SKF_AD_PKTTYPE, SKF_AD_PROTOCOL};

use crate::{
    fib::bpf::Ring,
    kernel::packet_socket::{Arrival, DROP, KEEP, PacketSocket, ancillary, load, skip_if},
    net::Family,
    protocol::bfd::{PORT, Packet},
    wire::Cursor,
};

const UDP: u32 = 17;

/// Nothing from beyond the link arrives with this TTL.
const ONE_HOP: u8 = 255;

pub enum Tapped {
    Sent(Packet),
    Heard(Control),
}

pub struct Tap {
    pub socket: Arc<PacketSocket>,
    pub ring: Ring,
}

impl Tap {
    pub fn open(ring: Ring) -> Result<Self> {
        PacketSocket::open(&[
            ancillary(SKF_AD_PKTTYPE),
            skip_if(libc::PACKET_HOST.into(), 1, 0),
            skip_if(libc::PACKET_OUTGOING.into(), 0, 12),
            ancillary(SKF_AD_PROTOCOL),
            skip_if(libc::ETH_P_IP as u32, 0, 4),
            load(BPF_B, 9),
            skip_if(UDP, 0, 8),
            load(BPF_H, 22),
            skip_if(PORT.into(), 5, 6),
            skip_if(libc::ETH_P_IPV6 as u32, 0, 5),
            load(BPF_B, 6),
            skip_if(UDP, 0, 3),
            load(BPF_H, 42),
            skip_if(PORT.into(), 0, 1),
            KEEP,
            DROP,
        ])
        .map(|socket| Self { socket: Arc::new(socket), ring })
    }

    /// Visits each waiting packet, with its interface and the neighbour's address.
    pub fn drain(&mut self, mut visit: impl FnMut(u32, IpAddr, Tapped)) {
        while let Some((ifindex, address, bytes)) = self.ring.next_sent() {
            Packet::parse(&bytes)
                .into_iter()
                .for_each(|sent| visit(ifindex, address, Tapped::Sent(sent)));
        }
        self.socket.drain(|Arrival { ifindex, is_outgoing }, bytes| {
            parse(bytes, is_outgoing)
                .into_iter()
                .for_each(|(ip, packet)| visit(ifindex, ip, packet));
        });
    }
}

fn parse(bytes: &[u8], is_outgoing: bool) -> Option<(IpAddr, Tapped)> {
    let (family, [ttl, source, destination, payload]): (Family, [usize; 4]) = if bytes[0] >> 4 == 4
    {
        (Family::V4, [8, 12, 16, 28])
    } else {
        (Family::V6, [7, 8, 24, 48])
    };
    let (address, payload) =
        (|at: usize| Cursor(bytes.get(at..)?).address(family), bytes.get(payload..)?);
    if is_outgoing {
        return address(destination).zip(Packet::parse(payload).map(Tapped::Sent));
    }
    let words: Control = bytemuck::pod_read_unaligned(payload.get(..size_of::<Control>())?);
    address(source).zip((bytes[ttl] == ONE_HOP).then_some(Tapped::Heard(words)))
}
