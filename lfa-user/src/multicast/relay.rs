//! The thread that sends the packets which XDP has accepted and cannot replicate: those for ports
//! with different VLAN tags or that take no frames from XDP, those that are too big for a port or
//! have IP options, and those that a veth left unfinished.

use std::os::fd::AsFd;

use anyhow::Result;
use lfa_common::{
    board::Mac,
    multicast::{Handed, OutputSlot},
};

use super::{fitting::Fitter, wire};
use crate::{
    fib::bpf::{Ring, SharedOutputs},
    kernel::packet_socket::{DROP, PacketSocket},
    protocol::datagram::{self, Datagram},
    thread::Helper,
};

/// Where UDP has it.
const CHECKSUM: usize = 6;

/// An unfinished checksum is the sum of the pseudo-header. Any other is left as it is.
fn finish_checksum(packet: &mut [u8]) -> Option<()> {
    let datagram: Datagram<'_> = Datagram::parse(packet)
        .filter(|datagram| i32::from(datagram.protocol) == libc::IPPROTO_UDP)?;
    let at: usize = packet.len() - datagram.payload.len() + CHECKSUM;
    let field: &[u8] = packet.get(at..at + 2)?;
    if crate::wire::checksum(&[&datagram.pseudo_header(), &[!field[0], !field[1]]]) != 0 {
        return None;
    }
    packet[at..at + 2].fill(0);
    let sum: u16 = datagram::checksum(&Datagram::parse(packet)?);
    // Zero would mean none.
    packet[at..at + 2].copy_from_slice(&if sum == 0 { u16::MAX } else { sum }.to_be_bytes());
    Some(())
}

/// The next packet that XDP has handed over, fit for any link.
pub fn next_packet(ring: &mut Ring) -> Option<(Handed, Vec<u8>)> {
    let (head, mut packet): (Handed, Vec<u8>) = ring.next_handed()?;
    if head.has(Handed::UNFINISHED) {
        finish_checksum(&mut packet);
    }
    Some((head, packet))
}

/// `marked` is the source address of a bidirectional tree's copies from the RP.
pub fn start(mut ring: Ring, outputs: SharedOutputs, marked: Mac) -> Result<Helper<()>> {
    let (socket, framed) = (PacketSocket::open(&[DROP])?, PacketSocket::for_frames()?);
    Helper::start("lfa-relay", move |inbox| {
        let mut fitter = Fitter::default();
        while inbox.take().is_some() {
            inbox.wait([ring.as_fd()], None);
            // A bounded round, so that a steady stream cannot keep it from stopping.
            for (head, packet) in std::iter::from_fn(|| next_packet(&mut ring)).take(1024) {
                let ports = outputs[usize::from(head.output())].ports.iter().map(|port| port.get());
                for word in ports.take_while(|&word| word != 0) {
                    let send = |bytes: &[u8]| match word as u32 {
                        port if word & OutputSlot::MARKED == 0 => wire::send(&socket, port, bytes),
                        port => wire::send_from(&framed, port, marked, bytes),
                    };
                    if word as u32 != head.ifindex() {
                        fitter.fit(&packet, OutputSlot::mtu(word), send);
                    }
                }
            }
        }
    })
}
