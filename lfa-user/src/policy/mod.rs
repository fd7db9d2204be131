//! The operator's firewall, policy rules and queues as one model. Pure.
//!
//! Each part of it is a [`Check`], which gives one of three [`Answer`]s for a packet and its way out.
//! Whatever a check does not know exactly, only the kernel can tell. A [`Policy`] sums the checks up
//! for those who act on them: the ports that XDP must leave to the kernel, and the [`Effects`] that
//! `lfa`'s own marks and rules must fit in with.

mod effects;
mod firewall;
mod hooks;
mod modules;
mod queues;
pub mod rules;
#[cfg(test)]
mod tests;

use std::{cell::Cell, collections::HashMap};

use itertools::Itertools;

pub use self::effects::{Effects, MarkWriter};
use crate::{
    kernel::{interfaces::Interface, system::System},
    net::Family,
};

/// What the kernel would do with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// It passes unchanged, and nothing counts, logs or remembers it.
    Accepted,
    Refused,
    OnlyTheKernelCanTell,
}

impl Answer {
    /// For something that acts on a packet in a way that is not modelled, if it meets the packet at all.
    fn unless_met(is_met: bool) -> Self {
        if is_met { Self::OnlyTheKernelCanTell } else { Self::Accepted }
    }
}

/// Any packet of a family that the router forwards between two ports, whatever its headers.
pub struct Packet<'a> {
    pub family: Family,
    /// The port that it arrives on and the one that it leaves by. None stands for any.
    ports: [Option<&'a Interface>; 2],
    /// A check has looked at the ports, so it may answer otherwise for others.
    has_shown_ports: Cell<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Ingress,
    Egress,
}

impl<'a> Packet<'a> {
    pub fn new(
        family: Family,
        ingress: Option<&'a Interface>,
        egress: Option<&'a Interface>,
    ) -> Self {
        Self { family, ports: [ingress, egress], has_shown_ports: Cell::new(false) }
    }

    fn port(&self, side: Side) -> Option<&'a Interface> {
        self.has_shown_ports.set(true);
        self.ports[side as usize]
    }

    /// Whether it may cross an interface on one side: its port, or a layer under or over that.
    fn may_cross(&self, system: &System, side: Side, is_it: impl Fn(&Interface) -> bool) -> bool {
        self.port(side).is_none_or(|port| system.layers(port).any(is_it))
    }
}

/// From [`Kind::Filter`] on, `--bypass-firewall` waives it, with ever worse results.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Setting,
    Filter,
    Shaper,
    Stateful,
    Nat,
}

impl Kind {
    /// What comes of bypassing it, where that is more than a filter that sees less.
    pub fn harm(self) -> Option<&'static str> {
        match self {
            Self::Setting | Self::Filter => None,
            Self::Shaper => Some("a shaper, so XDP's traffic ignores its rate"),
            Self::Stateful => {
                Some("a stateful firewall, which then tracks none of XDP's connections")
            }
            Self::Nat => Some("NAT, so XDP's traffic leaves untranslated"),
        }
    }
}

/// One thing on the forward path: a base chain, a policy rule, a qdisc, a module's hook.
struct Check<'a> {
    kind: Kind,
    /// A clause that names it.
    cause: String,
    answer: Box<dyn Fn(&Packet<'_>) -> Answer + 'a>,
}

impl<'a> Check<'a> {
    fn new(kind: Kind, cause: String, answer: impl Fn(&Packet<'_>) -> Answer + 'a) -> Self {
        Self { kind, cause, answer: Box::new(answer) }
    }

    /// One that meets every packet of a family.
    fn of_family(family: Family, kind: Kind, cause: String) -> Self {
        Self::new(kind, cause, move |packet| Answer::unless_met(packet.family == family))
    }

    /// Ports to close, such that it accepts every packet between the others, each with its answer
    /// there. A port is closed for what arrives if nothing from it is accepted, and otherwise the way
    /// out is.
    fn scopes(&self, family: Family, ports: &[&Interface]) -> Vec<(Scope, Answer)> {
        let any: Packet<'_> = Packet::new(family, None, None);
        match (self.answer)(&any) {
            Answer::Accepted => return Vec::new(),
            answer if !any.has_shown_ports.get() => return vec![(Scope::All, answer)],
            _ => {}
        }
        let answer = |ingress, egress| (self.answer)(&Packet::new(family, ingress, egress));
        let objects = |ingress, egress| answer(ingress, egress) != Answer::Accepted;
        let sources = ports.iter().copied().filter(|&port| objects(Some(port), None));
        let exits: Vec<&Interface> =
            ports.iter().copied().filter(|&port| objects(None, Some(port))).collect();
        let (closed, others): (Vec<&Interface>, Vec<&Interface>) = sources.partition(|&port| {
            exits.len() == ports.len() && exits.iter().all(|&exit| objects(Some(port), Some(exit)))
        });
        if closed.len() == ports.len() {
            return vec![(Scope::All, answer(None, None))];
        }
        let exits = exits
            .into_iter()
            .filter(|&exit| others.iter().any(|&port| objects(Some(port), Some(exit))))
            .map(|exit| (Scope::Egress(exit.name.clone()), answer(None, Some(exit))));
        let closed = closed.into_iter();
        closed
            .map(|port| (Scope::Ingress(port.name.clone()), answer(Some(port), None)))
            .chain(exits)
            .collect()
    }
}

/// The packets that meet an obstacle, by the name of their port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    All,
    Ingress(String),
    Egress(String),
}

/// A check that may not accept some packets, so that the kernel must forward them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Obstacle {
    pub family: Family,
    pub scope: Scope,
    pub kind: Kind,
    pub cause: String,
}

#[derive(Default)]
pub struct Policy {
    obstacles: HashMap<Scope, Vec<Obstacle>>,
    pub effects: Effects,
    /// Some chain of the operator's is on the forward path, so a commit may add a rule there.
    pub has_chains: bool,
}

impl Policy {
    pub fn of(system: &System) -> Self {
        let effects: Effects = Effects::of(system);
        let is_port = |it: &&Interface| it.name != "lo" && system.is_home(it) && !it.is_member();
        let ports: Vec<&Interface> = system.interfaces.values().filter(is_port).collect();
        let chains: Vec<Check<'_>> = firewall::checks(system);
        let has_chains: bool = !chains.is_empty();
        let others = [
            rules::checks(system, &effects),
            queues::checks(system),
            modules::checks(system, &effects),
        ];
        let mut obstacles: HashMap<Scope, Vec<Obstacle>> = HashMap::new();
        for (check, family) in
            chains.iter().chain(others.iter().flatten()).cartesian_product(Family::BOTH)
        {
            for (scope, answer) in check.scopes(family, &ports) {
                let outcome: &str = if answer == Answer::Refused { ", which drops it" } else { "" };
                let cause: String = format!("{}{outcome}", check.cause);
                let obstacle: Obstacle =
                    Obstacle { family, scope: scope.clone(), kind: check.kind, cause };
                obstacles.entry(scope).or_default().push(obstacle);
            }
        }
        drop(others);
        Self { obstacles, effects, has_chains }
    }

    pub fn obstacles(&self) -> impl Iterator<Item = &Obstacle> {
        self.obstacles.values().flatten()
    }

    /// Those that a family's packets may meet when they arrive on a port, or when they leave by it.
    pub fn obstacles_at(
        &self,
        port: &Interface,
        side: Side,
        family: Family,
    ) -> impl Iterator<Item = &Obstacle> {
        let own: Scope = match side {
            Side::Ingress => Scope::Ingress(port.name.clone()),
            Side::Egress => Scope::Egress(port.name.clone()),
        };
        let all = [own, Scope::All].into_iter().filter_map(|scope| self.obstacles.get(&scope));
        all.flatten().filter(move |obstacle| obstacle.family == family)
    }
}
