//! FRR, where each protocol has a daemon with a socket of its own.

pub(super) mod bgp;
pub(super) mod isis;
mod isis_local;
mod isis_lsps;
mod isis_reachability;
mod isis_sids;
mod ldp;
pub mod metrics;
pub(super) mod ospf;
pub(super) mod ospf6;
mod ospf_opaque;
pub(super) mod saved;

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::{
    Idle, OnlyBgp,
    database::Database,
    session::{Ask, NoAnswer, Session},
};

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

/// The connections on which daemons have not answered, by the daemons' names. Until one does, it is
/// not asked again, which would keep the others' databases waiting.
#[derive(Default)]
pub struct Silent(HashMap<String, Vty>);

impl Silent {
    /// The outer error is that of connecting.
    fn talk<T>(
        &mut self,
        directory: &Path,
        daemon: &str,
        work: impl FnOnce(&mut Vty) -> Result<T>,
    ) -> Result<Result<T>> {
        if self.0.get(daemon).is_some_and(|vty| vty.0.is_silent()) {
            return Ok(Err(NoAnswer.into()));
        }
        self.0.remove(daemon);
        let mut vty: Vty = Vty::connect(directory, daemon)?;
        let outcome: Result<T> = work(&mut vty);
        if outcome.as_ref().is_err_and(|error| error.is::<NoAnswer>()) {
            self.0.insert(daemon.to_owned(), vty);
        }
        Ok(outcome)
    }
}

/// Puts the readers' questions to one instance.
struct Scoped<'a> {
    vty: &'a mut Vty,
    /// That of an ospfd that has one.
    number: Option<&'a str>,
    vrf: Option<&'a str>,
}

impl Ask for Scoped<'_> {
    fn ask(&mut self, command: &str) -> Result<String> {
        let split = |lead| Some((lead, command.strip_prefix(lead)?));
        let leads: [&str; 3] = ["show isis ", "show ipv6 ospf6 ", "show ip ospf "];
        let (lead, rest, vrf) = match (leads.into_iter().find_map(split), self.number, self.vrf) {
            (Some((lead, rest)), Some(number), _) => {
                return self.vty.ask(&format!("{lead}{number} {rest}"));
            }
            (Some((lead, rest)), None, Some(vrf)) => (lead, rest, vrf),
            _ => return self.vty.ask(command),
        };
        let text: String = self.vty.ask(&format!("{lead}vrf {vrf} {rest}"))?;
        // ospfd puts its answer under the VRF's name.
        let outer: Option<BTreeMap<String, Box<RawValue>>> = serde_json::from_str(&text).ok();
        let inner = outer.filter(|outer| outer.len() == 1).and_then(|mut outer| outer.remove(vrf));
        Ok(inner.map_or(text, |inner| inner.get().to_owned()))
    }
}

/// The names of the link-state daemons that have a socket. A numbered ospfd has no VRFs.
fn daemons(directory: &Path, vrf: Option<&str>) -> Vec<String> {
    let is_wanted = |name: &&str| {
        let number: Option<u16> =
            name.strip_prefix("ospfd-").and_then(|number| number.parse().ok());
        ["isisd", "ospfd", "ospf6d"].contains(name) || number.is_some() && vrf.is_none()
    };
    let name = |entry: fs::DirEntry| {
        Some(entry.file_name().to_str()?.strip_suffix(".vty").filter(is_wanted)?.to_owned())
    };
    fs::read_dir(directory).into_iter().flatten().flatten().filter_map(name).collect()
}

/// A daemon's instances by name. isisd's first has the daemon's own, and the others add their tags.
fn instances(
    vty: &mut Vty,
    daemon: &str,
    vrf: Option<&str>,
) -> Result<Vec<(String, Result<Database>)>> {
    let number: Option<&str> = daemon.strip_prefix("ospfd-");
    let scoped: &mut Scoped<'_> = &mut Scoped { vty, number, vrf };
    let only: Option<Database> = match daemon {
        "isisd" => {
            let name = |at: usize, tag: &str| {
                if at == 0 { daemon.to_owned() } else { format!("{daemon}-{tag}") }
            };
            let all = isis::read(scoped)?.into_iter().enumerate();
            return Ok(all.map(|(at, (tag, database))| (name(at, &tag), database)).collect());
        }
        "ospf6d" => ospf6::read(scoped)?,
        _ => ospf::read(scoped)?,
    };
    Ok(only.map(|database| (daemon.to_owned(), Ok(database))).into_iter().collect())
}

/// Every daemon that runs and has its protocol set up, in a VRF or else in the default one.
pub fn read(
    directory: &Path,
    vrf: Option<&str>,
    silent: &mut Silent,
) -> Result<BTreeMap<String, Result<Database>>> {
    let mut databases: BTreeMap<String, Result<Database>> = BTreeMap::new();
    let (mut absence, mut has_answered): (Option<anyhow::Error>, bool) = (None, false);
    for daemon in daemons(directory, vrf) {
        match silent.talk(directory, &daemon, |vty| instances(vty, &daemon, vrf)) {
            Ok(outcome) => {
                databases.extend(outcome.unwrap_or_else(|error| vec![(daemon, Err(error))]));
                has_answered = true;
            }
            Err(error) => absence = Some(error),
        }
    }
    if vrf.is_none()
        && let Ok(bindings) = silent.talk(directory, "ldpd", |vty| ldp::read(vty))
    {
        let mut all: Vec<&mut Database> = databases.values_mut().flatten().collect();
        let winners = || silent.talk(directory, "zebra", |vty| ldp::isis_routes(vty))?;
        ldp::share(bindings, &mut all, winners);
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

pub fn restarting_neighbors(
    directory: &Path,
    daemon: &str,
    vrf: Option<&str>,
) -> Result<Vec<String>> {
    let lead: &str = match daemon {
        // ospf6d takes no VRF in this command.
        "ospf6d" if vrf.is_none() => "show ipv6 ospf6",
        _ if daemon.starts_with("ospfd") => "show ip ospf",
        _ => return Ok(Vec::new()),
    };
    let scoped: &mut Scoped<'_> =
        &mut Scoped { vty: &mut Vty::connect(directory, daemon)?, number: None, vrf };
    // FRR 8.4 crashes if it is asked for this as JSON.
    let text: String = scoped.ask(&format!("{lead} graceful-restart helper detail"))?;
    let ids = text.lines().filter_map(|line| line.trim().strip_prefix("Routerid : "));
    Ok(ids.map(str::to_owned).collect())
}

fn running_config(vty: &mut dyn Ask) -> Result<String> {
    vty.ask("enable")?;
    vty.ask("show running-config")
}

fn json<T: DeserializeOwned>(vty: &mut dyn Ask, command: &str) -> Result<T> {
    let text: String = vty.ask(command)?;
    serde_json::from_str(if text.trim().is_empty() { "{}" } else { &text })
        .with_context(|| format!("the answer to `{command}` is not understood"))
}
