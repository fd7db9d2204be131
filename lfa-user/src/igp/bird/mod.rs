//! BIRD, whose one socket serves all its protocols.

pub(super) mod bgp;
pub(super) mod ospf;
mod routes;
mod state;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use itertools::Itertools;

use super::{
    Idle, OnlyBgp,
    database::Database,
    session::{Ask, NoAnswer, Session},
};
use crate::model::BgpRoutes;

/// The age of an LSA that has been flushed.
const MAX_AGE: &str = "3600";

/// A line starts with a code and `-`, or with a space to repeat the code. A code and a space
/// start the last one.
struct Control(Session);

fn is_whole(answer: &[u8]) -> bool {
    let last =
        answer.strip_suffix(b"\n").and_then(|lines| lines.rsplit(|&byte| byte == b'\n').next());
    last.is_some_and(|line| {
        line.len() > 4 && line[..4].iter().all(u8::is_ascii_digit) && line[4] == b' '
    })
}

impl Control {
    fn connect(path: &Path) -> Result<Self> {
        let mut session: Session =
            Session::connect(path).context("start BIRD, or give --igp-socket")?;
        session.exchange(&[], is_whole).context("BIRD's greeting")?;
        Ok(Self(session))
    }

    /// The whole lines among at least so many bytes of an answer, and whether that is all of it. If
    /// it is not, the connection is of no more use.
    fn sample(&mut self, command: &str, bytes: usize) -> Result<(String, bool)> {
        let answer: Vec<u8> = self
            .0
            .exchange(format!("{command}\n").as_bytes(), |answer| {
                answer.len() > bytes || is_whole(answer)
            })
            .with_context(|| format!("`{command:.200}`"))?;
        let end: usize = answer.iter().rposition(|&byte| byte == b'\n').unwrap_or(0);
        let mut text: String = String::new();
        for line in String::from_utf8_lossy(&answer[..end]).lines() {
            ensure!(!line.starts_with(['8', '9']), "`{command}` was refused: {line:.200}");
            text += line.strip_prefix(' ').or(line.get(5..)).unwrap_or_default();
            text.push('\n');
        }
        Ok((text, is_whole(&answer)))
    }
}

impl Ask for Control {
    fn ask(&mut self, command: &str) -> Result<String> {
        self.sample(command, usize::MAX).map(|(text, _)| text)
    }
}

/// None for the default one.
fn vrf_of(control: &mut Control, protocol: &str) -> Result<Option<String>> {
    let text: String = control.ask(&format!("show protocols all '{protocol}'"))?;
    let name: Option<&str> = text.lines().find_map(|line| line.trim().strip_prefix("VRF:"));
    Ok(name.map(str::trim).filter(|&name| name != "default").map(str::to_owned))
}

/// The originators of the grace-LSAs that have not been flushed.
pub fn restarting_neighbors(path: &Path, protocol: &str) -> Result<Vec<String>> {
    let text: String =
        Control::connect(path)?.ask(&format!("show ospf lsadb link '{protocol}'"))?;
    let originator = |line: &str| match line.split_whitespace().collect::<Vec<&str>>()[..] {
        [_, _, _, _, MAX_AGE, _] => None,
        ["0009", "3.0.0.0", router, ..] | ["000b", _, router, ..] => Some(router.to_owned()),
        _ => None,
    };
    Ok(text.lines().filter_map(originator).collect())
}

pub fn read(
    path: &Path,
    vrf: Option<&str>,
) -> Result<(BTreeMap<String, Result<Database>>, BgpRoutes)> {
    let mut control: Control = Control::connect(path)?;
    let status: String = control.ask("show status")?;
    let router_id: &str = status
        .lines()
        .find_map(|line| line.strip_prefix("Router ID is "))
        .context("`show status` has no router id")?;
    let protocols: String = control.ask("show protocols")?;
    let running = |wanted: &'static str| {
        protocols.lines().filter_map(move |line| {
            match line.split_whitespace().collect::<Vec<&str>>()[..] {
                [name, kind, _, "up", ..] if kind == wanted => Some(name),
                _ => None,
            }
        })
    };
    let mut databases: BTreeMap<String, Result<Database>> = BTreeMap::new();
    for name in running("OSPF") {
        if vrf_of(&mut control, name)?.as_deref() != vrf {
            continue;
        }
        match ospf::read(&mut control, name, router_id) {
            Err(error) if error.is::<NoAnswer>() => return Err(error),
            outcome => drop(databases.insert(name.to_owned(), outcome)),
        }
    }
    // Only BIRD knows whose route it has chosen. Asking has it walk its whole table.
    let families: Vec<bool> = databases.values().flatten().map(Database::has_ipv4).collect();
    let has_rivals: bool = !families.iter().all_unique()
        || ["RIP", "Babel"].into_iter().flat_map(running).next().is_some();
    for (name, database) in &mut databases {
        if let Ok(database) = database
            && (has_rivals || routes::lacks_gateways(database))
        {
            routes::read(&mut control, name, database)?;
        }
    }
    if databases.is_empty()
        && protocols.lines().any(|line| line.split_whitespace().nth(1) == Some("BGP"))
    {
        bail!(OnlyBgp);
    }
    ensure!(!databases.is_empty(), Idle(format!("BIRD at {} runs no OSPF", path.display())));
    let has_others: bool =
        ["RIP", "Babel", "Pipe", "Aggregator"].into_iter().flat_map(running).next().is_some();
    if has_others || running("BGP").next().is_none() {
        return Ok((databases, BgpRoutes::Marked));
    }
    let mut statics: BTreeSet<IpNet> = BTreeSet::new();
    for name in running("Static") {
        let text: String = control.ask(&format!("show static '{name}'"))?;
        statics.extend(
            text.lines().filter_map(|line| line.split_whitespace().next()?.parse::<IpNet>().ok()),
        );
    }
    Ok((databases, BgpRoutes::AllBut(statics)))
}
