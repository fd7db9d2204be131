//! BGP on a [`Network`]: each router's configuration, and hosts beyond its exits.

use std::{
    net::{IpAddr, UdpSocket},
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use serde_json::Value;

use crate::{
    eventually,
    lfa::binary,
    network::{Igp, Network},
};

/// The AS of the routers under test.
pub const HOME: u32 = 64500;
const PORT: u16 = 5000;
const FAMILIES: [&str; 2] = ["ipv4", "ipv6"];
/// Bounds a stream at two minutes.
const MAX_PROBES: usize = 60_000;

/// What `lfa check` on the first router finds of BGP.
pub fn check(network: &Network, options: &[&str]) -> Value {
    let mut command = network.router(1).command(binary());
    let output = command.args(["check", "--json"]).args(options).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    report["findings"].as_array().unwrap().last().unwrap().clone()
}

/// The lines that `lfa check` asks the first router's daemon for, while that is not running.
pub fn session_lines(network: &Network) -> String {
    let finding: Value = check(network, &["--bgp=10.9.0.1"]);
    assert_eq!(finding["level"], "error");
    let title: &str = if network.igp == Igp::BirdOspf { "# BIRD\n" } else { "# FRR\n" };
    let mut parts = finding["remedy"].as_str().unwrap().split("\n\n");
    let lines: &str = parts.find_map(|part| part.strip_prefix(title)).unwrap();
    lines.replace("YOUR-AS", &HOME.to_string()) + "\n"
}

#[derive(Clone, Copy)]
pub struct Peer {
    pub router: usize,
    /// None for sessions between loopbacks.
    pub link: Option<usize>,
    pub asn: u32,
    /// What its paths get.
    pub local_pref: Option<u32>,
    /// It is given BGP's routes too, and not only the router's own.
    pub gets_all: bool,
}

impl Peer {
    pub fn internal(router: usize, link: Option<usize>) -> Self {
        Self { router, link, asn: HOME, local_pref: None, gets_all: true }
    }

    /// In the AS that follows from its number.
    pub fn external(router: usize, link: usize, local_pref: u32) -> Self {
        let asn: u32 = HOME + router as u32;
        Self { router, link: Some(link), asn, local_pref: Some(local_pref), gets_all: false }
    }

    fn addresses(&self, router: usize) -> [String; 2] {
        match self.link {
            Some(link) => [format!("10.1.{link}.{router}"), format!("fd01:{link}::{router}")],
            None => [format!("10.9.0.{router}"), format!("fd09::{router}")],
        }
    }

    /// For each family, its name, the router's own address and the peer's.
    fn sessions(&self, router: usize) -> impl Iterator<Item = (&'static str, String, String)> {
        let ends = self.addresses(router).into_iter().zip(self.addresses(self.router));
        FAMILIES.into_iter().zip(ends).map(|(family, (own, far))| (family, own, far))
    }
}

#[derive(Clone, Default)]
pub struct Speaker {
    pub asn: u32,
    pub peers: Vec<Peer>,
    pub prefixes: Vec<&'static str>,
    /// Further lines.
    pub more: String,
}

impl Speaker {
    pub fn home(peers: &[Peer]) -> Self {
        Self { asn: HOME, peers: peers.to_vec(), ..Self::default() }
    }

    /// The external peer `router` of the router `of`.
    pub fn outside(router: usize, link: usize, of: usize, prefixes: &[&'static str]) -> Self {
        let peer: Peer = Peer { asn: HOME, ..Peer::external(of, link, 100) };
        Self {
            asn: HOME + router as u32,
            peers: vec![peer],
            prefixes: prefixes.to_vec(),
            more: String::new(),
        }
    }

    fn own(&self, family: &str) -> impl Iterator<Item = &&str> {
        self.prefixes.iter().filter(move |prefix| prefix.contains(':') == (family == "ipv6"))
    }

    pub fn frr(&self, router: usize) -> String {
        let mut text: String = "route-map none deny 1\nexit\n".to_owned();
        for pref in self.peers.iter().filter_map(|peer| peer.local_pref) {
            text += &format!("route-map p{pref} permit 1\n set local-preference {pref}\nexit\n");
        }
        text += &format!(
            "router bgp {}\n bgp router-id 10.9.0.{router}\n no bgp default ipv4-unicast\n no bgp ebgp-requires-policy
             no bgp network import-check\n bgp bestpath as-path multipath-relax\n",
            self.asn
        );
        for peer in &self.peers {
            for (family, own, far) in peer.sessions(router) {
                let line = |setting: &str| format!(" neighbor {far} {setting}\n");
                text += &(line(&format!("remote-as {}", peer.asn)) + &line("timers connect 1"));
                // A route server does not add its own AS.
                text += &format!(" no{}", line("enforce-first-as"));
                text.extend(peer.link.is_none().then(|| line(&format!("update-source {own}"))));
                text += &format!(" address-family {family} unicast\n{}", line("activate"));
                text.extend(peer.local_pref.map(|pref| line(&format!("route-map p{pref} in"))));
                text.extend((!peer.gets_all).then(|| line("route-map none out")));
                text.extend((peer.asn == self.asn).then(|| line("next-hop-self")));
                text.extend(self.own(family).map(|prefix| format!(" network {prefix}\n")));
                text += " exit-address-family\n";
            }
        }
        text + "exit\n" + &self.more
    }

    pub fn bird(&self, router: usize) -> String {
        let mut text: String = String::new();
        for family in FAMILIES {
            let routes: String =
                self.own(family).map(|prefix| format!("route {prefix} blackhole; ")).collect();
            text += &format!("protocol static {{ {family}; {routes} }}\n");
        }
        for peer in &self.peers {
            let pref: String =
                peer.local_pref.map(|pref| format!("bgp_local_pref = {pref};")).unwrap_or_default();
            let learnt: &str = if peer.gets_all { "|| source = RTS_BGP" } else { "" };
            for (family, own, far) in peer.sessions(router) {
                text += &format!(
                    "protocol bgp {{ local {own} as {}; neighbor {far} as {}; {} connect delay time 1; connect retry time 1; error wait time 1, 1;
                     {family} {{ import filter {{ {pref} accept; }}; export where source = RTS_STATIC {learnt}; next hop self; }}; }}\n",
                    self.asn,
                    peer.asn,
                    if peer.link.is_some() { "direct;" } else { "" }
                );
            }
        }
        text + &self.more
    }
}

/// The host's packets, and the routers beyond the exits, which each hold all of BGP's addresses.
pub struct Probe {
    senders: [UdpSocket; 2],
    receivers: Vec<(usize, UdpSocket)>,
}

impl Probe {
    pub fn new(network: &Network, outside: &[usize]) -> Self {
        let receiver = |&router: &usize| {
            // With a rule, the kernel asks the local table before any longer prefix in the main one.
            network.router(router).sh(
                "ip route add local 198.18.0.0/15 dev lo; ip route add local 2001:db8::/32 dev lo
                 ip rule add priority 9 table 9; ip -6 rule add priority 9 table 9",
            );
            (router, network.router(router).udp("::".parse().unwrap(), PORT))
        };
        Self {
            senders: ["10.0.0.2", "fd00::2"]
                .map(|source| network.host.udp(source.parse().unwrap(), 0)),
            receivers: outside.iter().map(receiver).collect(),
        }
    }

    fn send(&self, destination: &str) {
        let address: IpAddr = destination.parse().unwrap();
        self.senders[usize::from(address.is_ipv6())].send_to(&[0x55], (address, PORT)).unwrap();
    }

    /// The router of each packet that has arrived.
    fn drain(&self) -> Vec<usize> {
        let arrivals = self.receivers.iter().flat_map(|(router, socket)| {
            std::iter::from_fn(move || socket.recv(&mut [0]).ok().map(|_| *router))
        });
        arrivals.collect()
    }

    #[track_caller]
    pub fn wait_for(&self, destinations: &[&str], router: usize) {
        for destination in destinations {
            eventually(&format!("{destination} arrives at {router}"), || {
                self.send(destination);
                thread::sleep(Duration::from_millis(20));
                self.drain() == [router]
            });
        }
    }

    /// How many packets are lost while `work` is done.
    pub fn losses(&self, destinations: &[&str], work: impl FnOnce()) -> usize {
        let is_over: AtomicBool = AtomicBool::new(false);
        self.drain();
        let stream = || {
            let (mut sent, mut arrived): (usize, usize) = (0, 0);
            for destination in destinations
                .iter()
                .cycle()
                .take(MAX_PROBES)
                .take_while(|_| !is_over.load(Ordering::Relaxed))
            {
                self.send(destination);
                thread::sleep(Duration::from_millis(2));
                (sent, arrived) = (sent + 1, arrived + self.drain().len());
            }
            thread::sleep(Duration::from_millis(200));
            assert!(sent > 100, "only {sent} packets were sent");
            sent - arrived - self.drain().len()
        };
        thread::scope(|scope| {
            let sender = scope.spawn(stream);
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            is_over.store(true, Ordering::Relaxed);
            outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            sender.join().unwrap()
        })
    }
}
