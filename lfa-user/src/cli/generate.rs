//! `lfa generate`.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result};
use clap::{CommandFactory, Subcommand, value_parser};
use clap_complete::Shell;
use itertools::Itertools;

use super::output::Format;
use crate::{
    generate,
    net::Family,
    topology::{
        self,
        limits::{MAX_PREFIXES, MAX_ROUTERS},
    },
};

#[derive(Subcommand)]
pub enum Command {
    /// A routing table with the Internet's spread of lengths, one prefix a line
    Prefixes {
        /// How many prefixes
        #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=MAX_PREFIXES as i64))]
        count: u32,
        /// IPv6 in place of IPv4
        #[arg(long)]
        ipv6: bool,
        /// The same seed gives the same table
        #[arg(long, default_value_t = 1)]
        seed: u64,
    },
    /// A topology shaped like an ISP's network
    Network {
        /// How many routers
        #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..=MAX_ROUTERS as i64))]
        routers: u32,
        /// The same seed gives the same network
        #[arg(long, default_value_t = 1)]
        seed: u64,
    },
    /// A shell's completions for lfa
    Completions { shell: Shell },
    /// A manual page for each command
    Manuals { directory: PathBuf },
}

pub fn run(command: &Command, format: Format) -> Result<()> {
    match *command {
        Command::Completions { shell } => {
            let mut script: Vec<u8> = Vec::new();
            clap_complete::generate(shell, &mut super::Arguments::command(), "lfa", &mut script);
            format.print(&String::from_utf8(script)?, String::clone)
        }
        Command::Manuals { ref directory } => fs::create_dir_all(directory)
            .and_then(|()| clap_mangen::generate_to(super::Arguments::command(), directory))
            .with_context(|| format!("cannot write to {}", directory.display())),
        Command::Network { routers, seed } => {
            format.print_toml(topology::to_toml(&generate::network::isp(routers as usize, seed)?))
        }
        Command::Prefixes { count, ipv6, seed } => {
            let family: Family = if ipv6 { Family::V6 } else { Family::V4 };
            format.print(&generate::prefixes::table(family, count as usize, seed), |table| {
                table.iter().join("\n")
            })
        }
    }
}
