//! The config file. Each key is an option of `lfa run`, and is handed to the same parser, so the
//! two cannot drift apart. The command line wins.

use std::{
    collections::BTreeMap,
    env,
    ffi::OsString,
    net::IpAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use clap::{Arg, ArgMatches, Command, CommandFactory, FromArgMatches, parser::ValueSource};
use ipnet::IpNet;
use serde::Deserialize;
use toml::{Spanned, Value};

use super::run;
use crate::{
    error::{bad_input, suggest},
    model::{Gateway, LinkPolicies, LinkPolicy},
    net,
    source::backups::{Endpoint, Stated, StaticBackup},
    topology::Source,
};

#[derive(Deserialize)]
struct Tables {
    #[serde(default)]
    backup: Vec<BackupTable>,
    #[serde(default)]
    link: Vec<LinkTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkTable {
    interface: Spanned<String>,
    #[serde(default)]
    srlg: Vec<u32>,
    #[serde(default)]
    exclude: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BackupTable {
    gateway: Spanned<String>,
    via: Spanned<String>,
}

fn parse(words: &[OsString]) -> Result<ArgMatches> {
    let cause = |error: clap::Error| {
        bad_input!(
            "{}",
            error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ")
        )
    };
    let mut matches: ArgMatches =
        super::Arguments::command().try_get_matches_from(words).map_err(cause)?;
    matches.remove_subcommand().map(|(_, matches)| matches).context("no command")
}

/// Those of this process, with the config file's.
pub fn arguments() -> Result<(run::Arguments, Stated)> {
    with_config(env::args_os().collect())
}

/// Those of a router that has nothing but this config file, and perhaps `--state`.
pub fn of_file(path: &Path, state: Option<&Path>) -> Result<(run::Arguments, Stated)> {
    let mut words: Vec<OsString> = vec!["lfa".into(), "run".into(), "--config".into(), path.into()];
    if let Some(state) = state {
        words.extend(["--state".into(), state.into()]);
    }
    with_config(words)
}

fn with_config(mut words: Vec<OsString>) -> Result<(run::Arguments, Stated)> {
    let given: ArgMatches = parse(&words)?;
    let mut stated: Stated = Stated::default();
    if let Some(path) = run::Arguments::from_arg_matches(&given)?.config {
        let source: Source = Source::read(&path, None)?;
        let placed = |error: toml::de::Error| {
            source.error_at(error.span().map_or(0, |span| span.start), error.message())
        };
        let keys: BTreeMap<Spanned<String>, Value> =
            toml::from_str(&source.text).map_err(placed)?;
        for (key, value) in
            keys.iter().filter(|(key, _)| !["backup", "link"].contains(&key.get_ref().as_str()))
        {
            let more = as_words(key.get_ref(), value, &path, &given)
                .and_then(|more| parse(&[&words[..], &more].concat()).map(|_| more));
            words.extend(
                more.map_err(|cause| source.error_at(key.span().start, cause.to_string()))?,
            );
        }
        let Tables { backup, link } = toml::from_str(&source.text).map_err(placed)?;
        stated =
            Stated { backups: read_backups(&source, &backup)?, links: read_links(&source, link)? };
    }
    Ok((run::Arguments::from_arg_matches(&parse(&words)?)?, stated))
}

fn key_of(option: &Arg) -> String {
    option.get_long().unwrap_or(option.get_id().as_str()).replace('-', "_")
}

fn as_words(key: &str, value: &Value, path: &Path, given: &ArgMatches) -> Result<Vec<OsString>> {
    let command: Command = super::Arguments::command();
    let options = || {
        command
            .find_subcommand("run")
            .into_iter()
            .flat_map(Command::get_arguments)
            .filter(|option| option.get_id() != "config")
    };
    let Some(option) = options().find(|option| key_of(option) == key.replace('-', "_")) else {
        let keys: Vec<String> = options().map(key_of).collect();
        bail!("unknown key `{key}`; {}", suggest(key, keys.iter().map(String::as_str)));
    };
    if given.value_source(option.get_id().as_str()) == Some(ValueSource::CommandLine) {
        return Ok(Vec::new());
    }
    let flag: String = option.get_long().map(|long| format!("--{long}")).unwrap_or_default();
    if !option.get_action().takes_values() {
        return Ok(value
            .as_bool()
            .context("this is true or false")?
            .then(|| flag.into())
            .into_iter()
            .collect());
    }
    let is_path: bool = option.get_value_parser().type_id() == std::any::TypeId::of::<PathBuf>();
    let word = |value: &Value| -> Result<OsString> {
        ensure!(!value.is_table() && !value.is_array(), "this takes a plain value");
        let text: String = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let mut word: OsString =
            if flag.is_empty() { OsString::new() } else { format!("{flag}=").into() };
        word.push(if is_path {
            Path::new(".").join(path).with_file_name("").join(text).into_os_string()
        } else {
            text.into()
        });
        Ok(word)
    };
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter().map(word).collect()
}

/// With the length of its prefix, if it is a subnet.
fn endpoint(text: &str) -> Result<(Endpoint, Option<u8>)> {
    let (place, interface) =
        text.split_once('%').map_or((text, None), |(place, name)| (place, Some(name.to_owned())));
    let (address, length): (IpAddr, Option<u8>) = if place.is_empty() && interface.is_some() {
        (Gateway::UNNAMED, None)
    } else if place.contains('/') {
        let subnet: IpNet = net::parse_network(place).map_err(anyhow::Error::msg)?;
        (
            subnet.addr(),
            Some(subnet.prefix_len()).filter(|&length| length < subnet.max_prefix_len()),
        )
    } else {
        (place.parse().with_context(|| format!("`{text}` is not an address"))?, None)
    };
    ensure!(
        !net::is_link_local(address) || interface.is_some(),
        "a link-local address needs its interface, as in {place}%eth0"
    );
    Ok((Endpoint { address, interface }, length))
}

fn read_backups(source: &Source, tables: &[BackupTable]) -> Result<Vec<StaticBackup>> {
    let mut backups: Vec<StaticBackup> = Vec::new();
    for table in tables {
        let read = |text: &Spanned<String>| {
            endpoint(text.get_ref())
                .map_err(|cause| source.error_at(text.span().start, cause.to_string()))
        };
        let ((gateway, length), at) = (read(&table.gateway)?, table.gateway.span().start);
        let (via, None) = read(&table.via)? else {
            bail!(
                source.error_at(table.via.span().start, "`via` is one gateway, and not a subnet")
            );
        };
        let is_repeated =
            |other: &StaticBackup| (&other.gateway, other.length) == (&gateway, length);
        if gateway == via && length.is_none() || backups.iter().any(is_repeated) {
            bail!(source.error_at(at, "a gateway has one backup, which is another gateway"));
        }
        backups.push(StaticBackup {
            gateway,
            length,
            via,
            place: format!("{}:{}", source.path.display(), source.line_of(at)),
        });
    }
    Ok(backups)
}

fn read_links(source: &Source, tables: Vec<LinkTable>) -> Result<LinkPolicies> {
    let mut links: LinkPolicies = LinkPolicies::new();
    for LinkTable { interface, srlg, exclude } in tables {
        let policy: LinkPolicy = LinkPolicy { srlgs: srlg, is_excluded: exclude };
        if links.insert(interface.get_ref().clone(), policy).is_some() {
            bail!(source.error_at(
                interface.span().start,
                format!("{interface} has two [[link]] tables; merge them")
            ));
        }
    }
    Ok(links)
}
