//! `lfa export`.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use itertools::Itertools;
use tracing::warn;

use super::{
    output::{Format, save},
    router::State,
};
use crate::{
    daemon::control::{self, Request},
    error::{bad_input, suggest},
    igp::{self, Daemon, Kind, Memory, View},
    kernel::system,
    source::igp::PhysicalPorts,
};

#[derive(Args)]
pub struct Arguments {
    /// The routing daemon to ask. Without it, the running router gives what it plans from, with its policy
    #[arg(long, value_enum, value_name = "DAEMON")]
    igp: Option<Kind>,
    /// FRR's socket directory or BIRD's control socket, if it is not in the usual place
    #[arg(long, value_name = "PATH", requires = "igp")]
    igp_socket: Option<PathBuf>,
    /// Which instance, if several run: isisd, isisd-TAG, ospfd, ospfd-NUMBER, ospf6d, or its name in BIRD
    #[arg(long, value_name = "NAME")]
    instance: Option<String>,
    /// The VRF that the protocol runs in, unless that is the default one
    #[arg(long, value_name = "NAME")]
    vrf: Option<String>,
    /// Write here, and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    state: State,
}

/// The one that is wanted, or the only one. `owner` is who has them.
fn choose<T>(
    mut all: BTreeMap<String, T>,
    wanted: Option<String>,
    owner: &str,
) -> Result<(String, T)> {
    let names: Vec<String> = all.keys().cloned().collect();
    let name: String = match (wanted, &names[..]) {
        (Some(name), [_, ..]) => name,
        (None, [name]) => name.clone(),
        (_, []) => return Err(bad_input!("{owner} has no link-state database")),
        (None, _) => {
            return Err(bad_input!(
                "{owner} runs {}; choose one with --instance",
                names.iter().join(" and ")
            ));
        }
    };
    all.remove_entry(&name).ok_or_else(|| {
        bad_input!(
            "{owner} does not run `{name}`; {}",
            suggest(&name, names.iter().map(String::as_str))
        )
    })
}

fn from_daemon(daemon: &Daemon, wanted: Option<String>) -> Result<String> {
    let (name, view) = choose(daemon.read(&mut Memory::default())?.views, wanted, daemon.name())?;
    let mut view: View = view.context(name.clone())?;
    view.warnings.iter().for_each(|warning| warn!("{name}: {warning}"));
    PhysicalPorts::of(&system::interfaces()?).apply(&mut view);
    Ok(igp::export(&name, &view.topology, view.root))
}

pub fn run(arguments: Arguments, format: Format) -> Result<()> {
    let Arguments { igp, igp_socket: socket, instance, vrf, .. } = arguments;
    let text: String = match igp {
        Some(kind) => from_daemon(&Daemon { kind, socket, vrf }, instance)?,
        None => {
            let all = control::ask(&arguments.state.state, Request::Export(vrf))
                .context("without --igp, a running router is asked")?;
            choose(all, instance, "the router")?.1
        }
    };
    match &arguments.output {
        Some(path) => save(path, &text),
        None => format.print_toml(text),
    }
}
