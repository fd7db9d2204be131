//! What isisd knows besides its database: names, interfaces, neighbours and exclusions.

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
};

use anyhow::{Context, Result};
use itertools::Itertools;

use super::running_config;
use crate::{
    igp::{
        database::{Database, Exclusion, Neighbor, Peer},
        session::Ask,
    },
    topology::AreaId,
};

/// What isisd cuts a name to in an LSP's id.
const CUT: usize = 14;

/// The part of an answer for each instance, with its tag.
pub fn sections(text: &str) -> impl Iterator<Item = (&str, &str)> {
    let starts = text.match_indices("Area ").filter(|&(at, _)| {
        (at == 0 || text[..at].ends_with('\n'))
            && text[at..].lines().next().is_some_and(|line| line.ends_with(':'))
    });
    let bounds = starts.map(|(at, _)| at).chain([text.len()]).tuple_windows();
    bounds.map(|(start, end)| {
        let (first, rest) = text[start..end].split_once('\n').unwrap_or((&text[start..end], ""));
        (first["Area ".len()..].trim_end_matches([':', '\r']), rest)
    })
}

fn is_system_id(text: &str) -> bool {
    text.len() == 14
        && text.split('.').all(|part| part.len() == 4 && u16::from_str_radix(part, 16).is_ok())
}

pub struct Hostnames {
    /// The root's system id.
    pub own: String,
    by_id: BTreeMap<String, String>,
    /// In order, by the start of the name.
    by_cut_name: HashMap<String, Vec<String>>,
}

fn cut(name: &str) -> &str {
    name.get(..CUT).unwrap_or(name).trim_end()
}

impl Hostnames {
    /// None if IS-IS is not set up.
    pub fn parse(text: &str) -> Result<Option<Self>> {
        let (mut own, mut by_id): (Option<String>, BTreeMap<String, String>) = Default::default();
        for line in text.lines().map(str::trim) {
            let (mark, rest): (&str, &str) = line.split_once(' ').unwrap_or((line, ""));
            let (id, name): (&str, &str) = rest.trim().split_once(' ').unwrap_or((rest.trim(), ""));
            match mark {
                "*" if is_system_id(id) => own = Some(id.to_owned()),
                "1" | "2" | "3" if is_system_id(id) => {}
                _ if line.contains("not enabled") => return Ok(None),
                _ => continue,
            }
            by_id.insert(id.to_owned(), name.trim().to_owned());
        }
        if by_id.is_empty() {
            return Ok(None);
        }
        let own: String = own.context("`show isis hostname` lacks this router")?;
        let by_cut_name =
            by_id.iter().map(|(id, name)| (cut(name).to_owned(), id.clone())).into_group_map();
        Ok((own != "0000.0000.0000").then_some(Self { own, by_id, by_cut_name }))
    }

    pub fn name(&self, id: &str) -> String {
        self.by_id.get(id).cloned().unwrap_or_default()
    }

    /// The systems that isisd prints so in an LSP's id: by a name if it knows one, or else by the id.
    pub fn ids_by_cut_name(&self, printed: &str) -> Vec<String> {
        let named: Option<Vec<String>> = self.by_cut_name.get(cut(printed)).cloned();
        named
            .or_else(|| is_system_id(printed).then(|| vec![printed.to_owned()]))
            .unwrap_or_default()
    }

    /// The same where it prints whole names.
    fn ids(&self, printed: &str) -> Vec<String> {
        let mut ids: Vec<String> = self.ids_by_cut_name(printed);
        ids.retain(|id| id == printed || self.name(id) == printed);
        ids
    }
}

/// The answers that tell of all instances.
pub struct Local {
    interfaces: String,
    neighbors: String,
    configuration: String,
}

fn section<'a>(text: &'a str, tag: &str) -> &'a str {
    sections(text).find(|(other, _)| *other == tag).map_or("", |(_, text)| text)
}

impl Local {
    pub fn ask(vty: &mut dyn Ask) -> Result<Self> {
        Ok(Self {
            interfaces: vty.ask("show isis interface detail")?,
            neighbors: vty.ask("show isis neighbor detail")?,
            configuration: running_config(vty)?,
        })
    }

    pub fn has_interfaces(&self, tag: &str) -> bool {
        section(&self.interfaces, tag).contains("Interface: ")
    }
}

/// The value after `key` in a line of `key: value, key: value`.
fn field<'a>(line: &'a str, key: &str) -> Option<&'a str> {
    line.split(", ")
        .find_map(|part| part.trim().strip_prefix(key)?.strip_prefix(": "))
        .map(str::trim)
}

/// Each interface's metric in each level.
fn metrics(text: &str, database: &mut Database) -> HashMap<(String, AreaId), u32> {
    let mut metrics: HashMap<(String, AreaId), u32> = HashMap::new();
    let (mut interface, mut level): (&str, AreaId) = ("", AreaId::BACKBONE);
    for line in text.lines().map(str::trim) {
        if let Some(name) = field(line, "Interface") {
            interface = name;
            database.interfaces.insert(name.to_owned());
        } else if let Some(number) = line.strip_prefix("Level-") {
            level = if number.starts_with('1') { AreaId::LEVEL_1 } else { AreaId::BACKBONE };
        } else if let Some(metric) = field(line, "Metric").and_then(|metric| metric.parse().ok()) {
            metrics.insert((interface.to_owned(), level), metric);
        }
    }
    metrics
}

fn exclusions(configuration: &str) -> Vec<Exclusion> {
    let (mut all, mut primary): (Vec<Exclusion>, &str) = Default::default();
    for line in configuration.lines() {
        match line.split_whitespace().collect_vec()[..] {
            ["interface", name, ..] if !line.starts_with(' ') => primary = name,
            ["isis", "fast-reroute", "lfa", level, "exclude", "interface", backup] => {
                let area: AreaId =
                    if level == "level-1" { AreaId::LEVEL_1 } else { AreaId::BACKBONE };
                all.push(Exclusion {
                    primary: primary.to_owned(),
                    area,
                    backup: backup.to_owned(),
                });
            }
            _ => {}
        }
    }
    all
}

/// An adjacency as `show isis neighbor` has it.
#[derive(PartialEq)]
struct Entry<'a> {
    name: &'a str,
    interface: &'a str,
    is_up: bool,
    /// A bit for each.
    levels: u8,
    /// The name of its designated router, and a number.
    lan: Option<(&'a str, &'a str)>,
    addresses: Vec<IpAddr>,
}

/// Each, or the name of one that is not understood.
fn entries(text: &str) -> Vec<Result<Entry<'_>, &str>> {
    let lines: Vec<&str> =
        text.lines().filter(|line| line.starts_with(' ') && !line.trim().is_empty()).collect();
    fn parse<'a>(lines: &[&'a str]) -> Option<Entry<'a>> {
        let value = |key: &str| lines.iter().find_map(|line| field(line, key));
        Some(Entry {
            name: lines[0].trim(),
            interface: value("Interface")?,
            is_up: value("State")? == "Up",
            levels: value("Level")?.parse().ok()?,
            lan: value("LAN id").and_then(|id| id.rsplit_once('.')),
            addresses: lines.iter().filter_map(|line| line.trim().parse().ok()).collect(),
        })
    }
    let all = lines.chunk_by(|_, next| next.starts_with("  "));
    all.map(|lines| parse(lines).ok_or(lines[0].trim())).collect()
}

/// Whom the root's LSPs lead to in a level, with the LAN that each is on.
fn advertised(database: &Database, area: AreaId) -> Vec<(&str, Option<&str>)> {
    let mut all: Vec<(&str, Option<&str>)> = Vec::new();
    for advert in database.adverts.iter().filter(|it| it.from == database.root && it.area == area) {
        match &advert.to {
            Peer::Lan(id) => {
                let members =
                    database.lans.get(&(area, id.clone())).into_iter().flat_map(|lan| &lan.members);
                all.extend(members.map(|member| (member.as_str(), Some(id.as_str()))));
            }
            Peer::Router(id) | Peer::Virtual(id) => all.push((id, None)),
        }
    }
    all.into_iter().unique().collect()
}

/// The system ids and LANs that an entry may stand for, among those. Where names repeat, isisd is asked
/// for each id's own adjacencies.
fn identify(
    vty: &mut dyn Ask,
    entry: &Entry<'_>,
    hostnames: &Hostnames,
    known: &[(&str, Option<&str>)],
) -> Result<Vec<(String, Option<String>)>> {
    let ids: Vec<String> = hostnames.ids(entry.name);
    let lans: Vec<Option<String>> = match entry.lan {
        Some((name, number)) => {
            hostnames.ids(name).iter().map(|id| Some(format!("{id}.{number}"))).collect()
        }
        None => vec![None],
    };
    let mut found: Vec<(String, Option<String>)> = Vec::new();
    for &(id, lan) in known {
        let (id, lan): (String, Option<String>) = (id.to_owned(), lan.map(str::to_owned));
        if ids.contains(&id)
            && lans.contains(&lan)
            && (ids.len() == 1
                || entries(&vty.ask(&format!("show isis neighbor {id}"))?)
                    .iter()
                    .flatten()
                    .contains(entry))
        {
            found.push((id, lan));
        }
    }
    Ok(found)
}

pub fn read(
    vty: &mut dyn Ask,
    tag: &str,
    local: &Local,
    hostnames: &Hostnames,
    database: &mut Database,
) -> Result<()> {
    let metrics: HashMap<(String, AreaId), u32> =
        metrics(section(&local.interfaces, tag), database);
    database.exclusions = exclusions(&local.configuration);
    let (entries, unread): (Vec<Entry<'_>>, Vec<&str>) =
        entries(section(&local.neighbors, tag)).into_iter().partition_result();
    let mut warnings: Vec<String> = unread
        .iter()
        .map(|name| format!("the entry for the neighbour `{name:.120}` is not understood"))
        .collect();
    let mut neighbors: Vec<Neighbor> = Vec::new();
    for (bit, area) in [(1, AreaId::LEVEL_1), (2, AreaId::BACKBONE)] {
        let known: Vec<(&str, Option<&str>)> = advertised(database, area);
        for entry in entries.iter().filter(|entry| entry.is_up && entry.levels & bit != 0) {
            let (interface, addresses) = (entry.interface.to_owned(), entry.addresses.clone());
            let Some(&metric) = metrics.get(&(interface.clone(), area)) else { continue };
            match identify(vty, entry, hostnames, &known)?.into_iter().at_most_one() {
                Ok(one) => neighbors.extend(one.map(|(id, lan)| Neighbor { id, interface, addresses, area, metric, lan })),
                Err(_) => warnings.push(format!(
                    "isisd does not tell which `{}` is on {interface}; give each router its own hostname",
                    entry.name
                )),
            }
        }
    }
    database.neighbors = neighbors;
    database.warnings.append(&mut warnings);
    Ok(())
}
