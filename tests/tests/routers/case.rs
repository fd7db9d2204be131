//! One generated router, its traffic, and what happens to it. Every list in it can be shrunk.

use std::{net::IpAddr, time::Duration};

use crate::addresses::PORTS;

#[derive(Clone)]
pub struct Case {
    pub ports: Vec<Port>,
    pub setup: Vec<Line>,
    /// Of `lfa run`, each with its value.
    pub options: Vec<String>,
    /// The gateways on the first port have those on the second as their `[[backup]]`.
    pub backups: Vec<(usize, usize)>,
    pub flows: Vec<Flow>,
    /// Every flow sends after each step.
    pub steps: Vec<Step>,
    /// Whether the flows also send while `lfa` starts and while it detaches.
    pub sends_meanwhile: bool,
}

#[derive(Clone, Copy)]
pub struct Port {
    pub number: usize,
    pub kind: PortKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum PortKind {
    Veth,
    Macvlan,
    Bridge,
    Vxlan,
}

/// The router's namespace, or the one that has the far ends of all its links.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Side {
    Outside,
    Router,
}

/// The programs that set a router up, in the order in which their lines are run.
pub const PROGRAMS: [&str; 11] = [
    "sysctl",
    "ethtool",
    "ip",
    "ip -4",
    "ip -6",
    "tc",
    "nft",
    "iptables-nft",
    "ip6tables-nft",
    "iptables-legacy",
    "ip6tables-legacy",
];

/// The comment of each rule whose counter is compared begins with this.
pub const COUNTED: &str = "counted-";

/// One command.
#[derive(Clone)]
pub struct Line {
    pub side: Side,
    pub program: &'static str,
    pub arguments: String,
}

impl Line {
    /// A command that begins with `outside` is for that side.
    pub fn parse(text: &str) -> Self {
        let (side, text) = match text.trim().strip_prefix("outside ") {
            Some(rest) => (Side::Outside, rest),
            None => (Side::Router, text.trim()),
        };
        let split = |program: &&'static str| {
            Some((*program, text.strip_prefix(program)?.strip_prefix(' ')?))
        };
        let (program, arguments) =
            PROGRAMS.iter().rev().find_map(split).unwrap_or_else(|| panic!("no program: {text}"));
        Self {
            side,
            program,
            arguments: arguments.split_whitespace().collect::<Vec<_>>().join(" "),
        }
    }
}

#[derive(Clone)]
pub enum Step {
    /// Starts `lfa`, after killing a controller that still runs.
    Start {
        waits_until_ready: bool,
    },
    Pause,
    Resume,
    Kill,
    Idle(Duration),
    /// `grace` is how long `lfa` may take to follow the change.
    Change {
        name: &'static str,
        lines: Vec<Line>,
        grace: Duration,
    },
    /// Opens a packet socket on this port of the router.
    Capture(usize),
    /// Takes away a port's carrier, or with `is_set_down` sets the port down on the router.
    Cut {
        port: usize,
        is_set_down: bool,
    },
    Detach,
}

/// How long `lfa` may take to follow any change but one of the firewall.
pub const GRACE: Duration = Duration::from_millis(100);

impl Step {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Start { .. } => "a start",
            Self::Pause => "SIGSTOP",
            Self::Resume => "SIGCONT",
            Self::Kill => "SIGKILL",
            Self::Idle(_) => "a wait",
            Self::Change { name, .. } => name,
            Self::Capture(_) => "a new capture",
            Self::Cut { .. } => "a cut",
            Self::Detach => "detach",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Tcp,
    Udp,
    Echo,
    /// TCP in VXLAN, between two hosts.
    TunnelledTcp,
    /// An ICMP error about a UDP packet that went the other way.
    Unreachable,
    /// Tells the router that its own packet to this address was too big.
    TooBig(IpAddr),
}

/// What sets a flow's packets apart from plain ones.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quirk {
    /// The sender leaves the innermost checksum to the NIC.
    UnfinishedChecksum,
    WrongChecksum,
    /// A VLAN tag in the frame.
    Tag(u16),
    /// A VLAN tag beside the frame, as with VLAN offload.
    HiddenTag(u16),
    LastHop,
    Fragments,
    /// A first fragment, whose second never comes.
    LoneFragment,
    /// IPv4 options, or a hop-by-hop header.
    Options,
    /// The frame is for another station's MAC address.
    OtherStation,
}

/// Packets from one host to another, which answers those that reach it.
#[derive(Clone, Debug)]
pub struct Flow {
    /// Unique in its case. The source port is made from it.
    pub id: u16,
    pub port: usize,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: Protocol,
    pub service: u16,
    /// Whether it is a new connection in each round, with a new source port.
    pub is_short: bool,
    pub payload: usize,
    pub tos: u8,
    pub label: u32,
    pub may_fragment: bool,
    pub quirk: Option<Quirk>,
}

impl Flow {
    pub fn describe(&self) -> String {
        let Self { protocol, source, destination, service, .. } = self;
        let age = if self.is_short { "new" } else { "lasting" };
        let quirk = self.quirk.map(|quirk| format!(", {quirk:?}")).unwrap_or_default();
        let port = PORTS[self.port];
        format!("{age} {protocol:?} from {source} on {port} to {destination} port {service}{quirk}")
    }
}
