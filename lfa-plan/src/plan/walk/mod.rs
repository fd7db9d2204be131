//! Walks packets through a network that has not yet converged, along every equal-cost branch.
//!
//! A tunnel is a series of trips, each by the routes to one segment's end. So a packet's fate depends only
//! on where it is and where it is headed, and it loops if it comes to the same two again.

mod tables;

use std::ops::BitOr;

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

pub use self::tables::{Tables, Way};
use super::{Destination, Distance, Hop, Segment};
use crate::{
    net::Family,
    topology::{Failure, RouterId, Topology},
};

/// What becomes of a packet, on any of its branches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fates {
    pub delivered: bool,
    pub dropped: bool,
    pub looped: bool,
}

impl Fates {
    const DELIVERED: Self = Self { delivered: true, dropped: false, looped: false };
    const DROPPED: Self = Self { delivered: false, dropped: true, looped: false };
    const LOOPED: Self = Self { delivered: false, dropped: false, looped: true };

    /// On every branch.
    pub fn arrives(self) -> bool {
        self == Self::DELIVERED
    }
}

impl BitOr for Fates {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self {
            delivered: self.delivered | other.delivered,
            dropped: self.dropped | other.dropped,
            looped: self.looped | other.looped,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Trip {
    pub fates: Fates,
    /// That of the costliest branch, if all arrive.
    pub cost: Distance,
}

impl Trip {
    fn ending(fates: Fates) -> Self {
        Self { fates, cost: Distance(0) }
    }

    fn or(self, other: Self) -> Self {
        Self { fates: self.fates | other.fates, cost: self.cost.max(other.cost) }
    }

    fn then(self, next: Self) -> Self {
        let fates: Fates = Fates { delivered: false, ..self.fates } | next.fates;
        Self { fates, cost: self.cost + next.cost }
    }
}

/// One packet's way: to a loop if there is one, or else to where it is dropped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub start: RouterId,
    pub hops: Vec<Hop>,
    /// Only one of them holds.
    pub fate: Fates,
}

impl Path {
    pub fn names(&self, topology: &Topology) -> Vec<String> {
        let routers = std::iter::once(self.start).chain(self.hops.iter().map(|hop| hop.neighbor));
        routers.map(|router| topology.name(router).to_owned()).collect()
    }
}

/// Which routers turn to their backups. The others go on sending into the failure.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repairers {
    None,
    Only(RouterId),
    All,
}

type Place = (RouterId, Destination);

#[derive(Clone, Copy)]
enum Step {
    Cross(RouterId, Hop),
    Reach(Place),
}

type Steps = SmallVec<[Step; 4]>;

pub struct Walker<'a> {
    tables: &'a Tables<'a>,
    failure: &'a Failure,
    repairers: Repairers,
    /// A place that is still being explored counts as a loop.
    known: HashMap<Place, Trip>,
}

impl<'a> Walker<'a> {
    pub fn new(tables: &'a Tables<'a>, failure: &'a Failure, repairers: Repairers) -> Self {
        Self { tables, failure, repairers, known: HashMap::default() }
    }

    fn is_down(&self, from: RouterId, hop: Hop) -> bool {
        self.failure.parts(self.tables.topology, hop.link, [from, hop.neighbor])
    }

    /// What a router does with the share of a route's traffic that goes by one primary.
    fn steps(&self, (router, destination): Place, way: &Way) -> Steps {
        let repairs: bool = [Repairers::All, Repairers::Only(router)].contains(&self.repairers);
        let (hop, segments): (Hop, &[Segment]) = match &way.backup {
            Some((hop, segments)) if repairs && self.is_down(router, way.primary) => {
                (*hop, segments)
            }
            _ => (way.primary, &[]),
        };
        let (mut steps, mut at): (Steps, RouterId) = (Steps::new(), hop.neighbor);
        steps.push(Step::Cross(router, hop));
        for &segment in segments {
            steps.push(match segment {
                Segment::Node(to) => Step::Reach((at, self.tables.waypoint(to, destination))),
                Segment::Adjacency { link, from, to } => {
                    Step::Cross(from, Hop { link, neighbor: to })
                }
            });
            at = segment.end();
        }
        steps.push(Step::Reach((at, destination)));
        steps
    }

    fn cross(&self, from: RouterId, hop: Hop, destination: Destination) -> Trip {
        let topology: &Topology = self.tables.topology;
        let (link, family): (_, Family) = (topology.link(hop.link), destination.family(topology));
        let is_taken: bool = link.only.is_none_or(|only| only == family)
            && link.end(hop.neighbor).is_some_and(|end| end.lacks != Some(family));
        match link.end(from).filter(|_| is_taken && !self.is_down(from, hop)) {
            Some(end) => Trip { fates: Fates::DELIVERED, cost: end.metric_in(family).into() },
            None => Trip::ending(Fates::DROPPED),
        }
    }

    /// Or the place that must be explored first.
    fn branch(&self, place: Place, way: &Way) -> Result<Trip, Place> {
        let mut trip: Trip = Trip::ending(Fates::DELIVERED);
        for step in self.steps(place, way) {
            if trip.fates.delivered {
                trip = trip.then(match step {
                    Step::Cross(from, hop) => self.cross(from, hop, place.1),
                    Step::Reach(next) => *self.known.get(&next).ok_or(next)?,
                });
            }
        }
        Ok(trip)
    }

    fn evaluate(&self, place @ (router, destination): Place) -> Result<Trip, Place> {
        let ways: &[Way] = self.tables.ways(router, destination);
        if ways.is_empty() {
            return Ok(match self.tables.delivery(router, destination) {
                Some(cost) => Trip { fates: Fates::DELIVERED, cost },
                None => Trip::ending(Fates::DROPPED),
            });
        }
        let none: Trip = Trip::ending(Fates::default());
        ways.iter().try_fold(none, |trip, way| Ok(trip.or(self.branch(place, way)?)))
    }

    /// From a router. On a loop, only a new walker finds every other fate too.
    pub fn trip(&mut self, from: RouterId, destination: Destination) -> Trip {
        let start: Place = (from, destination);
        let mut open: Vec<Place> = Vec::new();
        let mut next: Option<Place> = (!self.known.contains_key(&start)).then_some(start);
        while let Some(place) = next {
            self.known.insert(place, Trip::ending(Fates::LOOPED));
            next = match self.evaluate(place) {
                Ok(trip) => {
                    self.known.insert(place, trip);
                    open.pop()
                }
                Err(first) => {
                    open.push(place);
                    Some(first)
                }
            };
        }
        self.known[&start]
    }

    /// The same for the traffic of one primary.
    pub fn trip_by(&mut self, from: RouterId, destination: Destination, way: &Way) -> Trip {
        loop {
            match self.branch((from, destination), way) {
                Ok(trip) => return trip,
                Err((router, toward)) => self.trip(router, toward),
            };
        }
    }

    /// Follows the worst branch, or first that of the given primary.
    pub fn path(&mut self, start: RouterId, destination: Destination, by: Option<&Way>) -> Path {
        let mut path: Path = Path { start, hops: Vec::new(), fate: Fates::DELIVERED };
        let mut doomed: HashSet<Place> = HashSet::default();
        let mut pending: Vec<Step> = vec![Step::Reach((start, destination))];
        let mut first: Option<&Way> = by;
        while let Some(step) = pending.pop().filter(|_| path.fate.delivered) {
            match step {
                Step::Cross(from, hop) => {
                    path.fate = self.cross(from, hop, destination).fates;
                    path.hops.extend(path.fate.delivered.then_some(hop));
                }
                Step::Reach(place @ (router, toward)) => {
                    let trip: Trip = self.trip(router, toward);
                    let ways: &[Way] = self.tables.ways(router, toward);
                    let worst = ways.iter().max_by_key(|way| {
                        let Trip { fates, cost }: Trip = self.trip_by(router, toward, way);
                        (fates.looped, fates.dropped, cost)
                    });
                    match first.take().or(worst) {
                        _ if !trip.fates.arrives() && !doomed.insert(place) => {
                            path.fate = Fates::LOOPED
                        }
                        Some(way) => pending.extend(self.steps(place, way).into_iter().rev()),
                        None => path.fate = trip.fates,
                    }
                }
            }
        }
        path
    }
}
