//! The sets of outgoing ports, which trees share.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::{Context as _, Result};
use lfa_common::{
    board::{Mac, NextHop},
    multicast::{MAX_OUTPUTS, OutputSlot, marked_mac},
};
use tracing::debug;

use super::context::Context;
use crate::{fib::bpf::MulticastMaps, net::Family, slots::Slots};

/// Each port, and whether its copies are [marked](OutputSlot::MARKED).
pub type PortSet = (Family, BTreeMap<u32, bool>);

pub struct Outputs {
    /// Tells this machine from others.
    stamp: u64,
    ids: HashMap<PortSet, u16>,
    slots: Slots,
}

impl Outputs {
    pub fn new(stamp: u64) -> Self {
        Self { stamp, ids: HashMap::new(), slots: Slots::new(MAX_OUTPUTS) }
    }

    pub fn left(&self) -> usize {
        self.slots.left()
    }

    /// Zero for no ports.
    pub fn id(
        &mut self,
        set: PortSet,
        maps: &mut MulticastMaps,
        context: Context<'_>,
    ) -> Result<u16> {
        if let Some(&known) = self.ids.get(&set).or(set.1.is_empty().then_some(&0)) {
            return Ok(known);
        }
        let id: u16 =
            self.slots.take().context("the trees have too many different sets of ports")?;
        self.write(id, &set, maps, context);
        self.ids.insert(set, id);
        Ok(id)
    }

    /// Copies of one frame cannot differ, so several ports share a source address that is no
    /// port's own, and must have the same tag. Without the flag `OPEN`, XDP leaves it to the relay.
    fn write(
        &self,
        id: u16,
        (family, set): &PortSet,
        maps: &mut MulticastMaps,
        context: Context<'_>,
    ) {
        let hops: Vec<NextHop> = set
            .keys()
            .filter_map(|&ifindex| Some(context.bpf.ports.get(ifindex)?.egress(*family)))
            .collect();
        let common: Option<NextHop> = hops.iter().copied().reduce(|a, b| NextHop {
            ifindex: 0,
            flags: if a.vlan == b.vlan && (a.flags ^ b.flags) & NextHop::PRIORITY == 0 {
                a.flags & b.flags
            } else {
                0
            },
            mtu: a.mtu.min(b.mtu),
            source: Mac(self.stamp >> 16 & !1 | 2),
            ..a
        });
        let mut common: NextHop = common.unwrap_or_default();
        match set.values().filter(|is_marked| **is_marked).count() {
            0 => {}
            count if count == set.len() => common.source = marked_mac(self.stamp),
            _ => common.flags = 0,
        }
        if common.ifindex == 0 && common.has(NextHop::OPEN) {
            let devices: Vec<u32> = hops.iter().map(|hop| hop.ifindex).collect();
            if let Err(error) = maps.set_fanout(id, &devices) {
                debug!("XDP cannot replicate to {devices:?}: {error:#}");
                common.flags = 0;
            }
        }
        let slot: &OutputSlot = &maps.outputs[usize::from(id)];
        let words = set.iter().map(|(&port, &is_marked)| {
            OutputSlot::port(port, is_marked, context.mtu(port, *family))
        });
        slot.ports.iter().zip(words.chain([0])).for_each(|(word, port)| word.set(port));
        slot.hop.store(common);
    }

    /// For when a port's address, MTU or abilities have changed.
    pub fn rewrite(&self, maps: &mut MulticastMaps, context: Context<'_>) {
        self.ids.iter().for_each(|(set, &id)| self.write(id, set, maps, context));
    }

    /// Frees all others. No packet may be using them.
    pub fn retain(&mut self, used: &BTreeSet<u16>) {
        self.ids
            .extract_if(|_, id| !used.contains(id))
            .for_each(|(_, id)| self.slots.give_back(id));
    }
}
