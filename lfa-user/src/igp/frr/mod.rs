//! FRR, where each protocol has a daemon with a socket of its own.

pub(super) mod bgp;
pub(super) mod isis;
mod isis_local;
mod isis_reachability;
mod isis_sids;
mod ldp;
pub mod metrics;
pub(super) mod ospf;
pub(super) mod ospf6;

use std::{collections::BTreeMap, path::Path};

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::{
    Idle, OnlyBgp,
    database::{Binding, Database},
    session::{Ask, Session},
};

type Reader = fn(&mut dyn Ask) -> Result<Option<Database>>;

const DAEMONS: [(&str, Reader); 3] =
    [("isisd", isis::read), ("ospfd", ospf::read), ("ospf6d", ospf6::read)];

/// A command ends with a NUL, and its answer with three and a status.
pub struct Vty(Session);

impl Vty {
    pub fn connect(directory: &Path, daemon: &str) -> Result<Self> {
        Session::connect(&directory.join(format!("{daemon}.vty"))).map(Self)
    }

    /// Applies lines of configuration.
    pub fn configure(&mut self, lines: &[String]) -> Result<()> {
        let all =
            ["enable", "configure terminal"].into_iter().chain(lines.iter().map(String::as_str));
        all.chain(["end"]).try_for_each(|line| self.ask(line).map(drop))
    }
}

impl Ask for Vty {
    fn ask(&mut self, command: &str) -> Result<String> {
        let is_whole = |answer: &[u8]| matches!(answer, [.., 0, 0, 0, _]);
        let answer: Vec<u8> = self
            .0
            .exchange(format!("{command}\0").as_bytes(), is_whole)
            .with_context(|| format!("`{command}`"))?;
        let (text, end): (&[u8], &[u8]) = answer.split_at(answer.len() - 4);
        let text: String = String::from_utf8_lossy(text).into_owned();
        ensure!(end[3] == 0, "`{command}` was refused: {:.200}", text.trim());
        Ok(text)
    }
}

/// Puts the readers' questions to one VRF's instance.
struct InVrf<'a>(Vty, Option<&'a str>);

impl Ask for InVrf<'_> {
    fn ask(&mut self, command: &str) -> Result<String> {
        let Self(vty, Some(vrf)) = self else { return self.0.ask(command) };
        let split = |lead| Some((lead, command.strip_prefix(lead)?));
        let leads: [&str; 3] = ["show isis ", "show ipv6 ospf6 ", "show ip ospf "];
        let (lead, rest): (&str, &str) =
            leads.into_iter().find_map(split).context("no such command in a VRF")?;
        let text: String = vty.ask(&format!("{lead}vrf {vrf} {rest}"))?;
        // ospfd puts its answer under the VRF's name.
        let outer: Option<BTreeMap<String, Box<RawValue>>> = serde_json::from_str(&text).ok();
        let inner = outer.filter(|outer| outer.len() == 1).and_then(|mut outer| outer.remove(*vrf));
        Ok(inner.map_or(text, |inner| inner.get().to_owned()))
    }
}

/// Every daemon that runs and has its protocol set up, in a VRF or else in the default one.
pub fn read(directory: &Path, vrf: Option<&str>) -> Result<BTreeMap<String, Result<Database>>> {
    let mut databases: BTreeMap<String, Result<Database>> = BTreeMap::new();
    let mut absence: Option<anyhow::Error> = None;
    let mut has_answered: bool = false;
    for (name, reader) in DAEMONS {
        match Vty::connect(directory, name) {
            Ok(vty) => {
                let outcome: Option<Result<Database>> = reader(&mut InVrf(vty, vrf)).transpose();
                databases.extend(outcome.map(|outcome| (name.to_owned(), outcome)));
                has_answered = true;
            }
            Err(error) if directory.join(format!("{name}.vty")).exists() => absence = Some(error),
            Err(_) => {}
        }
    }
    if vrf.is_none()
        && let Ok(mut vty) = Vty::connect(directory, "ldpd")
    {
        let bindings: Vec<Binding> = ldp::read(&mut vty).context("ldpd")?;
        databases
            .values_mut()
            .flatten()
            .for_each(|database| database.bindings.clone_from(&bindings));
    }
    match absence {
        _ if !databases.is_empty() => Ok(databases),
        Some(error) => Err(error),
        None if bgp::runs(directory) => bail!(OnlyBgp),
        None => {
            let text: String = format!(
                "no isisd, ospfd or ospf6d with its protocol set up has a socket in {}; start FRR, or give --igp-socket",
                directory.display()
            );
            if has_answered { bail!(Idle(text)) } else { bail!(text) }
        }
    }
}

fn json<T: DeserializeOwned>(vty: &mut dyn Ask, command: &str) -> Result<T> {
    let text: String = vty.ask(command)?;
    serde_json::from_str(if text.trim().is_empty() { "{}" } else { &text })
        .with_context(|| format!("the answer to `{command}` is not understood"))
}
