//! Applies the [plan](crate::ports) for the ports: the program on them, and their entries on the
//! board.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};
use lfa_common::{
    board::{Board, PORT_PROBES, Port, PortSlot},
    index::{Key, Kind},
};

use super::{devices::Peers, drops::Drops, hosts::Hosts, program::Program};
use crate::{
    kernel::{interfaces::Interface, nic::Offloads, system::System},
    model::Role,
    ports::{self, Coverage, Demands, Ingress, Outcome, Plan, PortPlan, Remark, State},
};

#[derive(Default)]
pub struct Ports {
    coverage: Coverage,
    demands: Demands,
    peers: Peers,
    /// The offloads of the veths' peers, as the latest plan knew them.
    offloads: BTreeMap<u32, Offloads>,
    /// As it has been written.
    plan: Plan,
    pub hosts: Hosts,
    pub drops: Drops,
    /// What is left to the kernel, and why.
    pub reasons: BTreeSet<String>,
    /// For each family.
    pub ingress: [Ingress; 2],
    /// Some port runs the program natively, so frames need their egress driver's help.
    pub any_native: bool,
    /// The interfaces that forward and were left out.
    pub uncovered: Vec<String>,
    /// Some port lacks the program or its entry, and another try may mend that.
    pub is_incomplete: bool,
}

impl Ports {
    pub fn new(coverage: Coverage) -> Self {
        Self { coverage, peers: Peers::open(), ..Self::default() }
    }

    pub fn is_excluded(&self, name: &str) -> bool {
        self.coverage.excludes(name)
    }

    pub fn get(&self, ifindex: u32) -> Option<&PortPlan> {
        self.plan.ports.get(&ifindex)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &PortPlan)> {
        self.plan.ports.iter().map(|(ifindex, port)| (*ifindex, port))
    }

    /// The ports whose traffic the kernel forwards because a capture is open.
    pub fn captured(&self) -> Vec<String> {
        self.plan.captured.iter().cloned().collect()
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.plan.attachments.iter().filter_map(|attachment| match &attachment.work()?.remark {
            Some(Remark::Fallback(why)) => {
                Some(format!("{} uses generic XDP, which is slower: {why}", attachment.name))
            }
            _ => None,
        })
    }

    /// Whether a veth's peer has changed its offloads, which the kernel does not announce here.
    pub fn is_outdated(&mut self, system: &System) -> bool {
        self.peers.offloads(system) != self.offloads
    }

    fn plan(&self, program: &Program, system: &System, demands: &Demands) -> Plan {
        let state: State = State {
            has_taken_over: program.has_taken_over(),
            trials: self.hosts.trials.clone(),
            dropping: self.drops.condemned(),
            reads_memory: self.peers.reads_memory(),
            peers: self.offloads.clone(),
            ..program.attachments.state()
        };
        ports::plan(system, &self.coverage, demands, &state)
    }

    /// Fails if the program is known not to go on these interfaces. Nothing is changed.
    pub fn vet(&self, program: &Program, system: &System, interfaces: &[&Interface]) -> Result<()> {
        let roles = interfaces.iter().map(|interface| (interface.index, Role::Edge)).collect();
        let demands: Demands = Demands { roles, ..Demands::default() };
        let mut attachments = self.plan(program, system, &demands).attachments;
        attachments.sort_by(|a, b| a.name.cmp(&b.name));
        for attachment in attachments {
            if let Outcome::Impossible(why) = attachment.outcome {
                bail!(why);
            }
        }
        Ok(())
    }

    /// Gives an interface that waits its turn.
    pub fn reset(&mut self, program: &mut Program, system: &System, host: &Interface) {
        let plan: Plan = self.plan(program, system, &self.demands);
        self.hosts.reset(program, system, host, &plan.attachments);
    }

    /// The interfaces on which a predecessor's program can be replaced with no reset.
    pub fn calm_replacements(&self, program: &Program) -> Vec<u32> {
        let state: State = program.attachments.state();
        let is_calm = |ifindex: &u32| {
            state.attached.get(ifindex).is_some_and(|attached| attached.is_stale)
                && !self.hosts.waiting.contains(ifindex)
        };
        self.hosts.wanted.iter().copied().filter(is_calm).collect()
    }

    /// Attaches what the plan says, and then writes the entries for what is attached.
    pub fn sync(&mut self, program: &mut Program, system: &System, demands: Demands) {
        (self.demands, self.offloads) = (demands, self.peers.offloads(system));
        self.hosts.review(system);
        let mut plan: Plan = self.plan(program, system, &self.demands);
        let mut failures: BTreeSet<String> = self.hosts.apply(program, system, &plan.attachments);
        if plan.attachments.iter().any(|it| it.work().is_some_and(|work| !work.is_done())) {
            plan = self.plan(program, system, &self.demands);
            self.hosts.follow(&plan.attachments);
        }
        self.ingress = std::mem::take(&mut plan.ingress);
        for (ifindex, error) in self.write(program, &plan) {
            failures.insert(format!(
                "all traffic from {}: {error:#}",
                system.interfaces[&ifindex].name
            ));
            for Ingress { by_xdp, by_kernel } in &mut self.ingress {
                by_kernel.extend(by_xdp.extract_if(.., |other| *other == ifindex));
            }
        }
        self.is_incomplete = !failures.is_empty();
        self.reasons = &plan.reasons | &failures;
        (self.any_native, self.uncovered) = (plan.any_native, plan.uncovered.clone());
        self.plan = plan;
    }

    /// Brings the board from the latest plan to a new one. Returns the entries that did not fit.
    fn write(&self, program: &mut Program, plan: &Plan) -> Vec<(u32, anyhow::Error)> {
        let board = program.board();
        for (&ifindex, old) in &self.plan.ports {
            if let Some(vlan) = old.vlan.filter(|_| !plan.ports.contains_key(&ifindex)) {
                program.unindex(vlan_key(vlan));
            }
        }
        for ifindex in self.plan.ports.keys().chain(self.plan.members.keys()) {
            if !plan.ports.contains_key(ifindex) && !plan.members.contains_key(ifindex) {
                slots(&board, *ifindex)
                    .filter(|slot| slot.ifindex() == *ifindex)
                    .for_each(PortSlot::clear);
            }
        }
        let mut write_port = |ifindex: u32, port: &PortPlan| {
            let is_indexed: bool =
                !self.is_incomplete && self.get(ifindex).is_some_and(|old| old.vlan == port.vlan);
            if let Some(vlan) = port.vlan.filter(|_| !is_indexed) {
                program.index(vlan_key(vlan), ifindex)?;
            }
            store(&board, ifindex, port.entry())
        };
        let ports = plan.ports.iter().map(|(&ifindex, port)| (ifindex, write_port(ifindex, port)));
        let members =
            plan.members.iter().map(|(&ifindex, &port)| (ifindex, store(&board, ifindex, port)));
        ports
            .chain(members)
            .filter_map(|(ifindex, outcome)| Some((ifindex, outcome.err()?)))
            .collect()
    }
}

fn store(board: &Board, ifindex: u32, port: Port) -> Result<()> {
    let find = |owner: u32| slots(board, ifindex).find(|slot| slot.ifindex() == owner);
    (find(ifindex).or_else(|| find(0)).map(|slot| slot.store(ifindex, port)))
        .with_context(|| format!("the port table has no slot for ifindex {ifindex}"))
}

fn slots(board: &Board, ifindex: u32) -> impl Iterator<Item = &PortSlot> {
    (0..PORT_PROBES).map(move |probe| board.port_slot(ifindex, probe))
}

fn vlan_key((parent, tag): (u32, u16)) -> Key {
    Kind::Vlan.key(parent, [tag.into(), 0, 0, 0])
}
