//! `lfa generate`.

use anyhow::Result;
use clap::{Subcommand, value_parser};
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
}

pub fn run(command: &Command, format: Format) -> Result<()> {
    match *command {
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
