//! The routers and links that may not forward as the topology has them.
//!
//! Each is given at its cheapest. So shortest paths that avoid them all are the real ones, and a backup
//! is sound if its paths do.

use super::Site;
use crate::{
    plan::{
        Backup, Segment,
        paths::{Distance, Tree},
        targets::Target,
    },
    topology::RouterId,
};

impl Site<'_> {
    /// Whether traffic from a router may pass one.
    #[inline]
    pub fn is_in_doubt(&self, from: RouterId, target: &Target) -> bool {
        let delivers = |router: RouterId| target.delivered_by(router).is_some();
        self.doubts.iter().any(|cut| {
            let tree: &Tree = self.forest.through(from);
            let by_way: Distance =
                tree.at(cut.entry) + cut.length + target.distance(self.forest.through(cut.exit));
            !delivers(from)
                && !self.graph().router(cut.entry).is_some_and(delivers)
                && by_way.is_reachable()
                && by_way <= target.distance(tree) + self.slack()
        })
    }

    /// The same for each stretch of a tunnelled repair.
    pub fn passes_doubt(&self, backup: &Backup, target: &Target) -> bool {
        let mut at: RouterId = backup.hop.neighbor;
        let is_in_doubt = |segment: &Segment| {
            let from: RouterId = std::mem::replace(&mut at, segment.end());
            matches!(*segment, Segment::Node(to) if self.is_in_doubt(from, &Target::router(self.plane, to)))
        };
        !self.doubts.is_empty()
            && (backup.segments.iter().any(is_in_doubt) || self.is_in_doubt(backup.end(), target))
    }
}
