//! The commands that talk to a running router.

use std::{io, path::PathBuf};

use anyhow::Result;
use clap::Args;
use ipnet::IpNet;
use itertools::Itertools;
use serde_json::json;

use super::{
    multicast,
    output::{Format, counted},
    plan, status,
};
use crate::{
    daemon::{
        self, Reloaded,
        control::{self, Request},
        status::Routes,
    },
    igp::frr::metrics::Journal,
    net,
};

#[derive(Args)]
pub struct State {
    /// The router's state directory. Routers with different ones share nothing
    #[arg(long, value_name = "DIR", default_value = "/run/lfa")]
    pub state: PathBuf,
}

#[derive(Args)]
pub struct RoutesArguments {
    /// Show only the route that this address or prefix takes
    #[arg(value_parser = net::parse_prefix)]
    destination: Option<IpNet>,
    #[command(flatten)]
    state: State,
}

pub fn status(State { state }: &State, format: Format) -> Result<()> {
    format.print(&control::ask(state, Request::Status)?, status::render)
}

pub fn routes(arguments: &RoutesArguments, format: Format) -> Result<()> {
    format.print(
        &control::ask(
            &arguments.state.state,
            Request::Routes(arguments.destination.map(|network| network.trunc())),
        )?,
        |Routes { unicast, trees }: &Routes| {
            let unicast =
                (!unicast.routes.is_empty() || trees.is_empty()).then(|| plan::render(unicast));
            unicast
                .into_iter()
                .chain((!trees.is_empty()).then(|| multicast::render_trees(trees)))
                .join("\n\n")
        },
    )
}

pub fn reload(State { state }: &State, format: Format) -> Result<()> {
    let reloaded: Reloaded = control::ask(state, Request::Reload)?;
    format.print(&reloaded, |reloaded| {
        format!("Reloaded: {}.", counted(reloaded.prefixes, "prefix", "prefixes"))
    })
}

pub fn detach(State { state }: &State, format: Format) -> Result<()> {
    let detached: bool = daemon::detach(state)?;
    format.print(&json!({ "detached": detached }), |_| {
        if detached {
            "Detached.".to_owned()
        } else {
            format!("Nothing to detach for {}.", state.display())
        }
    })
}

/// Waits for the router that started this process to end, which closes its input.
pub fn restore_metrics(State { state }: &State) -> Result<()> {
    io::copy(&mut io::stdin(), &mut io::sink())?;
    Journal::new(state).restore(|_| false).map(drop)
}
