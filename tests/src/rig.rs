//! One router, S, with a host on port 0 and neighbours N1, N2… on the others.
//!
//! The topology joins every neighbour to a router D. In truth each neighbour holds D's addresses
//! itself, so that a test sees where a packet went.

use std::{fmt::Write, process::Command, thread, time::Duration};

use crate::{
    eventually,
    frames::{Packet, mac, mac_text},
    lfa::{Files, Router, binary},
    namespace::Namespace,
    wire::Wire,
};

pub const V4: &str = "192.0.2.1";
pub const V6: &str = "2001:db8:d::1";

pub struct Rig {
    pub router: Namespace,
    /// What is on each port. Its end of the veth is `eth0`, and the router's is `p0`, `p1`…
    pub peers: Vec<Namespace>,
    pub wires: Vec<Wire>,
    /// Of the links to N1, N2…
    metrics: Vec<u32>,
}

impl Rig {
    pub fn new(metrics: &[u32]) -> Self {
        Self::with_indices(metrics, 100)
    }

    /// With an offset of zero, a veth's ends share their index, and the kernel batches its events.
    pub fn with_indices(metrics: &[u32], offset: usize) -> Self {
        Self::build(metrics, |rig, port| rig.plug(port, 10 + port, 10 + port + offset))
    }

    /// `connect` makes a port's interface on the router and on its peer, of whatever kind.
    pub fn of_any_kind(metrics: &[u32], connect: impl Fn(&Self, usize)) -> Self {
        Self::build(metrics, |rig, port| {
            connect(rig, port);
            rig.number(port)
        })
    }

    fn build(metrics: &[u32], plug: impl Fn(&Self, usize) -> Wire) -> Self {
        let peers: Vec<Namespace> = (0..=metrics.len()).map(|_| Namespace::default()).collect();
        let mut rig: Self = Self {
            router: Namespace::default(),
            peers,
            wires: Vec::new(),
            metrics: metrics.to_vec(),
        };
        rig.router.sysctl(&["ipv4/ip_forward=1", "ipv6/conf/all/forwarding=1"]);
        for port in 0..rig.peers.len() {
            rig.wires.push(plug(&rig, port));
        }
        for neighbor in &rig.peers[1..] {
            neighbor.sh("for held in 192.0.2.0/24 198.18.0.0/15 2001:db8::/32; do ip route add local $held dev lo; done");
        }
        rig
    }

    /// A veth with these names, from the router to a port's peer, which is left down.
    pub fn veth(&self, port: usize, near: &str, far: &str) {
        let peer: &str = &self.peers[port].name;
        self.router.sh(&format!("ip link add {near} type veth peer name {far} netns {peer}"));
    }

    pub fn plug(&self, port: usize, index: usize, far_index: usize) -> Wire {
        self.router.sh(&format!(
            "ip link add p{port} index {index} type veth peer name eth0 index {far_index} netns {}",
            self.peers[port].name
        ));
        self.number(port)
    }

    /// Gives both ends of a port their addresses, and sets them up.
    fn number(&self, port: usize) -> Wire {
        let peer: &Namespace = &self.peers[port];
        let [own, far]: [String; 2] = [false, true].map(|far| mac_text(port, far));
        self.router.sh(&format!(
            "ip -batch - <<E\nlink set p{port} address {own}\naddress add 10.0.{port}.1/24 dev p{port}
             address add fd00:{port}::1/64 dev p{port}\nlink set p{port} up\nE"
        ));
        peer.sh(&format!(
            "ip -batch - <<E\nlink set eth0 address {far}\naddress add 10.0.{port}.2/24 dev eth0
             address add fd00:{port}::2/64 dev eth0\nlink set eth0 up\nE\nethtool -K eth0 gro on tx off txvlan off tx-vlan-stag-hw-insert off || true"
        ));
        self.restore(port);
        Wire::open(peer, "eth0", true)
    }

    pub fn cut(&self, port: usize) {
        self.peers[port].sh("ip link set eth0 down");
    }

    pub fn restore(&self, port: usize) {
        self.peers[port].sh(&format!(
            "ip link set eth0 up; ip route replace default via 10.0.{port}.1; ip route replace default via fd00:{port}::1"
        ));
    }

    pub fn topology(&self) -> String {
        let mut text: String = String::new();
        for (port, metric) in (1..).zip(&self.metrics) {
            let addresses =
                |host: u32| format!(r#"["10.0.{port}.{host}/24", "fd00:{port}::{host}/64"]"#);
            writeln!(text, "[[link]]\nends = [\"S\", \"N{port}\"]\nmetric = {metric}").unwrap();
            writeln!(text, "addresses = {{ S = {}, N{port} = {} }}", addresses(1), addresses(2))
                .unwrap();
            writeln!(text, "[[link]]\nends = [\"N{port}\", \"D\"]").unwrap();
        }
        for prefix in ["192.0.2.0/24", "2001:db8:d::/48"] {
            writeln!(text, "[[prefix]]\nprefix = \"{prefix}\"\nfrom = {{ D = 0 }}").unwrap();
        }
        text
    }

    /// `lfa run` on `topology.toml` among the files, without `--state`.
    pub fn run_command(&self, files: &Files, options: &[&str]) -> Command {
        let mut command: Command = self.router.command(binary());
        command
            .args(["run", &files.path("topology.toml"), "--root", "S", "--interface", "p0"])
            .args(options);
        command
    }

    pub fn files(&self, more_topology: &str) -> Files {
        let files: Files = Files::default();
        files.write("topology.toml", self.topology() + more_topology);
        files
    }

    pub fn start(&self, options: &[&str]) -> Router {
        self.start_with(self.files(""), options)
    }

    pub fn start_with(&self, files: Files, options: &[&str]) -> Router {
        Router::start(self.run_command(&files, options), files)
    }

    /// Routes D's prefixes by N1 as FRR would: the kernel deletes them when that link fails.
    pub fn route_by_objects(&self) {
        self.router.sh("ip nexthop add id 4 via 10.0.1.2 dev p1; ip route add 192.0.2.0/24 nhid 4
             ip nexthop add id 6 via fd00:1::2 dev p1; ip route add 2001:db8:d::/48 nhid 6");
    }

    /// `lfa run` on the kernel's routes, with N2 as the backup of N1, and without `--state`.
    pub fn backups_command(&self, files: &Files, options: &[&str]) -> Command {
        let pairs: &str = r#"backup = [{ gateway = "10.0.1.2", via = "10.0.2.2" }, { gateway = "fd00:1::2", via = "fd00:2::2" }]"#;
        let mut command: Command = self.router.command(binary());
        command.args(["run", "--config", &files.write("lfa.toml", pairs)]).args(options);
        command
    }

    pub fn start_with_backups(&self, options: &[&str]) -> Router {
        let files: Files = Files::default();
        Router::start(self.backups_command(&files, options), files)
    }

    /// The frames with this marker that the router has sent, each with its port.
    pub fn sent(&self, marker: &[u8]) -> Vec<(usize, Vec<u8>)> {
        let frames = self
            .wires
            .iter()
            .enumerate()
            .flat_map(|(port, wire)| wire.drain().into_iter().map(move |frame| (port, frame)));
        frames
            .filter(|(port, frame)| {
                frame[6..12] == mac(*port, false)
                    && frame.windows(marker.len()).any(|part| part == marker)
            })
            .collect()
    }

    /// Sends a frame in on the port that it is addressed to, and returns what the router makes of it.
    #[track_caller]
    pub fn exchange(&self, frame: &[u8], marker: &[u8]) -> (usize, Vec<u8>) {
        self.wires[usize::from(frame[4]) % self.wires.len()].send(frame);
        let mut sent: Vec<(usize, Vec<u8>)> = Vec::new();
        eventually("the router sends something", || {
            sent = self.sent(marker);
            !sent.is_empty()
        });
        // A neighbour's own ICMP error may have come back through the router by now.
        sent.pop().unwrap()
    }

    /// The port by which a packet leaves, exactly as it should.
    #[track_caller]
    pub fn route(&self, packet: &Packet) -> usize {
        let (port, frame): (usize, Vec<u8>) = self.exchange(&packet.arriving(0), packet.marker());
        assert_eq!(frame, packet.leaving(port));
        port
    }

    /// The same for one from the peer on any port, or None if it does not leave within a moment.
    pub fn try_route(&self, ingress: usize, destination: &str) -> Option<usize> {
        let mut packet: Packet = Packet::to(destination);
        let source = if packet.source.is_ipv4() {
            format!("10.0.{ingress}.2")
        } else {
            format!("fd00:{ingress}::2")
        };
        packet.source = source.parse().unwrap();
        self.try_frame(ingress, &packet.arriving(ingress), &packet)
    }

    /// The same for a frame that holds this packet.
    pub fn try_frame(&self, ingress: usize, frame: &[u8], packet: &Packet) -> Option<usize> {
        self.wires[ingress].send(frame);
        (0..10).find_map(|_| {
            thread::sleep(Duration::from_millis(30));
            let mut sent = self.sent(packet.marker()).into_iter();
            sent.find(|(port, frame)| *frame == packet.leaving(*port)).map(|(port, _)| port)
        })
    }

    /// Waits until both families' packets from a port leave by another, or with `by_xdp` until
    /// they do so in XDP under that verdict.
    #[track_caller]
    pub fn wait_for_path(&self, ingress: usize, egress: usize, by_xdp: Option<(&Router, &str)>) {
        let count = || by_xdp.map(|(router, verdict)| router.packets(verdict));
        eventually(&format!("packets from p{ingress} leave by p{egress}"), || {
            let before: Option<u64> = count();
            [V4, V6].iter().all(|to| self.try_route(ingress, to) == Some(egress))
                && count() >= before.map(|before| before + 2)
        });
    }

    /// Whether a packet fails to reach any neighbour.
    pub fn is_blocked(&self, packet: &Packet) -> bool {
        self.wires[0].send(&packet.arriving(0));
        thread::sleep(Duration::from_millis(100));
        self.sent(packet.marker()).iter().all(|(port, _)| *port == 0)
    }
}
