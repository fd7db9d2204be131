//! What isisd knows besides its database: names, interfaces and neighbours.

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
};

use anyhow::{Context, Result, bail};

use crate::{
    igp::{
        database::{Database, Neighbor},
        session::Ask,
    },
    topology::AreaId,
};

fn is_system_id(text: &str) -> bool {
    text.len() == 14
        && text.split('.').all(|part| part.len() == 4 && u16::from_str_radix(part, 16).is_ok())
}

pub struct Hostnames {
    /// The root's system id.
    pub own: String,
    by_id: BTreeMap<String, String>,
    by_name: HashMap<String, Vec<String>>,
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
                "" | "vrf" | "Level" => continue,
                _ if line.contains("not enabled") => return Ok(None),
                _ => bail!("this line of `show isis hostname` is not understood: {line:.120}"),
            }
            by_id.insert(id.to_owned(), name.trim().to_owned());
        }
        let mut by_name: HashMap<String, Vec<String>> = HashMap::new();
        by_id
            .iter()
            .for_each(|(id, name)| by_name.entry(name.clone()).or_default().push(id.clone()));
        Ok(own.filter(|id| id != "0000.0000.0000").map(|own| Self { own, by_id, by_name }))
    }

    pub fn name(&self, id: &str) -> String {
        self.by_id.get(id).cloned().unwrap_or_default()
    }

    /// Of what isisd prints for a system: its name if it knows one, or else its id.
    pub fn system_id(&self, printed: &str) -> Result<String> {
        match self.by_name.get(printed).map(Vec::as_slice) {
            Some([id]) => Ok(id.clone()),
            Some(_) => bail!(
                "several routers have the hostname `{printed}`, and isisd prints nothing else to tell them apart; give each its own"
            ),
            None if is_system_id(printed) => Ok(printed.to_owned()),
            None => bail!("`{printed}` is not in `show isis hostname`"),
        }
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

pub fn read(vty: &mut dyn Ask, hostnames: &Hostnames, database: &mut Database) -> Result<()> {
    let metrics: HashMap<(String, AreaId), u32> =
        metrics(&vty.ask("show isis interface detail")?, database);
    let text: String = vty.ask("show isis neighbor detail")?;
    let lines: Vec<&str> =
        text.lines().filter(|line| line.starts_with(' ') && !line.trim().is_empty()).collect();
    for entry in lines.chunk_by(|_, next| next.starts_with("  ")) {
        let value = |key: &str| entry.iter().find_map(|line| field(line, key));
        let unknown = || {
            format!(
                "the entry for `{}` in `show isis neighbor detail` is not understood",
                entry[0].trim()
            )
        };
        if value("State").with_context(unknown)? != "Up" {
            continue;
        }
        let lan: Option<String> = match value("LAN id").and_then(|id| id.rsplit_once('.')) {
            Some((system, number)) => Some(format!("{}.{number}", hostnames.system_id(system)?)),
            None => None,
        };
        let levels: u8 =
            value("Level").and_then(|level| level.parse().ok()).with_context(unknown)?;
        let (id, interface): (String, &str) =
            (hostnames.system_id(entry[0].trim())?, value("Interface").with_context(unknown)?);
        let addresses: Vec<IpAddr> =
            entry.iter().filter_map(|line| line.trim().parse().ok()).collect();
        for (_, area) in [(1, AreaId::LEVEL_1), (2, AreaId::BACKBONE)]
            .into_iter()
            .filter(|(bit, _)| levels & bit != 0)
        {
            database.neighbors.extend(metrics.get(&(interface.to_owned(), area)).map(|&metric| {
                Neighbor {
                    id: id.clone(),
                    interface: interface.to_owned(),
                    addresses: addresses.clone(),
                    area,
                    metric,
                    lan: lan.clone(),
                }
            }));
        }
    }
    Ok(())
}
