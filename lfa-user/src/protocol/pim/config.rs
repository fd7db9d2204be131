//! What the operator has chosen, and which tree serves a group.

use std::{collections::BTreeSet, net::IpAddr, time::Duration};

use ipnet::IpNet;

use crate::protocol::{membership::Querier, tree::TreeId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rendezvous {
    pub groups: IpNet,
    pub address: IpAddr,
    pub is_bidirectional: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub rendezvous: Vec<Rendezvous>,
    /// Groups, each with a source that a receiver gets who names none.
    pub mappings: Vec<(IpNet, IpAddr)>,
    pub priority: u32,
    pub hello_period: Duration,
    /// In seconds.
    pub holdtime: u16,
    /// No tree gets a secondary.
    pub is_single: bool,
    /// Receivers stay on the shared tree.
    pub stays_shared: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            rendezvous: Vec::new(),
            mappings: Vec::new(),
            priority: 1,
            hello_period: Duration::from_secs(30),
            holdtime: 105,
            is_single: false,
            stays_shared: false,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    pub policy: Policy,
    /// Trees that a port gets whatever its receivers say.
    pub statics: BTreeSet<(TreeId, u32)>,
    /// The ports that are not links of the network.
    pub edges: BTreeSet<u32>,
    /// The port that this machine's own senders and receivers are behind.
    pub local: Option<u32>,
    /// The unicast routes are not known yet. An election on wrong metrics could leave a link with
    /// two forwarders, while a predecessor's program still runs.
    pub is_uninformed: bool,
    /// It has lost its last adjacency, and leaves its LANs to any router that has not.
    pub is_cut_off: bool,
}

impl Policy {
    pub fn rendezvous(&self, group: IpAddr) -> Option<Rendezvous> {
        let serving = self.rendezvous.iter().filter(|rp| rp.groups.contains(&group));
        (serving.max_by_key(|rp| rp.groups.prefix_len()).copied())
            .filter(|_| !TreeId::shared(group).is_source_specific())
    }

    /// The RP that sources register with.
    pub(super) fn sparse_rp(&self, group: IpAddr) -> Option<IpAddr> {
        self.rendezvous(group).filter(|rp| !rp.is_bidirectional).map(|rp| rp.address)
    }

    pub fn is_bidirectional(&self, group: IpAddr) -> bool {
        self.rendezvous(group).is_some_and(|rp| rp.is_bidirectional)
    }

    /// The trees that give a receiver what it asks for. None may.
    pub fn serving(&self, asked: TreeId) -> Vec<TreeId> {
        let mapped = self.mappings.iter().filter(|(groups, _)| groups.contains(&asked.group));
        let mut mapped =
            mapped.map(|&(_, source)| TreeId { source: Some(source), ..asked }).peekable();
        match asked.source {
            _ if self.is_bidirectional(asked.group) => vec![TreeId::shared(asked.group)],
            None if mapped.peek().is_some() => mapped.collect(),
            None => self.rendezvous(asked.group).map(|_| asked).into_iter().collect(),
            Some(_) => vec![asked],
        }
    }

    /// Whether a tree serves some receiver on a port.
    pub(super) fn is_wanted(&self, tree: TreeId, querier: &Querier) -> bool {
        let first: Option<TreeId> = querier.of_group(tree.group).next();
        let mut asked = first.into_iter().chain(querier.has(tree).then_some(tree));
        asked.any(|asked| self.serving(asked).contains(&tree)) && !querier.excludes(tree)
    }
}
