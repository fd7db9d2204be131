//! Protection across the network, counted over every router, destination router and primary next
//! hop (RFC 7490 section 9).

use std::{collections::BTreeMap, iter::Sum, ops::AddAssign};

use serde::Serialize;

use crate::{
    error::Result,
    plan::{Hop, Method, Plan, Planner, Primary, Progress, Provenance, Scheme, draft::Draft},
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
    pub fn of(primary: &Primary, repairable: bool) -> Self {
        let backup = primary.backup.as_ref().ok().filter(|it| it.provenance != Provenance::Unsafe);
        let protects = backup.map(|backup| backup.protects).unwrap_or_default();
        Self {
            total: 1,
            repairable: repairable.into(),
            protected: backup.is_some().into(),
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

/// The routes whose primary is one adjacency, under each scheme.
pub struct Row {
    pub router: RouterId,
    pub hop: Hop,
    pub tallies: Vec<Tally>,
}

/// A scheme goes by its place among those that were compared.
pub struct Coverage {
    pub rows: Vec<Row>,
}

impl Coverage {
    pub fn total(&self, scheme: usize) -> Tally {
        self.rows.iter().map(|row| row.tallies[scheme]).sum()
    }

    fn grouped<K: Ord>(&self, scheme: usize, key: impl Fn(&Row) -> K) -> BTreeMap<K, Tally> {
        let mut groups: BTreeMap<K, Tally> = BTreeMap::new();
        for row in &self.rows {
            *groups.entry(key(row)).or_default() += row.tallies[scheme];
        }
        groups
    }

    pub fn by_router(&self, scheme: usize) -> BTreeMap<RouterId, Tally> {
        self.grouped(scheme, |row| row.router)
    }

    pub fn by_link(&self, scheme: usize) -> BTreeMap<LinkId, Tally> {
        self.grouped(scheme, |row| row.hop.link)
    }
}

/// Is shown a scheme's place, one router's plan by it, and for each primary whether it is repairable.
pub type Observer<'a> = &'a (dyn Fn(usize, &Plan, &[Vec<bool>]) + Sync);

impl Planner<'_> {
    /// Makes a step of progress for each router.
    pub fn coverage(
        &self,
        schemes: &[Scheme<'_>],
        observe: Observer<'_>,
        progress: Progress<'_>,
    ) -> Result<Coverage> {
        let rows: Vec<Vec<Row>> = self.for_each_root(progress, |draft| {
            let repairable: Vec<Vec<bool>> = draft.repairable(self.routers());
            let mut rows: Vec<Row> = Vec::new();
            for (at, &scheme) in schemes.iter().enumerate() {
                let plan: Plan = draft.plan_by(self.routers(), scheme);
                if rows.is_empty() {
                    rows.extend(plan.adjacencies.iter().map(|&hop| Row {
                        router: plan.root,
                        hop,
                        tallies: vec![Tally::default(); schemes.len()],
                    }));
                }
                let primaries = plan.routes.iter().flat_map(|route| &route.primaries);
                for (primary, &repairable) in primaries.zip(repairable.iter().flatten()) {
                    if let Some(row) = rows.iter_mut().find(|row| row.hop == primary.hop) {
                        row.tallies[at] += Tally::of(primary, repairable);
                    }
                }
                observe(at, &plan, &repairable);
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
