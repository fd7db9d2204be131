//! The local delay, for a new topology file that only lacks one of the root's links. Pure.

use std::collections::HashMap;

use super::tables::{PathKey, PathList, Tables};
use crate::{
    daemon::needs::{LinkName, were_loop_free},
    topology::change::{self, Change},
};

/// The link, and the tables to use until the neighbours have converged: the new ones, but with
/// the old legs wherever those repair the link and the new ones could loop.
pub fn interim(old: &Tables, new: &Tables) -> Option<(LinkName, Tables)> {
    let link: &LinkName =
        &old.links.iter().find(|link| new.links.iter().all(|kept| kept.name != link.name))?.name;
    let root = old.topology.find_router(&new.report.root).ok()?;
    if change::since(&old.topology, root, &new.topology, |other| *other.name == **link)
        != Change::OnlyTheLink
    {
        return None;
    }
    let waits = |before: &PathList, after: &PathList| -> bool {
        let same_exit: bool = before.key == after.key
            || matches!((&before.key, &after.key), (PathKey::Legs(_), PathKey::Legs(_)));
        same_exit
            && before.legs.iter().any(|leg| leg.repairs(link))
            && !were_loop_free(&before.legs, after.legs.iter().map(|leg| &leg.primary))
    };
    let mut tables: Tables = Tables {
        topology: old.topology.clone(),
        links: old.links.clone(),
        adjacencies: old.adjacencies.clone(),
        locals: old.locals.clone(),
        ..new.clone()
    };
    let mut kept: HashMap<u32, u32> = HashMap::new();
    for (network, list) in &mut tables.routes {
        let after: &PathList = &new.path_lists[*list as usize];
        let Some(at) =
            old.path_list_of(*network).filter(|&at| waits(&old.path_lists[at as usize], after))
        else {
            continue;
        };
        let before: PathList =
            PathList { reported: after.reported, ..old.path_lists[at as usize].clone() };
        // An exit's list changes in place, and any other is a list of its own.
        if before.key == after.key {
            tables.path_lists[*list as usize] = before;
        } else {
            *list = *kept.entry(at).or_insert_with(|| {
                tables.path_lists.push(before);
                tables.path_lists.len() as u32 - 1
            });
        }
    }
    tables.count_prefixes();
    Some((link.clone(), tables))
}
