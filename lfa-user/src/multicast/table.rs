//! The trees in the data plane.

use std::{
    collections::{BTreeSet, HashMap},
    fmt,
    net::IpAddr,
    time::Duration,
};

use anyhow::{Context as _, Result};
use ipnet::IpNet;
use lfa_common::{
    board::PeerSlot,
    multicast::{Key, MAX_SLOTS, MAX_WAYS, MAX_WINDOWS, Role, TreeSlot, WaySlot},
};

use super::{
    context::Context,
    outputs::{Outputs, PortSet},
};
use crate::{
    fib::bpf::{self, MulticastMaps, address_words},
    net::{self, Family},
    protocol::{
        pim::{Ascent, Flow, Way},
        tree::TreeId,
    },
    slots::Slots,
};

/// As [`WaySlot::outputs`].
const OUTPUTS_PER_WAY: usize = 3;
/// [`TreeSlot::upstream`] and [`TreeSlot::local_members`].
const OUTPUTS_PER_TREE: usize = 3;

/// What a slot is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Entry {
    Tree(TreeId),
    /// The groups that have no tree.
    Range(IpNet),
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tree(id) => id.fmt(f),
            Self::Range(groups) => groups.fmt(f),
        }
    }
}

/// The router whose failure has XDP forward to more ports, and those ports.
pub type StandIn = (PeerSlot, BTreeSet<u32>);

struct Installed {
    slot: u16,
    window: Option<u16>,
    /// Those of the whole tree, and then those of each way.
    outputs: Vec<u16>,
}

pub struct Table {
    maps: MulticastMaps,
    silence: Duration,
    restore_after: Duration,
    trees: HashMap<Entry, Installed>,
    outputs: Outputs,
    slots: Slots,
    windows: Slots,
    /// The trees and windows that packets may still be using.
    retired: Vec<(u16, Option<u16>)>,
    /// Some output may have lost its last tree.
    has_garbage: bool,
    /// The groups that programs on the router have joined on its ports, each with the port.
    pub local_members: BTreeSet<(IpAddr, u32)>,
}

fn key(tree: TreeId) -> Key {
    let words = |address: Option<IpAddr>| address.map(address_words).unwrap_or_default();
    let ([a, b, c, d], [e, f, g, h]) = (words(tree.source), words(Some(tree.group)));
    [a, b, c, d, e, f, g, h]
}

/// In the order of [`Installed::outputs`].
fn port_sets(
    family: Family,
    flow: &Flow,
    standby: &BTreeSet<u32>,
    local_ports: BTreeSet<u32>,
    context: Context<'_>,
) -> Vec<PortSet> {
    let Ascent { entries, exit, marked } = flow.ascent.clone().unwrap_or_default();
    let set = |mut ports: BTreeSet<u32>, is_marked: &dyn Fn(u32) -> bool| -> PortSet {
        ports.retain(|&port| context.is_open(port, family));
        (family, ports.into_iter().map(|port| (port, is_marked(port))).collect())
    };
    let listed =
        |ports: BTreeSet<u32>| (family, ports.into_iter().map(|port| (port, false)).collect());
    // One mark more does no harm, but on the way to the RP. So XDP can mostly send all copies.
    let has_mark: bool =
        marked.iter().any(|&port| Some(port) != exit && context.is_open(port, family));
    let upward = flow.ascent.iter().flat_map(|_| flow.outgoing()).chain(exit);
    let mut sets: Vec<PortSet> = vec![
        listed(entries),
        set(upward.collect(), &|port| has_mark && Some(port) != exit),
        listed(local_ports),
    ];
    for way in &flow.ways {
        let active: BTreeSet<u32> = &way.feeds | &(&flow.receivers - &way.withheld);
        for mut ports in [way.feeds.clone(), active.clone(), &active | standby] {
            ports.remove(&way.hop.ifindex);
            // All that comes from the RP is marked, or it would loop while a link has two forwarders.
            sets.push(set(ports, &|_| flow.ascent.is_some()));
        }
    }
    sets
}

fn flags(entry: Entry, flow: &Flow, outputs: &[u16]) -> u64 {
    let is_steered = |way: &Way| way.role == Role::Primary && !way.hop.attributes.is_empty();
    let all: [(u64, bool); 5] = [
        (TreeSlot::WATCHED, flow.is_watched),
        (TreeSlot::SHARED, !matches!(entry, Entry::Tree(TreeId { source: Some(_), .. }))),
        (
            TreeSlot::IDLE,
            flow.ways.len() < 2 && outputs[OUTPUTS_PER_TREE..].iter().all(|&id| id == 0),
        ),
        (TreeSlot::BIDIRECTIONAL, flow.ascent.is_some()),
        (TreeSlot::STEERED, flow.ways.iter().any(is_steered)),
    ];
    all.into_iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).sum()
}

impl Table {
    pub fn new(
        maps: MulticastMaps,
        silence: Duration,
        merges: bool,
        restore_after: Duration,
        stamp: u64,
    ) -> Self {
        Self {
            maps,
            silence,
            restore_after,
            trees: HashMap::new(),
            outputs: Outputs::new(stamp),
            slots: Slots::new(MAX_SLOTS + 1),
            windows: Slots::new(if merges { MAX_WINDOWS + 1 } else { 0 }),
            retired: Vec::new(),
            has_garbage: false,
            local_members: BTreeSet::new(),
        }
    }

    pub fn slot(&self, tree: TreeId) -> Option<&TreeSlot> {
        let installed: &Installed = self.trees.get(&Entry::Tree(tree))?;
        Some(&self.maps.trees[usize::from(installed.slot) - 1])
    }

    fn index(&mut self, entry: Entry, slot: Option<u16>) -> Result<()> {
        match entry {
            Entry::Tree(id) => self.maps.index(key(id), slot),
            Entry::Range(groups) => self.maps.index_range(groups, slot),
        }
    }

    pub fn remove(&mut self, entry: Entry) -> Result<()> {
        let Some(old) = self.trees.remove(&entry) else { return Ok(()) };
        self.retired.push((old.slot, old.window));
        self.has_garbage = true;
        self.index(entry, None)
    }

    /// On an error, it stays as it was.
    pub fn set(
        &mut self,
        entry: Entry,
        flow: &Flow,
        (forwarder, standby): StandIn,
        context: Context<'_>,
    ) -> Result<()> {
        if (self.slots.left() == 0 && !self.trees.contains_key(&entry))
            || self.outputs.left() < (OUTPUTS_PER_WAY + 1) * MAX_WAYS
        {
            self.collect_garbage();
        }
        let groups: IpNet = match entry {
            Entry::Tree(id) => id.group.into(),
            Entry::Range(groups) => groups,
        };
        let local =
            self.local_members.range((groups.network(), 0)..=(groups.broadcast(), u32::MAX));
        let local_ports: BTreeSet<u32> = local.map(|&(_, port)| port).collect();
        let family: Family = net::family(groups.addr());
        let outputs: Vec<u16> = (port_sets(family, flow, &standby, local_ports, context)
            .into_iter())
        .map(|set| self.outputs.id(set, &mut self.maps, context))
        .collect::<Result<_>>()?;
        let old: Option<Installed> = self.trees.remove(&entry);
        let number: u16 = old
            .as_ref()
            .map(|old| old.slot)
            .or_else(|| self.slots.take())
            .context("the table of trees is full")?;
        let window: Option<u16> = old
            .as_ref()
            .and_then(|old| old.window)
            .or_else(|| flow.is_leaf.then(|| self.windows.take()).flatten());
        let slot: &TreeSlot = &self.maps.trees[usize::from(number) - 1];
        if old.is_none() {
            slot.ways
                .iter()
                .for_each(|way| way.set_port(0, Default::default(), Default::default()));
            [&slot.accepted, &slot.switches, &slot.next_report].iter().for_each(|word| word.set(0));
        }
        slot.silence.set(self.silence.as_nanos() as u64);
        slot.restore_after.set(self.restore_after.as_nanos() as u64);
        slot.window.set(window.unwrap_or(0).into());
        slot.upstream.iter().zip(&outputs).for_each(|(word, &id)| word.set(id.into()));
        slot.local_members.set(outputs[OUTPUTS_PER_TREE - 1].into());
        slot.flags.set(flags(entry, flow, &outputs));
        write_ways(slot, flow, &outputs[OUTPUTS_PER_TREE..], context);
        slot.forwarder.set(forwarder.0.into());
        self.has_garbage |= old.as_ref().is_some_and(|old| old.outputs != outputs);
        self.trees.insert(entry, Installed { slot: number, window, outputs });
        if old.is_none() { self.index(entry, Some(number - 1)) } else { Ok(()) }
    }

    /// For when a port's address, MTU or abilities have changed.
    pub fn rewrite_outputs(&mut self, context: Context<'_>) {
        self.outputs.rewrite(&mut self.maps, context);
    }

    /// Frees what no tree has, once no packet can be using it.
    pub fn collect_garbage(&mut self) {
        if !std::mem::take(&mut self.has_garbage) {
            return;
        }
        bpf::wait_for_packets();
        for (tree, window) in self.retired.drain(..) {
            self.slots.give_back(tree);
            window.into_iter().for_each(|window| self.windows.give_back(window));
        }
        self.outputs.retain(&self.trees.values().flat_map(|tree| &tree.outputs).copied().collect());
    }
}

/// A way keeps its place as long as it keeps its port, and with that its part in the choice.
fn write_ways(slot: &TreeSlot, flow: &Flow, outputs: &[u16], context: Context<'_>) {
    let is_left = |way: &&WaySlot| flow.way(way.ifindex()).is_none();
    let is_adrift: bool = is_left(&slot.way(slot.active.get() as usize));
    let first: Option<&Way> = (flow.first.and_then(|port| flow.way(port)))
        .or_else(|| flow.ways.iter().max_by_key(|way| way.role));
    slot.ways
        .iter()
        .filter(is_left)
        .for_each(|way| way.set_port(0, Default::default(), Default::default()));
    for (Way { hop, role, .. }, outputs) in flow.ways.iter().zip(outputs.chunks(OUTPUTS_PER_WAY)) {
        let place = |ifindex: u32| slot.ways.iter().position(|way| way.ifindex() == ifindex);
        let Some(at) = place(hop.ifindex).or_else(|| place(0)) else { continue };
        let (link, peer) = context.liveness(hop.ifindex, &hop.addresses);
        slot.ways[at].role.set(*role as u64);
        slot.ways[at].outputs.iter().zip(outputs).for_each(|(word, &id)| word.set(id.into()));
        slot.ways[at].set_port(hop.ifindex, link, peer);
        if is_adrift && first.is_some_and(|first| first.hop.ifindex == hop.ifindex) {
            slot.active.set(at as u64);
        }
    }
}
