//! The trie against a linear search, through the lookup code that the XDP program runs.

use std::{collections::BTreeMap, net::IpAddr};

use ipnet::IpNet;
use lfa_common::{
    digest::{self, Digest},
    paths::{Leg, NextHopId, PathList},
    trie::{Entry, FIXED_WORDS, Family, Key, Kind, ROOT_WORDS, Words, lookup},
    word::Word,
};
use proptest::prelude::*;

use super::{
    arena::{Arena, Memory},
    trie::Trie,
};
use crate::net;

struct Heap {
    words: Vec<Word>,
    can_grow: bool,
}

impl Memory for Heap {
    fn words(&self) -> &[Word] {
        &self.words
    }

    fn grow(&mut self, words: u32) -> anyhow::Result<()> {
        anyhow::ensure!(self.can_grow, "out of memory");
        self.words.resize_with(words as usize, Word::default);
        Ok(())
    }
}

fn arena(spare: u32, can_grow: bool) -> Arena<Heap> {
    let words =
        std::iter::repeat_with(Word::default).take((FIXED_WORDS + spare) as usize).collect();
    Arena::new(Heap { words, can_grow })
}

fn reclaim(arena: &mut Arena<Heap>) {
    let blocks = std::mem::take(&mut arena.retired);
    arena.reclaim(blocks);
}

fn find(arena: &impl Words, address: IpAddr) -> Entry {
    let bits = net::bits(address);
    lookup(arena, net::family(address), Key { high: (bits >> 64) as u64, low: bits as u64 })
}

fn search(routes: &BTreeMap<IpNet, Entry>, address: IpAddr) -> Entry {
    let covering = || routes.iter().filter(|(network, _)| network.contains(&address));
    if covering().any(|(_, entry)| *entry == Entry::LOCAL) {
        return Entry::LOCAL;
    }
    covering()
        .max_by_key(|(network, _)| network.prefix_len())
        .map_or(Entry::NONE, |(_, entry)| *entry)
}

/// Both ends of a prefix, and the addresses just outside.
fn edges(network: IpNet) -> [IpAddr; 4] {
    let family = net::family(network.addr());
    let step = 1u128 << (128 - family.bits());
    let (first, last) = (net::bits(network.network()), net::bits(network.broadcast()));
    [first, last, first.wrapping_sub(step), last.wrapping_add(step)]
        .map(|bits| net::address(family, bits))
}

/// Prefixes near one address, so that they nest and fork at every depth.
fn network() -> impl Strategy<Value = IpNet> {
    (any::<bool>(), prop::collection::vec(0u32..128, 0..3), 0u32..=128).prop_map(
        |(v4, flips, length)| {
            let family = if v4 { Family::V4 } else { Family::V6 };
            let base = 0x2001_0db8_1234_5678_9abc_def0_1357_9bdf_u128;
            let bits =
                flips.iter().fold(base, |bits, flip| bits ^ 1 << (127 - flip % family.bits()));
            net::prefix(family, bits, length % (family.bits() + 1))
        },
    )
}

fn batches() -> impl Strategy<Value = Vec<BTreeMap<IpNet, Option<Entry>>>> {
    let entry = prop_oneof![
        30 => (0u32..6).prop_map(|id| Some(Entry::paths(digest::LISTS.end - id))),
        1 => Just(Some(Entry::LOCAL)),
        10 => Just(None),
    ];
    prop::collection::vec(prop::collection::btree_map(network(), entry, 1..12), 1..12)
}

fn apply(
    routes: &mut BTreeMap<IpNet, Entry>,
    batch: &BTreeMap<IpNet, Option<Entry>>,
) -> Vec<(IpNet, Option<Entry>)> {
    for (network, entry) in batch {
        match entry {
            Some(entry) => routes.insert(*network, *entry),
            None => routes.remove(network),
        };
    }
    batch.clone().into_iter().collect()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(128))]

    #[test]
    fn lookups_match_a_linear_search_and_no_word_leaks(batches in batches()) {
        let (mut arena, mut trie, mut routes) = (arena(8, true), Trie::default(), BTreeMap::new());
        let probes: Vec<_> = batches.iter().flatten().flat_map(|(network, _)| edges(*network)).collect();
        for batch in &batches {
            trie.update(&mut arena, &apply(&mut routes, batch));
            reclaim(&mut arena);
            for &address in &probes {
                prop_assert_eq!(find(&arena, address), search(&routes, address), "{}", address);
            }
        }
        for network in routes.clone().into_keys().rev() {
            trie.update(&mut arena, &apply(&mut routes, &BTreeMap::from([(network, None)])));
            for address in edges(network) {
                prop_assert_eq!(find(&arena, address), search(&routes, address), "{}", address);
            }
        }
        reclaim(&mut arena);
        prop_assert_eq!(arena.used(), 0);
    }

    #[test]
    fn a_packet_that_read_the_root_before_an_update_still_finds_the_old_route(batches in batches()) {
        struct Late<'a>(Vec<u64>, &'a Arena<Heap>);
        impl Words for Late<'_> {
            fn word(&self, address: u32) -> u64 {
                self.0.get(address as usize).copied().unwrap_or_else(|| self.1.word(address))
            }
        }
        let (mut arena, mut trie, mut routes) = (arena(8, true), Trie::default(), BTreeMap::new());
        for batch in batches.iter().take(3) {
            let (old_routes, old_root) = (routes.clone(), (0..2 * ROOT_WORDS).map(|at| arena.word(at)).collect());
            trie.update(&mut arena, &apply(&mut routes, batch));
            let late = Late(old_root, &arena);
            for address in old_routes.keys().chain(batch.keys()).flat_map(|network| edges(*network)) {
                // A digest may be ahead of the root.
                let found = find(&late, address);
                let is_new = address.is_ipv4() && found == search(&routes, address);
                prop_assert!(is_new || found == search(&old_routes, address));
            }
            reclaim(&mut arena);
        }
    }

    #[test]
    fn a_full_arena_sends_the_excess_to_the_kernel_until_there_is_room(batches in batches()) {
        let (mut arena, mut trie, mut routes) = (arena(24, false), Trie::default(), BTreeMap::new());
        for batch in &batches {
            trie.update(&mut arena, &apply(&mut routes, batch));
            reclaim(&mut arena);
            for address in routes.keys().flat_map(|network| edges(*network)) {
                let found = find(&arena, address);
                prop_assert!(found == search(&routes, address) || found == Entry::KERNEL && trie.is_degraded());
            }
        }
        arena.memory.can_grow = true;
        arena.regroup();
        trie.heal(&mut arena);
        prop_assert!(!trie.is_degraded());
        for address in routes.keys().flat_map(|network| edges(*network)) {
            prop_assert_eq!(find(&arena, address), search(&routes, address));
        }
    }
}

#[test]
fn digests_answer_for_three_lists_in_a_slash_20_and_leave_the_rest_to_the_trie() {
    let (mut arena, mut trie, mut routes) = (arena(8, true), Trie::default(), BTreeMap::new());
    let lists: Vec<_> = (0..1030).map(|_| arena.add_path_list().unwrap().entry()).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let hosts = || (0..1024_u32).map(|at| 20 << 24 | at << 7);
    let digested = |arena: &Arena<Heap>, host: u32| {
        Digest(arena.word(digest::TABLE.start + (host >> 12))).leaf(host)
    };
    let network = |host: u32, length| net::prefix(Family::V4, u128::from(host) << 96, length);
    let dense = hosts().map(|host| (network(host, 24), Some(lists[random.usize(1021..1024)])));
    trie.update(&mut arena, &apply(&mut routes, &dense.collect()));
    assert!(hosts().all(|host| digested(&arena, host) == Some(routes[&network(host, 24)])));
    for _ in 0..40 {
        let change = |_| {
            let network = network(20 << 24 | random.u32(..1 << 17), random.u32(17..27));
            (network, random.bool().then(|| lists[random.usize(1018..1030)]))
        };
        trie.update(&mut arena, &apply(&mut routes, &(0..30).map(change).collect()));
        for address in hosts().step_by(7).map(|host| IpAddr::V4(host.into())) {
            assert_eq!(find(&arena, address), search(&routes, address), "{address}");
        }
    }
}

#[test]
fn words_that_were_freed_in_small_blocks_serve_for_large_ones() {
    let mut arena = arena(66, false);
    let addresses: Vec<_> = std::iter::from_fn(|| arena.store(Some(0), &[])).collect();
    addresses.iter().for_each(|&address| arena.retire(address, 1));
    reclaim(&mut arena);
    assert_eq!(arena.store(None, &[0; 20]), None);
    arena.regroup();
    assert_eq!(std::iter::from_fn(|| arena.store(None, &[0; 20])).count(), 6);
    assert_eq!(arena.used(), 60);
}

#[test]
fn scattered_host_routes_cost_a_few_words_each() {
    let mut random = fastrand::Rng::with_seed(1);
    let routes: BTreeMap<_, _> = (1..=20_000)
        .map(|id| (net::prefix(Family::V6, random.u128(..), 128), Some(Entry::paths(id))))
        .collect();
    let (mut arena, mut trie) = (arena(8, true), Trie::default());
    trie.update(&mut arena, &routes.clone().into_iter().collect::<Vec<_>>());
    for (network, entry) in &routes {
        assert_eq!(Some(find(&arena, network.addr())), *entry);
        assert_eq!(find(&arena, edges(*network)[3]), Entry::NONE);
    }
    assert!(arena.used() < 8 * routes.len(), "{} words", arena.used());
}

#[test]
fn a_path_list_changes_in_one_word_and_frees_its_legs() {
    let legs: Vec<_> =
        (1..=16).map(|id| Leg { primary: NextHopId(id), backup: NextHopId(id + 100) }).collect();
    let mut arena = arena(8, true);
    let slot = arena.add_path_list().unwrap();
    let Kind::Paths(address) = slot.entry().kind() else { panic!("not a path list") };
    let read = |arena: &Arena<Heap>, list: PathList| {
        (0..list.count()).map(|at| list.leg(arena, at)).collect::<Vec<_>>()
    };
    for count in [1, 16, 3, 0, 2] {
        let old = PathList(arena.word(address));
        let old_legs = read(&arena, old);
        arena.set_path_list(slot, &legs[..count], 0);
        assert_eq!(read(&arena, PathList(arena.word(address))), legs[..count]);
        assert_eq!(read(&arena, old), old_legs);
    }
    arena.remove_path_list(slot);
    reclaim(&mut arena);
    assert_eq!(arena.used(), 0);
}
