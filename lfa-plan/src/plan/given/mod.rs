//! Backups that another program has chosen, in the JSON of `lfa plan`.

mod assess;
mod read;

use std::{
    collections::{BTreeMap, HashMap},
    path::Path,
    sync::Arc,
};

use itertools::Itertools;
use serde_json::{Value, json};

pub use self::assess::Finding;
use super::{
    Backup, Destination, Hop, Method, Plan, Protection, Scheme, Unprotected,
    report::{HopReport, SegmentReport},
    scheme::Backups,
};
use crate::{
    error::Error,
    topology::{RouterId, Topology},
};

/// What a plan says of one primary.
#[derive(Clone, Debug)]
pub struct Entry {
    pub root: RouterId,
    pub destination: Destination,
    pub primary: Hop,
    claims: Protection,
    file: Arc<Path>,
    line: usize,
}

impl Entry {
    /// Its file and line.
    pub fn place(&self) -> String {
        format!("{}:{}", self.file.display(), self.line)
    }

    fn error(&self, topology: &Topology, cause: &str) -> Error {
        let (root, destination) = (topology.name(self.root), self.destination.name(topology));
        let cause: Error = Error::malformed(format!("{root}'s route to {destination}: {cause}"));
        let (file, line) = (self.file.to_path_buf(), Some(self.line));
        Error::InFile { file, line, excerpt: None, cause: Box::new(cause) }
    }
}

/// Until they are [assessed](Self::assess), its backups are taken to protect nothing.
#[derive(Clone, Debug, Default)]
pub struct Given {
    entries: Vec<Entry>,
    backups: Backups,
}

impl Given {
    /// These backups, and those of `method` for all other primaries.
    pub fn scheme(&self, method: Method) -> Scheme<'_> {
        Scheme { method, given: (!self.backups.is_empty()).then_some(&self.backups) }
    }

    pub fn roots(&self) -> impl Iterator<Item = RouterId> {
        self.backups.keys().copied()
    }

    fn backup(&self, entry: &Entry) -> Option<&Backup> {
        self.backups[&entry.root][&(entry.destination, entry.primary)].as_ref().ok()
    }

    pub fn backups(&self) -> impl Iterator<Item = (&Entry, &Backup)> {
        self.entries.iter().filter_map(|entry| Some((entry, self.backup(entry)?)))
    }

    /// A warning, if a plan lacks some of its root's backups for want of labels or SIDs.
    pub fn unsent(&self, topology: &Topology, plan: &Plan) -> Option<String> {
        let own = self.backups.get(&plan.root)?;
        let mut unsent = plan.routes.iter().filter(|route| {
            route.primaries.iter().any(|primary| {
                primary.backup.is_err()
                    && own.get(&(route.destination, primary.hop)).is_some_and(Result::is_ok)
            })
        });
        let first: String = unsent.next()?.destination.name(topology);
        Some(format!(
            "the given backups of {} routes, such as {first}, are not used: {}",
            1 + unsent.count(),
            Unprotected::NoTunnel.reason()
        ))
    }

    /// Forgets the other routers' plans.
    pub fn keep(&mut self, root: RouterId) {
        self.entries.retain(|entry| entry.root == root);
        self.backups.retain(|&router, _| router == root);
    }

    /// For the same routers and links with other prefixes. Each prefix of one router alone gets the
    /// backups of the routes to that router.
    pub fn extended_to_prefixes(&self, topology: &Topology) -> Self {
        let owned = topology.prefixes.iter().enumerate().filter_map(|(index, prefix)| {
            let own: Destination = Destination::Prefix(index);
            Some((Destination::exit(topology, prefix.owner()?, own.family(topology)), own))
        });
        let owned: HashMap<Destination, Vec<Destination>> =
            owned.take_while(|_| !self.entries.is_empty()).into_group_map();
        let mut new: Self = Self::default();
        for entry in
            self.entries.iter().filter(|it| !matches!(it.destination, Destination::Prefix(_)))
        {
            let backup = &self.backups[&entry.root][&(entry.destination, entry.primary)];
            let prefixes = owned.get(&entry.destination).into_iter().flatten();
            for &destination in std::iter::once(&entry.destination).chain(prefixes) {
                new.entries.push(Entry { destination, ..entry.clone() });
                let own = new.backups.entry(entry.root).or_default();
                own.insert((destination, entry.primary), backup.clone());
            }
        }
        new
    }

    /// One router's plan, as it is read. None if it has none.
    pub fn to_json(&self, topology: &Topology, root: RouterId) -> Option<String> {
        let mut routes: BTreeMap<Destination, Vec<Value>> = BTreeMap::new();
        for entry in self.entries.iter().filter(|entry| entry.root == root) {
            let mut primary: Value = json!(HopReport::new(topology, entry.primary));
            if let Some(Backup { hop, segments, .. }) = self.backup(entry) {
                primary["backup"] = json!(HopReport::new(topology, *hop));
                primary["backup"]["segments"] = segments
                    .iter()
                    .map(|&each| json!(SegmentReport::new(topology, each)))
                    .collect();
            }
            routes.entry(entry.destination).or_default().push(primary);
        }
        let routes: Vec<Value> = (routes.into_iter())
            .map(|(to, primaries)| json!({ "destination": to.name(topology), "primaries": primaries }))
            .collect();
        (!routes.is_empty())
            .then(|| json!({ "root": topology.name(root), "routes": routes }).to_string())
    }
}
