//! Which router forwards one tree onto each LAN (RFC 7761 section 4.6).

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    net::IpAddr,
    time::{Duration, Instant},
};

use super::message::Claim;

const ASSERT_TIME: Duration = Duration::from_secs(180);
const OVERRIDE: Duration = Duration::from_secs(3);
/// The least time between two Asserts that packets cause.
const PACE: Duration = Duration::from_millis(100);
pub const RP_BIT: u64 = 1 << 63;
/// The metric with which a winner gives up.
pub const CANCEL: u64 = u64::MAX;

#[derive(Clone, Copy)]
struct Contest {
    /// None if it is this router.
    winner: Option<Claim>,
    until: Instant,
}

/// By ifindex.
#[derive(Default)]
pub struct Asserts(BTreeMap<u32, Contest>);

impl Asserts {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The other router that has won a port.
    pub fn winner(&self, port: u32) -> Option<IpAddr> {
        self.0.get(&port)?.winner.map(|(_, Reverse(address))| address)
    }

    pub fn has_won(&self, port: u32) -> bool {
        self.0.get(&port).is_some_and(|contest| contest.winner.is_none())
    }

    /// Claims a port, unless another router has it. Returns whether an Assert is to be sent.
    fn claim(&mut self, port: u32, now: Instant) -> bool {
        let is_open: bool = self.winner(port).is_none();
        self.0.extend(
            is_open
                .then_some((port, Contest { winner: None, until: now + ASSERT_TIME - OVERRIDE })),
        );
        is_open
    }

    /// The same for a packet that another router has sent there.
    pub fn provoke(&mut self, port: u32, now: Instant) -> bool {
        let is_fresh = |contest: &Contest| contest.until + PACE > now + ASSERT_TIME - OVERRIDE;
        !self.0.get(&port).is_some_and(is_fresh) && self.claim(port, now)
    }

    /// `own` is None unless this router could forward there. Returns whether to answer.
    pub fn hear(&mut self, port: u32, other: Claim, own: Option<Claim>, now: Instant) -> bool {
        let winner: Option<Claim> = self.0.get(&port).and_then(|contest| contest.winner);
        let is_beaten: bool = other.0 == CANCEL || own.is_some_and(|own| own < other);
        match winner {
            Some(winner) if winner.1 != other.1 && winner < other => {}
            Some(_) if is_beaten => self.forget(port),
            None if is_beaten => return own.is_some() && self.claim(port, now),
            _ => {
                self.0.insert(port, Contest { winner: Some(other), until: now + ASSERT_TIME });
            }
        }
        false
    }

    pub fn forget(&mut self, port: u32) {
        self.0.remove(&port);
    }

    /// Follows the timers and this router's claims. Returns the Asserts to send, by port.
    pub fn advance(&mut self, own: impl Fn(u32) -> Option<Claim>, now: Instant) -> Vec<(u32, u64)> {
        let mut due: Vec<(u32, u64)> = Vec::new();
        self.0.retain(|&port, contest| match (contest.winner, own(port)) {
            (Some(winner), own) => now < contest.until && own.is_none_or(|own| winner < own),
            (None, None) => {
                due.push((port, CANCEL));
                false
            }
            (None, Some((metric, _))) => {
                if now >= contest.until {
                    contest.until = now + ASSERT_TIME - OVERRIDE;
                    due.push((port, metric));
                }
                true
            }
        });
        due
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.values().map(|contest| contest.until).min()
    }
}
