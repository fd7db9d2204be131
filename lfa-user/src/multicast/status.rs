//! Multicast in `lfa status` and `lfa routes`.

use std::{collections::BTreeMap, net::IpAddr, time::Instant};

use itertools::Itertools;
use lfa_common::multicast::{Role, TreeSlot};
use serde::{Deserialize, Serialize};

use super::{Multicast, context::Context};
use crate::protocol::{
    datagram::Fault,
    pim::{Attribute, Flow, Way},
    tree::TreeId,
};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MulticastStatus {
    pub interfaces: Vec<PimStatus>,
    pub trees: Vec<TreeStatus>,
    #[serde(default)]
    pub unserved: Vec<Unserved>,
    /// PIM, IGMP and MLD messages, by why they were dropped.
    pub dropped: BTreeMap<Fault, u64>,
}

/// What a receiver or a neighbour asks for and cannot get.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unserved {
    pub source: Option<IpAddr>,
    pub group: IpAddr,
    pub interface: String,
    pub reason: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PimStatus {
    pub interface: String,
    pub address: IpAddr,
    pub designated_router: IpAddr,
    pub neighbors: Vec<IpAddr>,
    /// Those of them with a BFD session that is up.
    #[serde(default)]
    pub bfd: Vec<IpAddr>,
    #[serde(default)]
    pub passive: bool,
    /// By the RP of bidirectional trees.
    #[serde(default)]
    pub designated_forwarders: BTreeMap<IpAddr, IpAddr>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TreeStatus {
    /// None for a shared tree.
    pub source: Option<IpAddr>,
    pub group: IpAddr,
    /// As [`TreeStatus::state`] has it.
    #[serde(default)]
    pub state: String,
    #[serde(default)]
    pub bidirectional: bool,
    pub primary: Option<UpstreamStatus>,
    pub secondary: Option<UpstreamStatus>,
    /// The way of a neighbour's vectors, and one that is being left.
    pub others: Vec<UpstreamStatus>,
    /// `primary`, `secondary` or `other`.
    pub active: Option<String>,
    pub outgoing: Vec<String>,
    /// Where it is forwarded once another router fails.
    #[serde(default)]
    pub standby: Vec<String>,
    /// Why a tree with receivers has no secondary, or not the best one.
    pub reason: Option<String>,
    pub merged: bool,
    pub switches: u64,
    /// The secondary does not deliver what the primary does, or the stream cannot come at all.
    #[serde(default)]
    pub impaired: bool,
}

impl TreeStatus {
    /// What a failure would do to it: `protected`, `repaired`, `open`, or `transit` if it is
    /// another router's to protect or starts here.
    pub fn state(&self) -> &'static str {
        let has_upstream: bool = self.primary.as_ref().is_some_and(|way| way.neighbor.is_some());
        // XDP switches with the next packet, which a silent source does not send.
        let has_left_primary: bool = self.active.as_deref() == Some("secondary")
            || has_upstream && self.primary.as_ref().is_some_and(|way| !way.joined);
        match &self.secondary {
            Some(way) if way.joined && has_left_primary => "repaired",
            _ if self.impaired => "open",
            Some(way) if way.joined => "protected",
            _ if has_upstream && (self.secondary.is_some() || self.reason.is_some()) => "open",
            _ => "transit",
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UpstreamStatus {
    pub interface: String,
    /// None for a source on the link.
    pub neighbor: Option<String>,
    /// The neighbour speaks PIM, and has the Join.
    pub joined: bool,
    pub vectors: Vec<VectorStatus>,
    pub packets: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VectorStatus {
    #[serde(rename = "type")]
    pub kind: u8,
    pub address: IpAddr,
}

fn upstream(context: Context<'_>, way: &Way, slot: Option<&TreeSlot>) -> UpstreamStatus {
    let known = context.adjacencies.iter().find(|adjacency| {
        way.hop.addresses.iter().any(|address| adjacency.addresses.contains(address))
            && context.ifindex(adjacency) == Some(way.hop.ifindex)
    });
    let vector = |attribute: &Attribute| {
        Some(VectorStatus {
            kind: if matches!(attribute, Attribute::Loose(_)) { 0 } else { 4 },
            address: attribute.vector()?,
        })
    };
    let counted =
        slot.and_then(|slot| slot.ways.iter().find(|other| other.ifindex() == way.hop.ifindex));
    UpstreamStatus {
        interface: context.name(way.hop.ifindex),
        neighbor: known
            .map(|adjacency| adjacency.neighbor.clone())
            .or_else(|| way.hop.addresses.first().map(IpAddr::to_string)),
        joined: way.joined.is_some(),
        vectors: way.hop.attributes.iter().filter_map(vector).collect(),
        packets: counted.map_or(0, |way| way.packets.get()),
    }
}

impl Multicast {
    fn tree(&self, context: Context<'_>, id: TreeId, flow: &Flow, now: Instant) -> TreeStatus {
        let slot: Option<&TreeSlot> = self.table.slot(id);
        let with = |role: Role| {
            flow.ways
                .iter()
                .filter(move |way| way.role == role)
                .map(|way| upstream(context, way, slot))
        };
        let active: Option<&Way> =
            slot.and_then(|slot| flow.way(slot.way(slot.active.get() as usize).ifindex()));
        let is_lagging: bool = slot.is_some_and(|slot| self.lags.is_lagging(id, slot, now));
        let lag: Option<&str> =
            is_lagging.then_some("the secondary does not deliver what the primary does");
        let impairment: Option<&str> = flow.obstacle.filter(|_| flow.is_leaf).or(lag);
        let is_unjoined = |way: &Way| way.role == Role::Secondary && way.joined.is_none();
        let unjoined: Option<&str> = (flow.ways.iter().any(is_unjoined))
            .then_some("the secondary's next router is down or does not speak PIM");
        let tree: TreeStatus = TreeStatus {
            state: String::new(),
            bidirectional: flow.ascent.is_some(),
            standby: flow.standby.keys().map(|&port| context.name(port)).sorted().collect(),
            impaired: impairment.is_some(),
            source: id.source,
            group: id.group,
            primary: with(Role::Primary).next(),
            secondary: with(Role::Secondary).next(),
            others: with(Role::Passive).chain(with(Role::Secondary).skip(1)).collect(),
            active: active
                .map(|way| ["other", "secondary", "primary"][way.role as usize].to_owned()),
            outgoing: flow.outgoing().into_iter().map(|port| context.name(port)).sorted().collect(),
            reason: impairment.or(flow.reason).or(unjoined).map(str::to_owned),
            merged: slot.is_some_and(|slot| slot.window.get() != 0),
            switches: slot.map_or(0, |slot| slot.switches.get()),
        };
        TreeStatus { state: tree.state().to_owned(), ..tree }
    }

    pub fn status(&self, context: Context<'_>) -> MulticastStatus {
        let interfaces = self.speaker.ports().iter().map(|(&(ifindex, _), port)| PimStatus {
            interface: context.name(ifindex),
            address: port.address,
            designated_router: port.designated(),
            neighbors: port.neighbors().collect(),
            bfd: port.neighbors().filter(|&it| self.has_session(context, ifindex, it)).collect(),
            passive: port.is_passive(),
            designated_forwarders: port.forwarders().collect(),
        });
        let now: Instant = Instant::now();
        let unserved = self.speaker.unserved(now).into_iter().map(|(id, port, why)| Unserved {
            source: id.source,
            group: id.group,
            interface: context.name(port),
            reason: why.to_owned(),
        });
        MulticastStatus {
            interfaces: interfaces.collect(),
            trees: self
                .speaker
                .flows()
                .map(|(id, flow)| self.tree(context, id, flow, now))
                .collect(),
            unserved: unserved.collect(),
            dropped: self.speaker.faults.clone(),
        }
    }
}
