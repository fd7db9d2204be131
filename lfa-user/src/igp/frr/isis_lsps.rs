//! The LSPs in the text of an IS-IS database, and whose each is.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::isis_local::{Hostnames, sections};
use crate::{
    igp::{database::Database, session::Ask},
    net::Family,
    topology::AreaId,
};

pub const IPV6_TOPOLOGY: &str = "ipv6-unicast";

/// One fragment, with its id as printed.
pub struct Lsp<'a> {
    pub level: AreaId,
    pub name: &'a str,
    pub pseudonode: u8,
    pub fragment: u8,
    pub sequence: u32,
    pub checksum: u16,
    pub is_own: bool,
    /// Neither purged nor only asked for.
    pub is_live: bool,
    pub attached: bool,
    pub overload: bool,
    pub lines: Vec<&'a str>,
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
        let (bits, lifetime, checksum, sequence, _length) =
            (last()?, last()?, last()?, last()?, last()?);
        let (name, numbers): (&str, &str) = rest.trim_end_matches([' ', '*']).rsplit_once('.')?;
        let (pseudonode, fragment): (&str, &str) = numbers.split_once('-')?;
        let [attached, _, overload]: [&str; 3] =
            if bits == "none" { ["0"; 3] } else { bits.split('/').collect_array()? };
        let sequence: u32 = u32::from_str_radix(sequence.strip_prefix("0x")?, 16).ok()?;
        Some(Self {
            sequence,
            checksum: u16::from_str_radix(checksum.strip_prefix("0x")?, 16).ok()?,
            level,
            name,
            pseudonode: u8::from_str_radix(pseudonode, 16).ok()?,
            fragment: u8::from_str_radix(fragment, 16).ok()?,
            is_own: rest.trim_end().ends_with('*'),
            is_live: !lifetime.starts_with('(') && sequence != 0,
            attached: attached == "1",
            overload: overload == "1",
            lines: Vec::new(),
        })
    }

    fn values(&self, key: &'static str) -> impl Iterator<Item = &'a str> {
        self.lines.iter().filter_map(move |line| line.trim().strip_prefix(key))
    }

    /// Of a first fragment.
    pub fn supports(&self, family: Family) -> bool {
        let name: String = family.to_string();
        self.values("Protocols Supported: ").any(|list| list.split(", ").any(|it| it == name))
    }

    pub fn hostname(&self) -> Option<&'a str> {
        self.values("Hostname: ").next()
    }

    pub fn is_first(&self) -> bool {
        (self.pseudonode, self.fragment) == (0, 0)
    }

    /// The flags of its IPv6 topology, if it has one.
    pub fn ipv6_flags(&self) -> Option<&'a str> {
        self.values("MT Router Info: ").find_map(|info| info.strip_prefix(IPV6_TOPOLOGY))
    }
}

/// Each line that starts an LSP, with the LSP if it is understood. And the number that the text gives.
fn entries(text: &str) -> (Vec<(&str, Option<Lsp<'_>>)>, usize) {
    let mut entries: Vec<(&str, Option<Lsp<'_>>)> = Vec::new();
    let (mut level, mut counted): (Option<AreaId>, usize) = (None, 0);
    for line in text.lines().filter(|line| !line.trim().is_empty()) {
        match line.split_whitespace().collect_vec()[..] {
            ["IS-IS", "Level-1", ..] => level = Some(AreaId::LEVEL_1),
            ["IS-IS", "Level-2", ..] => level = Some(AreaId::BACKBONE),
            ["LSP", "ID", "PduLen", ..] => {}
            [count, "LSPs"] => counted += count.parse::<u32>().unwrap_or(0) as usize,
            _ if line.starts_with(' ') => {
                if let Some((_, Some(lsp))) = entries.last_mut() {
                    lsp.lines.push(line);
                }
            }
            _ => entries.push((line, level.and_then(|level| Lsp::parse(level, line)))),
        }
    }
    (entries, counted)
}

/// Those of one instance.
pub fn split<'a>(text: &'a str, database: &mut Database) -> Result<Vec<Lsp<'a>>> {
    let (entries, counted) = entries(text);
    ensure!(
        counted == entries.len(),
        "`show isis database detail` lists {} LSPs but counts {counted}",
        entries.len()
    );
    for (line, _) in entries.iter().filter(|(_, lsp)| lsp.is_none()) {
        database.skip_links(format!("this LSP is not understood: {line:.120}"));
    }
    Ok(entries.into_iter().filter_map(|(_, lsp)| lsp).collect())
}

/// A system's LSPs in one level.
pub struct System<'a> {
    pub id: String,
    pub lsps: &'a [Lsp<'a>],
}

/// LSPs come in the order of their system ids, but each has its hostname in the id's place, cut to 14
/// characters. So those of one name are, in order, of the systems that have the name and an LSP.
pub fn systems<'a>(
    vty: &mut dyn Ask,
    tag: &str,
    lsps: &'a [Lsp<'a>],
    hostnames: &Hostnames,
    database: &mut Database,
) -> Result<Vec<System<'a>>> {
    let is_same = |a: &Lsp<'_>, b: &Lsp<'_>| {
        (a.level, a.name) == (b.level, b.name)
            && (a.pseudonode, a.fragment) < (b.pseudonode, b.fragment)
    };
    let mut by_name: BTreeMap<(AreaId, &str), Vec<&[Lsp<'_>]>> = BTreeMap::new();
    // Without fragment zero, the others count for nothing (ISO 10589 section 7.2.5).
    for own in lsps.chunk_by(is_same).filter(|own| own[0].is_first()) {
        by_name.entry((own[0].level, own[0].name)).or_default().push(own);
    }
    let mut levels: HashMap<String, Vec<AreaId>> = HashMap::new();
    let mut systems: Vec<System<'a>> = Vec::new();
    for ((level, name), groups) in by_name {
        let mut ids: Vec<String> = hostnames.ids_by_cut_name(name);
        if ids.len() > groups.len() {
            for id in ids.iter().filter(|id| !levels.contains_key(*id)).collect_vec() {
                let text: String = vty.ask(&format!("show isis database {id}.00-00"))?;
                let own = sections(&text).filter(|(other, _)| *other == tag);
                let found = own.flat_map(|(_, text)| entries(text).0).filter_map(|(_, lsp)| lsp);
                levels.insert(id.clone(), found.map(|lsp| lsp.level).collect());
            }
            ids.retain(|id| levels[id].contains(&level));
        }
        if ids.len() != groups.len() {
            database
                .skip_links(format!("isisd does not tell which router has the LSP of `{name}`"));
            continue;
        }
        let all = ids.into_iter().zip(groups).map(|(id, lsps)| System { id, lsps });
        systems.extend(all.filter(|system| system.lsps[0].is_live));
    }
    Ok(systems)
}
