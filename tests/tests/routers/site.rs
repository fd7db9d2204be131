//! The two namespaces of one run: the router, and the outside with the far ends of its links.
//!
//! Port 1 is `wan1` on the router and `w1` outside. If it is not a plain veth, the veth under it is
//! `eth1`, and under a VXLAN the far end of that veth is `u1`.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    io::Write,
    process::{Command, Stdio},
};

use lfa_tests::{eventually, frames::mac_text, namespace::Namespace};
use serde_json::Value;

use crate::{
    addresses::{FAMILIES, PORTS, Subnet},
    case::{COUNTED, Line, Port, PortKind, Side},
    script::Script,
};

/// Port 0's interface index on the router and outside. The other ports follow.
pub const ROUTER_INDEX: usize = 10;
pub const OUTSIDE_INDEX: usize = 110;

/// Nothing that these settings leave to the clock or to chance may differ between two runs.
const ROUTER: &str = "
    sysctl net.ipv4.ip_forward=1
    sysctl net.ipv6.conf.all.forwarding=1
    sysctl net.ipv4.icmp_ratemask=0
    sysctl net.ipv6.icmp.ratemask=200
    sysctl net.ipv6.auto_flowlabels=0
    sysctl net.netfilter.nf_conntrack_udp_timeout=600
    sysctl net.netfilter.nf_conntrack_icmp_timeout=600
    sysctl net.netfilter.nf_conntrack_icmpv6_timeout=600";

/// The outside's kernel answers ARP and neighbour discovery, and ends the VXLANs. The test itself
/// plays the hosts. A tagged frame that it sends on `lo` reaches its link with the tag beside it.
const OUTSIDE: &str = "
    outside nft add table inet hosts
    outside nft add chain inet hosts in { type filter hook prerouting priority 0; policy drop; }
    outside nft add rule inet hosts in icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept
    outside nft add rule inet hosts in ip daddr 172.31.0.0/16 udp dport 4789 accept
    outside nft add table netdev tags
    outside nft add chain netdev tags in { type filter hook ingress device lo priority 0; }";

pub struct Site {
    pub router: Namespace,
    pub outside: Namespace,
    pub script: Script,
    /// The programs that have made a rule whose counter is compared.
    counting: Vec<&'static str>,
}

pub fn lines(text: &str) -> Vec<Line> {
    text.lines().filter(|line| !line.trim().is_empty()).map(Line::parse).collect()
}

impl Port {
    /// The outside's end of the veth.
    pub fn far_veth(self) -> String {
        format!("{}{}", if self.kind == PortKind::Vxlan { 'u' } else { 'w' }, self.number)
    }

    /// The router's end of the veth.
    pub fn near_veth(self) -> String {
        match self.kind {
            PortKind::Veth => PORTS[self.number].to_owned(),
            _ => format!("eth{}", self.number),
        }
    }

    /// The router's interface that loses carrier last when the veth is cut.
    pub fn last_with_carrier(self) -> String {
        if self.kind == PortKind::Vxlan { self.near_veth() } else { PORTS[self.number].to_owned() }
    }

    fn plumbing(self, outside: &str) -> String {
        let (n, name, near, far) =
            (self.number, PORTS[self.number], self.near_veth(), self.far_veth());
        let [own_mac, far_mac] = [false, true].map(|far| mac_text(n, far));
        let [own_under, far_under] = [false, true].map(|far| mac_text(n + 16, far));
        let upper = format!("{name} index {} address {own_mac} up", ROUTER_INDEX + n);
        let lower = format!("{near} index {} address {own_under} up", 20 + n);
        let far_upper = format!("w{n} index {} address {far_mac}", OUTSIDE_INDEX + n);
        let peer = format!("type veth peer name {far_upper} netns {outside}");
        let mut text = match self.kind {
            PortKind::Veth => format!("ip link add {upper} {peer}"),
            PortKind::Macvlan => format!(
                "ip link add {lower} {peer}\nip link add link {near} name {upper} type macvlan mode bridge"
            ),
            PortKind::Bridge => {
                format!("ip link add {upper} type bridge\nip link add {lower} master {name} {peer}")
            }
            PortKind::Vxlan => {
                let vxlan = format!("type vxlan id {} dstport 4789 nolearning", 100 + n);
                format!(
                    "ip link add {lower} mtu 1600 type veth peer name {far} index {} address {far_under} mtu 1600 netns {outside}
                     ip address add 172.31.{n}.1/24 dev {near}
                     ip neighbour replace 172.31.{n}.2 lladdr {far_under} dev {near}
                     ip link add {upper} mtu 1500 {vxlan} local 172.31.{n}.1 remote 172.31.{n}.2 dev {near}
                     outside ip link set {far} up
                     outside ip address add 172.31.{n}.2/24 dev {far}
                     outside ip neighbour replace 172.31.{n}.1 lladdr {own_under} dev {far}
                     outside ip link add {far_upper} mtu 1500 {vxlan} local 172.31.{n}.2 remote 172.31.{n}.1 dev {far}",
                    120 + n
                )
            }
        };
        text += &format!("\noutside ip link set w{n} up");
        // The fifth byte of the router's MAC address is the port's number.
        text += &format!("\noutside nft add rule netdev tags in @ll,32,8 {n} fwd to w{n}");
        for family in FAMILIES {
            let subnet = Subnet::of_port(n);
            text += &format!("\nip address add {} dev {name}", subnet.with_length(family, 1));
            for host in [2, 3] {
                let address = subnet.with_length(family, host);
                text += &format!("\noutside ip address add {address} dev w{n}");
            }
        }
        text + "\n"
    }
}

/// What a program of iptables reads to do what these lines say. Each begins with `-t TABLE`.
fn iptables_input(batch: &[Line]) -> String {
    let mut tables: BTreeMap<&str, String> = BTreeMap::new();
    for line in batch {
        let (table, rule) = line.arguments["-t ".len()..].split_once(' ').unwrap();
        *tables.entry(table).or_default() += &format!("{rule}\n");
    }
    tables.iter().map(|(table, rules)| format!("*{table}\n{rules}COMMIT\n")).collect()
}

impl Site {
    pub fn new(ports: &[Port]) -> Self {
        let (router, outside) = (Namespace::default(), Namespace::default());
        let script = Script::new(&outside.name);
        let mut site = Self { router, outside, script, counting: Vec::new() };
        let plumbing: String = ports.iter().map(|port| port.plumbing(&site.outside.name)).collect();
        let mut all = lines(&format!("{ROUTER}\n{OUTSIDE}\n{plumbing}"));
        all.sort_by_key(|line| (line.side == Side::Outside, line.program == "nft"));
        site.apply(&all).unwrap();
        site.settle(Side::Router);
        site.settle(Side::Outside);
        site
    }

    /// Waits for the kernel's workers to bring new links and IPv6 addresses into use.
    pub fn settle(&self, side: Side) {
        eventually("the links are up", || {
            let state = self.read(side, "ip -batch -", "link show\naddress show tentative");
            !state.contains("DOWN") && !state.contains("tentative")
        });
    }

    fn namespace(&self, side: Side) -> &Namespace {
        if side == Side::Router { &self.router } else { &self.outside }
    }

    /// The output of a command with this input, or its error message.
    fn run(&self, side: Side, command: &str, input: &str) -> Result<String, String> {
        let words: Vec<&str> = command.split(' ').collect();
        let mut program = Command::new(words[0]);
        program
            .args(&words[1..])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = self.namespace(side).enter(|| program.spawn()).unwrap();
        // A program that fails early closes its input. Its status then tells.
        child.stdin.take().unwrap().write_all(input.as_bytes()).ok();
        let output = child.wait_with_output().unwrap();
        match output.status.success() {
            true => Ok(String::from_utf8(output.stdout).unwrap()),
            false => Err(format!("{command}: {}{input}", String::from_utf8_lossy(&output.stderr))),
        }
    }

    pub fn read(&self, side: Side, command: &str, input: &str) -> String {
        self.run(side, command, input).unwrap_or_else(|error| panic!("{error}"))
    }

    /// Runs the lines in their order, with one process for each run of lines for one program.
    pub fn apply(&mut self, lines: &[Line]) -> Result<(), String> {
        self.script.commands(lines);
        for batch in lines.chunk_by(|a, b| (a.side, a.program) == (b.side, b.program)) {
            let Line { side, program, .. } = batch[0];

            let input: String = batch.iter().map(|line| format!("{}\n", line.arguments)).collect();
            if input.contains(COUNTED) && !self.counting.contains(&program) {
                self.counting.push(program);
            }
            match program {
                "sysctl" => {
                    self.namespace(side).enter(|| input.lines().try_for_each(set_sysctl))?
                }
                "ethtool" => {
                    for arguments in input.lines() {
                        self.run(side, &format!("ethtool {arguments}"), "")?;
                    }
                }
                "nft" => _ = self.run(side, "nft -f -", &input)?,
                "ip" | "ip -4" | "ip -6" | "tc" => {
                    self.run(side, &format!("{program} -batch -"), &input)?;
                }
                _ => {
                    let command = format!("{program}-restore --noflush --wait");
                    self.run(side, &command, &iptables_input(batch))?;
                }
            }
        }
        Ok(())
    }

    /// The packets and bytes that each compared rule has counted, by the rule's comment.
    pub fn counters(&self) -> BTreeMap<String, [i64; 2]> {
        let mut counters = BTreeMap::new();
        for &program in &self.counting {
            let (command, before_numbers) = match program {
                "nft" => ("nft list ruleset".to_owned(), "counter packets "),
                _ => (format!("{program}-save --counters"), "["),
            };
            for line in self.read(Side::Router, &command, "").lines() {
                let numbers_after = |mark: &str| -> Option<Vec<i64>> {
                    let parts = line.split_once(mark)?.1.split(|c: char| !c.is_ascii_digit());
                    Some(parts.filter_map(|part| part.parse().ok()).collect())
                };
                if let (Some(id), Some(counts)) =
                    (numbers_after(COUNTED), numbers_after(before_numbers))
                {
                    counters.insert(format!("{COUNTED}{}", id[0]), [counts[0], counts[1]]);
                }
            }
        }
        counters
    }

    /// The router's rules, routes, tables, queues, programs and IPv4 settings.
    ///
    /// Only the order of the policy rules counts. One that is added with no priority gets the number
    /// before the first rule, which may be `lfa`'s.
    pub fn configuration(&self) -> BTreeSet<String> {
        let read = |command: &str, input: &str| self.read(Side::Router, command, input);
        let mut all = BTreeSet::new();
        for ip in ["ip -4", "ip -6"] {
            let rules = read(&format!("{ip} rule show"), "");
            let selectors: Vec<&str> =
                rules.lines().filter_map(|it| it.split('\t').nth(1)).collect();
            all.insert(format!("{ip} rule: {}", selectors.join("; ")));
        }
        for queue in serde_json::from_str::<Vec<Value>>(&read("tc -json qdisc show", "")).unwrap() {
            all.insert(format!("qdisc {} on {}", queue["kind"], queue["dev"]));
        }
        all.extend(
            read("ip link show", "").lines().filter(|it| it.contains("xdp")).map(str::to_owned),
        );
        for text in [
            read("ip -batch -", "nexthop show\nroute show table all"),
            read("nft list tables", ""),
            read("grep -r . /proc/sys/net/ipv4/conf", ""),
        ] {
            all.extend(text.lines().map(str::to_owned));
        }
        all
    }
}

fn set_sysctl(setting: &str) -> Result<(), String> {
    let (name, value) = setting.split_once('=').unwrap();
    match fs::write(format!("/proc/sys/{}", name.replace('.', "/")), value) {
        // Before Linux 6.11 the multipath hash has no seed to set, and all namespaces share one.
        Err(_) if name.ends_with("hash_seed") => Ok(()),
        outcome => outcome.map_err(|error| format!("sysctl {setting}: {error}")),
    }
}
