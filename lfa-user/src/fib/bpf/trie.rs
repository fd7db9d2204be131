//! Keeps the trie that `lfa_common::trie` describes in step with a set of routes.
//!
//! Nodes are never changed. An update builds new ones for the part that differs, shares the rest,
//! and stores one entry in the root table, after any digests of it.

use std::collections::BTreeSet;

use ipnet::IpNet;
use itertools::Itertools;
use lfa_common::{
    digest::{self, Digest},
    trie::{Entry, Family, Kind, MAX_SKIP, ROOT_BITS, STRIDE, Words, skip_header, skip_length},
};
use smallvec::SmallVec;

use super::arena::{Arena, Memory};
use crate::{model::PrefixMap, net};

const FANOUT: usize = 1 << STRIDE;

type Change = (IpNet, Option<Entry>);

/// A prefix as bits.
#[derive(Clone, Copy)]
struct Span {
    bits: u128,
    length: u32,
}

impl Span {
    fn of(network: IpNet) -> Self {
        Self { bits: net::bits(network.addr()), length: network.prefix_len().into() }
    }

    fn truncated(self, length: u32) -> Self {
        Self { bits: self.bits & net::mask(length), length }
    }

    /// The `width` bits after the first `depth`.
    fn child(self, depth: u32, width: u32) -> usize {
        (self.bits << depth >> (128 - width)) as usize
    }

    fn skip_header(self, depth: u32, length: u32) -> u64 {
        skip_header((self.bits << depth >> 64) as u64, length)
    }
}

#[derive(Default)]
pub struct Trie {
    routes: PrefixMap<Entry>,
    /// The prefixes of the root table's slots under which memory ran out.
    degraded: BTreeSet<IpNet>,
}

impl Trie {
    /// The changes are in order, with no prefix twice.
    pub fn update(&mut self, arena: &mut Arena<impl Memory>, changes: &[Change]) {
        let is_bulk: bool = self.routes.is_bulk(changes.len());
        self.routes.update(changes.iter().copied());
        for changes in changes.chunk_by(|a, b| a.0.addr().is_ipv4() == b.0.addr().is_ipv4()) {
            let mut writer = self.writer(arena, changes[0].0);
            if is_bulk {
                writer.rebuild_slots(Span { bits: 0, length: 0 })
            } else {
                writer.apply(changes)
            }
        }
    }

    /// Whether some prefixes are left to the kernel for want of memory.
    pub fn is_degraded(&self) -> bool {
        !self.degraded.is_empty()
    }

    /// Builds what memory ran out for, until it runs out again.
    pub fn heal(&mut self, arena: &mut Arena<impl Memory>) {
        while let Some(region) = self.degraded.pop_first() {
            self.writer(arena, region).rebuild_slots(Span::of(region));
            if self.degraded.contains(&region) {
                return;
            }
        }
    }

    fn writer<'a, M>(&'a mut self, arena: &'a mut Arena<M>, example: IpNet) -> Writer<'a, M> {
        let family: Family = net::family(example.addr());
        Writer {
            routes: &self.routes,
            degraded: &mut self.degraded,
            arena,
            family,
            has_run_out: false,
        }
    }
}

struct Writer<'a, M> {
    routes: &'a PrefixMap<Entry>,
    degraded: &'a mut BTreeSet<IpNet>,
    arena: &'a mut Arena<M>,
    family: Family,
    /// Memory ran out under the slot that is being built.
    has_run_out: bool,
}

impl<'a, M: Memory> Writer<'a, M> {
    fn apply(&mut self, mut changes: &[Change]) {
        while let Some(&(first, _)) = changes.first() {
            let span: Span = Span::of(first);
            let region: Span = span.truncated(span.length.min(ROOT_BITS));
            let count: usize = changes.partition_point(|(network, _)| {
                Span::of(*network).truncated(region.length).bits == region.bits
            });
            if span.length <= ROOT_BITS {
                self.rebuild_slots(region);
            } else {
                let slot: u32 = region.child(0, ROOT_BITS) as u32;
                let old: Entry = Entry(self.arena.half(self.family.root(), slot));
                let new: Entry = self.patch(old, region, &changes[..count]);
                self.publish(slot, new);
                self.finish_slot(region);
            }
            changes = &changes[count..];
        }
    }

    /// Packets read a slot's digests only while it has a node, so a leaf leaves them as they are.
    fn publish(&mut self, slot: u32, entry: Entry) {
        if self.family == Family::V4 && entry.is_node() {
            let children: [Entry; FANOUT] = match entry.kind() {
                Kind::Branch(address) => self.children(address),
                _ => [entry; FANOUT],
            };
            let first: u32 = digest::TABLE.start + (slot << (digest::BITS - ROOT_BITS));
            for (address, part) in (first..).zip(children.as_chunks().0) {
                self.arena.set_word(address, Digest::of(part).0);
            }
        }
        self.arena.publish(self.family.root(), slot, entry.0);
    }

    /// Of the branch at this address.
    fn children(&self, address: u32) -> [Entry; FANOUT] {
        let (header, mut runs): (u64, u32) = (self.arena.word(address), 0);
        std::array::from_fn(|child| {
            runs += (header >> child) as u32 & 1;
            Entry(self.arena.half(address + 1, runs - 1))
        })
    }

    fn finish_slot(&mut self, example: Span) {
        if std::mem::take(&mut self.has_run_out) {
            self.degraded.insert(net::prefix(self.family, example.bits, ROOT_BITS));
        }
    }

    /// The routes inside `region` and longer than it, outer before inner.
    fn inside(&self, region: Span) -> impl Iterator<Item = (Span, Entry)> + use<'a, M> {
        (self.routes.within(net::prefix(self.family, region.bits, region.length)))
            .map(|(network, entry)| (Span::of(network), *entry))
            .filter(move |(span, _)| span.length > region.length)
    }

    /// What holds in `region` where no longer route does.
    fn covering(&self, region: Span) -> Entry {
        (0..=region.length)
            .filter_map(|length| self.routes.get(net::prefix(self.family, region.bits, length)))
            .fold(Entry::NONE, |outer, inner| nest(outer, *inner))
    }

    /// Rebuilds the root table's slots under a short prefix.
    fn rebuild_slots(&mut self, region: Span) {
        let (depth, width): (u32, u32) = (region.length, ROOT_BITS - region.length);
        let first: usize = region.child(0, ROOT_BITS);
        let mut slots: Vec<Entry> = vec![self.covering(region); 1 << width];
        paint(&mut slots, depth, width, self.inside(region));
        let longer = self.inside(region).filter(|(span, _)| span.length > ROOT_BITS);
        let mut routes: Vec<(Span, Entry)> = Vec::new();
        for (slot, group) in &longer.chunk_by(|(span, _)| span.child(0, ROOT_BITS) - first) {
            routes.clear();
            routes.extend(group);
            slots[slot] = self.build(ROOT_BITS, slots[slot], &routes);
            self.finish_slot(routes[0].0);
        }
        for (slot, new) in (first as u32..).zip(slots) {
            let old: Entry = Entry(self.arena.half(self.family.root(), slot));
            self.publish(slot, new);
            self.retire_tree(old);
        }
    }

    /// The successor of `old`, which covers `region`, after changes inside it.
    fn patch(&mut self, old: Entry, region: Span, changes: &[Change]) -> Entry {
        let depth: u32 = region.length;
        let mut spans = changes.iter().map(|(network, _)| Span::of(*network));
        match old.kind() {
            Kind::Branch(address) if spans.all(|span| span.length > depth + STRIDE) => {
                let mut children: [Entry; FANOUT] = self.children(address);
                let child_of =
                    |change: &Change| -> usize { Span::of(change.0).child(depth, STRIDE) };
                for group in changes.chunk_by(|a, b| child_of(a) == child_of(b)) {
                    let child: usize = child_of(&group[0]);
                    children[child] = self.patch(
                        children[child],
                        Span::of(group[0].0).truncated(depth + STRIDE),
                        group,
                    );
                }
                self.retire_node(old);
                return self.branch(&children);
            }
            Kind::Skip(address) => {
                let header: u64 = self.arena.word(address);
                let length: u32 = skip_length(header);
                if spans.all(|span| {
                    span.length > depth + length && span.skip_header(depth, length) == header
                }) {
                    let [miss, hit]: [Entry; 2] =
                        [0, 1].map(|index| Entry(self.arena.half(address + 1, index)));
                    let hit: Entry =
                        self.patch(hit, Span::of(changes[0].0).truncated(depth + length), changes);
                    self.retire_node(old);
                    return self.skip(header, miss, hit);
                }
            }
            _ => {}
        }
        self.retire_tree(old);
        let routes: Vec<(Span, Entry)> = self.inside(region).collect();
        self.build(depth, self.covering(region), &routes)
    }

    /// A subtree for routes that agree in their first `depth` bits and are all longer.
    fn build(&mut self, depth: u32, inherited: Entry, routes: &[(Span, Entry)]) -> Entry {
        let (Some(&(first, _)), Some(&(last, _))) = (routes.first(), routes.last()) else {
            return inherited;
        };
        if inherited == Entry::LOCAL {
            return inherited;
        }
        let common: u32 =
            routes.iter().fold((first.bits ^ last.bits).leading_zeros(), |common, (span, _)| {
                common.min(span.length - 1)
            });
        let length: u32 = ((common - depth) / STRIDE * STRIDE).min(MAX_SKIP);
        if length > 0 {
            let hit: Entry = self.build(depth + length, inherited, routes);
            return self.skip(first.skip_header(depth, length), inherited, hit);
        }
        let mut children: [Entry; FANOUT] = [inherited; FANOUT];
        paint(&mut children, depth, STRIDE, routes.iter().copied());
        let below = |(span, _): &(Span, Entry)| -> Option<usize> {
            (span.length > depth + STRIDE).then(|| span.child(depth, STRIDE))
        };
        for group in routes.chunk_by(|a, b| below(a) == below(b)) {
            if let Some(child) = below(&group[0]) {
                children[child] = self.build(depth + STRIDE, children[child], group);
            }
        }
        self.branch(&children)
    }

    fn branch(&mut self, children: &[Entry; FANOUT]) -> Entry {
        let mut header: u64 = 0;
        let mut runs: SmallVec<[u32; FANOUT]> = SmallVec::new();
        for (child, entry) in children.iter().enumerate() {
            if runs.last() != Some(&entry.0) {
                header |= 1 << child;
                runs.push(entry.0);
            }
        }
        self.node(Entry::branch, header, &runs)
    }

    fn skip(&mut self, header: u64, miss: Entry, hit: Entry) -> Entry {
        self.node(Entry::skip, header, &[miss.0, hit.0])
    }

    /// Stores a node, unless its entries are all the same leaf. Where memory has run out, the
    /// kernel gets the whole region, which is slow but right.
    fn node(&mut self, tag: fn(u32) -> Entry, header: u64, entries: &[u32]) -> Entry {
        if entries.iter().all_equal() {
            return Entry(entries[0]);
        }
        self.arena.store(Some(header), entries).map(tag).unwrap_or_else(|| {
            entries.iter().for_each(|&entry| self.retire_tree(Entry(entry)));
            self.has_run_out = true;
            Entry::KERNEL
        })
    }

    /// Retires one node, and returns its address and the number of its entries.
    fn retire_node(&mut self, entry: Entry) -> Option<(u32, u32)> {
        let (address, count): (u32, u32) = match entry.kind() {
            Kind::Branch(address) => (address, self.arena.word(address).count_ones()),
            Kind::Skip(address) => (address, 2),
            Kind::Kernel | Kind::Paths(_) => return None,
        };
        self.arena.retire(address, 1 + count.div_ceil(2));
        Some((address, count))
    }

    fn retire_tree(&mut self, entry: Entry) {
        if let Some((address, count)) = self.retire_node(entry) {
            (0..count)
                .for_each(|index| self.retire_tree(Entry(self.arena.half(address + 1, index))));
        }
    }
}

/// The longer prefix wins, except that the kernel looks in its local table first.
fn nest(outer: Entry, inner: Entry) -> Entry {
    if outer == Entry::LOCAL { outer } else { inner }
}

/// Writes the routes that end within `width` bits of `depth` over the children that they cover.
fn paint(
    children: &mut [Entry],
    depth: u32,
    width: u32,
    routes: impl Iterator<Item = (Span, Entry)>,
) {
    for (span, entry) in routes.filter(|(span, _)| span.length <= depth + width) {
        for child in &mut children[span.child(depth, width)..][..1 << (depth + width - span.length)]
        {
            *child = nest(*child, entry);
        }
    }
}
