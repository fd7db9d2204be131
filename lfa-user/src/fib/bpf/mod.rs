//! The BPF programs that forward and repair, and their maps.
//!
//! Maps are written through shared memory while packets flow. A packet never meets a half-written
//! entry: new data goes into unused words, one store makes it reachable, and the old words are
//! reused only after every packet that could have seen them is gone. What does not fit goes to the
//! kernel, until [`Bpf::heal`] finds room for it.

mod arena;
mod attachments;
mod covers;
mod devices;
mod dispatcher;
mod drops;
mod freshness;
mod hosts;
mod keys;
pub mod loops;
mod mapping;
mod multicast;
mod next_hops;
mod ports;
mod predecessor;
mod program;
pub mod refused;
mod ring;
mod tc;
#[cfg(test)]
mod tests;
mod trie;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;
use ipnet::IpNet;
use lfa_common::{
    board::{SUSPECT_WORDS, suspect_bits},
    index::{END, Key, Kind, PSP, UNWRAP, USD},
    paths,
    trie::{Entry, FIXED_WORDS},
};

use self::{
    arena::{Arena, Block, PathListSlot},
    covers::Covers,
    trie::Trie,
};
pub use self::{
    attachments::Attachments,
    devices::{Devices, Peers},
    freshness::Sentinel,
    keys::address_words,
    mapping::{Mapping, SharedBoard, SharedSessions},
    multicast::{MulticastMaps, SharedOutputs},
    next_hops::NextHops,
    ports::Ports,
    predecessor::{Predecessor, TRUSTED_FOR},
    program::{Features, Logger, Program, wait_for_packets},
    ring::{Clock, Ring},
    tc::TcPrograms,
};
use crate::{
    model::{Forwarding, ListId},
    plan::tunnels::{Action, Local},
    rib::{Changes, PathList, Rib},
    topology::sids::Flavors,
};

/// A guess that spares most tables a second load of the program.
const WORDS_PER_PREFIX: usize = 2;

/// What is free once every packet that is under way has gone.
pub struct Garbage {
    blocks: Vec<Block>,
    slots: next_hops::Retired,
}

pub struct Bpf {
    arena: Arena<Program>,
    trie: Trie,
    pub next_hops: NextHops,
    pub ports: Ports,
    lists: HashMap<ListId, PathListSlot>,
    /// The lists that did not fit, in whole or in part.
    incomplete: BTreeSet<ListId>,
    /// The index's value for each of this router's labels and SIDs, or None if it did not fit.
    locals: BTreeMap<Local, Option<u32>>,
    local_networks: BTreeSet<IpNet>,
    covers: Covers,
}

impl Bpf {
    /// Loads the program, attached to nothing, with room for about this many prefixes.
    pub fn load(
        prefixes: usize,
        features: Features,
        attachments: Attachments,
        ports: Ports,
    ) -> Result<Self> {
        let words: usize = FIXED_WORDS as usize + (1 << 16) + WORDS_PER_PREFIX * prefixes;
        let program: Program =
            Program::load((words as u32).min(features.max_words), features, attachments)?;
        Ok(Self {
            next_hops: NextHops::new(program.board()),
            arena: Arena::new(program),
            trie: Trie::default(),
            ports,
            lists: HashMap::new(),
            incomplete: BTreeSet::new(),
            locals: BTreeMap::new(),
            local_networks: BTreeSet::new(),
            covers: Covers::default(),
        })
    }

    pub fn program(&self) -> &Program {
        &self.arena.memory
    }

    /// The program, and the ports that it runs on.
    pub fn program_and_ports(&mut self) -> (&mut Program, &mut Ports) {
        (&mut self.arena.memory, &mut self.ports)
    }

    /// First the lists, then what leads to them, then away with the rest. The next hops that the
    /// lists have are on the board already.
    pub fn write(&mut self, rib: &Rib, changes: Changes) {
        changes.lists.iter().for_each(|&id| self.write_list(rib, id));
        self.write_routes(changes.routes);
        if changes.has_other_locals {
            self.write_locals(rib);
        }
        for id in changes.lists.iter().filter(|&&id| rib.list(id).is_none()) {
            self.lists.remove(id).into_iter().for_each(|slot| self.arena.remove_path_list(slot));
            self.incomplete.remove(id);
        }
    }

    /// Packets need these only while the controller is behind or away, so they may lag a little.
    pub fn write_covers(&mut self, rib: &Rib) {
        self.covers.write(&self.arena.memory.board(), rib, &self.next_hops);
    }

    fn write_list(&mut self, rib: &Rib, id: ListId) {
        let Some(list) = rib.list(id) else { return };
        self.covers.doubt();
        let slot: Option<PathListSlot> =
            self.lists.get(&id).copied().or_else(|| self.arena.add_path_list());
        self.lists.extend(slot.map(|slot| (id, slot)));
        let (legs, has_all) = self.next_hops.legs(&list.legs);
        if slot.is_some_and(|slot| self.arena.set_path_list(slot, &legs, flags(rib, list)))
            && has_all
        {
            self.incomplete.remove(&id);
        } else {
            self.incomplete.insert(id);
        }
    }

    fn write_routes(&mut self, routes: Vec<(IpNet, Option<Forwarding>)>) {
        let mut has_other_sources: bool = false;
        let change = |(network, forwarding): (IpNet, Option<Forwarding>)| {
            self.covers.note(network, forwarding);
            has_other_sources |= match forwarding {
                Some(Forwarding::Local) => self.local_networks.insert(network),
                _ => self.local_networks.remove(&network),
            };
            let entry = forwarding.map(|forwarding| match forwarding {
                Forwarding::Paths(id) => {
                    self.lists.get(&id).map_or(Entry::KERNEL, |slot| slot.entry())
                }
                Forwarding::Local => Entry::LOCAL,
                Forwarding::Interface(ifindex) => Entry::kernel_via(ifindex),
                Forwarding::Outranked(_) | Forwarding::Kernel | Forwarding::Ignored => {
                    Entry::KERNEL
                }
            });
            (network, entry)
        };
        let changes: Vec<(IpNet, Option<Entry>)> = routes.into_iter().map(change).collect();
        self.trie.update(&mut self.arena, &changes);
        if has_other_sources {
            self.write_suspect_sources();
        }
    }

    /// Marks the sources that XDP must look up, because they may be martian or local.
    fn write_suspect_sources(&self) {
        let mut bits: [u64; SUSPECT_WORDS] = [0; SUSPECT_WORDS];
        for network in &self.local_networks {
            let IpNet::V4(network) = network else { continue };
            let [[first, host], [last, _]] = [network.network(), network.broadcast()]
                .map(|address| suspect_bits(address.to_bits()));
            for bit in if network.prefix_len() == 32 { host..=host } else { first..=last } {
                bits[bit as usize / 64] |= 1 << (bit % 64);
            }
        }
        self.program()
            .board()
            .suspect_sources
            .iter()
            .zip(bits)
            .for_each(|(word, bits)| word.set(bits));
    }

    fn write_locals(&mut self, rib: &Rib) {
        let mut old: BTreeMap<Local, Option<u32>> = std::mem::take(&mut self.locals);
        for (&local, list) in rib.locals() {
            let intended: Option<u32> =
                rib.protection().local(local).and_then(|action| match action {
                    Action::Unwrap => Some(UNWRAP),
                    Action::End(flavors) => Some(END | flavor_bits(*flavors)),
                    Action::Send(_, flavors) => {
                        Some(self.lists.get(list.as_ref()?)?.address() | flavor_bits(*flavors))
                    }
                });
            let is_written = |&value: &u32| {
                old.get(&local) == Some(&intended)
                    || self.arena.memory.index(key(local), value).is_ok()
            };
            let written: Option<u32> = intended.filter(is_written);
            if written.is_some() {
                old.remove(&local);
            }
            self.locals.insert(local, written);
        }
        old.into_keys().for_each(|local| self.arena.memory.unindex(key(local)));

        self.write_sid_filter();
    }

    /// What lets other packets pass without a lookup, and how compressed SIDs are looked up.
    fn write_sid_filter(&self) {
        let (mut first, mut shared, mut csids): (Option<u64>, u64, u64) = (None, u64::MAX, 0);
        for local in self.locals.keys() {
            let (Local::Sid(sid) | Local::Csid(sid, _)) = local else { continue };
            let start: u64 = (sid.to_bits() >> 64) as u64;
            shared &= !(start ^ *first.get_or_insert(start));
            if let Local::Csid(_, structure) = local {
                shared &= u64::MAX << (64 - structure.bits());
                let shape: u64 = u16::from_le_bytes([structure.block, structure.bits()]).into();
                csids |= if structure.function == 0 { shape << 16 } else { shape };
            }
        }
        let board: SharedBoard = self.program().board();
        board.csids.set(csids);
        board.sid_mask.set(shared.to_be());
        board.sid_prefix.set((first.unwrap_or(0) & shared).to_be());
    }

    /// Why some of the RIB is not in XDP.
    pub fn shortfall(&self) -> Option<String> {
        if self.next_hops.is_full() {
            Some("the table of next hops or links is full".to_owned())
        } else if self.trie.is_degraded() || !self.incomplete.is_empty() {
            Some(format!(
                "the XDP table ran out of memory ({})",
                self.arena.shortage.as_deref().unwrap_or("for a moment")
            ))
        } else {
            self.locals
                .values()
                .any(Option::is_none)
                .then(|| "the table of labels and SIDs is full".to_owned())
        }
    }

    /// Tries again to write what did not fit. The next hops have had their try.
    pub fn heal(&mut self, rib: &Rib) {
        self.arena.regroup();
        let slotless: BTreeSet<ListId> =
            self.incomplete.iter().copied().filter(|id| !self.lists.contains_key(id)).collect();
        self.incomplete.clone().into_iter().for_each(|id| self.write_list(rib, id));
        if slotless.iter().any(|id| self.lists.contains_key(id)) {
            let routes = rib.selected().iter().filter(|(_, forwarding)| {
                forwarding.list().is_some_and(|id| slotless.contains(&id))
            });
            self.write_routes(
                routes.map(|(network, forwarding)| (network, Some(*forwarding))).collect(),
            );
        }
        self.trie.heal(&mut self.arena);
        self.write_locals(rib);
    }

    pub fn take_garbage(&mut self) -> Option<Garbage> {
        self.arena.memory.void_old_arenas();
        let (blocks, slots) =
            (std::mem::take(&mut self.arena.retired), self.next_hops.take_retired());
        (!blocks.is_empty() || slots != Default::default()).then_some(Garbage { blocks, slots })
    }

    /// [`wait_for_packets`] has returned since it was taken.
    pub fn reclaim(&mut self, garbage: Garbage) {
        self.arena.reclaim(garbage.blocks);
        self.next_hops.reclaim(garbage.slots);
    }

    /// The slots in use of each table.
    pub fn usage(&self) -> [(&'static str, usize); 3] {
        let (next_hops, links): (usize, usize) = self.next_hops.used();
        [("arena_words", self.arena.used()), ("next_hops", next_hops), ("links", links)]
    }
}

fn flags(rib: &Rib, list: &PathList) -> u64 {
    let all: [(bool, u64); 5] = [
        (list.is_chosen_by_kernel(), paths::PathList::KERNEL_CHOOSES),
        (list.recipe.is_own() && list.legs.len() > 1, paths::PathList::OWN_HASH),
        (list.overrides_kernel(), paths::PathList::OVERRIDES),
        (list.insists(), paths::PathList::INSISTS),
        (rib.protection().has_rough_shares(&list.recipe), paths::PathList::ROUGH_SHARES),
    ];
    all.into_iter().filter(|(holds, _)| *holds).map(|(_, flag)| flag).sum()
}

fn key(local: Local) -> Key {
    match local {
        Local::Label(label) => Kind::Label.key(label, [0; 4]),
        Local::Sid(sid) => Kind::Sid.key(0, address_words(sid.into())),
        Local::Csid(sid, structure) => {
            Kind::Sid.key(structure.bits().into(), address_words(sid.into()))
        }
    }
}

fn flavor_bits(Flavors { psp, usd, .. }: Flavors) -> u32 {
    (u32::from(psp) * PSP) | (u32::from(usd) * USD)
}
