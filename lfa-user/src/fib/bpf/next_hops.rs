//! The next hops and the links' slots on the board.

use std::{
    collections::{BTreeSet, HashMap},
    net::IpAddr,
};

use lfa_common::{
    answer::Answer,
    board::{self, LinkSlot, MAX_LINKS, MAX_NEXT_HOPS, Mac, PeerSlot},
    paths::{self, NextHopId},
};

use super::{keys::address_words, mapping::SharedBoard, ports::Ports, ring};
use crate::{
    adjacency::{Adjacencies, LinkState},
    model::{Leg, LinkName, Needs, NextHop},
    plan::tunnels::Header,
    slots::Slots,
};

/// Slots that packets may still be using.
#[derive(Default, PartialEq)]
pub struct Retired {
    next_hops: Vec<u16>,
    links: Vec<u16>,
}

struct LinkEntry {
    slot: LinkSlot,
    next_hops: HashMap<NextHop, NextHopId>,
}

pub struct NextHops {
    board: SharedBoard,
    links: HashMap<LinkName, LinkEntry>,
    next_hop_slots: Slots,
    link_slots: Slots,
    retired: Retired,
    is_full: bool,
}

/// As a [`lfa_common::tunnel::TunnelSlot`] holds it.
fn words(header: &Header) -> Vec<u64> {
    match header {
        Header::Labels { labels } => labels.iter().map(|&label| label.into()).collect(),
        Header::Sids { source, sids } => {
            let addresses = [source, &sids[0]].into_iter().chain(sids[1..].iter().rev());
            addresses
                .flat_map(|address| {
                    [64, 0].map(|shift| ((address.to_bits() >> shift) as u64).to_be())
                })
                .collect()
        }
    }
}

impl NextHops {
    pub fn new(board: SharedBoard) -> Self {
        Self {
            board,
            links: HashMap::new(),
            next_hop_slots: Slots::new(MAX_NEXT_HOPS),
            link_slots: Slots::new(MAX_LINKS),
            retired: Retired::default(),
            is_full: false,
        }
    }

    pub fn link_slot(&self, name: &str) -> Option<LinkSlot> {
        self.links.get(name).map(|link| link.slot)
    }

    pub fn id(&self, hop: &NextHop) -> Option<NextHopId> {
        self.links.get(&hop.gateway.link)?.next_hops.get(hop).copied()
    }

    pub fn leg(&self, leg: &Leg) -> Option<paths::Leg> {
        let backup: Option<NextHopId> = leg.backup_hop().and_then(|hop| self.id(hop));
        Some(paths::Leg {
            primary: self.id(&leg.primary)?,
            backup: backup.unwrap_or(NextHopId::NONE),
        })
    }

    /// Legs as XDP has them, and whether every next hop has a slot. If a primary has none there are
    /// no legs, since it would count as dead and its traffic would take the backup.
    pub fn legs(&self, legs: &[Leg]) -> (Vec<paths::Leg>, bool) {
        let has_all: bool = legs.iter().flat_map(Leg::next_hops).all(|hop| self.id(hop).is_some());
        (legs.iter().map(|leg| self.leg(leg)).collect::<Option<_>>().unwrap_or_default(), has_all)
    }

    /// Gives slots to whatever lacks one, and returns the links that this touched.
    pub fn add(&mut self, needs: &Needs, adjacencies: &Adjacencies) -> BTreeSet<LinkName> {
        let mut touched: BTreeSet<LinkName> = BTreeSet::new();
        self.is_full = false;
        for name in adjacencies
            .links()
            .map(|(name, _)| name)
            .chain(needs.next_hops.iter().map(|hop| &hop.gateway.link))
        {
            if !self.links.contains_key(name) {
                let entry = self
                    .link_slots
                    .take()
                    .map(|slot| LinkEntry { slot: LinkSlot(slot), next_hops: HashMap::new() });
                self.is_full |= entry.is_none();
                self.links.extend(entry.map(|entry| (name.clone(), entry)));
                touched.insert(name.clone());
            }
        }
        for hop in &needs.next_hops {
            let Some(link) = self
                .links
                .get_mut(&hop.gateway.link)
                .filter(|link| !link.next_hops.contains_key(hop))
            else {
                continue;
            };
            let Some(id) = self.next_hop_slots.take().map(NextHopId) else {
                self.is_full = true;
                continue;
            };
            let words = hop.tunnel.iter().flat_map(|tunnel| words(&tunnel.header));
            self.board.tunnel(id).0.iter().zip(words).for_each(|(word, value)| word.set(value));
            self.board.answer(id).set(Answer::OTHERWISE.0);
            link.next_hops.insert(hop.clone(), id);
            touched.insert(hop.gateway.link.clone());
        }
        touched
    }

    /// Retires what no path list has any more.
    pub fn retain(&mut self, needs: &Needs, adjacencies: &Adjacencies) {
        self.links.retain(|name, link| {
            let unused = link.next_hops.extract_if(|hop, _| !needs.next_hops.contains(hop));
            self.retired.next_hops.extend(unused.map(|(_, id)| id.0));
            let stays: bool = adjacencies.link(name).is_some() || !link.next_hops.is_empty();
            self.retired.links.extend((!stays).then_some(link.slot.0));
            stays
        });
    }

    /// Brings a link's next hops in line with its port and its neighbours.
    pub fn write(
        &self,
        name: &str,
        link: &LinkState,
        needs: &Needs,
        ports: &Ports,
        peer: impl Fn(IpAddr) -> PeerSlot,
        mark: impl Fn(&NextHop) -> Option<u8>,
    ) {
        let Some(entry) = self.links.get(name) else { return };
        let port = link.ifindex().and_then(|ifindex| ports.get(ifindex));
        // One that is no longer needed stays as it is, while its last path list is replaced.
        for (hop, &id) in entry.next_hops.iter().filter(|(hop, _)| needs.next_hops.contains(hop)) {
            let address = hop.gateway.address;
            let (depth, kind): (usize, u16) = match hop.tunnel.as_ref().map(|tunnel| &tunnel.header)
            {
                None => (0, 0),
                Some(Header::Labels { labels }) => (labels.len(), 0),
                Some(Header::Sids { sids, .. }) => (sids.len(), board::NextHop::SRV6),
            };
            let egress: board::NextHop =
                port.map(|port| port.egress(hop.family)).unwrap_or_default();
            if let Some(ifindex) = link.ifindex() {
                self.board.answer(id).set(Answer::gateway(ifindex, address_words(address)).0);
            }
            if link.state(address).is_down() {
                self.board.failed_at(id).exchange(0, ring::now().as_nanos() as u64);
            } else {
                self.board.failed_at(id).set(0);
            }
            self.board.next_hop(id).store(board::NextHop {
                // A link that is down keeps its slot, by which the tc program sees its carrier return.
                link: if link.neighbor_state(address).is_down() && !link.own_state().is_down() {
                    LinkSlot::DEAD
                } else {
                    entry.slot
                },
                peer: peer(address),
                depth: depth as u8,
                mark: mark(hop).unwrap_or(0),
                flags: egress.flags
                    | kind
                    | if hop.is_plain() { 0 } else { board::NextHop::STEERS },
                destination: link.mac(address).map(Mac::new).unwrap_or_default(),
                ..egress
            });
        }
    }

    pub fn take_retired(&mut self) -> Retired {
        std::mem::take(&mut self.retired)
    }

    pub fn reclaim(&mut self, retired: Retired) {
        for slot in retired.next_hops {
            self.board.next_hop(NextHopId(slot)).store(board::NextHop::default());
            self.next_hop_slots.give_back(slot);
        }
        retired.links.into_iter().for_each(|slot| self.link_slots.give_back(slot));
    }

    pub fn is_full(&self) -> bool {
        self.is_full
    }

    /// The slots in use for next hops, and for links.
    pub fn used(&self) -> (usize, usize) {
        (self.next_hop_slots.used(), self.link_slots.used())
    }
}
