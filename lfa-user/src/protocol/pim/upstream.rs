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
}

/// What the speaker needs to know of unicast routing and of XDP.
pub trait Surroundings {
    fn is_own(&self, address: IpAddr) -> bool;
    fn rpf(&self, address: IpAddr) -> Option<Arc<Rpf>>;
    /// The adjacent router that has this address.
    fn adjacent(&self, address: IpAddr) -> Option<Hop>;
    /// The port whose copy the receivers get now, and the packets that the tree has had.
    fn progress(&self, tree: TreeId) -> Option<(u32, u64)>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Way {
    pub hop: Hop,
    pub role: Role,
    /// The neighbour that has the Join, if it is there.
    pub joined: Option<IpAddr>,
    /// The ports that always get its copy.
    pub feeds: BTreeSet<u32>,
    pub metric: u64,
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
}

/// Who wants a tree.
#[derive(Default)]
pub struct Demand {
    pub plain: BTreeSet<u32>,
    pub is_leaf: bool,
    /// Those of the plain Join from the lowest address.
    pub attributes: Vec<Attribute>,
    /// The Joins with vectors, each with its port, from the highest address to the lowest.
    pub steered: Vec<(u32, Vec<Attribute>)>,
}

impl Flow {
    pub fn new(root: IpAddr, demand: &Demand, ports: &Ports, around: &impl Surroundings) -> Self {
        let family: Family = net::family(root);
        let mut flow: Self =
            Self { receivers: demand.plain.clone(), is_leaf: demand.is_leaf, ..Self::default() };
        let rpf: Option<Arc<Rpf>> = around.rpf(root).filter(|_| !demand.plain.is_empty());
        if let Some(rpf) = &rpf {
            flow.add(
                Hop { attributes: demand.attributes.clone(), ..rpf.primary.clone() },
                Role::Primary,
                rpf.metric,
            );
        }
        flow.steer(demand, ports, around);
        let can_steer =
            |hop: &Hop| ports.get(&(hop.ifindex, family)).is_none_or(Port::takes_attributes);
        flow.reason = match rpf.as_deref() {
            _ if !demand.is_leaf => None,
            None if around.is_own(root) => Some("this router is the root of the tree"),
            None => Some("there is no route to its root"),
            Some(Rpf { secondaries: [Ok(best), plain], metric, .. })
                if !best.attributes.is_empty() && !can_steer(best) =>
            {
                if let Ok(plain) = plain {
                    flow.add_secondary(plain, *metric);
                }
                Some("a router on the secondary's link does not announce Join attributes")
            }
            Some(Rpf { secondaries: [best, _], metric, .. }) => best
                .as_ref()
                .map_or_else(|why| Some(*why), |best| flow.add_secondary(best, *metric)),
        };
        for way in &mut flow.ways {
            way.joined = ports
                .get(&(way.hop.ifindex, family))
                .and_then(|port| port.find(&way.hop.addresses));
            way.hop.attributes.truncate(if can_steer(&way.hop) { usize::MAX } else { 0 });
        }
        flow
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
    fn add(&mut self, hop: Hop, role: Role, metric: u64) -> &mut Way {
        let at: usize =
            self.ways.iter().position(|way| way.hop.ifindex == hop.ifindex).unwrap_or_else(|| {
                self.ways.push(Way { hop, role, joined: None, feeds: BTreeSet::new(), metric });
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
