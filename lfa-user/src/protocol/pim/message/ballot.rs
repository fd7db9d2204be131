//! The messages that elect a designated forwarder (RFC 5015 section 3.7).

use std::{cmp::Reverse, net::IpAddr, time::Duration};

use super::address::{read_unicast, unicast};
use crate::{
    net::{self, Family},
    wire::Cursor,
};

pub const KIND: u8 = 0x2a;
const OFFER: u8 = 1;
const WINNER: u8 = 2;
const BACKOFF: u8 = 3;
const PASS: u8 = 4;

/// The preference and the metric of a router that has no path.
pub const INFINITE: u64 = u64::MAX >> 1;

/// A preference and a metric, and the address of the router that has them. The least wins.
pub type Claim = (u64, Reverse<IpAddr>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vote {
    Offer,
    Winner,
    /// With the best offer, and how long until that gets the Pass.
    Backoff(Claim, Duration),
    Pass(Claim),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ballot {
    pub rp: IpAddr,
    /// The sender's.
    pub metric: u64,
    pub vote: Vote,
}

fn read_claim(cursor: &mut Cursor<'_>, family: Family) -> Option<Claim> {
    let address: IpAddr = read_unicast(cursor).filter(|&address| net::family(address) == family)?;
    Some((u64::from_be_bytes(cursor.array()?).min(INFINITE), Reverse(address)))
}

fn claim_bytes((metric, Reverse(address)): Claim) -> Vec<u8> {
    [unicast(address), metric.to_be_bytes().into()].concat()
}

impl Ballot {
    pub(super) fn parse(subtype: u8, mut cursor: Cursor<'_>, family: Family) -> Option<Self> {
        let (metric, Reverse(rp)): Claim = read_claim(&mut cursor, family)?;
        let vote: Vote = match subtype {
            OFFER => Vote::Offer,
            WINNER => Vote::Winner,
            BACKOFF => Vote::Backoff(
                read_claim(&mut cursor, family)?,
                Duration::from_millis(cursor.u16()?.into()),
            ),
            PASS => Vote::Pass(read_claim(&mut cursor, family)?),
            _ => return None,
        };
        Some(Self { rp, metric, vote })
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let (subtype, rest): (u8, Vec<u8>) = match self.vote {
            Vote::Offer => (OFFER, Vec::new()),
            Vote::Winner => (WINNER, Vec::new()),
            Vote::Backoff(best, wait) => (
                BACKOFF,
                [claim_bytes(best), (wait.as_millis() as u16).to_be_bytes().into()].concat(),
            ),
            Vote::Pass(best) => (PASS, claim_bytes(best)),
        };
        [vec![KIND, subtype << 4, 0, 0], claim_bytes((self.metric, Reverse(self.rp))), rest]
            .concat()
    }
}
