//! What the programs tell the controller: records in ring buffers, and times.

use std::{
    net::IpAddr,
    os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd},
    time::{Duration, Instant},
};

use aya::maps::{MapData, RingBuf};
use lfa_common::{
    multicast::Handed,
    paths::{HandedBack, Leg},
    session::{Heard, Sent},
    tunnel::Refused,
};
use rustix::time::{ClockId, clock_gettime};

use crate::{
    model::Destination,
    net::{self, Family},
    plan::tunnels::Local,
};

pub struct Ring(pub(super) RingBuf<MapData>);

impl Ring {
    /// Empties it, and tells whether there was anything.
    pub fn answer(&mut self) -> bool {
        std::iter::from_fn(|| self.0.next().map(drop)).count() > 0
    }

    pub fn next_heard(&mut self) -> Option<Heard> {
        // SAFETY: the record is made of integers.
        unsafe { self.next() }
    }

    /// Its interface, its destination and its bytes.
    pub fn next_sent(&mut self) -> Option<(u32, IpAddr, [u8; 24])> {
        // SAFETY: as in `next_heard`.
        let Sent { ifindex, is_ipv6, destination, packet } = unsafe { self.next()? };
        Some((
            ifindex,
            address(Family::BOTH[is_ipv6 as usize], &destination),
            bytemuck::cast(packet),
        ))
    }

    pub fn next_refused(&mut self) -> Option<Refused> {
        // SAFETY: as in `next_heard`.
        unsafe { self.next() }
    }

    pub fn next_handed_back(&mut self) -> Option<(Destination, Leg)> {
        // SAFETY: as in `next_heard`.
        let HandedBack { leg, ether_type, destination } = unsafe { self.next()? };
        let host = |family: Family| Destination::Prefix(address(family, &destination).into());
        let destination: Destination = match ether_type as i32 {
            libc::ETH_P_IP => host(Family::V4),
            libc::ETH_P_IPV6 => host(Family::V6),
            _ => Destination::Local(Local::Label(u32::from_be(destination[0]) >> 12)),
        };
        Some((destination, Leg::unpack(leg)))
    }

    /// With its IP packet.
    pub fn next_handed(&mut self) -> Option<(Handed, Vec<u8>)> {
        let item = self.0.next()?;
        let (head, packet) = item.split_first_chunk()?;
        Some((Handed(u64::from_ne_bytes(*head)), packet.to_vec()))
    }

    /// # Safety
    ///
    /// Any bytes must make a valid `T`.
    unsafe fn next<T>(&mut self) -> Option<T> {
        let item = self.0.next().filter(|item| item.len() == size_of::<T>())?;
        // SAFETY: the item has that many bytes.
        Some(unsafe { item.as_ptr().cast::<T>().read_unaligned() })
    }
}

/// From four words in the order of the wire.
pub(super) fn address(family: Family, words: &[u32]) -> IpAddr {
    let bits = words.iter().fold(0, |bits, &word| bits << 32 | u128::from(u32::from_be(word)));
    net::address(family, bits)
}

impl AsFd for Ring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Ring {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// On the programs' clock.
pub(super) fn now() -> Duration {
    clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default()
}

/// The programs' clock, which counts ns from an instant.
#[derive(Clone, Copy)]
pub struct Clock(Instant);

impl Clock {
    pub fn new() -> Self {
        // The pair is read in turn, so the earliest result is the one that nothing came between.
        let zero = |_| {
            let elapsed: Duration = now();
            Instant::now() - elapsed
        };
        Self((0..3).map(zero).min().expect("there are three"))
    }

    pub fn instant(self, nanoseconds: u64) -> Instant {
        self.0 + Duration::from_nanos(nanoseconds)
    }
}
