//! The commands that talk to a running router.

use std::{
    io::{self, IsTerminal, Write},
    path::PathBuf,
    thread,
    time::Duration,
};

use anyhow::Result;
use clap::Args;
use ipnet::IpNet;
use itertools::Itertools;
use serde_json::json;

use super::{
    multicast,
    output::{Format, counted},
    plan, status,
    values::parse_wait,
};
use crate::{
    daemon::{
        self,
        control::{self, Request},
        status::{Reloaded, Routes, Status},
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

#[derive(Args)]
pub struct StatusArguments {
    /// Keep refreshing, at this pace
    #[arg(long, value_name = "PERIOD", num_args = 0..=1, default_missing_value = "1s", value_parser = parse_wait)]
    watch: Option<Duration>,
    #[command(flatten)]
    state: State,
}

pub fn status(arguments: &StatusArguments, format: Format) -> Result<()> {
    const CLEAR: &str = "\x1b[H\x1b[2J";
    let ask = || control::ask::<Status>(&arguments.state.state, Request::Status);
    let Some(period) = arguments.watch else { return format.print(&ask()?, status::render) };
    // It goes on through a restart, and ends when nobody reads.
    loop {
        let text: String = match (ask(), format) {
            (Ok(status), Format::Json) => serde_json::to_string(&status)?,
            (Ok(status), Format::Text) => status::render(&status) + "\n",
            (Err(error), Format::Json) => {
                json!({ "ready": false, "error": format!("{error:#}") }).to_string()
            }
            (Err(error), Format::Text) => format!("Not protected: {error:#}\n"),
        };
        let clear: &str =
            if format == Format::Text && io::stdout().is_terminal() { CLEAR } else { "" };
        if writeln!(io::stdout(), "{clear}{text}").is_err() {
            return Ok(());
        }
        thread::sleep(period.max(Duration::from_millis(100)));
    }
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
