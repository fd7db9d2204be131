//! Answers the packets that XDP found too big for their tunnel, or whose label had expired. XDP limits the rate.

use anyhow::{Context, Result};
use tokio::io::unix::AsyncFd;

use super::ring::Ring;
use crate::{kernel::icmp::send_icmp, protocol::icmp, thread::register};

pub async fn answer(ring: Ring) -> Result<()> {
    let mut ring: AsyncFd<Ring> = register(ring)?;
    loop {
        let mut guard = ring.readable_mut().await.context("cannot wait for refused packets")?;
        guard.clear_ready();
        while let Some(packet) = guard.get_inner_mut().next_refused() {
            let parts =
                packet.bytes[..packet.length as usize].split_at_checked(packet.stack as usize);
            let error = parts.and_then(|(stack, start)| match packet.mtu {
                0 => icmp::expired(start, stack),
                mtu => icmp::too_big(start, mtu as u16),
            });
            if let Some((source, message)) = error {
                // There may be no way back.
                send_icmp((source, 0).into(), &message).ok();
            }
        }
    }
}
