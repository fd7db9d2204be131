//! OSPF areas and IS-IS levels, and what is advertised across them.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr},
};

use serde::{Deserialize, Serialize};

use super::{Igp, Metric, RouterId};

/// An OSPF area, or an IS-IS level with level 2 as the backbone. All of level 1 has one id: its
/// areas are apart because no level-1 link joins them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AreaId(pub u32);

impl AreaId {
    pub const BACKBONE: Self = Self(0);
    pub const LEVEL_1: Self = Self(1);

    pub fn name(self, igp: Igp) -> String {
        match igp {
            Igp::Isis => format!("level {}", 2 - self.0),
            Igp::Ospf => format!("area {}", Ipv4Addr::from(self.0)),
        }
    }
}

/// Where a link is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Areas {
    One(AreaId),
    BothLevels,
}

impl Default for Areas {
    fn default() -> Self {
        Self::One(AreaId::BACKBONE)
    }
}

impl Areas {
    pub fn ids(&self) -> &[AreaId] {
        match self {
            Self::One(area) => std::slice::from_ref(area),
            Self::BothLevels => &[AreaId::BACKBONE, AreaId::LEVEL_1],
        }
    }
}

/// An area that type 5 externals do not enter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum StubKind {
    Stub,
    Nssa,
}

/// RFC 2328 section 15.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VirtualLink {
    pub ends: [RouterId; 2],
    /// None where the transit area is not in the topology.
    pub transit: Option<AreaId>,
}

/// How the areas fit together.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hierarchy {
    /// The topology is one router's database: it lists what border routers advertise, and may
    /// have areas missing. Otherwise the planner works out those advertisements.
    pub partial: bool,
    pub rfc1583_compatibility: bool,
    /// A router may prefer a cheaper route to a prefix that it originates, and so not deliver it.
    pub originators_compete: bool,
    pub stubs: BTreeMap<AreaId, StubKind>,
    pub virtual_links: Vec<VirtualLink>,
}

/// An OSPF AS-external or NSSA advertisement.
#[derive(Clone, Debug, PartialEq)]
pub struct External {
    pub asbr: RouterId,
    pub cost: Metric,
    /// The cost outranks any distance inside the network.
    pub type_2: bool,
    /// The area of a type 7 LSA. None for type 5.
    pub nssa: Option<AreaId>,
    pub p_bit: bool,
    pub forwarding_address: Option<IpAddr>,
}
