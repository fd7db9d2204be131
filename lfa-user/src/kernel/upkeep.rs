//! Which neighbours to ask after, and when. Pure: time is an argument.
//!
//! XDP's packets never confirm a neighbour, and a backup carries none until it matters. So one that
//! the kernel has let go stale is probed. Where the operator has left the kernel's timer alone, a
//! few are probed before that, which finds a silent failure within seconds.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use itertools::Itertools;

use super::neighbors::{Neighbor, NeighborKey};
use crate::net::{self, Family};

/// The kernel's `base_reachable_time`.
pub const USUAL_TIMER: Duration = Duration::from_secs(30);
/// The least time between two early probes of a neighbour, and what each on its link adds to that
/// beyond the first eight.
const EARLY: Duration = Duration::from_secs(2);
const SHARE: Duration = Duration::from_millis(250);
/// The first and the longest pause before one that did not answer is asked again.
const RETRY: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(60)];
/// A link gets a request in each of these times.
const SPACING: Duration = Duration::from_millis(100);
/// How many may be saved up for first resolutions, and for anything else.
const BURST: [u32; 2] = [256, 10];
/// The kernel broadcasts this many requests for a neighbour that is gone.
const BROADCASTS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Need {
    First,
    Stale,
    Retry,
    Early,
}

#[derive(Default)]
pub struct Upkeep {
    /// When each was last asked, and how often that has been in vain since it last answered.
    asked: HashMap<NeighborKey, (Instant, u32)>,
    /// For each interface and each of the two bursts, when its requests so far have been paid for.
    paid: HashMap<(u32, bool), Instant>,
}

impl Upkeep {
    /// Those to ask now, each with whether it has an address to confirm. `timer` gives an
    /// interface's `base_reachable_time`.
    pub fn due(
        &mut self,
        neighbors: Vec<(NeighborKey, Neighbor)>,
        timer: impl Fn(u32, Family) -> Duration,
        now: Instant,
    ) -> Vec<(NeighborKey, bool)> {
        self.asked.retain(|_, (at, _)| now < *at + 2 * RETRY[1]);
        self.paid.retain(|_, until| now < *until);
        let mut due: Vec<(NeighborKey, bool)> = Vec::new();
        for (ifindex, all) in neighbors.into_iter().into_group_map_by(|(key, _)| key.ifindex) {
            let pause: Duration = EARLY.max(SHARE * all.len() as u32);
            let mut is_usual: [Option<bool>; 2] = [None; 2];
            let need = |(key, neighbor): &(NeighborKey, Neighbor)| {
                let (at, failures): (Instant, u32) = *self.asked.entry(*key).or_insert((now, 0));
                let family: Family = net::family(key.address);
                let mut is_usual = || {
                    *is_usual[family as usize]
                        .get_or_insert_with(|| timer(ifindex, family) == USUAL_TIMER)
                };
                // Few neighbours make little noise, and one of them may be the only way out.
                let longest: Duration = if pause == EARLY { RETRY[0] } else { RETRY[1] };
                let retry: Duration = (RETRY[0] * (1 << failures.min(8))).min(longest);
                let need: Need = match neighbor {
                    Neighbor { hands_off: true, .. } => return None,
                    Neighbor { mac: None, has_failed: false, .. } => Need::First,
                    Neighbor { mac: None, .. } if now >= at + retry => Need::Retry,
                    Neighbor { mac: Some(_), is_stale: true, .. } => Need::Stale,
                    Neighbor { mac: Some(_), .. } if now >= at + pause && is_usual() => Need::Early,
                    _ => return None,
                };
                Some((need, at, *key))
            };
            // The longest wait first, or on a busy link a neighbour that has come back would get no turn.
            for (need, _, key) in all
                .iter()
                .filter_map(need)
                .sorted_by_key(|&(need, at, _)| (need == Need::Early, at))
            {
                if self.pay(ifindex, need, now) {
                    let failures: u32 =
                        if need == Need::Retry { self.asked[&key].1 + 1 } else { 0 };
                    self.asked.insert(key, (now, failures));
                    due.push((key, matches!(need, Need::Stale | Need::Early)));
                }
            }
        }
        due
    }

    fn pay(&mut self, ifindex: u32, need: Need, now: Instant) -> bool {
        let is_repeated: bool = need != Need::First;
        let paid: &mut Instant = self.paid.entry((ifindex, is_repeated)).or_insert(now);
        let later: Instant = *paid + SPACING * if need == Need::Retry { BROADCASTS } else { 1 };
        let can_pay: bool = later <= now + SPACING * BURST[usize::from(is_repeated)];
        *paid = if can_pay { later } else { *paid };
        can_pay
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KNOWN: Neighbor =
        Neighbor { mac: Some([2; 6]), hands_off: false, has_failed: false, is_stale: false };

    fn requests(count: usize, neighbor: Neighbor, timer: Duration) -> Vec<usize> {
        requests_to(&vec![neighbor; count], timer)
    }

    /// How often each of these neighbours, which never change, is asked in 70 s.
    fn requests_to(neighbors: &[Neighbor], timer: Duration) -> Vec<usize> {
        let keys: Vec<_> = (0..neighbors.len() as u8)
            .map(|host| NeighborKey { ifindex: 2, address: [10, 7, 0, host].into() })
            .collect();
        let (mut upkeep, start) = (Upkeep::default(), Instant::now());
        let tick = |tick: u32| {
            let all = keys.iter().copied().zip(neighbors.iter().copied()).collect();
            upkeep.due(all, |_, _| timer, start + tick * Duration::from_millis(700))
        };
        let asked = (0..100).flat_map(tick).counts_by(|(key, _)| key);
        keys.iter().map(|key| asked.get(key).copied().unwrap_or(0)).collect()
    }

    #[test]
    fn the_operator_s_timer_holds_and_without_one_few_neighbours_are_probed_every_two_seconds() {
        assert_eq!(requests(2, KNOWN, USUAL_TIMER), [33; 2]);
        assert_eq!(requests(2, KNOWN, Duration::from_secs(4 * 3600)), [0; 2]);
        assert_eq!(requests(200, KNOWN, USUAL_TIMER).iter().max(), Some(&1));
    }

    #[test]
    fn a_lan_gets_ten_requests_a_second_and_every_neighbour_its_turn() {
        let stale = requests(200, Neighbor { is_stale: true, ..KNOWN }, USUAL_TIMER);
        assert!(
            stale.iter().all(|count| (3..=5).contains(count)) && stale.iter().sum::<usize>() <= 710
        );
        let dead = requests(200, Neighbor { mac: None, has_failed: true, ..KNOWN }, USUAL_TIMER);
        assert!(dead.iter().all(|count| *count > 0) && dead.iter().sum::<usize>() * 3 <= 710);
        let mut mixed = [Neighbor { is_stale: true, ..KNOWN }; 200];
        mixed[77] = Neighbor { mac: None, has_failed: true, ..KNOWN };
        assert!(requests_to(&mixed, USUAL_TIMER)[77] >= 3);
    }
}
