//! This router's own labels and SIDs in the data plane.

use std::{collections::BTreeMap, net::Ipv6Addr, sync::Arc};

use anyhow::Result;
use lfa_common::index::{END, END_OR_UNWRAP, Key, Kind, UNWRAP};

use super::{
    needs::{Gateway, Leg},
    next_hops::NextHops,
};
use crate::{
    dataplane::{Dataplane, PathListSlot, address_words},
    net::Family,
    plan::{
        Hop, Plan,
        tunnels::{Action, Local, Switched, Tunnel, Tunnels},
    },
};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LocalTable(pub Arc<BTreeMap<Local, Action<Leg>>>);

impl LocalTable {
    /// `gateway` finds a neighbour's address of one family.
    pub fn new(
        tunnels: Option<&Tunnels<'_>>,
        plan: &Plan,
        gateway: impl Fn(Hop, Family) -> Option<Gateway>,
    ) -> Self {
        let leg = |Switched { primary, backup, family }: Switched| -> Option<Leg> {
            let way = |(hop, labels): (Hop, Vec<u32>)| {
                let found: Gateway = [family]
                    .into_iter()
                    .chain(Family::BOTH)
                    .find_map(|family| gateway(hop, family))?;
                Some(found.through(Tunnel::of_labels(labels, true).map(Arc::new)))
            };
            Some(Leg { primary: way(primary)?, backup: backup.and_then(way) })
        };
        let entries =
            tunnels.into_iter().flat_map(|tunnels| tunnels.local(plan)).map(|(local, action)| {
                let action: Action<Leg> = match action {
                    Action::Unwrap => Action::Unwrap,
                    Action::End => Action::End,
                    Action::EndOrUnwrap => Action::EndOrUnwrap,
                    Action::Send(legs) => Action::Send(
                        legs.into_iter()
                            .filter_map(leg)
                            .take(lfa_common::paths::MAX_LEGS)
                            .collect(),
                    ),
                };
                (local, action)
            });
        Self(Arc::new(entries.collect()))
    }

    pub fn legs(&self) -> impl Iterator<Item = &Leg> {
        self.0
            .values()
            .flat_map(|action| if let Action::Send(legs) = action { &legs[..] } else { &[] })
    }

    fn sids(&self) -> impl Iterator<Item = Ipv6Addr> {
        self.0
            .keys()
            .filter_map(|local| if let Local::Sid(sid) = local { Some(*sid) } else { None })
    }
}

fn key(local: Local) -> Key {
    match local {
        Local::Label(label) => Kind::Label.key(label, [0; 4]),
        Local::Sid(sid) => Kind::Sid.key(0, address_words(sid.into())),
    }
}

#[derive(Default)]
pub struct Locals {
    /// None until the first table.
    table: Option<LocalTable>,
    slots: BTreeMap<Local, PathListSlot>,
}

impl Locals {
    /// Moves to a new table. Its gateways have their slots already.
    pub fn set(
        &mut self,
        table: &LocalTable,
        dataplane: &mut Dataplane,
        next_hops: &NextHops,
    ) -> Result<()> {
        if self.table.as_ref() == Some(table) {
            return Ok(());
        }
        for (&local, action) in table.0.iter() {
            let value: u32 = match action {
                Action::Unwrap => UNWRAP,
                Action::End => END,
                Action::EndOrUnwrap => END_OR_UNWRAP,
                Action::Send(legs) => {
                    let Some(slot) =
                        self.slots.get(&local).copied().or_else(|| dataplane.add_path_list())
                    else {
                        continue;
                    };
                    self.slots.insert(local, slot);
                    dataplane.set_path_list(slot, &next_hops.legs(legs));
                    slot.address()
                }
            };
            dataplane.program().index(key(local), value)?;
        }
        let old: LocalTable = self.table.replace(table.clone()).unwrap_or_default();
        old.0
            .keys()
            .filter(|local| !table.0.contains_key(local))
            .for_each(|&local| dataplane.program().unindex(key(local)));
        let unused = self
            .slots
            .extract_if(.., |local, _| !matches!(table.0.get(local), Some(Action::Send(_))));
        unused.for_each(|(_, slot)| dataplane.remove_path_list(slot));

        let starts: Vec<u64> =
            table.sids().map(|sid| ((sid.to_bits() >> 64) as u64).to_be()).collect();
        let first: u64 = starts.first().copied().unwrap_or(0);
        let shared: u64 = starts.iter().fold(u64::MAX, |shared, start| shared & !(start ^ first));
        let board = dataplane.program().board();
        board.sid_mask.set(shared);
        board.sid_prefix.set(first & shared);
        Ok(())
    }
}
