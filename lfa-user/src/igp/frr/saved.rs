//! A database that vtysh has printed into a file. The file answers the readers' questions in the
//! daemon's place, and has nothing to say of interfaces or neighbours.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use serde_json::{Map, Value, json};

use super::{
    isis,
    isis_local::{Hostnames, sections},
    isis_lsps::{self, Lsp},
    isis_reachability::Reachability,
    ospf,
};
use crate::{
    igp::{
        database::{Database, Peer},
        session::Ask,
    },
    topology::Igp,
};

/// Each kind of LSA that is read, with its key in the JSON.
const OSPF_KINDS: [(&str, &str); 6] = [
    ("router", "routerLinkStates"),
    ("network", "networkLinkStates"),
    ("summary", "summaryLinkStates"),
    ("asbr-summary", "asbrSummaryLinkStates"),
    ("external", "asExternalLinkStates"),
    ("nssa-external", "nssaExternalLinkStates"),
];

/// None if the text is not FRR's.
pub fn read(text: &str) -> Option<Result<Database>> {
    let refusal = |advice: &str| Some(Err(anyhow::Error::msg(advice.to_owned())));
    if text.contains("IS-IS Level-") && text.contains("link-state database") {
        Some(read_isis(text))
    } else if text.contains("\"routerLinkStates\"") {
        Some(read_ospf(text))
    } else if text.contains("OSPF Router with ID") {
        refusal(
            "this is OSPF's database as text; save `show ip ospf database router json`, and the same for `network`, or use `lfa export`",
        )
    } else if text.contains("Area Scoped Link State Database")
        || text.contains("\"areaScopedLinkStateDb\"")
    {
        refusal("a saved OSPFv3 database is not read; use `lfa export` on the router")
    } else if text.contains("\"pduLen\"") || text.contains("\"pdu-len\"") {
        refusal(
            "this is IS-IS's database as JSON; save `show isis database detail` as text, or use `lfa export`",
        )
    } else {
        None
    }
}

/// Answers by command, and one for all others.
struct Transcript(BTreeMap<&'static str, String>, String);

impl Ask for Transcript {
    fn ask(&mut self, command: &str) -> Result<String> {
        Ok(self.0.get(command).unwrap_or(&self.1).clone())
    }
}

fn read_isis(text: &str) -> Result<Database> {
    let lines: Vec<&str> = text.lines().collect();
    let first: Option<usize> = lines.iter().position(|line| line.starts_with("IS-IS Level-"));
    let last: Option<usize> = lines.iter().rposition(|line| line.trim_end().ends_with(" LSPs"));
    let (first, last): (usize, usize) = (first.zip(last).filter(|(first, last)| first < last))
        .context("the database has no count of its LSPs at the end; is the file cut short?")?;
    let all: String = format!("Area saved:\n{}\n", lines[first..=last].join("\n"));
    let (_, own) = sections(&all).next().context("it has no database")?;
    ensure!(
        own.contains(" Reachability: "),
        "it lists LSPs without their content; save `show isis database detail`"
    );
    let hostnames: String = match Hostnames::parse(text)? {
        Some(_) => text.to_owned(),
        None => deduce_hostnames(own)?,
    };
    let answers = [
        ("show isis hostname", hostnames),
        ("show isis database detail", format!("Area saved:\n{own}")),
    ];
    let (_, database) = isis::read(&mut Transcript(answers.into(), String::new()))?
        .pop()
        .context("it has no database")?;
    let mut database: Database = database?;
    let others: usize = sections(&all).count() - 1;
    database.warnings.extend(
        (others > 0)
            .then(|| format!("only the first instance is read, and not the {others} after it")),
    );
    Ok(database)
}

/// What `show isis hostname` would print. LSPs go by hostnames and links by system ids, but LSPs come in
/// the order of their ids. So where every system is some other's neighbour, the two lists match.
fn deduce_hostnames(text: &str) -> Result<String> {
    let lsps: Vec<Lsp<'_>> = isis_lsps::split(text, &mut Database::new(Igp::Isis, String::new()))?;
    let mut names: BTreeMap<&str, &str> = BTreeMap::new();
    let mut own: Option<&str> = None;
    for level in lsps.chunk_by(|a, b| a.level == b.level) {
        let claims =
            level.iter().flat_map(|lsp| &lsp.lines).filter_map(|line| Reachability::parse(line));
        let peers = claims.filter(|claim| ["IS", "Extended", "MT"].contains(&claim.kind));
        let ids: BTreeSet<&str> =
            peers.filter_map(|claim| Some(claim.target.rsplit_once('.')?.0)).collect();
        let firsts: Vec<&Lsp<'_>> =
            level.iter().filter(|lsp| lsp.is_first() && lsp.is_live).collect();
        if ids.is_empty() {
            continue;
        }
        let is_matched: bool = ids.len() == firsts.len()
            && ids.iter().zip(&firsts).all(|(id, lsp)| lsp.hostname().is_some() || lsp.name == *id);
        ensure!(
            is_matched,
            "it does not tell which hostname has which system id; add what `show isis hostname` prints to the file"
        );
        for (id, lsp) in ids.into_iter().zip(firsts) {
            names.insert(id, lsp.hostname().unwrap_or(id));
            own = if lsp.is_own { Some(id) } else { own.or(Some(id)) };
        }
    }
    let line = |(id, name): (&str, &str)| {
        format!("{} {id} {name}", if own == Some(id) { '*' } else { '2' })
    };
    Ok(names.into_iter().map(line).join("\n"))
}

fn read_ospf(text: &str) -> Result<Database> {
    let mut all: Map<String, Value> = Map::new();
    let mut rest: &str = text;
    // Prompts may stand between the documents.
    while let Some(start) = rest.find('{') {
        let mut documents =
            serde_json::Deserializer::from_str(&rest[start..]).into_iter::<Map<String, Value>>();
        let line: usize = 1 + text[..text.len() - rest.len() + start].matches('\n').count();
        let document = documents.next().transpose();
        all.extend(
            document
                .with_context(|| format!("in the JSON that starts on line {line}"))?
                .unwrap_or_default(),
        );
        rest = &rest[start + documents.byte_offset()..];
    }
    let (read, lacking): (Vec<_>, Vec<_>) =
        OSPF_KINDS.into_iter().partition(|(_, key)| all.contains_key(*key));
    all.extend(lacking.iter().map(|(_, key)| ((*key).to_owned(), json!([]))));
    all.retain(|key, _| !["interfaces", "neighbors"].contains(&key.as_str()));
    let listed: bool = read.is_empty() || !text.contains("\"routerLinks\"");
    ensure!(
        !listed,
        "it lists LSAs without their content; save `show ip ospf database router json`"
    );
    let mut transcript: Transcript = Transcript(BTreeMap::new(), Value::Object(all).to_string());
    let mut database: Database = ospf::read(&mut transcript)?.context("it has no `routerId`")?;
    if database.lans.is_empty()
        && database.adverts.iter().any(|advert| matches!(advert.to, Peer::Lan(_)))
    {
        bail!(
            "its routers are on LANs; add what `show ip ospf database network json` prints to the file"
        );
    }
    let kinds: String =
        lacking.iter().skip_while(|(kind, _)| *kind == "network").map(|(kind, _)| kind).join(", ");
    database.warnings.extend((!kinds.is_empty()).then(|| {
        format!("it lacks these kinds of LSA, and their routes: {kinds}; `show ip ospf database KIND json` prints each")
    }));
    Ok(database)
}
