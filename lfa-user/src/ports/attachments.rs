//! What must be done on each interface that could run the program, and whether that resets it.

use itertools::Itertools;
use netlink_packet_route::link::InfoKind;

use super::{
    options::ModeChoice,
    placement::{Placement, Remark, Sight, is_in_use},
    state::{Attached, Mode},
};
use crate::{
    kernel::{
        interfaces::Interface,
        nic::{Change, Tags},
    },
    model::Role,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    pub ifindex: u32,
    pub name: String,
    /// The port that nobody named, and that gets XDP by this attachment.
    pub adopts: Option<u32>,
    pub outcome: Outcome,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It has the program, or is to get it.
    Program(Work),
    /// It gets no program, for this reason, and the kernel forwards what arrives there.
    Withheld(String),
    /// The options ask for what cannot be done. That stops a start or a reload.
    Impossible(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Keep,
    Attach,
    /// Replaces an earlier process's program.
    Replace,
    /// Detaches the program, and attaches it in the other mode.
    ChangeMode,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Work {
    pub action: Action,
    pub mode: Mode,
    pub remark: Option<Remark>,
    /// If the driver refuses native mode, generic mode is to be tried.
    pub may_fall_back: bool,
    /// `rxvlan` is to be switched off.
    pub keeps_tags: bool,
    /// It takes the link down.
    pub resets: bool,
    /// It waits its turn among the resets: it resets the link, or is stacked on one that waits.
    pub waits: bool,
}

impl Work {
    pub fn is_done(&self) -> bool {
        self.action == Action::Keep && !self.keeps_tags
    }
}

impl Attachment {
    pub fn work(&self) -> Option<&Work> {
        if let Outcome::Program(work) = &self.outcome { Some(work) } else { None }
    }

    /// Why its traffic is left to the kernel.
    pub(super) fn reason(&self) -> Option<String> {
        match &self.outcome {
            Outcome::Program(_) => None,
            Outcome::Withheld(why) | Outcome::Impossible(why) => {
                Some(format!("all traffic from {}: {why}", self.name))
            }
        }
    }
}

pub(super) fn plan(placement: &Placement<'_>) -> Vec<Attachment> {
    let (system, roles) = (placement.system, &placement.demands.roles);
    let is_named = |interface: &Interface| roles.get(&interface.index) >= Some(&Role::Edge);
    let named = system.interfaces.values().filter(|interface| is_named(interface));
    let named = named.flat_map(|interface| placement.hosts(interface)).map(|host| (host, None));
    let adopted = (system.forwarding())
        .filter(|interface| !is_named(interface) && may_adopt(placement, interface))
        .map(|interface| (interface, Some(interface.index)));
    // The kernel refuses a port whose upper interface has a program. A refusal resets nothing,
    // so the ports that may refuse come before the others.
    let rank = |(host, _): &(&Interface, Option<u32>)| {
        (!host.physical(&system.interfaces).contains(&host.index), !placement.is_uncertain(host))
    };
    let (mut attachments, mut waiting): (Vec<Attachment>, Vec<u32>) = Default::default();
    for (host, adopts) in named.chain(adopted).unique_by(|(it, _)| it.index).sorted_by_key(rank) {
        let mut outcome: Outcome = decide(placement, host);
        if let Outcome::Program(work) = &mut outcome {
            let below: Vec<u32> = host.physical(&system.interfaces);
            work.waits |=
                work.action == Action::Attach && below.iter().any(|it| waiting.contains(it));
            if work.waits {
                waiting.push(host.index);
            }
        } else if adopts.is_some() {
            continue;
        }
        attachments.push(Attachment {
            ifindex: host.index,
            name: host.name.clone(),
            adopts,
            outcome,
        });
    }
    attachments
}

/// Whether a port that nobody named may get XDP, which must then cost nothing. Only a veth is known
/// to take native XDP without a reset, and only a peer that does no segmentation loses nothing.
fn may_adopt(placement: &Placement<'_>, interface: &Interface) -> bool {
    placement.coverage.adopts
        && interface.kind == Some(InfoKind::Veth)
        && placement.system.drivers.is_some()
        && placement.state.peers.get(&interface.index).is_some_and(|peer| !peer.segments)
        && is_in_use(interface)
        && !placement.hosts(interface).is_empty()
}

fn decide(placement: &Placement<'_>, host: &Interface) -> Outcome {
    let (state, choice) = (placement.state, placement.coverage.mode);
    let attached: Option<Attached> = state.attached.get(&host.index).copied();
    if let Some(why) = foreign_program(placement, host).filter(|_| attached.is_none()) {
        return Outcome::Impossible(why);
    }
    if let Some(why) = state.trials.refusals.get(&host.index).cloned().or(placement.cost(host)) {
        return Outcome::Withheld(why);
    }
    // Another mode would reset a card, so a card keeps the mode that it has.
    let follows: bool =
        choice == ModeChoice::Auto && matches!(host.kind, Some(InfoKind::Veth | InfoKind::Tun));
    let (mode, remark): (Mode, Option<Remark>) = match (placement.mode(host), attached) {
        (Ok((mode, remark)), _) if follows || attached.is_none_or(|it| it.mode == mode) => {
            (mode, remark)
        }
        (Err(why), None) => return Outcome::Impossible(why),
        (_, attached) => (attached.map_or(Mode::Generic, |attached| attached.mode), None),
    };
    if let Sight::Blind(why) = placement.sight(host, mode) {
        return Outcome::Withheld(why.to_owned());
    }
    let is_finished: bool = state.trials.finished.contains(&host.index);
    let (action, change): (Action, Option<Change>) = match attached {
        None => (Action::Attach, Some(Change::Attach)),
        Some(attached) if attached.mode != mode => (Action::ChangeMode, Some(Change::Attach)),
        Some(attached) if attached.is_stale && !is_finished => {
            (Action::Replace, attached.replacement)
        }
        Some(_) => (Action::Keep, None),
    };
    let keeps_tags: bool = placement.nic(host).is_some_and(|nic| nic.tags == Tags::Stripped)
        && !(is_finished && attached.is_some());
    let resets: bool = change.is_some_and(|change| placement.resets(host, mode, change))
        || keeps_tags && placement.resets(host, mode, Change::Stripping);
    let may_fall_back: bool = mode == Mode::Native && choice == ModeChoice::Auto;
    Outcome::Program(Work {
        action,
        mode,
        remark,
        may_fall_back,
        keeps_tags,
        resets,
        waits: resets,
    })
}

/// Someone else's program on the interface, or on its bond.
fn foreign_program(placement: &Placement<'_>, host: &Interface) -> Option<String> {
    let bond = host.controller.and_then(|index| placement.system.interfaces.get(&index));
    [host].into_iter().chain(bond).find_map(|Interface { name, xdp_program, .. }| {
        let id: u32 = xdp_program.filter(|id| !placement.state.own_programs.contains(id))?;
        Some(format!(
            "{name} already has an XDP program (id {id}); stop whatever loaded it, or remove it with `ip link set dev {name} xdp off`"
        ))
    })
}
