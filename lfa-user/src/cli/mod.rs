//! The command line: arguments in, results out. Logs and progress go to standard error.

mod check;
mod choices;
mod config;
mod convert;
mod coverage;
mod explain;
mod export;
mod generate;
mod lab;
mod labs;
mod microloops;
mod multicast;
mod output;
mod plan;
mod planning;
mod router;
mod run;
mod status;
mod survey;
mod values;
mod verify;

use std::{
    io::{self, IsTerminal},
    process::ExitCode,
};

use anyhow::Result;
use clap::{ArgAction, Parser, Subcommand};
use tracing::Level;

use self::output::Format;
use crate::error::is_bad_input;

/// IP fast reroute for Linux: loop-free backups, computed in advance and forwarded in XDP
#[derive(Parser)]
#[command(
    name = "lfa",
    version,
    after_help = "Exit status: 0 done, 1 failed, 2 bad usage or input."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Print the result as one JSON document
    #[arg(long, global = true, help_heading = "Output")]
    json: bool,
    /// Log more; given twice, also the XDP program's verdict on each packet
    #[arg(short, long, global = true, action = ArgAction::Count, help_heading = "Output")]
    verbose: u8,
    /// Log warnings and errors only
    #[arg(short, long, global = true, conflicts_with = "verbose", help_heading = "Output")]
    quiet: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Show one router's primaries and backups
    Plan(plan::Arguments),
    /// Show every candidate for one route, with the numbers that accept or reject it
    Explain(explain::Arguments),
    /// Show how well the whole network is protected
    Coverage(coverage::Arguments),
    /// Walk packets through another program's plan, and show where they loop or are lost
    Verify(verify::Arguments),
    /// Count the loops that each link's failure can cause
    Microloops(microloops::Arguments),
    /// Write a topology of any format as TOML
    Convert(convert::Arguments),
    /// Build a network in namespaces, cut a link under traffic, and report the loss
    Lab(Box<lab::Arguments>),
    /// Work with the labs that `lfa lab --keep` has left up
    Labs(labs::Arguments),
    /// Check this machine for a router, and change nothing
    Check(check::Arguments),
    /// Forward and protect traffic on this machine
    Run(Box<run::Arguments>),
    /// Show what a running router is doing
    Status(router::StatusArguments),
    /// Show a running router's primaries and backups
    Routes(router::RoutesArguments),
    /// Have a running router read its input again
    Reload(router::State),
    /// Move a link's protected traffic to its backups, or back again
    Drain(router::DrainArguments),
    /// Stop a router, and remove everything that it put in the kernel
    Detach(router::State),
    /// Write a routing daemon's view of the network as a topology file
    Export(export::Arguments),
    #[command(hide = true)]
    RestoreMetrics(router::State),
    #[command(hide = true)]
    WatchLease(router::LeaseArguments),
    /// Write seeded input for labs and benchmarks, manual pages or shell completions
    #[command(subcommand)]
    Generate(generate::Command),
}

/// Runs the command in the process's arguments.
pub fn main() -> ExitCode {
    let arguments: Arguments = Arguments::parse();
    let level: Level = match (arguments.quiet, arguments.verbose) {
        (true, _) => Level::WARN,
        (_, 0) => Level::INFO,
        (_, 1) => Level::DEBUG,
        _ => Level::TRACE,
    };
    let is_json: bool = matches!(arguments.command, Command::Run(_))
        && config::arguments().is_ok_and(|(run, _)| run.log_format == run::LogFormat::Json);
    let log = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false);
    if is_json {
        log.json().flatten_event(true).init()
    } else {
        log.init()
    }
    match execute(arguments.command, if arguments.json { Format::Json } else { Format::Text }) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            if is_json {
                tracing::error!("{error:#}")
            } else {
                eprintln!("error: {error:#}")
            }
            ExitCode::from(if is_bad_input(&error) { 2 } else { 1 })
        }
    }
}

fn execute(command: Command, format: Format) -> Result<()> {
    match command {
        Command::Plan(arguments) => plan::run(&arguments, format),
        Command::Explain(arguments) => explain::run(&arguments, format),
        Command::Coverage(arguments) => coverage::run(&arguments, format),
        Command::Verify(arguments) => verify::run(&arguments, format),
        Command::Microloops(arguments) => microloops::run(&arguments, format),
        Command::Convert(arguments) => convert::run(&arguments, format),
        Command::Lab(arguments) => lab::run(*arguments, format),
        Command::Labs(arguments) => labs::run(arguments, format),
        Command::Run(_) => run::run(config::arguments),
        Command::Export(arguments) => export::run(arguments, format),
        Command::RestoreMetrics(state) => router::restore_metrics(&state),
        Command::WatchLease(arguments) => router::watch_lease(&arguments),
        Command::Drain(arguments) => router::drain(arguments, format),
        Command::Check(arguments) => check::run(arguments, format),
        Command::Status(arguments) => router::status(&arguments, format),
        Command::Routes(arguments) => router::routes(&arguments, format),
        Command::Reload(state) => router::reload(&state, format),
        Command::Detach(state) => router::detach(&state, format),
        Command::Generate(command) => generate::run(&command, format),
    }
}
