//! `lfa labs`.

use std::{
    ffi::OsString,
    fs,
    os::unix::process::ExitStatusExt,
    path::{Path, PathBuf},
    process::{self, ExitStatus},
};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use itertools::Itertools;
use serde::Serialize;

use super::output::{Format, counted, table};
use crate::{
    error::{bad_input, suggest},
    kernel::privileges,
    lab::{
        kept::{Description, Kept, Request},
        scratch,
    },
};

#[derive(Args)]
pub struct Place {
    /// Where kept labs have their files
    #[arg(long, value_name = "DIR", default_value = "/run/lfa-labs", global = true)]
    pub labs: PathBuf,
}

#[derive(Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    place: Place,
}

#[derive(Subcommand)]
enum Command {
    /// List the labs that are up, and what killed ones have left; the default
    List,
    /// Show a lab's routers, its hosts' addresses, its links, and what is down
    Show { lab: String },
    /// Run a command in a lab, and exit as it does
    Exec {
        lab: String,
        /// A router's name for its host, router:NAME for the router itself, or a link's name for its bridge
        #[arg(value_name = "WHERE")]
        place: String,
        /// It finds a router's state directory in $LFA_STATE, and a link's bridge in $LFA_INTERFACE
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Fail links, router:NAME or srlg:NUMBER
    Cut {
        lab: String,
        #[arg(required = true)]
        what: Vec<String>,
    },
    /// Mend what was cut, or all of it if nothing is named
    Mend { lab: String, what: Vec<String> },
    /// Take a lab down
    Down { lab: String },
    /// Remove what killed labs have left
    Clean,
}

#[derive(Serialize)]
struct Listing {
    labs: Vec<Description>,
    leftovers: Vec<PathBuf>,
}

#[derive(Serialize)]
struct Cleaned {
    removed: Vec<PathBuf>,
}

pub fn run(Arguments { command, place: Place { labs } }: Arguments, format: Format) -> Result<()> {
    privileges::require("labs")?;
    let ask = |lab: &str, request: Request| Kept::new(&labs, lab)?.ask(&request);
    match command.unwrap_or(Command::List) {
        Command::List => {
            // One that is still starting does not answer yet.
            let up =
                Kept::all(&labs).into_iter().filter_map(|lab| lab.ask(&Request::Describe).ok());
            format
                .print(&Listing { labs: up.collect(), leftovers: scratch::leftovers(&labs) }, list)
        }
        Command::Show { lab } => format.print(&ask(&lab, Request::Describe)?, describe),
        Command::Exec { lab, place, command } => {
            execute(&Kept::new(&labs, &lab)?, &place, &command)
        }
        Command::Cut { lab, what } => format.print(&ask(&lab, Request::Change(what, true))?, down),
        Command::Mend { lab, what } => {
            format.print(&ask(&lab, Request::Change(what, false))?, down)
        }
        Command::Down { lab } => format
            .print(&Kept::new(&labs, &lab)?.take_down()?, |_| format!("The lab `{lab}` is gone.")),
        Command::Clean => {
            let removed: Vec<PathBuf> = scratch::leftovers(&labs);
            for path in &removed {
                fs::remove_dir_all(path)
                    .with_context(|| format!("cannot remove {}", path.display()))?;
            }
            format.print(&Cleaned { removed }, |it| {
                format!("Removed {}.", counted(it.removed.len(), "leftover", "leftovers"))
            })
        }
    }
}

fn execute(kept: &Kept, place: &str, words: &[OsString]) -> Result<()> {
    let lab: Description = kept.ask(&Request::Describe)?;
    let router = |name: &str| lab.routers.iter().find(|router| router.name == name);
    let mut command: process::Command = process::Command::new(&words[0]);
    command.args(&words[1..]);
    let namespace: &Path = if let Some(router) = router(place) {
        &router.host_namespace
    } else if let Some(router) = place.strip_prefix("router:").and_then(router) {
        command.env("LFA_STATE", &router.state);
        &router.namespace
    } else if let Some(link) = lab.links.iter().find(|link| link.name == place) {
        command.env("LFA_INTERFACE", &link.bridge);
        &lab.bridge_namespace
    } else {
        let names = lab
            .routers
            .iter()
            .map(|it| it.name.as_str())
            .chain(lab.links.iter().map(|it| it.name.as_str()));
        let hint: String = suggest(place.trim_start_matches("router:"), names);
        return Err(bad_input!("the lab has no router or link `{place}`; {hint}"));
    };
    let status: ExitStatus = kept.execute(namespace, &mut command)?;
    process::exit(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1))
}

fn down(lab: &Description) -> String {
    if lab.down.is_empty() {
        "Nothing is down.".to_owned()
    } else {
        format!("Down: {}.", lab.down.join(", "))
    }
}

pub fn describe(lab: &Description) -> String {
    let routers =
        lab.routers.iter().map(|router| [router.name.clone(), router.address.to_string()]);
    format!(
        "{}\n\nLinks: {}.\nThe lab `{}` is up. {}",
        table(["ROUTER", "ITS HOST"], routers),
        lab.links.iter().map(|link| &link.name).format(", "),
        lab.name,
        down(lab)
    )
}

fn list(Listing { labs, leftovers }: &Listing) -> String {
    let rows = labs.iter().map(|lab| {
        [
            lab.name.clone(),
            lab.routers.len().to_string(),
            lab.links.len().to_string(),
            lab.pid.to_string(),
            lab.down.join(", "),
        ]
    });
    let up: String = match labs.is_empty() {
        true => "No lab is up.".to_owned(),
        false => table(["LAB", "ROUTERS", "LINKS", "PROCESS", "DOWN"], rows),
    };
    let left = (!leftovers.is_empty()).then(|| {
        format!(
            "Left by killed labs, for `lfa labs clean` to remove:\n{}",
            leftovers.iter().map(|path| path.display()).format("\n")
        )
    });
    std::iter::once(up).chain(left).join("\n\n")
}
