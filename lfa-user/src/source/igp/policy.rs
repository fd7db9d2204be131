//! What a daemon's database lacks of the root's own links: their ports, and the operator's policy.

use std::collections::HashMap;

use itertools::Itertools;

use crate::{
    igp::{self, View},
    kernel::interfaces::{Interfaces, Vrf},
    model::LinkPolicies,
    topology::{Link, PolicyOptions},
};

#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub options: PolicyOptions,
    pub links: LinkPolicies,
}

impl Policy {
    pub fn apply(&self, view: &mut View) {
        self.options.apply(&mut view.topology.policy);
        for link in view.topology.links.iter_mut().filter(|link| link.end(view.root).is_some()) {
            let Some(policy) = self.links.get(igp::interface_of(link)) else { continue };
            link.srlgs = link.srlgs.iter().chain(&policy.srlgs).copied().sorted().dedup().collect();
            link.ends
                .iter_mut()
                .for_each(|end| end.excluded |= policy.is_excluded && end.router != view.root);
        }
    }
}

/// What the planner needs to know of the machine.
#[derive(Clone, PartialEq, Eq)]
pub struct PhysicalPorts {
    /// The interfaces at the bottom of each one's stack, by its name.
    by_name: HashMap<String, Vec<u32>>,
    /// A VRF may have no protocol, the default one too.
    pub(super) has_vrfs: bool,
}

impl PhysicalPorts {
    pub fn of(all: &Interfaces) -> Self {
        let by_name = all.values().map(|it| (it.name.clone(), it.physical(all))).collect();
        Self { by_name, has_vrfs: Vrf::all(all).next().is_some() }
    }

    /// Gives the root's links the ports that they share.
    pub fn apply(&self, View { topology, root, .. }: &mut View) {
        let ports = |link: &Link| {
            let own = link.end(*root).and_then(|_| self.by_name.get(igp::interface_of(link)));
            own.into_iter().flatten().copied()
        };
        let uses: HashMap<u32, usize> = topology.links.iter().flat_map(ports).counts();
        for link in &mut topology.links {
            let shared: Vec<u32> = ports(link).filter(|port| uses[port] > 1).collect();
            link.ends
                .iter_mut()
                .filter(|end| end.router == *root)
                .for_each(|end| end.ports.clone_from(&shared));
        }
    }
}
