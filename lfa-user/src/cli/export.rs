//! `lfa export`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use itertools::Itertools;

use super::output::{Format, save};
use crate::{
    error::{bad_input, suggest},
    igp::{Daemon, Kind, Reading, View},
    topology,
};

#[derive(Args)]
pub struct Arguments {
    /// The routing daemon to ask
    #[arg(long, value_enum, value_name = "DAEMON")]
    igp: Kind,
    /// FRR's socket directory or BIRD's control socket, if it is not in the usual place
    #[arg(long, value_name = "PATH")]
    igp_socket: Option<PathBuf>,
    /// Which protocol, if several run: isisd, ospfd, ospf6d, or its name in BIRD
    #[arg(long, value_name = "NAME")]
    instance: Option<String>,
    /// The VRF that the protocol runs in, unless that is the default one
    #[arg(long, value_name = "NAME")]
    vrf: Option<String>,
    /// Write here, and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn run(arguments: Arguments, format: Format) -> Result<()> {
    let daemon: Daemon =
        Daemon { kind: arguments.igp, socket: arguments.igp_socket, vrf: arguments.vrf };
    let Reading { mut views, .. } = daemon.read()?;
    let names: Vec<String> = views.keys().cloned().collect();
    let name: &String = match (&arguments.instance, &names[..]) {
        (Some(name), _) | (None, [name]) => name,
        (None, _) => {
            return Err(bad_input!(
                "{} runs {}; choose one with --instance",
                daemon.name(),
                names.iter().join(" and ")
            ));
        }
    };
    let unknown = || {
        bad_input!(
            "{} does not run `{name}`; {}",
            daemon.name(),
            suggest(name, names.iter().map(String::as_str))
        )
    };
    let view: View = views.remove(name).ok_or_else(unknown)?.context(name.clone())?;
    let text: String = format!(
        "# The database of {name} on {}.\n{}",
        view.topology.name(view.root),
        topology::to_toml(&view.topology)
    );
    match &arguments.output {
        Some(path) => save(path, &text),
        None => format.print_toml(text),
    }
}
