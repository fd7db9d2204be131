//! One connection, from the OPENs on. It announces nothing, and says so with an End-of-RIB for each
//! family, which a daemon that is starting waits for (RFC 4724 section 4.1).

use std::{
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use super::{
    message::{self, Error, Kind, Open},
    update::Update,
};
use crate::{net::Family, wire::Cursor};

/// In seconds. The daemon may ask for less.
const HOLD_TIME: u16 = 180;
const OPEN_PATIENCE: Duration = Duration::from_secs(10);

pub struct Session {
    id: Ipv4Addr,
    /// None to be in the other end's AS, which is why that end speaks first.
    asn: Option<u32>,
    pub peer: Option<Open>,
    pub is_established: bool,
    /// None if the ends have agreed on none.
    hold_time: Option<Duration>,
    heard: Instant,
    spoke: Instant,
    /// The start of a message that has not all come.
    partial: Vec<u8>,
    /// For the caller to send.
    pub outbox: Vec<u8>,
}

impl Session {
    pub fn new(id: Ipv4Addr, asn: Option<u32>, now: Instant) -> Self {
        Self {
            id,
            asn,
            peer: None,
            is_established: false,
            hold_time: Some(OPEN_PATIENCE),
            heard: now,
            spoke: now,
            partial: Vec::new(),
            outbox: Vec::new(),
        }
    }

    /// Takes any piece of the stream, and shows `visit` each UPDATE that is complete.
    pub fn receive(
        &mut self,
        bytes: &[u8],
        now: Instant,
        mut visit: impl FnMut(Update) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut buffer: Vec<u8> = std::mem::take(&mut self.partial);
        buffer.extend(bytes);
        let mut stream: Cursor<'_> = Cursor(&buffer);
        while let Some((kind, body)) = message::take(&mut stream)? {
            self.heard = now;
            match (kind, &self.peer) {
                (Kind::Notification, _) => return Err(Error::Notified(body[0], body[1])),
                (Kind::Open, None) => self.answer(Open::parse(body)?, now),
                (Kind::Keepalive, Some(_)) if self.is_established => {}
                (Kind::Keepalive, Some(peer)) => {
                    let shared = Family::BOTH.into_iter().filter(|&it| peer.families[it as usize]);
                    self.outbox.extend(shared.flat_map(message::end_of_rib));
                    self.is_established = true;
                }
                (Kind::Update, Some(peer)) if self.is_established => {
                    visit(Update::parse(body, peer)?)?
                }
                (Kind::RouteRefresh, _) if self.is_established => {}
                _ => return Err(Error::Unexpected(kind)),
            }
        }
        buffer.drain(..buffer.len() - stream.0.len());
        self.partial = buffer;
        Ok(())
    }

    fn answer(&mut self, peer: Open, now: Instant) {
        // Within one AS the identifiers must differ (RFC 6286 section 2.2).
        let id: Ipv4Addr = (self.id.to_bits() ^ u32::from(self.id == peer.id) << 8).into();
        self.outbox.extend(message::own_open(self.asn.unwrap_or(peer.asn), HOLD_TIME, id));
        self.hold_time = Some(Duration::from_secs(peer.hold_time.min(HOLD_TIME).into()))
            .filter(|time| !time.is_zero());
        self.peer = Some(peer);
        self.keep_alive(now);
    }

    fn keep_alive(&mut self, now: Instant) {
        self.outbox.extend(message::frame(Kind::Keepalive, &[]));
        self.spoke = now;
    }

    fn next_keepalive(&self) -> Option<Instant> {
        self.peer.as_ref().and(self.hold_time).map(|time| self.spoke + time / 3)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.hold_time.map(|time| self.heard + time).into_iter().chain(self.next_keepalive()).min()
    }

    pub fn advance(&mut self, now: Instant) -> Result<(), Error> {
        if self.hold_time.is_some_and(|time| now >= self.heard + time) {
            return Err(Error::HoldTimer);
        }
        if self.next_keepalive().is_some_and(|due| now >= due) {
            self.keep_alive(now);
        }
        Ok(())
    }
}
