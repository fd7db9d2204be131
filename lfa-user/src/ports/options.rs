//! What the options and the router's links ask of the ports.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use clap::ValueEnum;

use crate::{model::Role, net::Family, policy::Policy};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum ModeChoice {
    /// Native where the driver has it and no neighbour loses an offload, else generic
    #[default]
    Auto,
    Native,
    Generic,
}

#[derive(Clone, Debug, Default)]
pub struct Coverage {
    pub mode: ModeChoice,
    pub bypass_firewall: bool,
    /// XDP forwards no IP packet.
    pub kernel_path: bool,
    /// Without `--interface`, XDP goes to the other ports that can safely have it.
    pub adopts: bool,
    /// There may be trees, labels or SIDs, which only XDP handles. So bridges get it too.
    pub needs_xdp: bool,
    /// Names, or their starts with a `*`.
    pub excluded: Vec<String>,
}

impl Coverage {
    pub fn excludes(&self, name: &str) -> bool {
        self.excluded.iter().any(|pattern| {
            pattern.strip_suffix('*').map_or(pattern == name, |start| name.starts_with(start))
        })
    }
}

/// What the router wants of its ports.
#[derive(Clone, Default)]
pub struct Demands {
    /// The operator's firewall, policy rules and queues, of which XDP is to bypass none.
    pub policy: Arc<Policy>,
    /// By ifindex.
    pub roles: BTreeMap<u32, Role>,
    /// The families that have routes. No reason is given for the others.
    pub families: BTreeSet<Family>,
    /// Why the kernel is to forward everything.
    pub suspension: Option<String>,
    /// The routes are the kernel's, and not a topology file's.
    pub follows_kernel: bool,
    /// The router replicates multicast, which leaves by the edge ports too.
    pub multicast: bool,
    /// The router has labels or SIDs of its own.
    pub has_segments: bool,
    /// What the kernel forwards would not be repaired.
    pub lacks_kernel_repair: bool,
}

/// The role of each interface, from those that the options name and from the links.
pub fn roles(
    named: impl IntoIterator<Item = u32>,
    links: impl IntoIterator<Item = (u32, Role)>,
) -> BTreeMap<u32, Role> {
    let mut roles: BTreeMap<u32, Role> = BTreeMap::new();
    for (ifindex, role) in links {
        roles.entry(ifindex).and_modify(|known| *known = role.max(*known)).or_insert(role);
    }
    for ifindex in named {
        let sends = |known: &mut Role| *known = Role::Link.max(*known);
        roles.entry(ifindex).and_modify(sends).or_insert(Role::Edge);
    }
    roles
}
