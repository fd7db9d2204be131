//! A session as its slot in the shared table has it, for XDP and for a successor.
//!
//! The table is memory that the program holds. It is up to date whenever the process dies, needs
//! no room in a file system, and cannot outlive a reboot or be found from another namespace.

use std::net::{IpAddr, Ipv6Addr};

use lfa_common::session::{Control, SessionSlot};

use super::Address;
use crate::protocol::bfd::{Health, Packet, Snapshot};

/// By their numbers in a slot.
const HEALTHS: [Health; 3] = [Health::Unknown, Health::Up, Health::Failed];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub address: Address,
    /// The source port of a session of our own. None for one that is watched.
    pub port: Option<u16>,
    pub snapshot: Snapshot,
}

pub fn parse(words: Control) -> Option<Packet> {
    Packet::parse(words.map(u64::to_ne_bytes).as_flattened())
}

fn words(packet: Packet) -> Control {
    let bytes: Vec<u8> = packet.to_bytes();
    let (chunks, _): (&[[u8; 8]], &[u8]) = bytes.as_chunks();
    std::array::from_fn(|at| u64::from_ne_bytes(chunks[at]))
}

/// Leaves the slot with no session.
pub fn erase(slot: &SessionSlot) {
    [&slot.ifindex, &slot.cue, &slot.port].into_iter().for_each(|word| word.set(0));
    slot.steady.clear();
    slot.latest.clear();
}

impl Record {
    pub fn load(slot: &SessionSlot) -> Option<Self> {
        let ifindex: u32 = Some(slot.ifindex.get() as u32).filter(|&ifindex| ifindex != 0)?;
        let bits: u128 = slot.address.iter().fold(0, |bits, half| bits << 64 | half.get() as u128);
        Some(Self {
            address: Address { ifindex, ip: Ipv6Addr::from_bits(bits).to_canonical() },
            port: Some(slot.port.get() as u16).filter(|&port| port != 0),
            snapshot: Snapshot {
                health: *HEALTHS.get(slot.health.get() as usize)?,
                local: parse(slot.local.get())?,
                remote: parse(slot.remote.get()),
            },
        })
    }

    pub fn store(&self, slot: &SessionSlot) {
        let Snapshot { health, local, remote } = self.snapshot;
        let bits: u128 = match self.address.ip {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
            IpAddr::V6(ip) => ip.to_bits(),
        };
        slot.health.set(HEALTHS.iter().take_while(|&&other| other != health).count() as u64);
        slot.local.set(words(local));
        slot.remote.set(remote.map(words).unwrap_or_default());
        slot.port.set(self.port.unwrap_or(0).into());
        slot.address[0].set((bits >> 64) as u64);
        slot.address[1].set(bits as u64);
        slot.ifindex.set(self.address.ifindex.into());
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::protocol::bfd::State;

    #[test]
    fn a_slot_gives_back_what_was_stored_until_it_is_erased() {
        let local = Packet {
            state: State::Up,
            demand: true,
            multiplier: 3,
            mine: 7,
            yours: 9,
            required_rx: Duration::from_millis(10),
            ..Packet::default()
        };
        let slot = SessionSlot::default();
        for (ip, port, health, remote) in [
            ("10.0.0.1", Some(50_000), Health::Up, Some(Packet { mine: 9, yours: 7, ..local })),
            ("fe80::1", None, Health::Failed, None),
            ("fd00::2", None, Health::Unknown, None),
        ] {
            let address = Address { ifindex: 4, ip: ip.parse().unwrap() };
            let record = Record { address, port, snapshot: Snapshot { health, local, remote } };
            record.store(&slot);
            assert_eq!(Record::load(&slot), Some(record));
        }
        erase(&slot);
        assert_eq!(Record::load(&slot), None);
    }

    #[test]
    fn the_layout_is_that_of_the_version_in_the_map_s_name() {
        macro_rules! words {
            ($($field:ident)*) => { [$(std::mem::offset_of!(SessionSlot, $field) / 8),*] };
        }
        assert_eq!((lfa_common::session::MAP, size_of::<SessionSlot>()), ("BFD_SESSIONS_V1", 192));
        assert_eq!(
            words!(heard port local latest remote address ifindex health),
            [0, 4, 8, 11, 14, 17, 19, 20]
        );
    }
}
