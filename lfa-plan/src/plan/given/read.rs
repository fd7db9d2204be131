//! A file of plans: one, a list of them, or one after another.

use std::{
    collections::{BTreeSet, HashMap},
    path::{Path, PathBuf},
    sync::Arc,
};

use ipnet::IpNet;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::value::RawValue;

use super::{Entry, Given};
use crate::{
    error::{Error, Result, suggest},
    net,
    plan::{
        Backup, Destination, Distance, Hop, Method, Protection, Provenance, Segment, Unprotected,
    },
    topology::{LinkId, RouterId, Source, Topology},
};

/// The keys that `lfa plan` and `lfa routes` print. Any other may be a slip.
const KEYS: [&str; 21] = [
    "root",
    "routes",
    "exits",
    "unreachable",
    "multicast",
    "destination",
    "primaries",
    "kernel",
    "link",
    "neighbor",
    "gateway",
    "backup",
    "unprotected",
    "method",
    "metric",
    "protects",
    "downstream",
    "segments",
    "tunnel",
    "caveats",
    "trees",
];

/// Parts stay text at first, which keeps their place in the file.
#[derive(Deserialize)]
#[serde(expecting = "a plan with `root` and `routes`")]
struct PlanText<'a> {
    root: String,
    #[serde(borrow)]
    routes: Vec<&'a RawValue>,
}

#[derive(Deserialize)]
#[serde(expecting = "a route with `destination` and `primaries`")]
struct RouteText<'a> {
    destination: String,
    #[serde(borrow)]
    primaries: Vec<&'a RawValue>,
}

#[derive(Deserialize)]
#[serde(expecting = "a primary with `link` and `neighbor`")]
struct PrimaryText<'a> {
    link: String,
    neighbor: String,
    #[serde(borrow)]
    backup: Option<&'a RawValue>,
}

#[derive(Deserialize)]
#[serde(expecting = "a backup with `link` and `neighbor`, or null")]
struct BackupText {
    link: String,
    neighbor: String,
    #[serde(default)]
    protects: Vec<Claim>,
    #[serde(default)]
    segments: Vec<SegmentText>,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Claim {
    Link,
    Node,
    Srlg,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a segment has a `node`, or a `link` with `from` and `to`")]
enum SegmentText {
    Node { node: String },
    Adjacency { link: String, from: String, to: String },
}

struct Reader<'a> {
    topology: &'a Topology,
    links: HashMap<&'a str, LinkId>,
    prefixes: HashMap<IpNet, usize>,
    source: &'a Source,
    file: Arc<Path>,
    given: &'a mut Given,
    /// The unknown keys that have been warned of.
    ignored: BTreeSet<String>,
}

impl Given {
    pub fn read(paths: &[PathBuf], topology: &Topology) -> Result<Self> {
        let mut given: Self = Self::default();
        paths.iter().try_for_each(|path| given.add(&Source::read(path, None)?, topology))?;
        Ok(given)
    }

    pub fn add(&mut self, source: &Source, topology: &Topology) -> Result<()> {
        let mut reader: Reader<'_> = Reader {
            topology,
            links: topology.link_ids().map(|id| (topology.link(id).name.as_str(), id)).collect(),
            prefixes: topology.prefixes.iter().map(|prefix| prefix.network).zip(0..).collect(),
            source,
            file: source.path.as_path().into(),
            given: self,
            ignored: BTreeSet::new(),
        };
        let mut plans: Vec<&RawValue> = Vec::new();
        for text in serde_json::Deserializer::from_str(&source.text).into_iter::<&RawValue>() {
            let text: &RawValue = text.map_err(|error| source.json_error(&source.text, &error))?;
            plans.extend(serde_json::from_str(text.get()).unwrap_or_else(|_| vec![text]));
        }
        if plans.is_empty() {
            return Err(source.error("there is no plan in it; `lfa plan --json` prints one"));
        }
        plans.into_iter().try_for_each(|plan| reader.plan(plan))
    }
}

impl<'a> Reader<'a> {
    fn parse<T: Deserialize<'a>>(&mut self, text: &'a RawValue) -> Result<T> {
        let parsed: T = serde_json::from_str(text.get())
            .map_err(|error| self.source.json_error(text.get(), &error))?;
        let keys: HashMap<String, IgnoredAny> =
            serde_json::from_str(text.get()).unwrap_or_default();
        for key in keys.into_keys().filter(|key| !KEYS.contains(&key.as_str())) {
            if self.ignored.insert(key.clone()) {
                let hint: String = suggest(&key, KEYS.into_iter());
                self.source.warn_on(self.line(text), format!("ignored the key `{key}`; {hint}"));
            }
        }
        Ok(parsed)
    }

    fn line(&self, text: &RawValue) -> usize {
        self.source.line_of_part(text.get())
    }

    fn plan(&mut self, text: &'a RawValue) -> Result<()> {
        let PlanText { root, routes } = self.parse(text)?;
        let root: RouterId = (self.topology.find_router(&root))
            .map_err(|cause| self.source.error_on(self.line(text), cause))?;
        self.given.backups.entry(root).or_default();
        for route in routes {
            let RouteText { destination, primaries } = self.parse(route)?;
            let destination: Destination = self.destination(&destination).map_err(|cause| {
                let cause: String = format!("a route of {}: {cause}", self.topology.name(root));
                self.source.error_on(self.line(route), cause)
            })?;
            primaries.into_iter().try_for_each(|text| self.primary(root, destination, text))?;
        }
        Ok(())
    }

    fn destination(&self, name: &str) -> Result<Destination> {
        self.topology.find_router(name).map(Destination::Router).or_else(|unknown| {
            if let Some(router) = name.strip_suffix(" (IPv6)") {
                let router: RouterId = self.topology.find_router(router)?;
                return Ok(Destination::exit(self.topology, router, net::Family::V6));
            }
            let network: IpNet = net::parse_prefix(name).map_err(|_| unknown)?;
            (self.prefixes.get(&network).map(|&index| Destination::Prefix(index))).ok_or_else(|| {
                Error::malformed(format!(
                    "no [[prefix]] is {network}; a [[route]] takes the backup of its `via` router"
                ))
            })
        })
    }

    fn hop(&self, from: RouterId, link: &str, neighbor: &str) -> Result<Hop> {
        let topology: &Topology = self.topology;
        let id: LinkId =
            self.links.get(link).map_or_else(|| topology.find_link(link), |&id| Ok(id))?;
        let neighbor: RouterId = topology.find_router(neighbor)?;
        if from == neighbor
            || [from, neighbor].iter().any(|&it| topology.link(id).end(it).is_none())
        {
            let [from, to]: [&str; 2] = [from, neighbor].map(|router| topology.name(router));
            return Err(Error::malformed(format!(
                "link `{link}` does not lead from {from} to {to}"
            )));
        }
        Ok(Hop { link: id, neighbor })
    }

    fn primary(
        &mut self,
        root: RouterId,
        destination: Destination,
        text: &'a RawValue,
    ) -> Result<()> {
        let PrimaryText { link, neighbor, backup } = self.parse(text)?;
        let (topology, source): (&Topology, &Source) = (self.topology, self.source);
        let placed = |part: &RawValue, cause: Error| {
            let (root, to) = (topology.name(root), destination.name(topology));
            source.error_on(
                source.line_of_part(part.get()),
                format!("{root}'s route to {to}: {cause}"),
            )
        };
        let primary: Hop = self.hop(root, &link, &neighbor).map_err(|cause| placed(text, cause))?;
        let (mut outcome, mut claims) = (Err(Unprotected::NotGiven), Protection::default());
        if let Some(text) = backup {
            let backup: BackupText = self.parse(text)?;
            let [link, node, srlg]: [bool; 3] =
                [Claim::Link, Claim::Node, Claim::Srlg].map(|it| backup.protects.contains(&it));
            claims = Protection { link, node, srlg, port: false };
            outcome = Ok(self.backup(root, &backup).map_err(|cause| placed(text, cause))?);
        }
        let own = self.given.backups.entry(root).or_default();
        if own.insert((destination, primary), outcome).is_some() {
            return Err(placed(text, Error::malformed("this primary is given twice; keep one")));
        }
        let (file, line): (Arc<Path>, usize) = (self.file.clone(), self.line(text));
        self.given.entries.push(Entry { root, destination, primary, claims, file, line });
        Ok(())
    }

    fn backup(&self, root: RouterId, text: &BackupText) -> Result<Backup> {
        let hop: Hop = self.hop(root, &text.link, &text.neighbor)?;
        let (mut segments, mut at): (Vec<Segment>, RouterId) = (Vec::new(), hop.neighbor);
        for segment in &text.segments {
            let segment: Segment = match segment {
                SegmentText::Node { node } => Segment::Node(self.topology.find_router(node)?),
                SegmentText::Adjacency { from, .. } if self.topology.find_router(from)? != at => {
                    return Err(Error::malformed(format!(
                        "a segment starts at {from}, but the packet is at {}; put {{\"node\": \"{from}\"}} before it",
                        self.topology.name(at)
                    )));
                }
                SegmentText::Adjacency { link, to, .. } => {
                    let Hop { link, neighbor }: Hop = self.hop(at, link, to)?;
                    Segment::Adjacency { link, from: at, to: neighbor }
                }
            };
            // A router has no label for the way to itself.
            segments.extend((segment.end() != at).then_some(segment));
            at = segment.end();
        }
        Ok(Backup {
            hop,
            method: match segments[..] {
                [] => Method::Lfa,
                [Segment::Node(_)] => Method::RemoteLfa,
                _ => Method::TiLfa,
            },
            protects: Protection::default(),
            downstream: false,
            metric: Distance(0),
            segments: segments[..].into(),
            is_switched: true,
            provenance: Provenance::Given,
        })
    }
}
