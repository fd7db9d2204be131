//! The trees that a multicast lab is to build.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use clap::ValueEnum;

use crate::{net::Family, topology::RouterId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum TreeKind {
    /// The receiver names the source
    Ssm,
    /// Any source: by the RP at first, and then by the source's own tree
    Sparse,
    /// Any source, always by the RP
    Shared,
    /// Any source, on a bidirectional tree
    Bidir,
}

#[derive(Clone, Copy)]
pub struct MulticastLab {
    pub kind: TreeKind,
    /// By default it is the source's router.
    pub rp: Option<RouterId>,
    pub trees: u32,
    pub silence: Duration,
    pub merges: bool,
    /// Also measure without a secondary tree.
    pub compare_single: bool,
}

impl MulticastLab {
    /// Whether the receiver's Joins end at the RP.
    pub fn stays_shared(self) -> bool {
        matches!(self.kind, TreeKind::Shared | TreeKind::Bidir)
    }

    pub fn groups(self, family: Family) -> Vec<IpAddr> {
        let (v4, v6): (u32, u128) =
            if self.kind == TreeKind::Ssm { (232, 0xff3e) } else { (239, 0xff1e) };
        let group = |number: u32| match family {
            Family::V4 => IpAddr::V4(Ipv4Addr::from_bits(v4 << 24 | 1 << 16 | number)),
            Family::V6 => {
                IpAddr::V6(Ipv6Addr::from_bits(v6 << 112 | 0x8000_0000 | u128::from(number)))
            }
        };
        (1..=self.trees).map(group).collect()
    }
}
