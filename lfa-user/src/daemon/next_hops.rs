//! The gateways on the board, resolved ahead of need and kept fresh.
//!
//! XDP's packets never confirm a neighbour, and a backup carries none until it matters. So the
//! kernel is asked to probe each one at a steady pace.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

use anyhow::{Context, Result};
use lfa_common::{
    board::{MAX_NEXT_HOPS, Mac, NextHop},
    paths::{self, NextHopId},
};
use tracing::debug;

use super::{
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
};

struct State {
    id: NextHopId,
    /// All but the gateway's MAC address. The ifindex is zero while the link has no interface.
    egress: NextHop,
    /// The gateway can be asked for its address: the port is Ethernet and has carrier.
    reachable: bool,
    neighbor: Neighbor,
}

impl State {
    fn key(&self, gateway: &Gateway) -> NeighborKey {
        NeighborKey { ifindex: self.egress.ifindex, address: gateway.address }
    }

    fn publish(&self, board: &SharedBoard) {
        let destination: Mac = self.neighbor.mac.map(Mac::new).unwrap_or_default();
        board.next_hop(self.id).store(NextHop { destination, ..self.egress });
    }
}

pub struct NextHops {
    board: SharedBoard,
    netlink: Netlink,
    slots: Slots,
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
            self.states.insert(
                gateway.clone(),
                State {
                    id,
                    egress: NextHop::default(),
                    reachable: false,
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
    pub fn sync(&mut self, links: &Links, ports: &Ports) -> Result<()> {
        let known: HashMap<NeighborKey, Neighbor> = neighbors::dump(&mut self.netlink)
            .context("cannot list the neighbours")?
            .into_iter()
            .collect();
        for (gateway, state) in &mut self.states {
            let Some(link) = links.get(&gateway.link) else { continue };
            (state.egress, state.reachable) =
                (NextHop { link: link.slot, ..NextHop::default() }, false);
            if let Some((ifindex, port)) =
                link.ifindex().and_then(|ifindex| Some((ifindex, ports.get(ifindex)?)))
            {
                let (flags, mtu): (u16, u16) = port.clearance.egress[gateway.family as usize];
                state.egress = NextHop { ifindex, flags, mtu, source: port.mac, ..state.egress };
                state.reachable = port.mac != Mac::default() && link.hold_down.is_up();
            }
            state.neighbor = known.get(&state.key(gateway)).copied().unwrap_or_default();
            state.publish(&self.board);
        }
        self.solicit(false);
        Ok(())
    }

    /// Follows a notification. An entry that is gone is a default [`Neighbor`].
    pub fn neighbor_changed(&mut self, key: NeighborKey, neighbor: Neighbor) {
        let mut lost: bool = false;
        for (_, state) in
            self.states.iter_mut().filter(|(gateway, state)| state.key(gateway) == key)
        {
            lost |= state.neighbor.mac.is_some() && neighbor.mac.is_none();
            state.neighbor = neighbor;
            state.publish(&self.board);
        }
        if lost {
            self.solicit(false);
        }
    }

    /// Asks for each missing MAC address, and with `probe` has the known ones confirmed.
    pub fn solicit(&mut self, probe: bool) {
        for (gateway, state) in
            self.states.iter().filter(|(_, state)| state.reachable && !state.neighbor.hands_off)
        {
            let asked = match state.neighbor.mac {
                None => neighbors::resolve(&mut self.netlink, state.key(gateway)),
                Some(_) if probe => neighbors::probe(&mut self.netlink, state.key(gateway)),
                Some(_) => Ok(()),
            };
            // The interface may have just gone. If not, the next round tries again.
            asked.unwrap_or_else(|error| debug!("cannot solicit {}: {error}", gateway.address));
        }
    }

    /// The gateways that could have answered and have not.
    pub fn unresolved(&self) -> impl Iterator<Item = (&str, IpAddr)> {
        (self.states.iter())
            .filter(|(_, state)| state.reachable && state.neighbor.mac.is_none())
            .map(|(gateway, _)| (&*gateway.link, gateway.address))
    }
}
