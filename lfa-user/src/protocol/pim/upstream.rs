//! Where one tree is joined, and which ports each copy of its stream goes to.
//!
//! Receivers and plain Joins get the copy that XDP has made active. A Join with vectors gets the
//! one that comes the way of its vectors, so a neighbour's secondary tree stays apart from this
//! router's primary.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
};

use lfa_common::multicast::Role;

use super::{message::Attribute, port::Port};
use crate::{
    net::{self, Family},
    protocol::tree::TreeId,
};

pub type Ports = BTreeMap<(u32, Family), Port>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hop {
    pub ifindex: u32,
    /// The neighbour's. None for a source on the link itself.
    pub addresses: Vec<IpAddr>,
    pub attributes: Vec<Attribute>,
}

/// The way toward an address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rpf {
    /// By a shortest path, and never by an alternate (RFC 5286 section 6.5).
    pub primary: Hop,
    /// The preference and the metric, as an Assert has them.
    pub metric: u64,
    /// The best secondary, and then the best without vectors, or why there is none.
    pub secondaries: [Result<Hop, &'static str>; 2],
    /// The BGP next hop, where routers on the way may have no route to the address itself.
    pub next_hop: Option<IpAddr>,
}

impl Rpf {
    /// To an address on the link of this port.
    pub fn attached(ifindex: u32) -> Self {
        let why: Result<Hop, &'static str> = Err("the source is on one of this router's links");
        let primary: Hop = Hop { ifindex, ..Hop::default() };
        Self { primary, metric: 0, secondaries: [why.clone(), why], next_hop: None }
    }

    /// The same way, for what lies behind the router with this address.
    pub fn by_next_hop(mut self, address: IpAddr) -> Self {
        self.primary.addresses.extend(self.primary.addresses.is_empty().then_some(address));
        Self { next_hop: Some(address), ..self }
    }
}

/// What XDP has counted for a tree.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// The port whose copy the receivers get now.
    pub active: u32,
    /// That port has had a packet.
    pub has_delivered: bool,
    pub accepted: u64,
}

/// What the speaker needs to know of unicast routing and of XDP.
pub trait Surroundings {
    fn is_own(&self, address: IpAddr) -> bool;
    fn rpf(&self, address: IpAddr) -> Option<Arc<Rpf>>;
    /// The adjacent router that has this address.
    fn adjacent(&self, address: IpAddr) -> Option<Hop>;
    fn progress(&self, tree: TreeId) -> Option<Progress>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Way {
    pub hop: Hop,
    pub role: Role,
    /// The neighbour that has the Join, if it is there.
    pub joined: Option<IpAddr>,
    /// The ports that always get its copy.
    pub feeds: BTreeSet<u32>,
    /// The receivers that never do, since they have asked for another tree's.
    pub withheld: BTreeSet<u32>,
    pub metric: u64,
    /// The stream comes by it without a Join of this tree's.
    pub is_borrowed: bool,
}

/// The traffic of a bidirectional tree on its way to the RP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ascent {
    /// The ports where this router is the designated forwarder.
    pub entries: BTreeSet<u32>,
    /// The port toward the RP.
    pub exit: Option<u32>,
    /// The ports that get a neighbour's secondary although this router is not that forwarder there.
    pub marked: BTreeSet<u32>,
}

/// All that XDP and `status` need of a tree.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Flow {
    /// Each on a port of its own.
    pub ways: Vec<Way>,
    /// The ports that get the active copy.
    pub receivers: BTreeSet<u32>,
    /// This router is the last one before receivers, so it keeps a secondary tree.
    pub is_leaf: bool,
    /// Why there is no secondary, or not the best one.
    pub reason: Option<&'static str>,
    /// Why the stream cannot come at all.
    pub obstacle: Option<&'static str>,
    /// The ports that get the active copy once another router fails, each with that router.
    pub standby: BTreeMap<u32, IpAddr>,
    /// The port whose copy is active at first, if that is not the primary's.
    pub first: Option<u32>,
    /// The speaker wants to see the packets that it accepts.
    pub is_watched: bool,
    pub ascent: Option<Ascent>,
}

/// Who wants a tree.
#[derive(Default)]
pub struct Demand {
    pub plain: BTreeSet<u32>,
    /// Those of them that have hosts who do, and no router between.
    pub members: BTreeSet<u32>,
    /// Those of them that another router serves for now.
    pub standby: BTreeMap<u32, IpAddr>,
    pub is_leaf: bool,
    /// The BGP next hop that plain Joins name, for a root that this router has no route to.
    pub next_hop: Option<IpAddr>,
    /// As [`Ascent::marked`].
    pub marked: BTreeSet<u32>,
    /// Those of the plain Join from the lowest address.
    pub attributes: Vec<Attribute>,
    /// The Joins with vectors, each with its port, from the highest address to the lowest.
    pub steered: Vec<(u32, Vec<Attribute>)>,
}

pub const NO_ROUTE: &str = "there is no route to its root";

impl Demand {
    pub fn is_empty(&self) -> bool {
        self.plain.is_empty() && self.steered.is_empty()
    }

    /// The way to the root of its tree.
    pub fn rpf(&self, root: IpAddr, around: &impl Surroundings) -> Option<Arc<Rpf>> {
        let by = |address: IpAddr| Some(Rpf::clone(&*around.rpf(address)?).by_next_hop(address));
        around.rpf(root).or_else(|| self.next_hop.and_then(by).map(Arc::new))
    }
}

impl Flow {
    /// `rpf` is the way to the root, or why there is none. Without either, only vectors are followed.
    pub fn new(
        family: Family,
        rpf: Option<Result<Arc<Rpf>, &'static str>>,
        demand: &Demand,
        ports: &Ports,
        around: &impl Surroundings,
    ) -> Self {
        let mut flow: Self = Self {
            receivers: demand.plain.clone(),
            standby: demand.standby.clone(),
            is_leaf: demand.is_leaf,
            ..Self::default()
        };
        let vectored = |hop: &Hop, rpf: &Rpf| {
            let mut hop: Hop = hop.clone();
            hop.attributes.extend(rpf.next_hop.map(Attribute::Loose));
            hop
        };
        if let Some(Ok(rpf)) = &rpf {
            let hop: Hop = Hop { attributes: demand.attributes.clone(), ..rpf.primary.clone() };
            flow.add(vectored(&hop, rpf), Role::Primary, rpf.metric);
        }
        flow.steer(demand, ports, around);
        let can_steer =
            |hop: &Hop| ports.get(&(hop.ifindex, family)).is_none_or(Port::takes_attributes);
        flow.reason = match rpf.as_ref().filter(|_| demand.is_leaf) {
            None => None,
            Some(Err(why)) => Some(*why),
            Some(Ok(rpf)) => match &rpf.secondaries {
                [Ok(best), plain] if !best.attributes.is_empty() && !can_steer(best) => {
                    if let Ok(plain) = plain {
                        flow.add_secondary(&vectored(plain, rpf), rpf.metric);
                    }
                    Some("a router on the secondary's link does not announce Join attributes")
                }
                [Ok(best), _] => flow.add_secondary(&vectored(best, rpf), rpf.metric),
                [Err(why), _] => Some(*why),
            },
        };
        for way in &mut flow.ways {
            way.joined = ports
                .get(&(way.hop.ifindex, family))
                .and_then(|port| port.find(&way.hop.addresses));
            way.hop.attributes.truncate(if can_steer(&way.hop) { usize::MAX } else { 0 });
        }
        let is_barred = |way: &Way| way.joined.is_none() && !way.hop.addresses.is_empty();
        flow.obstacle = match rpf {
            Some(Err(NO_ROUTE)) => Some(NO_ROUTE),
            Some(Ok(_)) if flow.ways.iter().all(is_barred) => {
                Some("no router on the way to its root is a PIM neighbour")
            }
            _ => None,
        };
        flow
    }

    /// The ports that get some copy.
    pub fn outgoing(&self) -> BTreeSet<u32> {
        self.ways.iter().flat_map(|way| &way.feeds).chain(&self.receivers).copied().collect()
    }

    pub fn way(&self, ifindex: u32) -> Option<&Way> {
        self.ways.iter().find(|way| way.hop.ifindex == ifindex)
    }

    /// Vectors that lead out by a primary which is joined anyway are served from that. Among the
    /// others, those from the lowest address win (RFC 7891 section 7).
    fn steer(&mut self, demand: &Demand, ports: &Ports, around: &impl Surroundings) {
        let (mut winner, mut others): (Option<Option<(Hop, u64)>>, BTreeSet<u32>) =
            Default::default();
        for (port, vectors) in
            demand.steered.iter().filter(|(port, _)| !demand.plain.contains(port))
        {
            let next: Option<(Hop, u64)> = follow(vectors, ports, around);
            match self.ways.first_mut().filter(|primary| {
                next.as_ref().is_some_and(|(hop, _)| hop.ifindex == primary.hop.ifindex)
            }) {
                Some(primary) => primary.feeds.insert(*port),
                None => {
                    winner = Some(next);
                    others.insert(*port)
                }
            };
        }
        if let Some((hop, metric)) = winner.flatten() {
            self.add(hop, Role::Passive, metric).feeds = others;
        }
    }

    /// A port carries one copy, so a later way on the same port shares the earlier one's Join.
    pub(super) fn add(&mut self, hop: Hop, role: Role, metric: u64) -> &mut Way {
        let at: usize =
            self.ways.iter().position(|way| way.hop.ifindex == hop.ifindex).unwrap_or_else(|| {
                let (joined, feeds, withheld, is_borrowed) = Default::default();
                self.ways.push(Way { hop, role, joined, feeds, withheld, metric, is_borrowed });
                self.ways.len() - 1
            });
        self.ways[at].role = self.ways[at].role.max(role);
        &mut self.ways[at]
    }

    /// Returns what is wrong with it.
    fn add_secondary(&mut self, hop: &Hop, metric: u64) -> Option<&'static str> {
        match self.add(hop.clone(), Role::Secondary, metric) {
            Way { role: Role::Primary, .. } => Some("the alternate is on the primary's own link"),
            way => (way.hop != *hop).then_some(
                "the secondary follows a neighbour's vectors, which differ from the plan's",
            ),
        }
    }
}

/// The next hop for a list whose first vector is another router's, and the metric to that.
fn follow(
    attributes: &[Attribute],
    ports: &Ports,
    around: &impl Surroundings,
) -> Option<(Hop, u64)> {
    let (hop, metric): (Hop, u64) =
        match *attributes.iter().find(|attribute| attribute.vector().is_some())? {
            Attribute::Loose(address) => {
                around.rpf(address).map(|rpf| (rpf.primary.clone(), rpf.metric))?
            }
            ref explicit => {
                let address: IpAddr = explicit.vector()?;
                let port = ports.iter().find(|((_, family), port)| {
                    *family == net::family(address) && port.find(&[address]).is_some()
                });
                let heard = port.map(|(&(ifindex, _), _)| Hop {
                    ifindex,
                    addresses: vec![address],
                    attributes: Vec::new(),
                });
                (heard.or_else(|| around.adjacent(address))?, 0)
            }
        };
    // A vector on a connected subnet is the neighbour itself.
    let own = attributes.iter().find_map(Attribute::vector).filter(|_| hop.addresses.is_empty());
    Some((
        Hop {
            addresses: hop.addresses.into_iter().chain(own).collect(),
            attributes: attributes.to_vec(),
            ..hop
        },
        metric,
    ))
}
