//! The commands that talk to a running router.

use std::{
    io::{self, IsTerminal, Write},
    path::{Path, PathBuf},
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
        status::{Drained, Reloaded, Remaining, Routes, Status},
    },
    fib::kernel_path::Controller,
    igp::frr::metrics::Journal,
    kernel::routes::TableId,
    net,
};

#[derive(Args)]
pub struct State {
    /// The router's state directory. Routers with different ones share nothing
    #[arg(long, value_name = "DIR", default_value = State::DEFAULT)]
    pub state: PathBuf,
}

impl State {
    const DEFAULT: &str = "/run/lfa";

    /// The directory, if it is another than the default one.
    pub fn chosen(&self) -> Option<&Path> {
        Some(self.state.as_path()).filter(|&path| path != Path::new(Self::DEFAULT))
    }
}

#[derive(Args)]
pub struct RoutesArguments {
    /// Show only the route that this address or prefix takes
    #[arg(value_parser = net::parse_prefix)]
    destination: Option<IpNet>,
    /// Show this VRF's routes, in place of the default one's
    #[arg(long, value_name = "NAME")]
    vrf: Option<String>,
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

#[derive(Args)]
pub struct DrainArguments {
    /// The link's interface
    interface: String,
    /// Bring the traffic back
    #[arg(long)]
    undo: bool,
    #[command(flatten)]
    state: State,
}

#[derive(Args)]
pub struct LeaseArguments {
    #[arg(long, default_value = "0s", value_parser = humantime::parse_duration)]
    lease: Duration,
    #[arg(long)]
    controller: Option<u32>,
    #[arg(long, default_value_t = TableId::MAIN.0)]
    table: u32,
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
    let destination: Option<IpNet> = arguments.destination.map(|network| network.trunc());
    let request: Request = (arguments.vrf.clone())
        .map_or(Request::Routes(destination), |vrf| Request::VrfRoutes(vrf, destination));
    format.print(
        &control::ask(&arguments.state.state, request)?,
        |Routes { unicast, trees }: &Routes| {
            let unicast = (!unicast.routes.is_empty() || trees.is_empty())
                .then(|| plan::render(unicast, None));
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

pub fn drain(
    DrainArguments { interface, undo, state }: DrainArguments,
    format: Format,
) -> Result<()> {
    let drained: Drained = control::ask(&state.state, Request::Drain(interface, !undo))?;
    format.print(&drained, |Drained { interface, drained, moved, remaining }| {
        let moved: String = counted(*moved, "prefix", "prefixes");
        if !drained {
            return format!("{interface} is no longer drained, and takes back {moved}.");
        }
        let stays = |Remaining { reason, prefixes, examples }: &Remaining| {
            let more: &str = if *prefixes > examples.len() { ", …" } else { "" };
            let count: String = counted(*prefixes, "prefix stays", "prefixes stay");
            format!("\n{count}: {reason}\n  {}{more}", examples.iter().join(", "))
        };
        let stay: String = remaining.iter().map(stays).collect();
        format!("Drained {interface}: moved {moved} to backups.{stay}\nTo end it: lfa drain {interface} --undo")
    })
}

pub fn watch_lease(arguments: &LeaseArguments) -> Result<()> {
    let table: TableId = TableId(arguments.table);
    let controller = arguments.controller.map(|process| Controller { process, table });
    daemon::watch_lease(&arguments.state.state, arguments.lease, controller)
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
