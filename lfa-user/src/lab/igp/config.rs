//! Each router's configuration for FRR and BIRD, with the fastest timers that they have. Pure.

use std::net::Ipv4Addr;

use itertools::Itertools;

use crate::{
    lab::{
        daemons::BIRD_SCAN,
        network::{EDGE_PORT, Network},
        scenario::Scenario,
        wiring::Port,
    },
    net::Family,
    topology::{AreaId, Areas, Igp, LinkId, Metric, RouterId, StubKind},
};

pub struct Interface {
    name: String,
    metric: Metric,
    areas: Areas,
    lan: bool,
    passive: bool,
}

pub struct Config<'a> {
    network: &'a Network<'a>,
    router: RouterId,
    interfaces: Vec<Interface>,
    /// It brings the kernel's routes into the IGP.
    redistributes: bool,
}

impl<'a> Config<'a> {
    /// `changed` is a link that has another metric than the topology's.
    pub fn new(
        network: &'a Network<'a>,
        scenario: &Scenario,
        router: RouterId,
        changed: Option<(LinkId, Metric)>,
    ) -> Self {
        let links = network.topology.link_ids().filter_map(|id| {
            let link = network.topology.link(id);
            let metric: Metric = link.end(router)?.metric_in(network.addressing.family);
            let metric: Metric =
                changed.filter(|(other, _)| *other == id).map_or(metric, |(_, metric)| metric);
            Some(Interface {
                name: network.port(id, router).name(),
                metric,
                areas: link.areas,
                lan: link.lan,
                passive: false,
            })
        });
        let mut interfaces: Vec<Interface> = links.collect();
        let home: Areas = interfaces
            .iter()
            .map(|interface| interface.areas)
            .min_by_key(|areas| areas.ids()[0])
            .unwrap_or_default();
        if [scenario.from, scenario.to].contains(&router) {
            let name: String = Port { namespace: network.router(router), index: EDGE_PORT }.name();
            interfaces.push(Interface {
                name,
                metric: Metric(1),
                areas: home,
                lan: true,
                passive: true,
            });
        }
        Self {
            network,
            router,
            interfaces,
            redistributes: router == scenario.to && network.addressing.sink_holds_table,
        }
    }

    fn router_id(&self) -> Ipv4Addr {
        Ipv4Addr::from_bits(self.router.0 + 1)
    }

    fn is_overloaded(&self) -> bool {
        self.network.topology.router(self.router).overload
    }

    fn areas(&self) -> impl Iterator<Item = (AreaId, Option<StubKind>)> {
        let areas =
            self.interfaces.iter().flat_map(|interface| interface.areas.ids()).sorted().dedup();
        areas.map(|area| (*area, self.network.topology.hierarchy.stubs.get(area).copied()))
    }

    pub fn frr_daemon(&self) -> &'static str {
        match (self.network.topology.igp, self.network.addressing.family) {
            (Igp::Isis, _) => "isisd",
            (Igp::Ospf, Family::V4) => "ospfd",
            (Igp::Ospf, Family::V6) => "ospf6d",
        }
    }

    /// The lines that set every interface's metric, and nothing else.
    pub fn frr_metrics(&self) -> Vec<String> {
        let command: &str = match self.frr_daemon() {
            "isisd" => "isis metric",
            "ospfd" => "ip ospf cost",
            _ => "ipv6 ospf6 cost",
        };
        let lines = |interface: &Interface| {
            [
                format!("interface {}", interface.name),
                format!("{command} {}", interface.metric.0),
                "exit".to_owned(),
            ]
        };
        self.interfaces.iter().flat_map(lines).collect()
    }

    pub fn frr(&self) -> String {
        let body: Vec<String> =
            if self.frr_daemon() == "isisd" { self.isis() } else { self.ospf() };
        format!(
            "hostname r{}\n{}\n{}\n",
            self.router.0,
            body.join("\n"),
            self.frr_metrics().join("\n")
        )
    }

    fn isis(&self) -> Vec<String> {
        let level = |areas: &[AreaId]| match areas {
            [AreaId::BACKBONE] => "level-2-only",
            [_] => "level-1",
            _ => "level-1-2",
        };
        let (ip, family): (&str, &str) = if self.network.addressing.family == Family::V4 {
            ("ip", "ipv4")
        } else {
            ("ipv6", "ipv6")
        };
        let levels: Vec<AreaId> = self.areas().map(|(area, _)| area).collect();
        let mut lines: Vec<String> = vec![format!(
            "router isis lab\nis-type {}\nlsp-gen-interval 1\nspf-interval 1\n\
             spf-delay-ietf init-delay 0 short-delay 0 long-delay 0 holddown 0 time-to-learn 0\nnet 49.0001.0000.0000.{:04}.00",
            level(&levels),
            self.router.0 + 1
        )];
        lines.extend(self.is_overloaded().then(|| "set-overload-bit".to_owned()));
        lines.extend(
            self.redistributes
                .then(|| format!("redistribute {family} kernel level-{}", 2 - levels[0].0)),
        );
        for Interface { name, areas, lan, passive, .. } in &self.interfaces {
            lines.push(format!(
                "interface {name}\n{ip} router isis lab\nisis circuit-type {}",
                level(areas.ids())
            ));
            lines.push(
                if *passive {
                    "isis passive"
                } else {
                    "isis hello-interval 1\nisis csnp-interval 1\nisis fast-reroute lfa"
                }
                .to_owned(),
            );
            lines.extend((!lan).then(|| "isis network point-to-point".to_owned()));
        }
        lines
    }

    fn ospf(&self) -> Vec<String> {
        let is_v2: bool = self.frr_daemon() == "ospfd";
        let (ip, ospf): (&str, &str) = if is_v2 { ("ip", "ospf") } else { ("ipv6", "ospf6") };
        let mut lines: Vec<String> = vec![format!(
            "router {ospf}\n{ospf} router-id {}\ntimers throttle spf 0 0 0\ntimers lsa min-arrival 0",
            self.router_id()
        )];
        lines.extend(is_v2.then(|| "timers throttle lsa all 0".to_owned()));
        let stub_router: &str = if is_v2 {
            "max-metric router-lsa administrative"
        } else {
            "stub-router administrative"
        };
        lines.extend(self.is_overloaded().then(|| stub_router.to_owned()));
        lines.extend(self.redistributes.then(|| "redistribute kernel".to_owned()));
        lines.extend(self.areas().filter_map(|(area, kind)| {
            Some(format!("area {} {}", Ipv4Addr::from(area.0), stub_word(kind?)))
        }));
        lines.push("exit".to_owned());
        for Interface { name, areas, lan, passive, .. } in &self.interfaces {
            let area: String = format!("area {}", Ipv4Addr::from(areas.ids()[0].0));
            let settings =
                ["hello-interval 1", "dead-interval 4", "retransmit-interval 1", &area].into_iter();
            let settings = settings
                .chain((!lan).then_some("network point-to-point"))
                .chain(passive.then_some("passive"));
            lines.push(format!("interface {name}"));
            lines.extend(
                settings
                    .sorted_by_key(|setting| *setting == area)
                    .map(|setting| format!("{ip} {ospf} {setting}")),
            );
            lines.push("exit".to_owned());
        }
        lines
    }

    pub fn bird(&self) -> String {
        let (version, family): (&str, &str) = if self.network.addressing.family == Family::V4 {
            ("v2", "ipv4")
        } else {
            ("v3", "ipv6")
        };
        let areas = self.areas().map(|(area, kind)| {
            let interfaces = self.interfaces.iter().filter(|interface| interface.areas.ids() == [area]).map(|interface| {
                let kind: &str = if interface.passive { "stub" } else if interface.lan { "type broadcast" } else { "type ptp" };
                format!("interface \"{}\" {{ {kind}; cost {}; hello 1; wait 2; dead 4; retransmit 2; }};", interface.name, interface.metric.0)
            });
            let kind: String = kind.map(|kind| format!("{}; ", stub_word(kind))).unwrap_or_default();
            format!("area {} {{ {kind}{} }};", Ipv4Addr::from(area.0), interfaces.format("\n"))
        });
        format!(
            "router id {};\nlog stderr all;\nprotocol device {{}}\n\
             protocol kernel {{ learn; merge paths; {BIRD_SCAN} {family} {{ export where source != RTS_INHERIT; }}; }}\n\
             protocol ospf {version} lab {{ stub router {}; {family} {{ export {}; }};\n{} }}\n",
            self.router_id(),
            if self.is_overloaded() { "yes" } else { "no" },
            if self.redistributes { "all" } else { "none" },
            areas.format("\n")
        )
    }
}

fn stub_word(kind: StubKind) -> &'static str {
    if kind == StubKind::Stub { "stub" } else { "nssa" }
}
