//! Fills in the links that a database could not tell, so that they cost only the backups that may
//! pass them.
//!
//! Other routers may well use such a link. It gets the least metric that it could have, so a path
//! that avoids it then avoids it at any metric. Its router is marked, and no backup passes that.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::database::{Advert, Database, Peer};
use crate::{net::Family, topology::AreaId};

type Side = (AreaId, Option<Family>, String, Peer);

pub fn fill(database: &mut Database) -> Result<()> {
    let mut doubted: BTreeSet<String> = BTreeSet::new();
    for advert in database.adverts.iter_mut().filter(|advert| advert.metric == 0) {
        advert.metric = 1;
        if !matches!(advert.to, Peer::Virtual(_)) && doubted.insert(advert.from.clone()) {
            database
                .warnings
                .push(format!("{} has a link of metric 0, which lfa counts as 1", advert.from));
        }
    }
    for neighbor in &mut database.neighbors {
        neighbor.metric = neighbor.metric.max(1);
    }
    if database.has_gaps {
        let missing: Vec<Side> = missing_sides(database);
        ensure!(
            missing.iter().all(|(_, _, from, _)| *from != database.root),
            "this router's own links cannot be read: {}",
            database.warnings.join("; ")
        );
        for (area, family, from, to) in missing {
            doubted.insert(from.clone());
            database.adverts.push(Advert { area, family, from, to, metric: 1 });
        }
        for Advert { area, from, to, .. } in &database.adverts {
            if let Peer::Lan(id) = to
                && database
                    .lans
                    .entry((*area, id.clone()))
                    .or_default()
                    .members
                    .insert(from.clone())
            {
                doubted.insert(from.clone());
            }
        }
    }
    // No backup comes back to the root anyway.
    doubted.remove(&database.root);
    doubted.iter().for_each(|id| database.router(id).uncertain = true);
    Ok(())
}

/// The sides that links lack, where their other sides are there.
fn missing_sides(database: &Database) -> Vec<Side> {
    let side =
        |advert: &Advert| (advert.area, advert.family, advert.from.clone(), advert.to.clone());
    let counts: HashMap<Side, usize> = database.adverts.iter().map(side).counts();
    let mut missing: BTreeSet<Side> = BTreeSet::new();
    for ((area, family, from, to), &count) in &counts {
        let (others, back): (Vec<&String>, Peer) = match to {
            Peer::Router(far) => (vec![far], Peer::Router(from.clone())),
            Peer::Lan(id) => {
                let lan = database.lans.get(&(*area, id.clone()));
                (lan.into_iter().flat_map(|lan| &lan.members).collect(), to.clone())
            }
            Peer::Virtual(_) => continue,
        };
        let needed: usize = if back == *to { 1 } else { count };
        let sides = others.into_iter().map(|other| (*area, *family, other.clone(), back.clone()));
        missing.extend(sides.filter(|side| counts.get(side).is_none_or(|&count| count < needed)));
    }
    missing.into_iter().collect()
}
