//! A generated table, dealt out at random to the exits behind four neighbours, for `lfa` and for the
//! kernel.

use std::{
    fmt::{self, Write},
    net::IpAddr,
    path::Path,
    process::Command,
};

use ipnet::IpNet;
use lfa_tests::{
    frames::Packet,
    lfa::{Files, Router, lfa},
    namespace::succeed,
    rig::Rig,
};

pub const NEIGHBORS: usize = 4;
/// The number of prefixes, and whether they are IPv6.
pub const SIZES: [(usize, bool); 4] =
    [(1000, false), (1000, true), (1_000_000, false), (250_000, true)];

pub struct Table {
    /// Each with the number of its exit.
    routes: Vec<(IpNet, usize)>,
    /// The number of exits. Each has a path list of its own.
    pub lists: usize,
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let family: &str = if self.routes[0].0.addr().is_ipv4() { "IPv4" } else { "IPv6" };
        write!(f, "{} {family}", self.routes.len())
    }
}

fn port(exit: usize) -> usize {
    1 + exit % NEIGHBORS
}

/// A rig whose neighbours hold every address, and where nothing listens.
pub fn rig() -> Rig {
    let mut rig: Rig = Rig::new(&[10; NEIGHBORS]);
    rig.wires.clear();
    for neighbor in &rig.peers[1..] {
        neighbor.sysctl(&["ipv4/conf/all/accept_local=1"]);
        neighbor.sh("ip route replace local 0.0.0.0/0 dev lo table main; ip route replace local ::/0 dev lo table main");
    }
    rig
}

/// The frames that the router has sent to its neighbours.
pub fn forwarded(rig: &Rig) -> u64 {
    rig.router
        .sh("cat /sys/class/net/p[1-4]/statistics/tx_packets")
        .lines()
        .map(|line| line.parse::<u64>().unwrap())
        .sum()
}

impl Table {
    pub fn generate(count: usize, ipv6: bool, lists: usize) -> Self {
        let text: String = succeed(
            lfa(&["generate", "prefixes", "--count", &count.to_string()])
                .args(ipv6.then_some("--ipv6")),
        );
        let mut rng: fastrand::Rng = fastrand::Rng::with_seed(1);
        let route = |line: &str| (line.parse().unwrap(), rng.usize(..lists));
        Self { routes: text.lines().map(route).collect(), lists }
    }

    /// How many ports its routes lead by.
    pub fn ports(&self) -> usize {
        self.lists.min(NEIGHBORS)
    }

    pub fn for_lfa(&self, rig: &Rig) -> Files {
        let exit = |exit: usize| {
            let link: String = format!("[[link]]\nends = [\"N{}\", \"X{exit}\"]\n", port(exit));
            format!("{link}[[route]]\nvia = \"X{exit}\"\nfile = \"{exit}.txt\"\n")
        };
        let files: Files = rig.files(&(0..self.lists).map(exit).collect::<String>());
        let mut lists: Vec<String> = vec![String::new(); self.lists];
        self.routes.iter().for_each(|(network, exit)| writeln!(lists[*exit], "{network}").unwrap());
        for (exit, list) in lists.iter().enumerate() {
            files.write(&format!("{exit}.txt"), list);
        }
        files
    }

    /// `binary` is a build of `lfa`.
    pub fn start(&self, rig: &Rig, binary: &Path) -> Router {
        let (files, mut command): (Files, Command) =
            (self.for_lfa(rig), rig.router.command(binary));
        command.args(["run", &files.path("topology.toml"), "--root=S", "--interface=p0"]);
        Router::start(command, files)
    }

    /// Writes the input of `ip -batch`, and returns its path.
    pub fn for_ip(&self, files: &Files) -> String {
        let mut text: String = String::new();
        for (network, port) in self.routes.iter().map(|&(network, exit)| (network, port(exit))) {
            match network {
                IpNet::V4(_) => writeln!(text, "route add {network} via 10.0.{port}.2").unwrap(),
                IpNet::V6(_) => writeln!(text, "route add {network} via fd00:{port}::2").unwrap(),
            }
        }
        for port in 1..=NEIGHBORS {
            for address in [format!("10.0.{port}.2"), format!("fd00:{port}::2")] {
                writeln!(
                    text,
                    "neighbour replace {address} lladdr 02:00:00:00:{port:02x}:02 dev p{port}"
                )
                .unwrap();
            }
        }
        files.write("batch", text)
    }

    /// Addresses drawn from the whole table.
    pub fn destinations(&self, count: usize) -> impl Iterator<Item = IpAddr> {
        let mut rng: fastrand::Rng = fastrand::Rng::with_seed(2);
        let address = move |_| -> IpAddr {
            match self.routes[rng.usize(..self.routes.len())].0 {
                IpNet::V4(network) => IpAddr::V4(
                    (network.addr().to_bits() | rng.u32(..) & network.hostmask().to_bits()).into(),
                ),
                IpNet::V6(network) => IpAddr::V6(
                    (network.addr().to_bits() | rng.u128(..) & network.hostmask().to_bits()).into(),
                ),
            }
        };
        (0..count).map(address)
    }

    pub fn frames(&self, count: usize) -> Vec<Vec<u8>> {
        self.destinations(count)
            .map(|address| {
                Packet::to(&address.to_string())
                    .sized(if address.is_ipv4() { 66 } else { 86 })
                    .arriving(0)
            })
            .collect()
    }
}
