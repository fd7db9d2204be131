//! `lfa run`, and the commands that talk to a running router.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::{
    output::{Format, counted},
    plan, status,
};
use crate::{
    daemon::{
        self, Input, ModeChoice, Options, Reloaded,
        control::{self, Request},
    },
    error::bad_input,
    plan::Method,
    topology::Loader,
};

#[derive(Args)]
pub struct State {
    /// The router's state directory. Routers with different ones share nothing
    #[arg(long, value_name = "DIR", default_value = "/run/lfa")]
    state: PathBuf,
}

/// The period of the detector. None is off.
#[derive(Clone, Copy)]
pub struct Poll(pub Option<Duration>);

pub const DEFAULT_POLL: &str = "20us";

pub fn parse_poll(text: &str) -> Result<Poll, String> {
    const RANGE: std::ops::RangeInclusive<Duration> =
        Duration::from_micros(5)..=Duration::from_millis(50);
    match humantime::parse_duration(text) {
        _ if text == "off" => Ok(Poll(None)),
        Ok(period) if RANGE.contains(&period) => Ok(Poll(Some(period))),
        _ => Err("give a period from 5us to 50ms, or `off`".to_owned()),
    }
}

fn parse_wait(text: &str) -> Result<Duration, String> {
    const DAY: Duration = Duration::from_secs(86_400);
    (humantime::parse_duration(text).ok().filter(|wait| *wait <= DAY)).ok_or_else(|| {
        "give a time of up to a day with its unit, such as 0s, 500ms or 2s".to_owned()
    })
}

#[derive(Args)]
pub struct RunArguments {
    /// The topology file
    file: PathBuf,
    /// This machine's name in the topology
    #[arg(long, value_name = "ROUTER")]
    root: String,
    /// How backups are found
    #[arg(long, value_enum, default_value_t)]
    repair: Method,
    /// Also forward what arrives here, besides the topology's own links; may be repeated
    #[arg(long = "interface", value_name = "IF")]
    interfaces: Vec<String>,
    /// How long a link must stay up before traffic returns; 0s also turns flap damping off
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_wait)]
    restore_after: Duration,
    /// How often carrier is read while traffic flows; `off` leaves detection to netlink
    #[arg(long, value_name = "PERIOD", default_value = DEFAULT_POLL, value_parser = parse_poll)]
    poll: Poll,
    /// Where the XDP program runs
    #[arg(long, value_enum, value_name = "MODE", default_value_t)]
    xdp_mode: ModeChoice,
    /// Forward in XDP even past firewall and NAT rules, which then do not see that traffic
    #[arg(long)]
    bypass_firewall: bool,
    #[command(flatten)]
    state: State,
    #[command(flatten)]
    loader: Loader,
}

pub fn refuse_tunnels(method: Method) -> Result<()> {
    if method == Method::Lfa {
        return Ok(());
    }
    Err(bad_input!(
        "--repair {} needs tunnels, which the forwarder cannot send; use --repair lfa here, or study those repairs with `lfa plan`",
        method.name()
    ))
}

pub fn run(arguments: RunArguments) -> Result<()> {
    refuse_tunnels(arguments.repair)?;
    daemon::run(&Options {
        input: Input { file: arguments.file, root: arguments.root, loader: arguments.loader },
        interfaces: arguments.interfaces,
        restore_after: arguments.restore_after,
        poll: arguments.poll.0,
        mode: arguments.xdp_mode,
        bypass_firewall: arguments.bypass_firewall,
        state: arguments.state.state,
    })
}

pub fn status(State { state }: &State, format: Format) -> Result<()> {
    format.print(&control::ask(state, Request::Status)?, status::render)
}

pub fn routes(State { state }: &State, format: Format) -> Result<()> {
    format.print(&control::ask(state, Request::Routes)?, plan::render)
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
