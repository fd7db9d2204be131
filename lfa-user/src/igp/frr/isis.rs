//! IS-IS, from the text of `show isis database detail`. The JSON form of FRR 8 overwrites its own
//! keys.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;

use super::{
    isis_local::{self, Hostnames},
    isis_reachability::Reachability,
    isis_sids,
};
use crate::{
    igp::{
        database::{Advert, Database, Peer},
        session::Ask,
    },
    net::{self, Family},
    topology::{AreaId, Igp, Router},
};

const IPV6_TOPOLOGY: &str = "ipv6-unicast";

/// One fragment, with its id as printed.
struct Lsp<'a> {
    level: AreaId,
    name: &'a str,
    pseudonode: u8,
    fragment: u8,
    /// Neither purged nor only asked for.
    is_live: bool,
    attached: bool,
    overload: bool,
    lines: Vec<&'a str>,
}

impl<'a> Lsp<'a> {
    /// `name.00-00  *  360  0x00000003  0x3e79  1139  1/0/0`, where the name may have spaces.
    fn parse(level: AreaId, line: &'a str) -> Option<Self> {
        let mut rest: &str = line;
        let mut last = || -> Option<&'a str> {
            let word: &str;
            (rest, word) = rest.trim_end().rsplit_once(' ')?;
            Some(word)
        };
        let (bits, lifetime, _checksum, sequence, _length) =
            (last()?, last()?, last()?, last()?, last()?);
        let (name, numbers): (&str, &str) = rest.trim_end_matches([' ', '*']).rsplit_once('.')?;
        let (pseudonode, fragment): (&str, &str) = numbers.split_once('-')?;
        let [attached, _, overload]: [&str; 3] =
            if bits == "none" { ["0"; 3] } else { bits.split('/').collect_array()? };
        Some(Self {
            level,
            name,
            pseudonode: u8::from_str_radix(pseudonode, 16).ok()?,
            fragment: u8::from_str_radix(fragment, 16).ok()?,
            is_live: !lifetime.starts_with('(')
                && u32::from_str_radix(sequence.strip_prefix("0x")?, 16).ok()? != 0,
            attached: attached == "1",
            overload: overload == "1",
            lines: Vec::new(),
        })
    }

    fn values(&self, key: &'static str) -> impl Iterator<Item = &'a str> {
        self.lines.iter().filter_map(move |line| line.trim().strip_prefix(key))
    }

    /// The flags of its IPv6 topology, if it has one.
    fn ipv6_flags(&self) -> Option<&'a str> {
        self.values("MT Router Info: ").find_map(|info| info.strip_prefix(IPV6_TOPOLOGY))
    }
}

fn split(text: &str) -> Result<Vec<Lsp<'_>>> {
    let (mut lsps, mut level, mut counted, mut instances): (
        Vec<Lsp<'_>>,
        Option<AreaId>,
        usize,
        usize,
    ) = Default::default();
    for line in text.lines().filter(|line| !line.trim().is_empty()) {
        let unknown =
            || format!("this line of `show isis database detail` is not understood: {line:.120}");
        match line.split_whitespace().collect_vec()[..] {
            ["Area", name] if name.ends_with(':') && !line.starts_with(' ') => instances += 1,
            ["IS-IS", "Level-1", ..] => level = Some(AreaId::LEVEL_1),
            ["IS-IS", "Level-2", ..] => level = Some(AreaId::BACKBONE),
            ["LSP", "ID", "PduLen", ..] => {}
            [count, "LSPs"] => counted += count.parse::<usize>().with_context(unknown)?,
            _ if line.starts_with(' ') => lsps.last_mut().with_context(unknown)?.lines.push(line),
            _ => lsps.push(level.and_then(|level| Lsp::parse(level, line)).with_context(unknown)?),
        }
    }
    ensure!(instances <= 1, "isisd has {instances} instances, and lfa reads only one");
    ensure!(
        counted == lsps.len(),
        "`show isis database detail` lists {} LSPs but counts {counted}",
        lsps.len()
    );
    Ok(lsps)
}

/// A system's LSPs in one level.
struct System<'a> {
    id: String,
    lsps: &'a [Lsp<'a>],
}

/// LSPs come in order of their ids, but with the system's name cut to 14 characters in its place.
fn systems<'a>(lsps: &'a [Lsp<'a>], hostnames: &Hostnames) -> Result<Vec<System<'a>>> {
    let is_same = |a: &Lsp<'_>, b: &Lsp<'_>| {
        (a.level, a.name) == (b.level, b.name)
            && (a.pseudonode, a.fragment) < (b.pseudonode, b.fragment)
    };
    // Without fragment zero, the others count for nothing (ISO 10589 section 7.2.5).
    let live = lsps
        .chunk_by(is_same)
        .filter(|lsps| lsps[0].is_live && (lsps[0].pseudonode, lsps[0].fragment) == (0, 0));
    live.map(|lsps| {
        let hostname: Option<&str> = lsps.iter().flat_map(|lsp| lsp.values("Hostname: ")).next();
        let printed: &str =
            hostname.filter(|name| name.starts_with(lsps[0].name)).unwrap_or(lsps[0].name);
        Ok(System { id: hostnames.system_id(printed)?, lsps })
    })
    .collect()
}

pub fn read(vty: &mut dyn Ask) -> Result<Option<Database>> {
    let Some(hostnames) = Hostnames::parse(&vty.ask("show isis hostname")?)? else {
        return Ok(None);
    };
    let text: String = vty.ask("show isis database detail")?;
    let lsps: Vec<Lsp<'_>> = split(&text)?;
    let systems: Vec<System<'_>> = systems(&lsps, &hostnames)?;
    let mut database: Database = Database::new(Igp::Isis, hostnames.own.clone());
    let is_multi: bool = systems
        .iter()
        .any(|system| system.id == database.root && system.lsps[0].ipv6_flags().is_some());
    let mut by_id: BTreeMap<&str, Vec<&System<'_>>> = BTreeMap::new();
    systems.iter().for_each(|system| by_id.entry(&system.id).or_default().push(system));
    for (id, levels) in by_id {
        let firsts = || levels.iter().map(|system| &system.lsps[0]);
        let overload: bool = firsts().all(|lsp| lsp.overload);
        let ipv6_overload: bool =
            firsts().all(|lsp| lsp.ipv6_flags().is_some_and(|flags| flags.contains("Overload")));
        *database.router(id) = Router {
            name: hostnames.name(id),
            overload,
            ipv6_overload: Some(ipv6_overload).filter(|&ipv6| is_multi && ipv6 != overload),
            attached: Some(firsts().any(|lsp| lsp.level == AreaId::LEVEL_1 && lsp.attached)),
            ..Router::default()
        };
        for system in &levels {
            // To be overloaded in one level only is to offer no way on in it.
            let is_dead_end: bool = system.lsps[0].overload && !overload && id != database.root;
            add_system(&mut database, system, is_multi, is_dead_end)
                .with_context(|| format!("an LSP of {id}"))?;
        }
    }
    isis_local::read(vty, &hostnames, &mut database)?;
    Ok(Some(database))
}

fn add_system(
    database: &mut Database,
    system: &System<'_>,
    is_multi: bool,
    is_dead_end: bool,
) -> Result<()> {
    let (id, area): (&str, AreaId) = (&system.id, system.lsps[0].level);
    for node in system
        .lsps
        .chunk_by(|a, b| a.pseudonode == b.pseudonode)
        .filter(|node| node[0].is_live && node[0].fragment == 0)
    {
        let lines = node.iter().filter(|lsp| lsp.is_live).flat_map(|lsp| &lsp.lines);
        if node[0].pseudonode == 0 {
            isis_sids::read(database, area, id, &lines.clone().copied().collect_vec())?;
        }
        let claims: Vec<Reachability<'_>> = (lines.filter(|line| line.contains(" Reachability: ")))
            .map(|line| {
                Reachability::parse(line)
                    .with_context(|| format!("this line is not understood: {:.120}", line.trim()))
            })
            .try_collect()?;
        // A router that sends both narrow and wide metrics says everything twice.
        let is_wide: bool = claims.iter().any(|claim| claim.kind == "Extended");
        for Reachability { kind, target, metric, flags } in claims {
            let in_ipv6: bool =
                is_multi && flags.split_whitespace().any(|flag| flag == IPV6_TOPOLOGY);
            let family: Option<Family> = match kind {
                "IS" if is_wide => continue,
                "IS" | "Extended" => is_multi.then_some(Family::V4),
                "MT" if in_ipv6 => Some(Family::V6),
                "MT" | "MT IP" => continue,
                "IP" | "Extended IP" | "IPv6" | "MT IPv6" => {
                    if kind.ends_with("IP") || (kind == "IPv6" && !is_multi) || in_ipv6 {
                        let network = net::parse_prefix(target).map_err(anyhow::Error::msg)?;
                        database.originate(
                            area,
                            id,
                            network,
                            metric,
                            area == AreaId::LEVEL_1 && flags.contains("Down"),
                        );
                    }
                    continue;
                }
                _ => bail!("`{kind} Reachability` is not understood"),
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
            let metric: u32 = if is_dead_end { Igp::Isis.max_metric().0 } else { metric };
            database.adverts.push(Advert { area, family, from: id.to_owned(), to, metric });
        }
    }
    Ok(())
}
