//! Makes a whole router from a seed. Most features are rare, so that one seldom hides another, and
//! so that many routers are plain enough for the fast path.

mod firewalls;
mod flows;
mod recipe;
mod routing;
mod steps;

use self::recipe::Cook;
use crate::{
    addresses::PORTS,
    case::{Case, Line, PROGRAMS, Port, PortKind},
};

pub fn case(seed: u64) -> Case {
    let cook = &mut Cook::new(seed);
    let ports = ports(cook);
    let mut setup = offloads(cook, &ports);
    for recipe in recipes(cook) {
        setup.extend(cook.lines(recipe));
    }
    let setup = in_order(setup);
    Case {
        options: options(cook, &ports),
        backups: cook
            .pick(&[&[(1, 2)][..], &[(1, 2)], &[(1, 2), (2, 1)], &[(1, 3), (2, 3)]])
            .to_vec(),
        flows: flows::flows(cook),
        steps: steps::steps(cook, &setup),
        sends_meanwhile: cook.chance(25),
        ports,
        setup,
    }
}

/// Puts each program's lines together, so that one process can run them all.
fn in_order(mut lines: Vec<Line>) -> Vec<Line> {
    lines.sort_by_key(|line| (line.side, PROGRAMS.iter().position(|it| *it == line.program)));
    lines
}

fn ports(cook: &mut Cook) -> Vec<Port> {
    let stacked_percent = cook.pick(&[0, 0, 20, 50]);
    let port = |number| match cook.chance(stacked_percent) {
        true => Port {
            number,
            kind: cook.pick(&[PortKind::Macvlan, PortKind::Bridge, PortKind::Vxlan]),
        },
        false => Port { number, kind: PortKind::Veth },
    };
    (0..PORTS.len()).map(port).collect()
}

/// On most routers all neighbours can take frames from XDP. On the others each has its own mix.
fn offloads(cook: &mut Cook, ports: &[Port]) -> Vec<Line> {
    let shared = cook.expand("<gro on tx off|gro on tx off txvlan off|gro on|gro on|>");
    let shared_percent = if shared.is_empty() { 0 } else { cook.pick(&[100, 100, 100, 70]) };
    let recipe = |port: &Port| {
        let (far, near) = (port.far_veth(), port.near_veth());
        let text = match cook.chance(shared_percent) {
            true => format!("outside ethtool -K {far} {shared}"),
            false => format!(
                "60% outside ethtool -K {far} <gro on|gro on tx off|gro on tso off|tx off|txvlan off>
                 20% ethtool -K {near} <gro on|tx off>"
            ),
        };
        cook.lines(&text)
    };
    ports.iter().flat_map(recipe).collect()
}

fn recipes(cook: &mut Cook) -> Vec<&'static str> {
    let mut recipes = vec![routing::BASE, cook.pick(routing::DEFAULT_ROUTES)];
    recipes.extend(
        routing::FEATURES.iter().filter(|(percent, _)| cook.chance(*percent)).map(|it| it.1),
    );
    let (slight, weighty) =
        cook.pick(&[(0, 0), (0, 0), (1, 0), (1, 0), (2, 0), (0, 1), (0, 1), (1, 1), (0, 2)]);
    let (rules, queues) = (cook.pick(&[0, 0, 0, 0, 1, 1, 2]), usize::from(cook.chance(12)));
    for (count, choices) in [
        (slight, firewalls::SLIGHT),
        (weighty, firewalls::WEIGHTY),
        (rules, routing::POLICY_RULES),
        (queues, routing::QUEUES),
    ] {
        recipes.extend((0..count).map(|_| cook.pick(choices)));
    }
    recipes
}

fn options(cook: &mut Cook, ports: &[Port]) -> Vec<String> {
    let named_percent = cook.pick(&[0, 60, 100, 100]);
    let veths = ports.iter().filter(|port| port.kind == PortKind::Veth);
    let named = veths.filter(|_| cook.chance(named_percent));
    let mut options: Vec<String> =
        named.map(|port| format!("--interface {}", PORTS[port.number])).collect();
    for (percent, option) in [
        (40, "--xdp-mode <generic|generic|native>"),
        (8, "--detector poll --poll 1ms"),
        (4, "--kernel-path"),
        (5, "--rule-priority 50"),
    ] {
        if cook.chance(percent) {
            options.push(cook.expand(option));
        }
    }
    options
}
