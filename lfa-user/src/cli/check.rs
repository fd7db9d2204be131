//! `lfa check`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Args};
use itertools::Itertools;

use super::{config, output::Format, router::State, values::BgpEnds};
use crate::{
    daemon::check::{self, Finding, Findings, Level},
    igp::Kind,
};

#[derive(Args)]
#[command(group(ArgGroup::new("daemon").args(["igp", "bgp"]).multiple(true)))]
pub struct Arguments {
    /// A port to check; may be repeated [default: every Ethernet port with an address]
    #[arg(long = "interface", value_name = "IF")]
    interfaces: Vec<String>,
    /// Check this config file, and the machine for the router that it describes
    #[arg(long, value_name = "FILE", conflicts_with_all = ["interfaces", "igp", "bgp"])]
    config: Option<PathBuf>,
    /// The routing daemon that must answer
    #[arg(long, value_enum, value_name = "DAEMON")]
    igp: Option<Kind>,
    /// FRR's socket directory or BIRD's control socket, if it is not in the usual place
    #[arg(long, value_name = "PATH", requires = "daemon")]
    igp_socket: Option<PathBuf>,
    #[command(flatten)]
    bgp: BgpEnds,
    #[command(flatten)]
    state: State,
}

fn line(Finding { level, subject, finding, remedy, .. }: &Finding) -> String {
    let remedy: String =
        remedy.iter().map(|remedy| format!("\n         To do: {remedy}")).collect();
    format!("{:<8} {subject}: {finding}{remedy}", ["ok", "warning", "error"][*level as usize])
}

pub fn run(arguments: Arguments, format: Format) -> Result<()> {
    let found: Findings = match &arguments.config {
        Some(path) => {
            let (run, stated) = config::of_file(path, arguments.state.chosen())?;
            check::configured(run.options(stated).with_context(|| path.display().to_string())?)?
        }
        None => check::run(
            &arguments.interfaces,
            arguments.igp,
            arguments.igp_socket,
            arguments.bgp.ends()?,
            &arguments.state.state,
        )?,
    };
    format.print(&found, |found| found.findings.iter().map(line).join("\n"))?;
    ensure!(
        found.findings.iter().all(|finding| finding.level != Level::Error),
        "this machine is not ready for `lfa run`"
    );
    Ok(())
}
