//! Protection across the network, counted over every router, destination router and primary next
//! hop (RFC 7490 section 9).

use std::{collections::BTreeMap, iter::Sum, ops::AddAssign};

use serde::Serialize;

use super::Progress;
use crate::{
    error::Result,
    plan::{Hop, Method, Plan, Planner, Primary, draft::Draft},
    topology::{LinkId, RouterId},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Tally {
    pub total: usize,
    /// The destination is still reachable without the primary's link.
    pub repairable: usize,
    pub protected: usize,
    pub node_protected: usize,
    /// Repairable, but with no backup that avoids the link.
    pub open: usize,
}

impl Tally {
    fn of(primary: &Primary, repairable: bool) -> Self {
        let protects = primary.backup.as_ref().map(|backup| backup.protects).unwrap_or_default();
        Self {
            total: 1,
            repairable: repairable.into(),
            protected: primary.backup.is_ok().into(),
            node_protected: protects.node.into(),
            open: (repairable && !protects.link).into(),
        }
    }

    /// The share of what is repairable that is protected, in percent.
    pub fn percent(self) -> f64 {
        if self.open == 0 {
            100.0
        } else {
            100.0 * (self.repairable - self.open) as f64 / self.repairable as f64
        }
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.total += other.total;
        self.repairable += other.repairable;
        self.protected += other.protected;
        self.node_protected += other.node_protected;
        self.open += other.open;
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        let mut sum: Self = Self::default();
        tallies.for_each(|tally| sum += tally);
        sum
    }
}

/// The routes whose primary is one adjacency, under each of [`Method::ALL`].
pub struct Row {
    pub router: RouterId,
    pub hop: Hop,
    pub tallies: [Tally; 3],
}

pub struct Coverage {
    pub rows: Vec<Row>,
}

impl Coverage {
    pub fn total(&self, method: Method) -> Tally {
        self.rows.iter().map(|row| row.tallies[method as usize]).sum()
    }

    fn grouped<K: Ord>(&self, method: Method, key: impl Fn(&Row) -> K) -> BTreeMap<K, Tally> {
        let mut groups: BTreeMap<K, Tally> = BTreeMap::new();
        for row in &self.rows {
            *groups.entry(key(row)).or_default() += row.tallies[method as usize];
        }
        groups
    }

    pub fn by_router(&self, method: Method) -> BTreeMap<RouterId, Tally> {
        self.grouped(method, |row| row.router)
    }

    pub fn by_link(&self, method: Method) -> BTreeMap<LinkId, Tally> {
        self.grouped(method, |row| row.hop.link)
    }
}

impl Planner<'_> {
    /// Makes a step of progress for each router.
    pub fn coverage(&self, progress: Progress<'_>) -> Result<Coverage> {
        let rows: Vec<Vec<Row>> = self.for_each_root(progress, |draft| {
            let repairable: Vec<Vec<bool>> = draft.repairable(self.routers());
            let mut rows: Vec<Row> = Vec::new();
            for method in Method::ALL {
                let Plan { root, adjacencies, routes }: Plan = draft.plan(self.routers(), method);
                if rows.is_empty() {
                    rows.extend(adjacencies.iter().map(|&hop| Row {
                        router: root,
                        hop,
                        tallies: Default::default(),
                    }));
                }
                let primaries = routes.iter().flat_map(|route| &route.primaries);
                for (primary, &repairable) in primaries.zip(repairable.iter().flatten()) {
                    if let Some(row) = rows.iter_mut().find(|row| row.hop == primary.hop) {
                        row.tallies[method as usize] += Tally::of(primary, repairable);
                    }
                }
            }
            rows
        })?;
        Ok(Coverage { rows: rows.into_iter().flatten().collect() })
    }

    /// Every router's routes to the other routers, each reduced by `keep`.
    pub fn every_plan<T: Send>(
        &self,
        method: Method,
        progress: Progress<'_>,
        keep: impl Fn(Plan) -> T + Sync,
    ) -> Result<Vec<T>> {
        self.for_each_root(progress, |draft| keep(self.plan_to_routers(draft, method)))
    }

    /// Not generic, so that it is compiled in this crate, where the planner's small functions can
    /// be inlined into it.
    fn plan_to_routers(&self, draft: &Draft<'_>, method: Method) -> Plan {
        draft.plan(self.routers(), method)
    }
}
