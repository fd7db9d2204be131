//! Which gateways to ask after, when and how. Pure: time is an argument.
//!
//! XDP's packets never confirm a neighbour, and a backup carries none until it matters. So the kernel
//! is told that each gateway is in use, and then confirms it by its own timers.
//!
//! Where the operator has left those timers alone, `lfa` also probes a few gateways itself, which
//! finds a silent failure within seconds. An answer refreshes the kernel's entry, and the lack of
//! one leaves the entry as it is. A gateway that misses a probe may only ignore unicast requests,
//! limit their rate or be slow. So it is silent only if broadcasts and pings go unanswered too, and
//! otherwise it is spared these probes for a while.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use itertools::Itertools;

use super::neighbors::{Gateway, Neighbor, NeighborKey};

/// The least time between two probes of a gateway, and what each on its link adds to that beyond
/// the first eight.
const PROBE_INTERVAL: Duration = Duration::from_secs(2);
const SHARE: Duration = Duration::from_millis(250);
/// The first and the longest pause before a gateway that did not answer is asked again.
const RETRY: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(60)];
/// The kernel does not announce that it has begun to confirm a stale entry, which takes this long.
const CONFIRMATION: Duration = Duration::from_secs(5);
/// How long a gateway is spared after its first missed probe. Each further miss quadruples that, up
/// to so many times, until it has missed none for [`FORGOTTEN_AFTER`].
const FIRST_REST: Duration = Duration::from_secs(10);
const MAX_QUADRUPLINGS: u32 = 4;
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);
/// A link gets a request in each of these times.
const SPACING: Duration = Duration::from_millis(100);
/// How many may be saved up for first resolutions, and for anything else.
const BURST: [u32; 2] = [256, 10];
/// The kernel broadcasts this many requests for a neighbour that is gone, and so does `lfa`.
const BROADCASTS: u32 = 3;

/// The kernel's settings for a gateway's interface.
#[derive(Clone, Copy, Debug)]
pub struct Timers {
    /// The operator has not changed `base_reachable_time`.
    pub is_default: bool,
    /// How long the kernel waits for an answer to its broadcasts.
    pub patience: Duration,
}

/// What the upkeep needs to know of the machine.
pub trait Observer {
    fn timers(&mut self, key: NeighborKey) -> Timers;
    /// Whether the gateway has answered a request or a ping since then.
    fn has_answered(&mut self, key: NeighborKey, since: Instant) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Has the kernel resolve or confirm the gateway, as a packet for it would.
    Use,
    /// A request to the MAC address that the kernel has.
    Probe([u8; 6]),
    BroadcastAndPing,
    /// Asks for a gateway that is down. The kernel is not made to ask: if its request were lost on a
    /// link that has just come up, it would hold the first packets back for a second.
    Seek,
    /// The verdict on a gateway for which the kernel still has an address.
    SetSilent(bool),
}

/// A probe that has not been answered yet.
#[derive(Clone, Copy)]
struct Inquiry {
    began: Instant,
    mac: [u8; 6],
}

struct History {
    asked_at: Instant,
    /// The requests since the gateway last answered, besides a probe.
    retries: u32,
    /// The kernel has been told to use the entry since that was last seen fresh.
    is_confirming: bool,
    carrier_losses: u32,
    inquiry: Option<Inquiry>,
    /// How many probes the gateway has missed, and until when it gets none.
    rest: Option<(u32, Instant)>,
    seen_at: Instant,
}

impl History {
    /// Ends the inquiry if it has an outcome. Returns the verdict, if that is news.
    fn judge(
        &mut self,
        gateway: &Gateway,
        observer: &mut impl Observer,
        now: Instant,
    ) -> Option<Action> {
        if std::mem::replace(&mut self.carrier_losses, gateway.carrier_losses)
            != gateway.carrier_losses
        {
            (self.inquiry, self.retries) = (None, 0);
        }
        self.seen_at = now;
        self.is_confirming &= gateway.neighbor.is_stale;
        let Some(mac) = gateway.neighbor.mac else {
            self.inquiry = None;
            return None;
        };
        let Some(inquiry) = self.inquiry else {
            self.retries = 0;
            return None;
        };
        if observer.has_answered(gateway.key, inquiry.began) {
            if self.retries > 0 && mac == inquiry.mac {
                let earlier = self.rest.filter(|(_, until)| now < *until + FORGOTTEN_AFTER);
                let misses: u32 = earlier.map_or(0, |(misses, _)| misses + 1).min(MAX_QUADRUPLINGS);
                self.rest = Some((misses, now + FIRST_REST * 4_u32.pow(misses)));
            }
            (self.inquiry, self.retries) = (None, 0);
            return gateway.is_down.then_some(Action::SetSilent(false));
        }
        let is_silent: bool = !gateway.is_down
            && self.retries >= BROADCASTS
            && now >= self.asked_at + RETRY[0]
            && now >= inquiry.began + observer.timers(gateway.key).patience;
        is_silent.then_some(Action::SetSilent(true))
    }

    /// The request that is due. `interval` is the time between two probes on the gateway's link.
    fn request(
        &self,
        gateway: &Gateway,
        interval: Duration,
        observer: &mut impl Observer,
        now: Instant,
    ) -> Option<Action> {
        let waited: Duration = now.saturating_duration_since(self.asked_at);
        // Few gateways make little noise, and one of them may be the only way out.
        let longest: Duration = if interval == PROBE_INTERVAL { RETRY[0] } else { RETRY[1] };
        let retry: Duration = (RETRY[0] * (1 << self.retries.min(8))).min(longest);
        let is_resting: bool = self.rest.is_some_and(|(_, until)| now < until);
        match gateway.neighbor {
            _ if gateway.is_down => (self.retries == 0 || waited >= retry).then_some(Action::Seek),
            Neighbor { mac: None, .. } => Some(Action::Use),
            _ if self.inquiry.is_some() => (waited >= RETRY[0]).then_some(Action::BroadcastAndPing),
            Neighbor { mac: Some(mac), .. }
                if waited >= interval && !is_resting && observer.timers(gateway.key).is_default =>
            {
                Some(Action::Probe(mac))
            }
            Neighbor { is_stale, .. } => {
                (is_stale && (!self.is_confirming || waited >= CONFIRMATION)).then_some(Action::Use)
            }
        }
    }

    fn note(&mut self, gateway: &Gateway, action: Action, now: Instant) {
        (self.asked_at, self.is_confirming) =
            (now, action == Action::Use && gateway.neighbor.is_stale);
        self.retries += u32::from(matches!(action, Action::BroadcastAndPing | Action::Seek));
        if let Some(mac) = gateway.neighbor.mac.filter(|_| action != Action::Use) {
            self.inquiry.get_or_insert(Inquiry { began: now, mac });
        }
    }
}

#[derive(Default)]
pub struct Upkeep {
    histories: HashMap<NeighborKey, History>,
    /// For each interface and each of the two bursts, when its requests so far have been paid for.
    paid: HashMap<(u32, bool), Instant>,
}

impl Upkeep {
    /// What to do now for these gateways, which are all those of some links.
    pub fn due(
        &mut self,
        gateways: Vec<Gateway>,
        observer: &mut impl Observer,
        now: Instant,
    ) -> Vec<(NeighborKey, Action)> {
        self.histories.retain(|_, history| now < history.seen_at + RETRY[1]);
        self.paid.retain(|_, until| now < *until);
        let mut due: Vec<(NeighborKey, Action)> = Vec::new();
        for all in gateways.into_iter().into_group_map_by(|it| it.key.ifindex).into_values() {
            let interval: Duration = PROBE_INTERVAL.max(SHARE * all.len() as u32);
            let mut requests: Vec<(Instant, Gateway, Action)> = Vec::new();
            for gateway in all.into_iter().filter(|gateway| !gateway.neighbor.is_fixed) {
                let history: &mut History = self.histories.entry(gateway.key).or_insert(History {
                    asked_at: now,
                    retries: 0,
                    is_confirming: false,
                    carrier_losses: gateway.carrier_losses,
                    inquiry: None,
                    rest: None,
                    seen_at: now,
                });
                // A link that has lost carrier starts anew, so that its return never waits.
                if history.carrier_losses != gateway.carrier_losses {
                    self.paid.remove(&(gateway.key.ifindex, true));
                }
                if let Some(verdict) = history.judge(&gateway, observer, now) {
                    due.push((gateway.key, verdict));
                } else if let Some(action) = history.request(&gateway, interval, observer, now) {
                    requests.push((history.asked_at, gateway, action));
                }
            }
            // Within a rank the longest wait goes first, so that on a busy link each gets its turn.
            requests.sort_by_key(|&(at, gateway, action)| {
                let rank: u8 = match action {
                    Action::BroadcastAndPing => 0,
                    Action::Seek if self.histories[&gateway.key].retries < BROADCASTS => 0,
                    Action::Probe(_) => 2,
                    _ => 1,
                };
                (rank, at)
            });
            for (_, gateway, action) in requests {
                if self.pay(&gateway, action, now) {
                    self.histories
                        .entry(gateway.key)
                        .and_modify(|it| it.note(&gateway, action, now));
                    due.push((gateway.key, action));
                }
            }
        }
        due
    }

    /// Whether a probe of the gateway awaits its answer.
    pub fn is_inquiring(&self, key: NeighborKey) -> bool {
        self.histories.get(&key).is_some_and(|history| history.inquiry.is_some())
    }

    /// For a request that could not be sent, so that the lack of an answer says nothing.
    pub fn abandon_inquiry(&mut self, key: NeighborKey) {
        self.histories.entry(key).and_modify(|history| history.inquiry = None);
    }

    fn pay(&mut self, gateway: &Gateway, action: Action, now: Instant) -> bool {
        let Neighbor { mac, has_failed, .. } = gateway.neighbor;
        let is_repeated: bool =
            mac.is_some() || has_failed || self.histories[&gateway.key].retries > 0;
        let packets: u32 = match action {
            Action::BroadcastAndPing => 2,
            Action::Seek if is_repeated => BROADCASTS,
            _ => 1,
        };
        let paid: &mut Instant = self.paid.entry((gateway.key.ifindex, is_repeated)).or_insert(now);
        let later: Instant = *paid + SPACING * packets;
        let can_pay: bool = later <= now + SPACING * BURST[usize::from(is_repeated)];
        *paid = if can_pay { later } else { *paid };
        can_pay
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KNOWN: Neighbor =
        Neighbor { mac: Some([2; 6]), is_fixed: false, has_failed: false, is_stale: false };
    const STALE: Neighbor = Neighbor { is_stale: true, ..KNOWN };
    const FAILED: Neighbor = Neighbor { mac: None, has_failed: true, ..KNOWN };

    struct Lan {
        is_default: bool,
        answered: HashMap<NeighborKey, Instant>,
    }

    impl Observer for Lan {
        fn timers(&mut self, _: NeighborKey) -> Timers {
            Timers { is_default: self.is_default, patience: Duration::from_secs(3) }
        }

        fn has_answered(&mut self, key: NeighborKey, since: Instant) -> bool {
            self.answered.get(&key).is_some_and(|at| *at >= since)
        }
    }

    /// What is done for each of these neighbours in 70 s, with the tick of 700 ms at which it is.
    fn run(
        neighbors: &[Neighbor],
        is_default: bool,
        answers: impl Fn(u32, Action) -> bool,
    ) -> Vec<Vec<(u32, Action)>> {
        let gateway = |(host, neighbor): (u8, &Neighbor)| Gateway {
            key: NeighborKey { ifindex: 2, address: [10, 7, 0, host].into() },
            neighbor: *neighbor,
            is_down: neighbor.has_failed,
            carrier_losses: 0,
        };
        let mut gateways: Vec<_> = (0..=u8::MAX).zip(neighbors).map(gateway).collect();
        let (mut upkeep, start) = (Upkeep::default(), Instant::now());
        let mut lan = Lan { is_default, answered: HashMap::new() };
        let mut done = vec![Vec::new(); gateways.len()];
        for tick in 0..100 {
            let now = start + tick * Duration::from_millis(700);
            for (key, action) in upkeep.due(gateways.clone(), &mut lan, now) {
                let at = gateways.iter().position(|gateway| gateway.key == key).unwrap();
                done[at].push((tick, action));
                match action {
                    Action::SetSilent(is_silent) => gateways[at].is_down = is_silent,
                    _ if answers(tick, action) => drop(lan.answered.insert(key, now)),
                    _ => {}
                }
            }
        }
        done
    }

    fn requests(neighbors: &[Neighbor], is_default: bool) -> Vec<usize> {
        run(neighbors, is_default, |_, _| true).iter().map(Vec::len).collect()
    }

    #[test]
    fn the_operator_s_timer_holds_and_without_one_few_neighbours_are_probed_every_two_seconds() {
        assert_eq!(requests(&[KNOWN; 2], true), [33; 2]);
        assert_eq!(requests(&[KNOWN; 2], false), [0; 2]);
        assert_eq!(requests(&[KNOWN; 200], true).iter().max(), Some(&1));
    }

    #[test]
    fn a_lan_gets_ten_requests_a_second_and_every_neighbour_its_turn() {
        let stale = requests(&[STALE; 200], true);
        assert!(
            stale.iter().all(|count| (3..=5).contains(count)) && stale.iter().sum::<usize>() <= 710
        );
        let dead = requests(&[FAILED; 200], true);
        assert!(dead.iter().all(|count| *count > 0) && dead.iter().sum::<usize>() * 3 <= 710);
        let mut mixed = [STALE; 200];
        mixed[77] = FAILED;
        assert!(requests(&mixed, true)[77] >= 3);
    }

    #[test]
    fn a_gateway_that_ignores_probes_is_never_silent_and_gets_ever_fewer() {
        let done = run(&[KNOWN], true, |_, action| action == Action::BroadcastAndPing).remove(0);
        let pair = |tick| [(tick, Action::Probe([2; 6])), (tick + 1, Action::BroadcastAndPing)];
        assert_eq!(done, [3, 20, 80].map(pair).concat());
    }

    #[test]
    fn a_gateway_that_answers_nothing_is_silent_after_the_kernel_s_patience_until_it_answers() {
        let done = run(&[KNOWN], true, |tick, _| tick >= 30).remove(0);
        let verdicts =
            done.into_iter().filter(|(_, action)| matches!(action, Action::SetSilent(_)));
        assert_eq!(
            verdicts.collect_vec(),
            [(8, Action::SetSilent(true)), (31, Action::SetSilent(false))]
        );
    }
}
