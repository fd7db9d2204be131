//! Another program's backups for a running router, which takes none unchecked.

use std::path::PathBuf;

use anyhow::Result;

use crate::{
    error::bad_input,
    plan::{
        Planner,
        given::{Finding, Given},
        tunnels::Repair,
    },
    topology::{RouterId, Topology},
};

/// The root's backups among those in the files, and a warning if some do not hold.
pub fn read(
    files: &[PathBuf],
    allows_unsafe: bool,
    topology: &Topology,
    root: RouterId,
    repair: Repair,
) -> Result<(Given, Option<String>)> {
    let (mut given, name): (Given, &str) = (Given::read(files, topology)?, topology.name(root));
    let Some(file) = files.first() else { return Ok((given, None)) };
    given.keep(root);
    if given.roots().next().is_none() {
        return Err(bad_input!("{}: no plan that is given has the root `{name}`", file.display()));
    }
    if let Some((entry, _)) = (given.backups())
        .find(|(_, backup)| !backup.segments.is_empty() && repair.encapsulation.is_none())
    {
        return Err(bad_input!(
            "{}: this backup has segments, and `{name}` has no SRGB, SRv6 SID or LDP label; `lfa convert --assign-sids` gives a topology some",
            entry.place()
        ));
    }
    let planner: Planner<'_> = Planner::carrying(topology, repair.encapsulation);
    let findings: Vec<Finding> = given.assess(&planner, repair.method, &|| {})?;
    let Some(first) = findings.iter().min_by_key(|finding| finding.claim) else {
        return Ok((given, None));
    };
    let text: String = format!("{} ({} such in all)", first.describe(topology), findings.len());
    if allows_unsafe {
        return Ok((given, Some(text)));
    }
    Err(bad_input!(
        "{text}. `lfa verify` lists them, and --allow-unsafe-plan runs the plan all the same"
    ))
}
