//! One OSPF instance: its settings, its database, and its interfaces and neighbours.

use std::net::IpAddr;

use anyhow::{Context, Result};
use ipnet::IpNet;
use itertools::Itertools;

use super::state;
use crate::{
    igp::{
        database::{Database, Neighbor, parse_area},
        session::Ask,
    },
    topology::{AreaId, Igp, StubKind},
};

/// The lines of `text` in groups, each from a line that `starts` one.
fn blocks<'a>(
    lines: &'a [&'a str],
    starts: fn(&str) -> bool,
) -> impl Iterator<Item = &'a [&'a str]> {
    lines.chunk_by(move |_, next| !starts(next)).filter(move |block| starts(block[0]))
}

fn value<'a>(block: &[&'a str], key: &str) -> Option<&'a str> {
    block.iter().find_map(|line| line.trim().strip_prefix(key)?.strip_prefix(':')).map(str::trim)
}

struct Interface<'a> {
    name: &'a str,
    /// OSPFv2 names a LAN by it.
    subnet: Option<IpNet>,
    area: AreaId,
    cost: u32,
    /// The designated router, on a LAN.
    designated: Option<&'a str>,
}

fn interface<'a>(block: &[&'a str]) -> Option<Interface<'a>> {
    let (name, rest): (&str, &str) = block[0].strip_prefix("Interface ")?.split_once(" (")?;
    Some(Interface {
        name,
        subnet: rest.trim_end_matches(')').parse().ok(),
        area: parse_area(value(block, "Area")?).ok()?,
        cost: value(block, "Cost")?.parse().ok()?,
        designated: value(block, "Designated router (ID)"),
    })
}

/// OSPFv3 names a LAN by its designated router and that one's interface, which is the id of its
/// link LSA there.
fn lan_id(link_lsas: &[&str], interface: &str, designated: &str) -> Option<String> {
    let block: &[&str] = blocks(link_lsas, |line| line.starts_with("Link "))
        .find(|block| block[0][5..] == *interface)?;
    block.iter().find_map(|line| match line.split_whitespace().collect_vec()[..] {
        ["0008", id, router, _, age, _] if router == designated && age != "3600" => {
            Some(format!("[{router}-{}]", parse_area(id).ok()?.0))
        }
        _ => None,
    })
}

pub fn read(bird: &mut dyn Ask, name: &str, router_id: &str) -> Result<Database> {
    let mut show = |what: &str| bird.ask(&format!("show ospf {what} '{name}'"));
    let (settings, interfaces, neighbors) = (show("")?, show("interface")?, show("neighbors")?);
    let mut database: Database = Database::new(Igp::Ospf, router_id.to_owned());
    let is_v3: bool = interfaces.contains("(IID ");
    state::read(&show("state all")?, is_v3, &mut database);

    let settings: Vec<&str> = settings.lines().collect();
    let compatibility: &str =
        value(&settings, "RFC1583 compatibility").context("`show ospf` is not understood")?;
    database.hierarchy.rfc1583_compatibility = compatibility.starts_with("enable");
    // Linux gives a connected IPv6 route a worse metric than BIRD gives its own.
    database.hierarchy.originators_compete = !database.has_ipv4();
    // In OSPFv2 a stub router has the maximum metric on its links, which the database shows.
    database.router(&database.root.clone()).overload =
        is_v3 && value(&settings, "Stub router") == Some("Yes");
    for block in blocks(&settings, |line| line.trim().starts_with("Area:")) {
        let area: AreaId = parse_area(value(block, "Area").unwrap_or_default())?;
        let kind = [("Stub", StubKind::Stub), ("NSSA", StubKind::Nssa)]
            .into_iter()
            .find(|(key, _)| value(block, key) == Some("Yes"));
        database.hierarchy.stubs.extend(kind.map(|(_, kind)| (area, kind)));
    }

    let lines: Vec<&str> = interfaces.lines().collect();
    let (interfaces, unread): (Vec<Interface<'_>>, Vec<&str>) =
        blocks(&lines, |line| line.starts_with("Interface "))
            .map(|block| interface(block).ok_or(block[0]))
            .partition_result();
    let unknown = |line: &str| format!("`{line:.120}` in `show ospf interface` is not understood");
    database.warnings.extend(unread.into_iter().map(unknown));
    database.interfaces.extend(interfaces.iter().map(|interface| interface.name.to_owned()));
    let has_lans: bool = is_v3 && interfaces.iter().any(|interface| interface.designated.is_some());
    let link_lsas: String = if has_lans { show("lsadb link")? } else { String::new() };
    let link_lsas: Vec<&str> = link_lsas.lines().collect();
    for line in neighbors.lines().skip(2).filter(|line| !line.trim().is_empty()) {
        let words: Vec<&str> = line.split_whitespace().collect();
        let ([id, _, state, .., name, _], Some(Ok(address))) =
            (&words[..], words.last().map(|last| last.parse::<IpAddr>()))
        else {
            database
                .warnings
                .push(format!("this line of `show ospf neighbors` is not understood: {line:.120}"));
            continue;
        };
        let named = interfaces.iter().filter(|interface| interface.name == *name);
        let Some(interface) = named.max_by_key(|interface| {
            interface.subnet.is_some_and(|subnet| subnet.contains(&address))
        }) else {
            continue;
        };
        let lan: Option<String> = interface.designated.map(|designated| {
            interface
                .subnet
                .map(|subnet| subnet.to_string())
                .or_else(|| lan_id(&link_lsas, name, designated))
                .unwrap_or_default()
        });
        if state.starts_with("Full") || state.starts_with("2-Way") {
            let (id, name) = ((*id).to_owned(), (*name).to_owned());
            database.neighbors.push(Neighbor {
                id,
                interface: name,
                addresses: vec![address],
                area: interface.area,
                metric: interface.cost,
                lan,
            });
        }
    }
    Ok(database)
}
