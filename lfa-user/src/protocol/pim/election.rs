//! The election of one link's designated forwarder for one RP (RFC 5015 section 3.5.3).
//!
//! It departs from the RFC's tables where those assume a path to the RP. Between two routers without
//! one, neither's offer is the better, or they would answer each other for ever. And a router without
//! one does not take a Pass. A router whose only neighbour has failed waits for no other offers.
//!
//! The RFC repeats nothing once an election is over, so three lost Offers could leave a link without
//! a forwarder for good. Here each Hello is followed by a reminder: see [`Election::remind`].

use std::{
    cmp::Reverse,
    net::IpAddr,
    time::{Duration, Instant},
};

use super::message::{Claim, INFINITE, Vote};

const OFFER_PERIOD: Duration = Duration::from_millis(100);
const BACKOFF_PERIOD: Duration = Duration::from_secs(1);
const ROBUSTNESS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Offer,
    Lose,
    Win,
    /// With the best offer.
    Backoff(Claim),
}

#[derive(Clone, Debug)]
pub struct Election {
    pub(super) state: State,
    own: Claim,
    /// Another router that has won.
    pub(super) forwarder: Option<Claim>,
    pub(super) timer: Option<Instant>,
    /// The Offers or Winners sent in a row.
    pub(super) count: u32,
    /// Some router has spoken as the forwarder since the last reminder.
    has_heard_forwarder: bool,
    random: fastrand::Rng,
}

impl Election {
    pub fn new(address: IpAddr, metric: u64, seed: u64, now: Instant) -> Self {
        let mut election: Self = Self {
            state: State::Offer,
            own: (metric, Reverse(address)),
            forwarder: None,
            timer: None,
            count: 0,
            has_heard_forwarder: false,
            random: fastrand::Rng::with_seed(seed),
        };
        election.offer_soon(now);
        election
    }

    pub fn has_won(&self) -> bool {
        matches!(self.state, State::Win | State::Backoff(_))
    }

    /// The designated forwarder, which may be this router.
    pub fn winner(&self) -> Option<IpAddr> {
        if self.has_won() { Some(self.own) } else { self.forwarder }.map(|(_, address)| address.0)
    }

    pub fn metric(&self) -> u64 {
        self.own.0
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timer
    }

    /// OPlow.
    fn short_wait(&mut self) -> Duration {
        OFFER_PERIOD.mul_f64(0.5 + self.random.f64() / 2.0)
    }

    fn offer_at(&mut self, time: Instant) {
        (self.state, self.timer, self.count) = (State::Offer, Some(time), 0);
    }

    /// Offers that are under way start over, and never later than they were due.
    fn offer_soon(&mut self, now: Instant) {
        let soon: Instant = now + self.short_wait();
        let due: Option<Instant> = self.timer.filter(|_| self.state == State::Offer);
        self.offer_at(due.map_or(soon, |due| due.min(soon)));
    }

    fn settle(&mut self, state: State, forwarder: Option<Claim>) {
        (self.state, self.forwarder, self.timer) = (state, forwarder, None);
    }

    /// `sender` is the other router, with the metric that it announces. Returns the answer.
    pub fn hear(&mut self, sender: Claim, vote: Vote, now: Instant) -> Option<Vote> {
        let (rival, forwarder): (Claim, Claim) = match vote {
            Vote::Offer => return self.hear_offer(sender, now),
            Vote::Winner => (sender, sender),
            Vote::Backoff(best, _) => (best, sender),
            Vote::Pass(best) => (best, best),
        };
        self.has_heard_forwarder = true;
        let (is_for_us, is_offering): (bool, bool) =
            (rival.1 == self.own.1, self.state == State::Offer);
        let is_better: bool = !is_for_us && (rival < self.own || self.own.0 == INFINITE);
        match vote {
            Vote::Backoff(_, wait) if is_offering && (is_for_us || is_better) => {
                let time: Instant = now + wait + self.short_wait();
                self.offer_at(time);
            }
            Vote::Pass(_) if is_offering && is_for_us && self.own.0 != INFINITE => {
                self.settle(State::Win, None)
            }
            _ if is_better => self.settle(State::Lose, Some(forwarder)),
            _ => {
                self.forwarder = Some(if is_for_us { sender } else { forwarder });
                self.offer_soon(now);
            }
        }
        None
    }

    fn hear_offer(&mut self, sender: Claim, now: Instant) -> Option<Vote> {
        // A forwarder that offers is one no longer.
        self.forwarder.take_if(|forwarder| forwarder.1 == sender.1);
        match (self.has_won(), sender < self.own) {
            _ if sender.0 == INFINITE && self.own.0 == INFINITE => {}
            (false, true) => self.offer_at(now + OFFER_PERIOD * ROBUSTNESS),
            (false, false) => self.offer_soon(now),
            (true, true) => {
                (self.state, self.timer) = (State::Backoff(sender), Some(now + BACKOFF_PERIOD));
                return Some(Vote::Backoff(sender, BACKOFF_PERIOD));
            }
            (true, false) => {
                if self.state != State::Win {
                    self.settle(State::Win, None);
                }
                return Some(Vote::Winner);
            }
        }
        None
    }

    pub fn set_metric(&mut self, metric: u64, now: Instant) {
        let old: u64 = std::mem::replace(&mut self.own.0, metric);
        match self.state {
            _ if metric == old => {}
            State::Win | State::Backoff(_) if metric == INFINITE => self.offer_soon(now),
            State::Offer if metric > old => self.offer_soon(now),
            State::Lose if metric != INFINITE && self.forwarder.is_none_or(|it| self.own < it) => {
                self.offer_soon(now)
            }
            State::Win if metric > old => {
                (self.timer, self.count) = (Some(now + self.short_wait()), 0)
            }
            State::Backoff(best) if self.own < best => self.settle(State::Win, None),
            _ => {}
        }
    }

    /// The designated forwarder is no neighbour any more.
    pub fn lose_forwarder(&mut self, now: Instant) {
        if self.forwarder.take().is_some() && self.state == State::Lose {
            self.offer_soon(now);
        }
    }

    /// The link's last other router has failed, so no Offer would be answered.
    pub fn conclude(&mut self, now: Instant) {
        if !self.has_won() {
            (self.state, self.forwarder) = (State::Offer, None);
            (self.timer, self.count) = (Some(now), ROBUSTNESS);
        }
    }

    /// What to send after a Hello. The winner says that it is one. A loser that has heard of no winner
    /// offers once, which a forwarder answers, and which otherwise starts a new election.
    pub fn remind(&mut self) -> Option<Vote> {
        let has_heard_forwarder: bool = std::mem::take(&mut self.has_heard_forwarder);
        match self.state {
            State::Win | State::Backoff(_) => Some(Vote::Winner),
            State::Lose if !has_heard_forwarder => Some(Vote::Offer),
            State::Lose | State::Offer => None,
        }
    }

    /// Acts on the timer. Returns what is to be sent.
    pub fn advance(&mut self, now: Instant) -> Option<Vote> {
        self.timer.take_if(|due| now >= *due)?;
        match self.state {
            State::Offer | State::Win if self.count < ROBUSTNESS => {
                (self.timer, self.count) = (Some(now + self.short_wait()), self.count + 1);
                Some(if self.has_won() { Vote::Winner } else { Vote::Offer })
            }
            State::Offer if self.own.0 == INFINITE => {
                self.settle(State::Lose, None);
                None
            }
            State::Offer => {
                self.settle(State::Win, None);
                Some(Vote::Winner)
            }
            State::Backoff(best) => {
                self.settle(State::Lose, Some(best));
                Some(Vote::Pass(best))
            }
            State::Win | State::Lose => None,
        }
    }
}
