//! A generated table, dealt out at random to four neighbours, for `lfa` and for the kernel.

use std::{fmt::Write, net::IpAddr};

use ipnet::IpNet;
use lfa_tests::{
    frames::Packet,
    lfa::{Files, lfa},
    namespace::succeed,
    rig::Rig,
};

const NEIGHBORS: usize = 4;

/// Prefixes, each with its port.
pub struct Table(Vec<(IpNet, usize)>);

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
    pub fn generate(count: usize, ipv6: bool) -> Self {
        let text: String = succeed(
            lfa(&["generate", "prefixes", "--count", &count.to_string()])
                .args(ipv6.then_some("--ipv6")),
        );
        let mut rng: fastrand::Rng = fastrand::Rng::with_seed(1);
        Self(text.lines().map(|line| (line.parse().unwrap(), rng.usize(1..=NEIGHBORS))).collect())
    }

    pub fn for_lfa(&self, rig: &Rig) -> Files {
        let routes: String = (1..=NEIGHBORS)
            .map(|port| format!("[[route]]\nvia = \"N{port}\"\nfile = \"{port}.txt\"\n"))
            .collect();
        let files: Files = rig.files(&routes);
        for port in 1..=NEIGHBORS {
            let own = self.0.iter().filter(|(_, other)| *other == port);
            files.write(
                &format!("{port}.txt"),
                own.map(|(network, _)| format!("{network}\n")).collect::<String>(),
            );
        }
        files
    }

    /// Writes the input of `ip -batch`, and returns its path.
    pub fn for_ip(&self, files: &Files) -> String {
        let mut text: String = String::new();
        for (network, port) in &self.0 {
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

    /// Frames to addresses drawn from the whole table.
    pub fn frames(&self, count: usize) -> Vec<Vec<u8>> {
        let mut rng: fastrand::Rng = fastrand::Rng::with_seed(2);
        let address = |_| -> IpAddr {
            match self.0[rng.usize(..self.0.len())].0 {
                IpNet::V4(network) => IpAddr::V4(
                    (network.addr().to_bits() | rng.u32(..) & network.hostmask().to_bits()).into(),
                ),
                IpNet::V6(network) => IpAddr::V6(
                    (network.addr().to_bits() | rng.u128(..) & network.hostmask().to_bits()).into(),
                ),
            }
        };
        (0..count)
            .map(address)
            .map(|address| {
                Packet::to(&address.to_string())
                    .sized(if address.is_ipv4() { 66 } else { 86 })
                    .arriving(0)
            })
            .collect()
    }
}
