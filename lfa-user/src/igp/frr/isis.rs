//! IS-IS, from the text of `show isis database detail`. The JSON form of FRR 8 overwrites its own
//! keys.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::{
    isis_local::{self, Hostnames, Local, sections},
    isis_lsps::{self, IPV6_TOPOLOGY, Lsp, System},
    isis_reachability::Reachability,
    isis_sids,
};
use crate::{
    igp::{
        database::{Advert, Database, Peer, Stamp},
        session::{Ask, NoAnswer},
    },
    net::{self, Family},
    topology::{AreaId, Igp, Router},
};

/// The instances that have an interface, by their tags.
pub fn read(vty: &mut dyn Ask) -> Result<Vec<(String, Result<Database>)>> {
    let Some(hostnames) = Hostnames::parse(&vty.ask("show isis hostname")?)? else {
        return Ok(Vec::new());
    };
    let (text, local): (String, Local) = (vty.ask("show isis database detail")?, Local::ask(vty)?);
    let mut all: Vec<(&str, &str)> = sections(&text).collect();
    ensure!(
        !all.is_empty() || text.trim().is_empty(),
        "`show isis database detail` names no instance"
    );
    if all.iter().any(|(tag, _)| local.has_interfaces(tag)) {
        all.retain(|(tag, _)| local.has_interfaces(tag));
    }
    let instance = |(tag, text): (&str, &str)| {
        let mut database: Database = Database::new(Igp::Isis, hostnames.own.clone());
        let outcome: Result<()> = isis_lsps::split(text, &mut database).and_then(|lsps| {
            add_systems(
                &isis_lsps::systems(vty, tag, &lsps, &hostnames, &mut database)?,
                &hostnames,
                &mut database,
            );
            isis_local::read(vty, tag, &local, &hostnames, &mut database)
        });
        match outcome {
            Err(error) if error.is::<NoAnswer>() => Err(error),
            outcome => Ok((tag.to_owned(), outcome.map(|()| database))),
        }
    };
    all.into_iter().map(instance).collect()
}

fn add_systems(systems: &[System<'_>], hostnames: &Hostnames, database: &mut Database) {
    let own =
        || systems.iter().filter(|system| system.id == hostnames.own).map(|system| &system.lsps[0]);
    let is_multi: bool = own().any(|lsp| lsp.ipv6_flags().is_some());
    let routed: Vec<Family> =
        Family::BOTH.into_iter().filter(|&family| own().any(|lsp| lsp.supports(family))).collect();
    let mut by_id: BTreeMap<&str, Vec<&System<'_>>> = BTreeMap::new();
    systems.iter().for_each(|system| by_id.entry(&system.id).or_default().push(system));
    for (id, levels) in by_id {
        let firsts = || levels.iter().map(|system| &system.lsps[0]);
        let is_overloaded: bool = firsts().all(|lsp| lsp.overload);
        // SPF goes no further at a router that does not support the family (RFC 8518 section 5.2).
        let carries_nothing = |family: Family| match family {
            Family::V6 if is_multi => {
                firsts().all(|lsp| lsp.ipv6_flags().is_some_and(|flags| flags.contains("Overload")))
            }
            _ => is_overloaded || !firsts().any(|lsp| lsp.supports(family)),
        };
        let [overload, ipv6_overload]: [bool; 2] = match routed[..] {
            [] => [is_overloaded; 2],
            [only] if !is_multi => [carries_nothing(only); 2],
            _ => Family::BOTH.map(carries_nothing),
        };
        *database.router(id) = Router {
            name: hostnames.name(id),
            overload,
            ipv6_overload: Some(ipv6_overload).filter(|&ipv6| ipv6 != overload),
            attached: Some(firsts().any(|lsp| lsp.level == AreaId::LEVEL_1 && lsp.attached)),
            ..Router::default()
        };
        for system in &levels {
            // To be overloaded in one level only is to offer no way on in it.
            let is_dead_end: bool =
                system.lsps[0].overload && !is_overloaded && id != database.root;
            add_system(database, system, is_multi, is_dead_end);
        }
    }
}

fn add_system(database: &mut Database, system: &System<'_>, is_multi: bool, is_dead_end: bool) {
    let (id, area): (&str, AreaId) = (&system.id, system.lsps[0].level);
    let unknown = |line: &str| {
        format!(
            "in an LSP of {}, this is not understood: {:.120}",
            system.lsps[0].name,
            line.trim()
        )
    };
    for node in system
        .lsps
        .chunk_by(|a, b| a.pseudonode == b.pseudonode)
        .filter(|node| node[0].is_live && node[0].fragment == 0)
    {
        let live = || node.iter().filter(|lsp| lsp.is_live);
        let lines: Vec<&str> = live().flat_map(|lsp| &lsp.lines).copied().collect();
        if node[0].pseudonode == 0 {
            let unread: Vec<&str> = isis_sids::read(database, area, id, &lines);
            database.warnings.extend(unread.into_iter().map(unknown));
            database.stamps.extend(live().map(|&Lsp { fragment, sequence, checksum, .. }| Stamp {
                area,
                from: id.to_owned(),
                number: fragment.into(),
                sequence,
                checksum,
            }));
        }
        let mut claims: Vec<(&str, Reachability<'_>)> = Vec::new();
        for line in lines.into_iter().filter(|line| line.contains(" Reachability: ")) {
            match Reachability::parse(line) {
                Some(claim) => claims.push((line, claim)),
                None => database.skip_links(unknown(line)),
            }
        }
        // A router that sends both narrow and wide metrics says everything twice.
        let is_wide: bool = claims.iter().any(|(_, claim)| claim.kind == "Extended");
        for (line, Reachability { kind, target, metric, flags }) in claims {
            let in_ipv6: bool =
                is_multi && flags.split_whitespace().any(|flag| flag == IPV6_TOPOLOGY);
            let family: Option<Family> = match kind {
                "IS" if is_wide => continue,
                "IS" | "Extended" => is_multi.then_some(Family::V4),
                "MT" if in_ipv6 => Some(Family::V6),
                "MT" | "MT IP" => continue,
                "IP" | "Extended IP" | "IPv6" | "MT IPv6" => {
                    let family: Family = if kind.ends_with("IP") { Family::V4 } else { Family::V6 };
                    let is_down: bool = area == AreaId::LEVEL_1 && flags.contains("Down");
                    let is_shared: bool = family == Family::V4 || (kind == "IPv6" && !is_multi);
                    match net::parse_prefix(target) {
                        Ok(network) if in_ipv6 || is_shared && system.lsps[0].supports(family) => {
                            database.originate(area, id, network, metric, is_down)
                        }
                        Ok(_) => {}
                        Err(_) => database.warnings.push(unknown(line)),
                    }
                    continue;
                }
                _ => {
                    database.skip_links(unknown(line));
                    continue;
                }
            };
            let router: Option<&str> = target.strip_suffix(".00");
            if node[0].pseudonode != 0 {
                database
                    .lan(area, &format!("{id}.{:02x}", node[0].pseudonode))
                    .members
                    .extend(router.map(str::to_owned));
                continue;
            }
            let to: Peer = router.map_or_else(
                || Peer::Lan(target.to_owned()),
                |router| Peer::Router(router.to_owned()),
            );
            let metric: u32 =
                if is_dead_end { u32::MAX } else { metric }.min(Igp::Isis.max_metric().0);
            database.adverts.push(Advert { area, family, from: id.to_owned(), to, metric });
        }
    }
}
