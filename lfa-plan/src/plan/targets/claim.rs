//! One advertisement of a destination, in one area.

use super::Exit;
use crate::{plan::planes::PlaneId, topology::Metric};

/// Kinds of route, the preferred first, whatever their cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    /// Intra-area, or IS-IS level 1.
    Near,
    /// Inter-area, or IS-IS level 2.
    Far,
    /// Leaked from level 2 into level 1 (RFC 5302 section 3.2).
    Leaked,
    /// The default route of the ATT bit.
    Attached,
}

/// The external advertisement that a claim is a way to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lsa {
    /// Tells it from the prefix's others.
    pub number: usize,
    /// None for type 1, which thereby ranks first.
    pub type_2_cost: Option<Metric>,
    /// What RFC 8518 section 4.2.1, rule 5, compares: type 7, the P-bit, a forwarding address.
    pub kind: [bool; 3],
    /// False in an area that this type of LSA does not enter.
    pub visible: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub plane: PlaneId,
    /// For an external, that of the route to its ASBR or forwarding address.
    pub tier: Tier,
    /// A border router passes it on, and has no use for it itself.
    pub relayed: bool,
    pub exit: Exit,
    pub lsa: Option<Lsa>,
}
