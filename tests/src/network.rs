//! Routers in namespaces with real routing daemons, and a host on the first.
//!
//! Link `n` is the interface `l{n}` at each of its ends, in 10.1.n.0/24 and fd01:n::/64. Router `n`
//! has the host number `n` there, and the loopbacks 10.9.0.n and fd09::n. Both count from one.

use std::process::Command;

use rustix::process::Signal;

use crate::{
    bgp::Speaker,
    lfa::{Files, Router, binary},
    namespace::Namespace,
    services::Services,
};

/// The routers on it by number, its metric, and its OSPF area. Area 1 is IS-IS level 1. With
/// a metric of 0, no IGP runs on it.
pub type Link = (&'static [usize], u32, u32);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Igp {
    Isis,
    /// Both versions.
    FrrOspf,
    BirdOspf,
}

/// The lines for SR-MPLS. Router `n` has the index `n`, and its block starts at 2n000.
pub fn segment_routing(router: usize, daemon: &str) -> String {
    let lines: String = format!(
        "segment-routing on\nsegment-routing global-block 2{router}000 2{router}999\nsegment-routing prefix 10.9.0.{router}/32 index {router}"
    );
    match daemon {
        "isisd" => lines,
        "ospfd" => format!("capability opaque\nrouter-info area\n{lines}"),
        _ => String::new(),
    }
}

pub struct Network {
    pub igp: Igp,
    pub services: Services,
    links: Vec<Link>,
    routers: Vec<Namespace>,
    switch: Namespace,
    pub host: Namespace,
    pub files: Files,
    /// The one that the first router's links and host are in.
    vrf: Option<&'static str>,
}

impl Network {
    pub fn new(igp: Igp, links: &[Link]) -> Self {
        let count: usize = *links.iter().flat_map(|(ends, ..)| *ends).max().unwrap();
        let routers: Vec<Namespace> = (0..count).map(|_| Namespace::default()).collect();
        let (switch, host, files, services) = Default::default();
        let network: Self =
            Self { igp, links: links.to_vec(), routers, switch, host, files, services, vrf: None };
        for number in 1..=count {
            network.router(number).sysctl(&["ipv4/ip_forward=1", "ipv6/conf/all/forwarding=1"]);
            // BIRD's OSPFv3 passes over an interface that has no link-local address.
            network.router(number).sh(&format!(
                "ip -batch - <<E\naddress add 10.9.0.{number}/32 dev lo
                 address add fd09::{number}/128 dev lo\naddress add fe80::1/64 dev lo\nE"
            ));
        }
        for (link, (ends, ..)) in (1..).zip(links) {
            network.wire(link, ends);
        }
        network.router(1).sh(&format!(
            "ip link add host type veth peer name eth0 netns {}; ip link set host up
             ip address add 10.0.0.1/24 dev host; ip address add fd00::1/64 dev host",
            network.host.name
        ));
        network.host.sh("ip link set eth0 up; ip address add 10.0.0.2/24 dev eth0; ip address add fd00::2/64 dev eth0
             ip route add default via 10.0.0.1; ip route add default via fd00::1; ethtool -K eth0 gro on tx off");
        network
    }

    /// Links of one metric from each router to the next, and from the last to the first.
    pub fn ring(count: usize) -> Vec<Link> {
        (1..=count).map(|router| (&*vec![router, router % count + 1].leak(), 10, 0)).collect()
    }

    /// Before the daemons start.
    pub fn move_into_vrf(&mut self, vrf: &'static str) {
        self.vrf = Some(vrf);
        self.router(1).sh(&format!("ip link add {vrf} up type vrf table 7"));
        for (name, ..) in self.interfaces(1) {
            self.router(1).sh(&format!("ip link set {name} master {vrf}"));
        }
    }

    fn vrf_of(&self, router: usize) -> Option<&str> {
        self.vrf.filter(|_| router == 1)
    }

    fn wire(&self, link: usize, ends: &[usize]) {
        if let [a, b] = *ends {
            let far: &str = &self.router(b).name;
            self.router(a).sh(&format!(
                "ip link add l{link} index {} type veth peer name l{link} index {} netns {far}",
                100 + link,
                200 + link
            ));
        } else {
            self.switch.sh(&format!("ip link add name lan{link} up type bridge"));
            for end in ends {
                let (port, far): (String, &str) =
                    (format!("l{link}r{end}"), &self.router(*end).name);
                self.switch.sh(&format!(
                    "ip link add {port} type veth peer name l{link} index {} netns {far}; ip link set {port} master lan{link} up; ethtool -K {port} gro on tx off",
                    100 + link
                ));
            }
        }
        for end in ends {
            self.router(*end).sh(&format!(
                "ip address add 10.1.{link}.{end}/24 dev l{link}; ip address add fd01:{link}::{end}/64 dev l{link}
                 ip link set l{link} up; ethtool -K l{link} gro on tx off"
            ));
        }
    }

    pub fn router(&self, number: usize) -> &Namespace {
        &self.routers[number - 1]
    }

    /// A router's interfaces: name, metric, area and whether it is point-to-point or else passive.
    fn interfaces(&self, router: usize) -> Vec<(String, u32, u32, Option<bool>)> {
        let links = (1..)
            .zip(&self.links)
            .filter(|(_, (ends, metric, _))| ends.contains(&router) && *metric > 0);
        let mut all: Vec<_> = links
            .map(|(link, (ends, metric, area))| {
                (format!("l{link}"), *metric, *area, Some(ends.len() == 2))
            })
            .collect();
        let Some(home) = all.iter().map(|(_, _, area, _)| *area).min() else { return all };
        all.extend(
            (self.vrf_of(router).is_none().then_some("lo"))
                .into_iter()
                .chain((router == 1).then_some("host"))
                .map(|name| (name.to_owned(), 1, home, None)),
        );
        all
    }

    fn frr_config(&self, router: usize, daemon: &str, more: &str) -> String {
        let interfaces = self.interfaces(router);
        let vrf: String = self.vrf_of(router).map(|vrf| format!(" vrf {vrf}")).unwrap_or_default();
        let (daemon, instance): (&str, &str) = daemon.split_once('-').unwrap_or((daemon, ""));
        let mut text: String = match daemon {
            "isisd" => {
                let has = |area: u32| interfaces.iter().any(|interface| interface.2 == area);
                let level: &str = if !has(1) {
                    "2-only"
                } else if has(0) {
                    "1-2"
                } else {
                    "1"
                };
                format!(
                    "router isis t{vrf}\nis-type level-{level}\nlsp-gen-interval 1\nspf-interval 1\nnet 49.0001.0000.0000.000{router}.00"
                )
            }
            "ospfd" => format!(
                "router ospf {instance}{vrf}\nospf router-id 10.9.0.{router}\ntimers throttle lsa all 0\ntimers lsa min-arrival 0"
            ),
            "ospf6d" => {
                format!(
                    "router ospf6{vrf}\nospf6 router-id 10.9.0.{router}\ntimers lsa min-arrival 0"
                )
            }
            _ => return more.to_owned(),
        } + &format!("\n{more}\nhostname r{router}\n");
        for (name, metric, area, is_p2p) in interfaces {
            let (lead, own): (&str, String) = match daemon {
                "isisd" => (
                    "isis",
                    format!(
                        "metric {metric},circuit-type level-{},csnp-interval 1",
                        ["2-only", "1"][area as usize]
                    ),
                ),
                _ => (
                    if daemon == "ospfd" { "ip ospf" } else { "ipv6 ospf6" },
                    format!(
                        "cost {metric},dead-interval 4,retransmit-interval 1,{instance} area {area}"
                    ),
                ),
            };
            let kind: Option<&str> =
                is_p2p.map_or(Some("passive"), |is_p2p| is_p2p.then_some("network point-to-point"));
            text += &format!(
                "interface {name}\n{}",
                if daemon == "isisd" { "ip router isis t\nipv6 router isis t\n" } else { "" }
            );
            text.extend(
                kind.into_iter()
                    .chain(["hello-interval 1"])
                    .chain(own.split(','))
                    .map(|line| format!("{lead} {line}\n")),
            );
        }
        text
    }

    fn bird_config(&self, router: usize, more: &str) -> String {
        let interfaces = self.interfaces(router);
        let area = |area: u32| -> Option<String> {
            let own = interfaces.iter().filter(|interface| interface.2 == area).map(|(name, metric, _, is_p2p)| {
                let kind: &str = is_p2p.map_or("stub", |is_p2p| if is_p2p { "type ptp" } else { "type broadcast" });
                format!("interface \"{name}\" {{ {kind}; cost {metric}; hello 1; wait 2; dead 4; retransmit 2; }};")
            });
            let kind: &str = if area == 2 { "nssa; summary yes;" } else { "" };
            Some(own.collect::<String>())
                .filter(|own| !own.is_empty())
                .map(|own| format!("area {area} {{ {kind} {own} }};"))
        };
        let vrf = self.vrf_of(router).map(|vrf| (format!("vrf \"{vrf}\";"), "kernel table 7;"));
        let (vrf, table): (String, &str) = vrf.unwrap_or_default();
        let instance = |(version, family): (u8, &str)| {
            let areas: String = (0..3).filter_map(area).collect();
            let ospf: String = format!(
                "protocol ospf v{version} o{version} {{ {vrf} {more} {family} {{ export where source = RTS_INHERIT; }}; {areas} }}\n"
            );
            format!(
                "protocol kernel {{ {vrf} {table} learn; merge paths; scan time 3600; {family} {{ export where source != RTS_INHERIT; }}; }}\n{}",
                if areas.is_empty() { "" } else { &ospf }
            )
        };
        format!(
            "router id 10.9.0.{router}; protocol device {{}}\n{}",
            [(2, "ipv4"), (3, "ipv6")].map(instance).concat()
        )
    }

    pub fn daemons(&self) -> &'static [&'static str] {
        match self.igp {
            Igp::Isis => &["zebra", "isisd"],
            Igp::FrrOspf => &["zebra", "ospfd", "ospf6d"],
            Igp::BirdOspf => &["bird"],
        }
    }

    /// `more` gives a router's and a daemon's further lines, inside its protocol's section.
    pub fn start<S: AsRef<str>>(&mut self, more: impl Fn(usize, &str) -> S) {
        for router in 1..=self.routers.len() {
            for daemon in self.daemons() {
                self.start_daemon(router, daemon, more(router, daemon).as_ref());
            }
        }
    }

    pub fn start_daemon(&mut self, router: usize, daemon: &str, more: &str) {
        self.start_edited(router, daemon, more, |config| config);
    }

    /// The same with a configuration that `edit` has changed.
    pub fn start_edited(
        &mut self,
        router: usize,
        daemon: &str,
        more: &str,
        edit: impl Fn(String) -> String,
    ) {
        let config: String = match daemon {
            "bird" => self.bird_config(router, more),
            _ => self.frr_config(router, daemon, more),
        };
        self.services.start(&self.routers[router - 1], daemon, &edit(config));
    }

    /// Starts every daemon, each with a configuration that `edit` has changed for its router.
    pub fn start_each(&mut self, edit: impl Fn(usize, String) -> String) {
        for router in 1..=self.routers.len() {
            for daemon in self.daemons() {
                self.start_edited(router, daemon, "", |config| edit(router, config));
            }
        }
    }

    /// Starts a router's daemons, with BGP if there is a speaker. One outside the IGP runs BIRD,
    /// unless it is the first.
    pub fn start_with_bgp(&mut self, router: usize, speaker: Option<&Speaker>) {
        let is_inside: bool = !self.interfaces(router).is_empty();
        if self.igp == Igp::BirdOspf || !is_inside && router != 1 {
            let bgp: String = speaker.map(|speaker| speaker.bird(router)).unwrap_or_default();
            let config: String = self.bird_config(router, "") + &bgp;
            return self.services.start(&self.routers[router - 1], "bird", &config);
        }
        for daemon in self.daemons().iter().filter(|daemon| is_inside || **daemon == "zebra") {
            self.start_daemon(router, daemon, "");
        }
        speaker
            .into_iter()
            .for_each(|speaker| self.start_daemon(router, "bgpd", &speaker.frr(router)));
    }

    pub fn signal(&self, router: usize, daemon: &str, signal: Signal) {
        self.services.signal(self.router(router), daemon, signal);
    }

    pub fn socket(&self, router: usize) -> String {
        self.services.home(self.router(router))
            + if self.igp == Igp::BirdOspf { "/bird.ctl" } else { "" }
    }

    /// The options that point `lfa` at a router's daemon.
    pub fn options(&self, router: usize) -> [String; 2] {
        [
            format!("--igp={}", if self.igp == Igp::BirdOspf { "bird" } else { "frr" }),
            format!("--igp-socket={}", self.socket(router)),
        ]
    }

    /// `lfa run` beside a router's daemon, without `--state`.
    pub fn run_command(&self, router: usize, options: &[&str]) -> Command {
        let mut command: Command = self.router(router).command(binary());
        command.args(["run"]).args(self.options(router)).args(options);
        command
    }

    pub fn protect(&self, router: usize, options: &[&str]) -> Router {
        Router::start(self.run_command(router, options), Files::default())
    }

    pub fn vtysh(&self, router: usize, commands: &[&str]) -> String {
        self.services.vtysh(self.router(router), commands)
    }
}
