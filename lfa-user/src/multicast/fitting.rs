//! What becomes of a stream's packet that is too big for a port. As in Linux, IPv4 is fragmented
//! unless its sender forbids that, and an IPv6 sender is told the MTU.

use std::time::{Duration, Instant};

use crate::{
    kernel::icmp::send_icmp,
    net::Family,
    protocol::{icmp, stream::Packet},
};

/// The least time between two ICMPv6 errors.
const ERROR_GAP: Duration = Duration::from_millis(10);
/// As much of a packet as keeps an error within IPv6's least MTU (RFC 4443 section 3.2).
const QUOTED: usize = 1280 - 48;

#[derive(Default)]
pub struct Fitter {
    last_error: Option<Instant>,
}

impl Fitter {
    /// Gives `send` the packet if it fits, and otherwise its fragments or nothing.
    pub fn fit(&mut self, bytes: &[u8], mtu: u16, mut send: impl FnMut(&[u8])) {
        let Some(packet) = Packet::parse(bytes) else { return };
        if bytes.len() <= usize::from(mtu) {
            send(bytes);
        } else if packet.tree.family() == Family::V4 {
            for fragment in packet.fragments(mtu.into()) {
                send(&fragment);
            }
        } else if mtu != 0
            && self.last_error.is_none_or(|sent| sent.elapsed() >= ERROR_GAP)
            && let Some((source, error)) = icmp::too_big(&bytes[..bytes.len().min(QUOTED)], mtu)
        {
            self.last_error = Some(Instant::now());
            // There may be no way back.
            send_icmp((source, 0).into(), &error).ok();
        }
    }
}
