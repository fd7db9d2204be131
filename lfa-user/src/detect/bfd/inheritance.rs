//! The sessions that a predecessor left in the maps of its program.

use std::{collections::HashMap, time::Instant};

use anyhow::Result;
use lfa_common::word::Word;
use tracing::warn;

use super::{
    Address, legacy,
    record::{self, Record},
    socket::Sender,
};
use crate::{
    fib::bpf::{Attachments, Clock, Mapping, Predecessor, SharedSessions, TRUSTED_FOR},
    protocol::bfd::{Health, Packet, State},
};

/// A session to resume.
#[derive(Clone, Copy)]
pub struct Inherited {
    pub record: Record,
    /// XDP has not been answering the neighbour.
    pub has_lapsed: bool,
    /// The neighbour's word that the session is down, which came when no controller was there.
    pub unread: Option<Packet>,
}

struct Entry {
    record: Record,
    lease_end: Instant,
    /// Its table and its slot there. None where the program does not answer in a session's place.
    place: Option<(SharedSessions, usize)>,
}

impl Entry {
    /// A packet of a session that is up needs no such care, because it comes again.
    fn unread(&self) -> Option<Packet> {
        let (table, slot): &(SharedSessions, usize) = self.place.as_ref()?;
        record::parse(table[*slot].latest.get())
            .filter(|packet| matches!(packet.state, State::AdminDown | State::Down))
    }

    fn heard(&self) -> u64 {
        self.place.as_ref().map_or(1, |(table, slot)| table[*slot].heard.get())
    }

    fn claim(&self, now: Instant) -> Option<Inherited> {
        (now < self.lease_end + TRUSTED_FOR).then(|| Inherited {
            record: self.record,
            has_lapsed: self.place.is_none() || now >= self.lease_end,
            unread: self.unread(),
        })
    }
}

pub struct Inheritance(HashMap<Address, Entry>);

fn entries(predecessor: &Predecessor) -> Result<Vec<Entry>> {
    let board: Mapping = predecessor.board()?;
    let lease_end: Instant = Clock::new().instant(board.words().first().map_or(0, Word::get));
    Ok(match predecessor.sessions()? {
        Some(table) => (table.iter().enumerate())
            .filter_map(|(at, slot)| {
                Some(Entry {
                    record: Record::load(slot)?,
                    lease_end,
                    place: Some((table.clone(), at)),
                })
            })
            .collect(),
        None if board.words().len() == legacy::BOARD_WORDS => {
            let records: Vec<Record> = legacy::records(board.words(), &predecessor.index()?);
            records.into_iter().map(|record| Entry { record, lease_end, place: None }).collect()
        }
        None => Vec::new(),
    })
}

impl Inheritance {
    /// Sessions that cannot be read begin anew, which is no reason not to start.
    pub fn read(attachments: &Attachments) -> Self {
        let mut all: Vec<Entry> = Vec::new();
        for predecessor in Predecessor::all(attachments) {
            match entries(&predecessor) {
                Ok(found) => all.extend(found),
                Err(error) => warn!("cannot read the previous process's BFD sessions: {error:#}"),
            }
        }
        // Of two programs that know a session, the one on its port has heard the neighbour last.
        all.sort_by_cached_key(Entry::heard);
        Self(all.into_iter().map(|entry| (entry.record.address, entry)).collect())
    }

    pub fn claim(&self, address: Address, now: Instant) -> Option<Inherited> {
        self.0.get(&address)?.claim(now)
    }

    /// Ends the sessions of our own that nothing continues, so that no neighbour sees a failure.
    pub fn dismiss(&self, is_continued: impl Fn(Address) -> bool) {
        for Entry { record, .. } in self.0.values() {
            if record.port.is_some()
                && !is_continued(record.address)
                && let Ok(sender) = Sender::open(record.address, record.port)
            {
                sender.send(record.snapshot.farewell());
            }
        }
    }

    /// The packets that took sessions down while only the predecessor's program could hear them.
    pub fn unread(&self) -> HashMap<Address, Packet> {
        self.0.iter().filter_map(|(&address, entry)| Some((address, entry.unread()?))).collect()
    }

    /// Lets go of the maps, and keeps only the failures of neighbours that may yet be named.
    pub fn settle(&mut self, is_claimed: impl Fn(Address) -> bool) {
        self.0.retain(|&address, entry| {
            entry.place = None;
            entry.record.snapshot.health == Health::Failed && !is_claimed(address)
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::bfd::Snapshot;

    #[test]
    fn a_failure_is_believed_once_and_not_long_after_the_lease() {
        let (address, lease_end) = (Address { ifindex: 1, ip: [10; 4].into() }, Instant::now());
        let snapshot = Snapshot { health: Health::Failed, local: Packet::default(), remote: None };
        let entry =
            Entry { record: Record { address, port: None, snapshot }, lease_end, place: None };
        let mut inheritance = Inheritance([(address, entry)].into());
        inheritance.settle(|_| false);
        assert!(inheritance.claim(address, lease_end + TRUSTED_FOR / 2).is_some());
        assert!(inheritance.claim(address, lease_end + TRUSTED_FOR).is_none());
        inheritance.settle(|_| true);
        assert!(inheritance.claim(address, lease_end).is_none());
    }
}
