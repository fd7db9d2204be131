//! The repairs that are withdrawn because their alternate handed packets back (RFC 5286 figure 2).
//!
//! A loop says nothing of the other prefixes that share the path list, so only the destination that
//! was seen to loop loses its repair. It gets that back when the primary returns or is given up.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    adjacency::Adjacencies,
    model::{Destination, Leg, Repair},
};

const LOOPING: &str = "its alternate handed its packets back, so the repair would loop";

/// The repairs that one destination may not use.
pub type Withdrawn = BTreeSet<Repair>;

#[derive(Default)]
pub struct Loops(BTreeMap<Destination, Withdrawn>);

impl Loops {
    pub fn of(&self, destination: Destination) -> Withdrawn {
        self.0.get(&destination).cloned().unwrap_or_default()
    }

    pub fn add(&mut self, destination: Destination, repair: Repair) {
        self.0.entry(destination).or_default().insert(repair);
    }

    /// Forgets the repairs whose failure is over, and returns their destinations.
    pub fn expire(&mut self, adjacencies: &Adjacencies) -> Vec<Destination> {
        let is_failed = |Repair { primary, .. }: &Repair| {
            adjacencies.link(&primary.link).is_some() && !adjacencies.state(primary).is_trusted()
        };
        let mut changed: Vec<Destination> = Vec::new();
        self.0.retain(|&destination, repairs| {
            let before: usize = repairs.len();
            repairs.retain(is_failed);
            changed.extend((repairs.len() < before).then_some(destination));
            !repairs.is_empty()
        });
        changed
    }
}

pub fn without(mut legs: Vec<Leg>, withdrawn: &Withdrawn) -> Vec<Leg> {
    for leg in &mut legs {
        if leg.repair().is_some_and(|repair| withdrawn.contains(&repair)) {
            leg.backup = Err(LOOPING);
        }
    }
    legs
}
