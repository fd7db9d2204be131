//! PIM's neighbours as BFD knows them.

use std::{collections::BTreeMap, net::IpAddr, time::Instant};

use itertools::Itertools;
use lfa_common::board::PeerSlot;

use super::{Context, Multicast, table::StandIn};
use crate::protocol::pim::Flow;

/// XDP watches one router for each tree. The speaker takes over from any other.
pub fn stand_in(flow: &Flow, peers: &BTreeMap<(u32, IpAddr), PeerSlot>) -> StandIn {
    let known = flow
        .standby
        .iter()
        .filter_map(|(&port, &router)| Some((port, *peers.get(&(port, router))?)));
    known.map(|(port, peer)| (peer, [port].into())).next().unwrap_or_default()
}

impl Multicast {
    /// Each with its port and its addresses, first the one that a session is to go to.
    pub fn neighbors(&self) -> Vec<(u32, Vec<IpAddr>)> {
        let ports = self.speaker.ports().iter();
        ports
            .flat_map(|(&(ifindex, _), port)| port.known().map(move |all| (ifindex, all)))
            .collect()
    }

    pub(super) fn follow_bfd(&mut self, context: Context<'_>, now: Instant) {
        let Some(bfd) = context.bfd else { return };
        let mut peers: BTreeMap<(u32, IpAddr), PeerSlot> = BTreeMap::new();
        for (ifindex, addresses) in self.neighbors() {
            let peer: Option<PeerSlot> = context.peer(ifindex, &addresses);
            self.speaker.set_silent(
                ifindex,
                addresses[0],
                peer.is_some_and(|it| bfd.has_failed(it)),
                now,
            );
            peers.extend(peer.map(|peer| ((ifindex, addresses[0]), peer)));
        }
        if std::mem::replace(&mut self.peers, peers) != self.peers {
            let waiting = self.speaker.flows().filter(|(_, flow)| !flow.standby.is_empty());
            self.speaker.changed.extend(waiting.map(|(id, _)| id).collect_vec());
        }
    }

    /// Whether a session with a neighbour is up.
    pub(super) fn has_session(&self, context: Context<'_>, ifindex: u32, neighbor: IpAddr) -> bool {
        let peer: Option<&PeerSlot> = self.peers.get(&(ifindex, neighbor));
        context.bfd.zip(peer).is_some_and(|(bfd, &peer)| bfd.is_up(peer))
    }

    pub(super) fn neighbor_warnings(&self, context: Context<'_>) -> Vec<String> {
        let opens_sessions: bool = context.bfd.is_some_and(|bfd| bfd.opens_sessions());
        let waits = self.speaker.flows().flat_map(|(_, flow)| &flow.standby).unique();
        let slow = waits
            .filter(|(port, router)| !opens_sessions && !self.has_session(context, **port, **router))
            .map(|(&port, router)| {
                format!(
                    "{router} forwards multicast on {}, and without BFD this router takes over only when its Hello expires; give both --bfd",
                    context.name(port)
                )
            });
        let strangers = self.speaker.ports().iter().flat_map(|(&(ifindex, _), port)| {
            port.unidirectional().map(move |router| {
                format!("{router} on {} does not announce BIDIR-PIM, so bidirectional groups may loop there", context.name(ifindex))
            })
        });
        slow.chain(strangers).collect()
    }
}
