//! The trees in the data plane, and the sets of ports that they share.

use std::{
    collections::{BTreeSet, HashMap},
    net::IpAddr,
    time::Duration,
};

use anyhow::{Context as _, Result};
use lfa_common::{
    board::{Mac, NextHop},
    multicast::{Key, MAX_OUTPUTS, MAX_TREES, MAX_WAYS, MAX_WINDOWS, Role, TreeSlot, WaySlot},
};
use tracing::debug;

use super::context::Context;
use crate::{
    fib::bpf::{self, MulticastMaps, address_words},
    net::Family,
    protocol::{
        pim::{Flow, Way},
        tree::TreeId,
    },
    slots::Slots,
};

type PortSet = (Family, BTreeSet<u32>);

struct Installed {
    slot: u16,
    window: Option<u16>,
    outputs: Vec<u16>,
}

pub struct Table {
    maps: MulticastMaps,
    silence: Duration,
    restore_after: Duration,
    /// Tells this machine from others.
    stamp: u64,
    trees: HashMap<TreeId, Installed>,
    outputs: HashMap<PortSet, u16>,
    /// Trees, outputs and windows.
    slots: [Slots; 3],
    /// The trees and windows that packets may still be using.
    retired: Vec<(u16, Option<u16>)>,
    /// Some output may have lost its last tree.
    has_garbage: bool,
}

fn key(tree: TreeId) -> Key {
    let words = |address: Option<IpAddr>| address.map(address_words).unwrap_or_default();
    let ([a, b, c, d], [e, f, g, h]) = (words(tree.source), words(Some(tree.group)));
    [a, b, c, d, e, f, g, h]
}

impl Table {
    pub fn new(
        maps: MulticastMaps,
        silence: Duration,
        merges: bool,
        restore_after: Duration,
        stamp: u64,
    ) -> Self {
        let windows: usize = if merges { MAX_WINDOWS + 1 } else { 0 };
        let slots: [Slots; 3] = [MAX_TREES + 1, MAX_OUTPUTS, windows].map(Slots::new);
        Self {
            maps,
            silence,
            restore_after,
            stamp,
            trees: HashMap::new(),
            outputs: HashMap::new(),
            slots,
            retired: Vec::new(),
            has_garbage: false,
        }
    }

    pub fn slot(&self, tree: TreeId) -> Option<&TreeSlot> {
        self.trees.get(&tree).map(|installed| &self.maps.trees[usize::from(installed.slot) - 1])
    }

    /// Sets or removes a tree. On an error, it stays as it was.
    pub fn set(&mut self, id: TreeId, flow: Option<&Flow>, context: Context<'_>) -> Result<()> {
        let Some(flow) = flow else {
            let Some(old) = self.trees.remove(&id) else { return Ok(()) };
            self.retired.push((old.slot, old.window));
            self.has_garbage = true;
            return self.maps.index(key(id), None);
        };
        if (self.slots[0].left() == 0 && !self.trees.contains_key(&id))
            || self.slots[1].left() < 2 * MAX_WAYS
        {
            self.collect_garbage();
        }
        let mut outputs: Vec<u16> = Vec::new();
        for way in &flow.ways {
            for ports in [way.feeds.clone(), &way.feeds | &flow.receivers] {
                let open =
                    |&port: &u32| port != way.hop.ifindex && is_open(context, port, id.family());
                outputs.push(
                    self.output((id.family(), ports.into_iter().filter(open).collect()), context)?,
                );
            }
        }
        let old: Option<Installed> = self.trees.remove(&id);
        let number: u16 = old
            .as_ref()
            .map(|old| old.slot)
            .or_else(|| self.slots[0].take())
            .context("the table of trees is full")?;
        let window: Option<u16> = old
            .as_ref()
            .and_then(|old| old.window)
            .or_else(|| flow.is_leaf.then(|| self.slots[2].take()).flatten());
        let slot: &TreeSlot = &self.maps.trees[usize::from(number) - 1];
        if old.is_none() {
            slot.ways
                .iter()
                .for_each(|way| way.set_port(0, Default::default(), Default::default()));
            [&slot.accepted, &slot.switches].iter().for_each(|word| word.set(0));
        }
        slot.silence.set(self.silence.as_nanos() as u64);
        slot.restore_after.set(self.restore_after.as_nanos() as u64);
        slot.window.set(window.unwrap_or(0).into());
        write_ways(slot, flow, &outputs, context);
        self.has_garbage |= old.as_ref().is_some_and(|old| old.outputs != outputs);
        self.trees.insert(id, Installed { slot: number, window, outputs });
        if old.is_none() { self.maps.index(key(id), Some(number - 1)) } else { Ok(()) }
    }

    fn output(&mut self, set: PortSet, context: Context<'_>) -> Result<u16> {
        if let Some(&known) = self.outputs.get(&set).or(set.1.is_empty().then_some(&0)) {
            return Ok(known);
        }
        let id: u16 =
            self.slots[1].take().context("the trees have too many different sets of ports")?;
        self.write_output(id, &set, context);
        self.outputs.insert(set, id);
        Ok(id)
    }

    /// Copies of one frame cannot differ, so several ports share a source address that is no
    /// port's own, and must have the same tag. Without the flag `OPEN`, XDP leaves it to the relay.
    fn write_output(&mut self, id: u16, (family, set): &PortSet, context: Context<'_>) {
        let hops: Vec<NextHop> = set
            .iter()
            .filter_map(|&ifindex| Some(context.bpf.ports.get(ifindex)?.egress(*family)))
            .collect();
        let common = hops.iter().copied().reduce(|a, b| NextHop {
            ifindex: 0,
            flags: if a.vlan == b.vlan { a.flags & b.flags } else { 0 },
            mtu: a.mtu.min(b.mtu),
            source: Mac(self.stamp >> 16 & !1 | 2),
            ..a
        });
        let mut common: NextHop = common.unwrap_or_default();
        if common.ifindex == 0 && common.has(NextHop::OPEN) {
            let devices: Vec<u32> = hops.iter().map(|hop| hop.ifindex).collect();
            if let Err(error) = self.maps.set_fanout(id, &devices) {
                debug!("XDP cannot replicate to {devices:?}: {error:#}");
                common.flags = 0;
            }
        }
        let slot = &self.maps.outputs[usize::from(id)];
        slot.ports
            .iter()
            .zip(set.iter().copied().chain([0]))
            .for_each(|(word, port)| word.set(port.into()));
        slot.hop.store(common);
    }

    /// For when a port's address, MTU or abilities have changed.
    pub fn rewrite_outputs(&mut self, context: Context<'_>) {
        self.outputs.clone().iter().for_each(|(set, &id)| self.write_output(id, set, context));
    }

    /// Frees what no tree has, once no packet can be using it.
    pub fn collect_garbage(&mut self) {
        if !std::mem::take(&mut self.has_garbage) {
            return;
        }
        bpf::wait_for_packets();
        for (tree, window) in self.retired.drain(..) {
            self.slots[0].give_back(tree);
            window.into_iter().for_each(|window| self.slots[2].give_back(window));
        }
        let used: BTreeSet<u16> =
            self.trees.values().flat_map(|tree| &tree.outputs).copied().collect();
        self.outputs
            .extract_if(|_, id| !used.contains(id))
            .for_each(|(_, id)| self.slots[1].give_back(id));
    }
}

fn is_open(context: Context<'_>, port: u32, family: Family) -> bool {
    context.bpf.ports.get(port).is_some_and(|port| port.egress(family).has(NextHop::OPEN))
}

/// A way keeps its place as long as it keeps its port, and with that its part in the choice.
fn write_ways(slot: &TreeSlot, flow: &Flow, outputs: &[u16], context: Context<'_>) {
    let is_left = |way: &&WaySlot| flow.way(way.ifindex()).is_none();
    let is_adrift: bool = is_left(&slot.way(slot.active.get() as usize));
    slot.ways
        .iter()
        .filter(is_left)
        .for_each(|way| way.set_port(0, Default::default(), Default::default()));
    for (Way { hop, role, .. }, outputs) in flow.ways.iter().zip(outputs.chunks(2)) {
        let place = |ifindex: u32| slot.ways.iter().position(|way| way.ifindex() == ifindex);
        let Some(at) = place(hop.ifindex).or_else(|| place(0)) else { continue };
        let (link, peer) = context.liveness(hop.ifindex, &hop.addresses);
        slot.ways[at].role.set(*role as u64);
        slot.ways[at].outputs.iter().zip(outputs).for_each(|(word, &id)| word.set(id.into()));
        slot.ways[at].set_port(hop.ifindex, link, peer);
        if is_adrift && (*role == Role::Primary || flow.ways.len() == 1) {
            slot.active.set(at as u64);
        }
    }
}
