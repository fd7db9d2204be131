//! Hears the BFD packets which this machine sends, from a packet socket or else the tc program.

use std::{net::IpAddr, sync::Arc};

use anyhow::Result;
use libc::{BPF_B, BPF_H, SKF_AD_PKTTYPE, SKF_AD_PROTOCOL};

use crate::{
    fib::bpf::Ring,
    kernel::packet_socket::{DROP, KEEP, PacketSocket, ancillary, load, skip_if},
    net::Family,
    protocol::bfd::{PORT, Packet},
    wire::Cursor,
};

const UDP: u32 = 17;

pub struct Tap {
    pub socket: Arc<PacketSocket>,
    pub ring: Ring,
}

impl Tap {
    pub fn open(ring: Ring) -> Result<Self> {
        PacketSocket::open(&[
            ancillary(SKF_AD_PKTTYPE),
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

    /// Visits each waiting packet, with its interface and its destination.
    pub fn drain(&mut self, mut visit: impl FnMut(u32, IpAddr, Packet)) {
        while let Some((ifindex, address, bytes)) = self.ring.next_sent() {
            Packet::parse(&bytes).into_iter().for_each(|packet| visit(ifindex, address, packet));
        }
        self.socket.drain(|arrival, bytes| {
            let (family, destination, payload): (Family, usize, usize) =
                if bytes[0] >> 4 == 4 { (Family::V4, 16, 28) } else { (Family::V6, 24, 48) };
            let address: Option<IpAddr> =
                bytes.get(destination..).and_then(|rest| Cursor(rest).address(family));
            if let Some((address, packet)) =
                address.zip(bytes.get(payload..).and_then(Packet::parse))
            {
                visit(arrival.ifindex, address, packet);
            }
        });
    }
}
