//! Finds what each given backup protects. Only its own router repairs, since no other need run `lfa`.

use itertools::Itertools;
use rayon::prelude::*;

use super::{Entry, Given};
use crate::{
    error::Result,
    plan::{
        Backup, Destination, Distance, Hop, Method, Planner, Progress, Protection, Provenance,
        walk::{Path, Repairers, Tables, Trip, Walker, Way},
    },
    topology::{Element, End, Failure, LinkId, Topology},
};

/// A backup that is unsafe, or gives less than it claims.
#[derive(Clone, Debug)]
pub struct Finding {
    pub entry: Entry,
    /// The word in `protects` that is untrue. None if the backup fails at what any must do.
    pub claim: Option<&'static str>,
    pub failure: Failure,
    pub path: Path,
}

impl Finding {
    pub fn describe(&self, topology: &Topology) -> String {
        let Entry { root, destination, .. } = self.entry;
        let path: Vec<String> = self.path.names(topology);
        format!(
            "{}: {}'s backup to {} {}. When {} fails, {}: {}",
            self.entry.place(),
            topology.name(root),
            destination.name(topology),
            self.claim.map_or("is unsafe".to_owned(), |it| format!("claims `{it}` wrongly")),
            self.failure.describe(topology),
            if self.path.fate.looped { "there is a loop" } else { "there is a black hole" },
            path.join(" → ")
        )
    }
}

struct Verdict {
    protects: Protection,
    metric: Distance,
    is_safe: bool,
    findings: Vec<Finding>,
}

/// The root's other links that leave by the same physical port.
fn siblings(tables: &Tables<'_>, entry: &Entry) -> Vec<LinkId> {
    let end = |link: LinkId| -> Option<&End> { tables.topology.link(link).end(entry.root) };
    let links = tables.adjacencies(entry.root).iter().map(|hop| hop.link).unique();
    links
        .filter(|&link| link != entry.primary.link)
        .filter(|&link| {
            end(link).zip(end(entry.primary.link)).is_some_and(|(a, b)| a.shares_port(b))
        })
        .collect()
}

fn judge(tables: &Tables<'_>, entry: &Entry, backup: &Backup) -> Verdict {
    let Entry { root, destination, primary: primary @ Hop { link, neighbor }, claims, .. } = *entry;
    let way: Way = Way { primary, backup: Some((backup.hop, backup.segments.clone())) };
    let walker = |failure| Walker::new(tables, failure, Repairers::Only(root));
    let siblings: Vec<LinkId> = siblings(tables, entry);
    let along = || siblings.iter().map(|&sibling| Element::Port(sibling, root));
    // The least that makes the root turn to this backup.
    let least: Failure = match tables.topology.link(link).lan {
        false => Element::Link(link),
        true => Element::Port(link, if backup.hop.link == link { neighbor } else { root }),
    }
    .into();
    let whole: Failure = std::iter::once(Element::Link(link)).chain(along()).collect();
    let port: Failure = std::iter::once(Element::Port(link, root)).chain(along()).collect();
    let node: Failure = Element::Router(neighbor).into();
    let groups: Vec<Failure> =
        tables.topology.link(link).srlgs.iter().map(|&group| Element::Srlg(group).into()).collect();

    let Trip { fates, cost }: Trip = walker(&least).trip_by(root, destination, &way);
    let survives = |failure| {
        fates.arrives() && walker(failure).trip_by(root, destination, &way).fates.arrives()
    };
    let fatal_group: Option<&Failure> = groups.iter().find(|&group| !survives(group));
    let protects: Protection = Protection {
        link: survives(&whole),
        node: survives(&node),
        srlg: !groups.is_empty() && fatal_group.is_none(),
        port: survives(&port),
    };
    let untrue = [
        (claims.link && !protects.link).then_some((Some("link"), &whole)),
        (claims.node && !protects.node).then_some((Some("node"), &node)),
        fatal_group.filter(|_| claims.srlg).map(|group| (Some("srlg"), group)),
    ];
    let faults = if fates.arrives() { untrue } else { [Some((None, &least)), None, None] };
    let findings = faults.into_iter().flatten().map(|(claim, failure)| Finding {
        entry: entry.clone(),
        claim,
        failure: failure.clone(),
        path: walker(failure).path(root, destination, Some(&way)),
    });
    Verdict { protects, metric: cost, is_safe: fates.arrives(), findings: findings.collect() }
}

impl Given {
    /// Gives each backup what it is found to protect, whatever it claims. `method` is for the other
    /// primaries. Makes a step of progress for each router.
    pub fn assess(
        &mut self,
        planner: &Planner<'_>,
        method: Method,
        progress: Progress<'_>,
    ) -> Result<Vec<Finding>> {
        if self.entries.is_empty() {
            return Ok(Vec::new());
        }
        // A root may repair its own tunnel with another, which can end at any router.
        let has_tunnels: bool = self.backups().any(|(_, backup)| !backup.segments.is_empty());
        let ends = planner.destinations().take_while(|to| !matches!(to, Destination::Prefix(_)));
        let destinations = (self.entries.iter().map(|entry| entry.destination))
            .chain(ends.filter(|_| has_tunnels))
            .unique();
        let method: Method = if has_tunnels { method } else { Method::Lfa };
        let tables: Tables<'_> =
            planner.tables(destinations.collect(), self.scheme(method), progress)?;
        self.entries.iter().try_for_each(|entry| self.check(&tables, entry))?;

        let verdicts: Vec<Option<Verdict>> = (self.entries.par_iter())
            .map(|entry| Some(judge(&tables, entry, self.backup(entry)?)))
            .collect();
        let mut findings: Vec<Finding> = Vec::new();
        for (entry, verdict) in self.entries.iter().zip(verdicts) {
            let own = self.backups.entry(entry.root).or_default();
            if let (Some(verdict), Some(Ok(backup))) =
                (verdict, own.get_mut(&(entry.destination, entry.primary)))
            {
                (backup.protects, backup.metric) = (verdict.protects, verdict.metric);
                backup.provenance =
                    if verdict.is_safe { Provenance::Given } else { Provenance::Unsafe };
                findings.extend(verdict.findings);
            }
        }
        Ok(findings)
    }

    /// A plan chooses backups. The primaries and adjacencies are the IGP's.
    fn check(&self, tables: &Tables<'_>, entry: &Entry) -> Result<()> {
        let topology: &Topology = tables.topology;
        let name = |hop: Hop| {
            format!("{} on `{}`", topology.name(hop.neighbor), topology.link(hop.link).name)
        };
        let ways: &[Way] = tables.ways(entry.root, entry.destination);
        let cause: String = match self.backup(entry) {
            _ if ways.is_empty() => {
                "there is no such route, as it is the root's own or out of its reach".to_owned()
            }
            _ if ways.iter().all(|way| way.primary != entry.primary) => format!(
                "{} is not a primary; the shortest paths go by {}",
                name(entry.primary),
                ways.iter().map(|way| name(way.primary)).join(" and ")
            ),
            Some(backup) if !tables.adjacencies(entry.root).contains(&backup.hop) => {
                format!("{} is costed out, so no backup can start there", name(backup.hop))
            }
            _ => return Ok(()),
        };
        Err(entry.error(topology, &cause))
    }
}
