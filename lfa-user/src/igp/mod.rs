//! A routing daemon's link-state database, read from its control socket into a [`Topology`].
//!
//! Each reader fills a [`Database`], which is the same for every protocol, and [`assemble`] makes
//! links of its one-way advertisements. Output that is not understood is never guessed at: a part
//! is passed over with a warning, and an answer that is cut short is an error.

mod assemble;
mod bgp;
mod bird;
mod database;
mod families;
mod flooded;
pub mod frr;
mod gaps;
mod labels;
mod pieces;
mod session;
mod speaker;
#[cfg(test)]
mod tests;
pub mod trigger;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fmt,
    net::IpAddr,
    path::PathBuf,
};

use anyhow::Result;
use ipnet::IpNet;

pub use self::{
    bgp::{BgpReader, session_lines},
    flooded::Flooded,
    speaker::Restart,
};
use self::{database::Database, frr::Silent};
use crate::{
    model::BgpRoutes,
    topology::{self, Link, LinkId, RouterId, Source, Topology},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    Frr,
    Bird,
}

impl Kind {
    pub fn name(self) -> &'static str {
        if self == Self::Frr { "FRR" } else { "BIRD" }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Daemon {
    pub kind: Kind,
    /// FRR's socket directory or BIRD's socket, if it is not in the usual place.
    pub socket: Option<PathBuf>,
    /// The name of the VRF whose instances are read. None for the default one.
    pub vrf: Option<String>,
}

/// One protocol instance's network, as the root sees it.
#[derive(Clone, Debug, PartialEq)]
pub struct View {
    pub topology: Topology,
    pub root: RouterId,
    /// Every interface that the protocol runs on, passive ones too.
    pub interfaces: BTreeSet<String>,
    /// The addresses of each neighbour that is up, by the link to it.
    pub gateways: HashMap<(LinkId, RouterId), Vec<IpAddr>>,
    /// The prefixes for which the daemon prefers another instance's route.
    pub outranked: BTreeSet<IpNet>,
    /// What was passed over.
    pub warnings: Vec<String>,
}

/// The interface of one of the root's links in a [`View`]. Where an interface has several, as in
/// two IS-IS levels, the later names go on after a space, which no interface's name has.
pub fn interface_of(link: &Link) -> &str {
    link.name.split(' ').next().unwrap_or_default()
}

/// An instance's topology as a file.
pub fn export(name: &str, topology: &Topology, root: RouterId) -> String {
    format!("# The database of {name} on {}.\n{}", topology.name(root), topology::to_toml(topology))
}

/// The network in a file, if that is a database that FRR has printed.
pub fn read_saved(source: &Source) -> Option<Result<Topology, lfa_plan::Error>> {
    let view: Result<View> = frr::saved::read(&source.text)?.and_then(assemble::view);
    view.iter().flat_map(|view| &view.warnings).for_each(|warning| source.warn(warning));
    let topology = |View { mut topology, .. }: View| {
        // A live router has no use for a link without a neighbour's address. A file tells of none.
        topology
            .links
            .iter_mut()
            .flat_map(|link| &mut link.ends)
            .for_each(|end| end.excluded = false);
        topology
    };
    Some(view.map(topology).map_err(|error| source.error(format!("{error:#}"))))
}

/// The error for a daemon that is fine, and has no database to read.
#[derive(Debug)]
pub struct OnlyBgp;

impl fmt::Display for OnlyBgp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("it runs BGP and no IS-IS or OSPF; give --bgp ADDRESS in place of --igp, with the lines that `lfa check --bgp ADDRESS` prints, or name [[backup]] gateways")
    }
}

impl std::error::Error for OnlyBgp {}

/// The error for a daemon that answers, and has no protocol in the VRF that was asked for.
#[derive(Debug)]
struct Idle(String);

impl fmt::Display for Idle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Idle {}

/// Whether [`Daemon::read`] failed only since there is no database.
pub fn is_absence(error: &anyhow::Error) -> bool {
    error.is::<OnlyBgp>() || error.is::<Idle>()
}

#[derive(Default)]
pub struct Reading {
    /// By the instance's name.
    pub views: BTreeMap<String, Result<View>>,
    pub bgp: BgpRoutes,
}

/// What someone who reads again and again keeps from one time to the next.
#[derive(Default)]
pub struct Memory {
    silent: Silent,
    flooded: Option<Flooded>,
}

impl Memory {
    pub fn new(flooded: Option<Flooded>) -> Self {
        Self { flooded, ..Self::default() }
    }
}

impl Daemon {
    pub fn new(kind: Kind, socket: Option<PathBuf>) -> Self {
        Self { kind, socket, vrf: None }
    }

    /// The one whose socket is there, or without a path in its usual place.
    pub fn find(socket: Option<PathBuf>) -> Option<Self> {
        match socket {
            Some(path) => {
                Some(Self::new(if path.is_dir() { Kind::Frr } else { Kind::Bird }, Some(path)))
            }
            None => Self::usual()
                .find(|daemon| daemon.kind == Kind::Bird || frr::bgp::runs(&daemon.path())),
        }
    }

    /// Those that are in their usual places.
    pub fn usual() -> impl Iterator<Item = Self> {
        let all = [Kind::Frr, Kind::Bird].into_iter().map(|kind| Self::new(kind, None));
        all.filter(|daemon| daemon.path().exists())
    }

    pub fn name(&self) -> &'static str {
        self.kind.name()
    }

    /// The one that was named, or else the first of the usual ones that exists.
    pub fn path(&self) -> PathBuf {
        let usual: &[&str] = match self.kind {
            Kind::Frr => &["/run/frr", "/var/run/frr"],
            Kind::Bird => &["/run/bird/bird.ctl", "/run/bird.ctl", "/usr/local/var/run/bird.ctl"],
        };
        let found = || usual.iter().map(PathBuf::from).find(|path| path.exists());
        self.socket.clone().or_else(found).unwrap_or_else(|| usual[0].into())
    }

    /// The router IDs of the neighbours that an instance helps through a graceful restart
    /// (RFC 3623, RFC 5187). FRR's IS-IS helps none.
    pub fn restarting_neighbors(&self, instance: &str) -> Result<Vec<String>> {
        match self.kind {
            Kind::Frr => frr::restarting_neighbors(&self.path(), instance, self.vrf.as_deref()),
            Kind::Bird => bird::restarting_neighbors(&self.path(), instance),
        }
    }

    pub fn read(&self, Memory { silent, flooded }: &mut Memory) -> Result<Reading> {
        let (mut databases, bgp): (BTreeMap<String, Result<Database>>, BgpRoutes) = match self.kind
        {
            Kind::Frr => (frr::read(&self.path(), self.vrf.as_deref(), silent)?, BgpRoutes::Marked),
            Kind::Bird => bird::read(&self.path(), self.vrf.as_deref())?,
        };
        if let Some(flooded) = flooded {
            flooded.listen();
            databases.values_mut().flatten().for_each(|database| flooded.add_to(database));
        }
        let views =
            databases.into_iter().map(|(name, database)| (name, database.and_then(assemble::view)));
        Ok(Reading { views: views.collect(), bgp })
    }
}
