//! `lfa run`: its options, from the command line and the config file.

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use anyhow::Result;
use clap::Args;

use super::{
    planning::{LoaderArguments, PlanArguments, RepairArguments},
    values::{BfdTiming, BgpEnds, DEFAULT_POLL, Poll, parse_mask, parse_poll, parse_wait},
};
use crate::{
    daemon::{self, DetectorChoice, Options, Source},
    error::bad_input,
    fib::kernel_path::{self, Tables},
    igp::{Daemon, Kind},
    plan::Method,
    ports::{Coverage, ModeChoice},
    source::{
        backups::Stated,
        bgp::{BgpInput, Ends},
        file::FileInput,
        igp::{IgpInput, Policy},
    },
    topology::Loader,
};

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    #[default]
    Text,
    /// An object on each line
    Json,
}

#[derive(Args)]
pub struct Arguments {
    /// The topology file. Without one, lfa protects the routes that the kernel has
    #[arg(id = "topology", value_name = "FILE")]
    file: Option<PathBuf>,
    /// This machine's name in the topology
    #[arg(long, value_name = "ROUTER")]
    root: Option<String>,
    /// Learn the network from this routing daemon
    #[arg(long, value_enum, value_name = "DAEMON")]
    igp: Option<Kind>,
    /// FRR's socket directory or BIRD's control socket, if it is not in the usual place
    #[arg(long, value_name = "PATH")]
    igp_socket: Option<PathBuf>,
    /// A TOML file with any of these options, and [[backup]] gateways
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    repair: RepairArguments,
    #[command(flatten)]
    plans: PlanArguments,
    /// Take a plan's backups even where packets would loop or be lost; those routes count as open
    #[arg(long)]
    allow_unsafe_plan: bool,
    /// Also forward in XDP what arrives here, besides the network's own links; may be repeated
    #[arg(long = "interface", value_name = "IF")]
    interfaces: Vec<String>,
    /// Attach nothing to this port, and leave its traffic unprotected; may end in * and be repeated
    #[arg(long = "exclude-interface", value_name = "IF")]
    excluded: Vec<String>,
    /// Where the XDP program runs
    #[arg(long, value_enum, value_name = "MODE", default_value_t)]
    xdp_mode: ModeChoice,
    /// Forward in XDP even past firewall and NAT rules, which then do not see that traffic
    #[arg(long)]
    bypass_firewall: bool,
    /// Leave all IP forwarding to the kernel, so that conntrack sees every packet
    #[arg(long, conflicts_with = "bypass_firewall")]
    kernel_path: bool,
    /// The most memory for XDP's table of routes, besides a fixed 8 MiB; the kernel forwards what does not fit
    #[arg(long, value_name = "MIB", default_value_t = 4096, value_parser = clap::value_parser!(u32).range(3..=8192))]
    table_memory: u32,
    /// How the log is written to standard error
    #[arg(long, value_enum, value_name = "FORMAT", default_value_t)]
    pub log_format: LogFormat,
    /// Serve Prometheus metrics here, as in 127.0.0.1:9586
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<SocketAddr>,
    /// How a loss of carrier is noticed
    #[arg(long, value_enum, value_name = "KIND", default_value_t)]
    detector: DetectorChoice,
    /// Open BFD sessions with the neighbours, where the routing daemon has none
    #[arg(long)]
    bfd: bool,
    #[command(flatten)]
    bfd_timing: BfdTiming,
    #[command(flatten)]
    state: super::router::State,
    #[command(flatten)]
    bgp: Bgp,
    #[command(flatten)]
    timers: Timers,
    #[command(flatten)]
    numbers: Numbers,
    #[command(flatten)]
    multicast: super::multicast::MulticastArguments,
    #[command(flatten)]
    loader: LoaderArguments,
}

#[derive(Args)]
#[command(next_help_heading = "BGP")]
struct Bgp {
    #[command(flatten)]
    ends: BgpEnds,
    /// A router that has BGP's routes, by name or address, or * for all; may be repeated
    #[arg(long = "bgp-speaker", value_name = "ROUTER")]
    speakers: Vec<String>,
    /// End the session if the daemon sends more paths than this
    #[arg(long, value_name = "N", default_value_t = 10_000_000, value_parser = clap::value_parser!(u32).range(1..))]
    bgp_max_paths: u32,
}

#[derive(Args)]
#[command(next_help_heading = "Timers")]
struct Timers {
    /// How often carrier is read where packets do not read it; `off` leaves detection to netlink
    #[arg(long, value_name = "PERIOD", default_value = DEFAULT_POLL, value_parser = parse_poll)]
    poll: Poll,
    /// How long a link must stay up before traffic returns; 0s also turns flap damping off
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_wait)]
    restore_after: Duration,
    /// How long protected traffic stays on its repair while the neighbours converge; 0s is off
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_wait)]
    microloop_delay: Duration,
    /// The longest that an IGP's alternate serves beside a daemon that does not converge
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_wait)]
    hold_down: Duration,
    /// The longest that the repair of a BGP or static route waits for the daemon to replace it
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse_wait)]
    repair_limit: Duration,
    /// How long a TCP connection with source NAT waits for its failed link, since a backup would reset it
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_wait)]
    nat_wait: Duration,
    /// Drop the backups when the daemon's database or BGP session is gone for this long
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_wait)]
    stale_after: Duration,
    /// How long XDP goes on forwarding without a controller; with 0s it ends with the process
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_wait)]
    lease: Duration,
    /// Have FRR advertise a returning link at maximum metric until this router has used it this long
    #[arg(long, value_name = "TIME", value_parser = parse_wait)]
    link_up_delay: Option<Duration>,
}

#[derive(Args)]
#[command(next_help_heading = "Repair on the kernel's path")]
struct Numbers {
    /// The bits of a packet's mark that lfa may use, in one run [default: 0x7f000000]
    #[arg(long, value_name = "MASK", value_parser = parse_mask)]
    mark_mask: Option<u32>,
    /// The priority of lfa's policy rules, which must be below the main table's
    #[arg(long, value_name = "NUMBER", default_value_t = kernel_path::Numbers::DEFAULT_PRIORITY, value_parser = clap::value_parser!(u32).range(1..))]
    rule_priority: u32,
    /// The first of the 256 routing tables that lfa may use [default: above a billion, by --state]
    #[arg(long, value_name = "ID", value_parser = clap::value_parser!(u32).range(256..=i64::from(u32::MAX - Tables::COUNT)))]
    route_tables: Option<u32>,
}

/// `parse` is called anew for each reload, and so sees the config file as it is then.
pub fn run(parse: fn() -> Result<(Arguments, Stated)>) -> Result<()> {
    daemon::run(Arc::new(move || parse().and_then(|(arguments, stated)| arguments.options(stated))))
}

impl Arguments {
    pub fn options(self, stated: Stated) -> Result<Options> {
        let Timers {
            poll,
            restore_after,
            microloop_delay,
            hold_down,
            repair_limit,
            nat_wait,
            stale_after,
            lease,
            link_up_delay,
        } = self.timers;
        let multicast = self.multicast.options()?;
        let coverage: Coverage = Coverage {
            mode: self.xdp_mode,
            bypass_firewall: self.bypass_firewall,
            kernel_path: self.kernel_path,
            adopts: self.interfaces.is_empty() && self.file.is_none() && !self.kernel_path,
            needs_xdp: multicast.is_some()
                || !self.plans.plans.is_empty()
                || self.repair.repair().method != Method::Lfa,
            excluded: self.excluded,
        };
        let session: Option<Ends> = self.bgp.ends.ends()?;
        let rules: [(bool, &str); 14] = [
            (
                self.file.is_none() && !self.plans.plans.is_empty(),
                "--plan needs a topology file, whose links it names",
            ),
            (
                self.interfaces.iter().any(|name| coverage.excludes(name)),
                "--interface and --exclude-interface name the same port",
            ),
            (
                self.kernel_path && multicast.is_some(),
                "--multicast needs XDP, so it does not go with --kernel-path",
            ),
            (!lease.is_zero() && lease < Duration::from_secs(2), "--lease is 0s, or at least 2s"),
            (self.file.is_some() && self.igp.is_some(), "give a topology file or --igp, not both"),
            (
                self.file.is_some() && !stated.backups.is_empty(),
                "[[backup]] is for routes that the kernel has; a topology file brings its own",
            ),
            (
                self.file.is_some() && !stated.links.is_empty(),
                "the config file's [[link]] is for use beside a daemon; give `srlg` and `exclude` in the topology file",
            ),
            (
                self.file.is_none()
                    && self.igp.is_none()
                    && session.is_none()
                    && stated.backups.is_empty(),
                "give a topology file with --root, or --igp frr or bird, or --bgp ADDRESS, or a --config with [[backup]] gateways",
            ),
            (
                self.file.is_some() != self.root.is_some(),
                "a topology file and --root, this machine's name in it, go together",
            ),
            (self.file.is_some() && session.is_some(), "give a topology file or --bgp, not both"),
            (!self.bgp.speakers.is_empty() && self.igp.is_none(), "--bgp-speaker needs --igp"),
            (
                self.igp_socket.is_some() && self.igp.is_none() && session.is_none(),
                "--igp-socket needs --igp or --bgp",
            ),
            (
                link_up_delay.is_some() && self.igp != Some(Kind::Frr),
                "--link-up-delay needs --igp frr; BIRD cannot change a metric while it runs",
            ),
            (
                self.file.is_none() && microloop_delay > hold_down,
                "--microloop-delay cannot be longer than --hold-down",
            ),
        ];
        if let Some((_, rule)) = rules.iter().find(|(is_broken, _)| *is_broken) {
            return Err(bad_input!("{rule}"));
        }
        let loader: Loader = self.loader.loader();
        let source: Source = match self.file.zip(self.root) {
            Some((file, root)) => Source::File(FileInput {
                file,
                root,
                loader,
                plans: self.plans.plans,
                allows_unsafe: self.allow_unsafe_plan,
            }),
            None => Source::Kernel {
                bgp: BgpInput {
                    session,
                    max_paths: self.bgp.bgp_max_paths as usize,
                    kind: self.igp,
                    socket: self.igp_socket.clone(),
                    speakers: self.bgp.speakers.into_iter().collect(),
                    stale_after,
                },
                repair_limit: repair_limit.max(hold_down),
                igp: self.igp.map(|kind| {
                    Box::new(IgpInput {
                        daemon: Daemon::new(kind, self.igp_socket),
                        policy: Policy { options: loader.policy, links: stated.links.clone() },
                        stale_after,
                        link_up: link_up_delay.map(|lead| (lead, hold_down)),
                    })
                }),
                stated,
                hold_down,
            },
        };
        Ok(Options {
            source,
            interfaces: self.interfaces,
            restore_after,
            microloop_delay,
            poll: poll.0,
            repair: self.repair.repair(),
            detector: self.detector,
            bfd: self.bfd.then(|| self.bfd_timing.into()),
            multicast,
            coverage,
            mark_mask: self.numbers.mark_mask.unwrap_or(kernel_path::Numbers::DEFAULT_MASK),
            rule_priority: self.numbers.rule_priority,
            nat_wait,
            route_tables: self.numbers.route_tables,
            lease,
            table_memory: self.table_memory,
            metrics: self.metrics,
            state: self.state.state,
            vrf: None,
        })
    }
}
