//! The thread that sends the packets which XDP has accepted and cannot replicate: those for ports
//! with different VLAN tags or that take no frames from XDP, and those that a veth left unfinished.

use std::os::fd::AsFd;

use anyhow::Result;
use lfa_common::multicast::Relayed;

use super::wire;
use crate::{
    fib::bpf::{Ring, SharedOutputs},
    kernel::packet_socket::{DROP, PacketSocket},
    protocol::datagram::{self, Datagram},
    thread::Helper,
};

/// Where UDP has it.
const CHECKSUM: usize = 6;

fn finish_checksum(packet: &mut [u8]) -> Option<()> {
    let datagram: Datagram<'_> = Datagram::parse(packet)
        .filter(|datagram| i32::from(datagram.protocol) == libc::IPPROTO_UDP)?;
    let at: usize = packet.len() - datagram.payload.len() + CHECKSUM;
    packet.get_mut(at..at + 2)?.fill(0);
    let sum: u16 = datagram::checksum(&Datagram::parse(packet)?);
    // Zero would mean none.
    packet[at..at + 2].copy_from_slice(&if sum == 0 { u16::MAX } else { sum }.to_be_bytes());
    Some(())
}

pub fn start(mut ring: Ring, outputs: SharedOutputs) -> Result<Helper<()>> {
    let socket: PacketSocket = PacketSocket::open(&[DROP])?;
    Helper::start("lfa-relay", move |inbox| {
        while inbox.take().is_some() {
            inbox.wait([ring.as_fd()], None);
            // A bounded round, so that a steady stream cannot keep it from stopping.
            for (Relayed { output, is_unfinished }, mut packet) in
                std::iter::from_fn(|| ring.next_relayed()).take(1024)
            {
                if is_unfinished != 0 {
                    finish_checksum(&mut packet);
                }
                let ports = outputs[output as usize].ports.iter().map(|port| port.get() as u32);
                ports
                    .take_while(|&port| port != 0)
                    .for_each(|port| wire::send(&socket, port, &packet));
            }
        }
    })
}
