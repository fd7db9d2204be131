//! The gateways on the board, resolved ahead of need and kept fresh.
//!
//! XDP's packets never confirm a neighbour, and a backup carries none until it matters. So the
//! kernel is asked to probe each one at a steady pace.
//!
//! The kernel forgets its neighbours with their link, and carrier can return long before they
//! answer again. Until then such a gateway counts as dead, so its traffic stays on the backups.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

use anyhow::{Context, Result};
use itertools::Itertools;
use lfa_common::{
    board::{LinkSlot, MAX_NEXT_HOPS, Mac, NextHop},
    paths::{self, NextHopId},
};
use tracing::debug;

use super::{
    bfd::Bfd,
    links::Links,
    needs::{Gateway, Leg},
    ports::Ports,
    slots::Slots,
};
use crate::{
    dataplane::SharedBoard,
    kernel::{
        neighbors::{self, Neighbor, NeighborKey},
        netlink::Netlink,
    },
    plan::tunnels::Header,
};

struct State {
    id: NextHopId,
    /// All but the gateway's MAC address. The ifindex is zero while the link has no interface.
    egress: NextHop,
    /// Of the link's own interface, which for a VLAN is not the one that frames leave by.
    ifindex: u32,
    /// The gateway can be asked for its address: the port is Ethernet and has carrier.
    reachable: bool,
    /// The kernel can send on the port. An earlier request is lost, and the next comes a second later.
    is_running: bool,
    neighbor: Neighbor,
    /// Its link's failures when it last had an address over a link with carrier, or was added.
    known_at: Option<u64>,
    /// Those by now.
    failures: u64,
}

impl State {
    fn key(&self, gateway: &Gateway) -> NeighborKey {
        NeighborKey { ifindex: self.ifindex, address: gateway.address }
    }

    /// It has not answered since its link failed.
    fn is_awaited(&self) -> bool {
        self.egress.source != Mac::default()
            && self.neighbor.mac.is_none()
            && self.known_at.is_some_and(|failures| failures != self.failures)
    }

    fn publish(&mut self, neighbor: Neighbor, board: &SharedBoard) {
        self.neighbor = neighbor;
        if self.known_at.is_none() || (self.reachable && neighbor.mac.is_some()) {
            self.known_at = Some(self.failures);
        }
        let destination: Mac = neighbor.mac.map(Mac::new).unwrap_or_default();
        let link: LinkSlot = if self.is_awaited() { LinkSlot::DEAD } else { self.egress.link };
        board.next_hop(self.id).store(NextHop { destination, link, ..self.egress });
    }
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

pub struct NextHops {
    board: SharedBoard,
    netlink: Netlink,
    pub slots: Slots,
    states: HashMap<Gateway, State>,
}

impl NextHops {
    pub fn new(board: SharedBoard) -> Result<Self> {
        Ok(Self {
            board,
            netlink: Netlink::route()?,
            slots: Slots::new(MAX_NEXT_HOPS),
            states: HashMap::new(),
        })
    }

    /// A gateway that has no slot is never alive, which leaves its traffic to the kernel.
    fn id(&self, gateway: &Gateway) -> NextHopId {
        self.states.get(gateway).map_or(NextHopId::NONE, |state| state.id)
    }

    /// Legs as XDP has them. Their gateways have been added.
    pub fn legs(&self, legs: &[Leg]) -> Vec<paths::Leg> {
        let backup =
            |leg: &Leg| leg.backup.as_ref().map_or(NextHopId::NONE, |backup| self.id(backup));
        legs.iter()
            .map(|leg| paths::Leg { primary: self.id(&leg.primary), backup: backup(leg) })
            .collect()
    }

    pub fn add(&mut self, gateway: &Gateway) {
        if !self.states.contains_key(gateway)
            && let Some(id) = self.slots.take().map(NextHopId)
        {
            let words: Vec<u64> =
                gateway.tunnel.iter().flat_map(|tunnel| words(&tunnel.header)).collect();
            self.board.tunnel(id).0.iter().zip(words).for_each(|(word, value)| word.set(value));
            self.states.insert(
                gateway.clone(),
                State {
                    id,
                    ifindex: 0,
                    egress: NextHop::default(),
                    reachable: false,
                    is_running: false,
                    known_at: None,
                    failures: 0,
                    neighbor: Neighbor::default(),
                },
            );
        }
    }

    /// Forgets all other gateways. No packet may be using them any more.
    pub fn retain(&mut self, gateways: &HashSet<Gateway>) {
        for (_, state) in self.states.extract_if(|gateway, _| !gateways.contains(gateway)) {
            self.board.next_hop(state.id).store(NextHop::default());
            self.slots.give_back(state.id.0);
        }
    }

    /// Brings every gateway in line with its link, its port and the kernel's neighbours.
    pub fn sync(&mut self, links: &Links, ports: &Ports, bfd: Option<&Bfd>) -> Result<()> {
        let known: HashMap<NeighborKey, Neighbor> = neighbors::dump(&mut self.netlink)
            .context("cannot list the neighbours")?
            .into_iter()
            .collect();
        for (gateway, state) in &mut self.states {
            let Some(link) = links.get(&gateway.link) else { continue };
            let (depth, kind): (usize, u16) =
                match gateway.tunnel.as_ref().map(|tunnel| &tunnel.header) {
                    None => (0, 0),
                    Some(Header::Labels { labels }) => (labels.len(), 0),
                    Some(Header::Sids { sids, .. }) => (sids.len(), NextHop::SRV6),
                };
            let peer = bfd.map(|bfd| bfd.peer(&gateway.link, gateway.address)).unwrap_or_default();
            (state.egress, state.ifindex, state.reachable) = (
                NextHop { link: link.slot, peer, depth: depth as u8, ..NextHop::default() },
                0,
                false,
            );
            if let Some((ifindex, port)) =
                link.ifindex().and_then(|ifindex| Some((ifindex, ports.get(ifindex)?)))
            {
                let (flags, mtu): (u16, u16) = port.clearance.egress[gateway.family as usize];
                let (parent, vlan): (u32, u16) = port.vlan.unwrap_or((ifindex, 0));
                state.egress = NextHop {
                    ifindex: parent,
                    vlan,
                    flags: flags | kind,
                    mtu,
                    source: port.mac,
                    ..state.egress
                };
                state.ifindex = ifindex;
                state.reachable = port.mac != Mac::default() && link.hold_down.is_up();
                state.is_running = port.is_running;
            }
            state.failures = link.failures;
            state.publish(known.get(&state.key(gateway)).copied().unwrap_or_default(), &self.board);
        }
        self.solicit(false);
        Ok(())
    }

    /// Follows a notification, in which an entry that is gone is a default [`Neighbor`]. Returns
    /// whether an awaited gateway is back.
    pub fn neighbor_changed(&mut self, key: NeighborKey, neighbor: Neighbor) -> bool {
        let (mut lost, mut is_back): (bool, bool) = (false, false);
        for (_, state) in
            self.states.iter_mut().filter(|(gateway, state)| state.key(gateway) == key)
        {
            lost |= state.neighbor.mac.is_some() && neighbor.mac.is_none();
            is_back |= state.is_awaited() && neighbor.mac.is_some();
            state.publish(neighbor, &self.board);
        }
        if lost {
            self.solicit(false);
        }
        is_back
    }

    /// Asks for each missing MAC address, and with `probe` has the known ones confirmed.
    pub fn solicit(&mut self, probe: bool) {
        let wanted = self
            .states
            .iter()
            .filter(|(_, state)| state.reachable && state.is_running && !state.neighbor.hands_off);
        for (gateway, state) in wanted.unique_by(|(gateway, state)| state.key(gateway)) {
            let asked = match state.neighbor.mac {
                None => neighbors::resolve(&mut self.netlink, state.key(gateway)),
                Some(_) if probe => neighbors::probe(&mut self.netlink, state.key(gateway)),
                Some(_) => Ok(()),
            };
            // The interface may have just gone. If not, the next round tries again.
            asked.unwrap_or_else(|error| debug!("cannot solicit {}: {error}", gateway.address));
        }
    }

    /// Whether it has not answered since its link failed.
    pub fn is_awaited(&self, gateway: &Gateway) -> bool {
        self.states.get(gateway).is_some_and(State::is_awaited)
    }

    pub fn awaited(&self) -> impl Iterator<Item = &Gateway> {
        self.states.iter().filter(|(_, state)| state.is_awaited()).map(|(gateway, _)| gateway)
    }

    /// The gateways that could have answered and have not.
    pub fn unresolved(&self) -> impl Iterator<Item = (&str, IpAddr)> {
        (self.states.iter())
            .filter(|(_, state)| state.reachable && state.neighbor.mac.is_none())
            .map(|(gateway, _)| (&*gateway.link, gateway.address))
            .unique()
    }
}
