//! The thread that sends the packets which XDP has accepted and cannot replicate: those for ports
//! with different VLAN tags or that take no frames from XDP, those that are too big for a port or
//! have IP options, and those that a veth left unfinished.

use std::os::fd::AsFd;

use anyhow::Result;
use lfa_common::{board::Mac, multicast::OutputSlot};

use super::{fitting::Fitter, wire};
use crate::{
    fib::bpf::{Ring, SharedOutputs},
    kernel::packet_socket::{DROP, PacketSocket},
    protocol::stream::Packet,
    thread::Helper,
};

/// `marked` is the source address of a bidirectional tree's copies from the RP.
pub fn start(mut ring: Ring, outputs: SharedOutputs, marked: Mac) -> Result<Helper<()>> {
    let (socket, framed) = (PacketSocket::open(&[DROP])?, PacketSocket::for_frames()?);
    Helper::start("lfa-relay", move |inbox| {
        let mut fitter = Fitter::default();
        while inbox.take().is_some() {
            inbox.wait([ring.as_fd()], None);
            // A bounded round, so that a steady stream cannot keep it from stopping.
            for (head, packet) in std::iter::from_fn(|| ring.next_handed()).take(1024) {
                let Some(packet) = Packet::parse(&packet).and_then(Packet::forwarded) else {
                    continue;
                };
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
