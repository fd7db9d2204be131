//! What a cut would do to a leg now. Every claim of protection comes from here.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;
use lfa_common::{board, hash_policy::HashPolicy, verdict::Verdict};

use super::Router;
use crate::{
    adjacency::{LinkState, State},
    kernel::{interfaces::Interface, system::Settings},
    model::{Backup, Leg, NextHop},
    net::Family,
    ports::Mode,
    rib::PathList,
    source::kernel,
};

/// A larger packet may reach native XDP in several buffers.
const ONE_BUFFER: u16 = 3046;

pub enum Standing {
    /// With `node`, the backup avoids the primary's router too.
    Protected {
        node: bool,
    },
    /// The backup is carrying the traffic.
    Repaired,
    Open(String),
}

pub struct Judge<'a> {
    router: &'a Router,
    /// Packets so far, by verdict.
    pub packets: BTreeMap<String, u64>,
    /// What keeps some of any route's packets from XDP.
    general: Option<String>,
}

impl<'a> Judge<'a> {
    pub fn new(router: &'a Router) -> Result<Self> {
        let mut judge: Self =
            Self { router, packets: router.bpf.program().counters()?, general: None };
        judge.general =
            router.bpf.shortfall().or_else(|| judge.unfinished_checksums().map(str::to_owned));
        Ok(judge)
    }

    /// A warning, if there are more than chance explains.
    pub fn unfinished_checksums(&self) -> Option<&'static str> {
        let count = |verdict: Verdict| self.packets[verdict.name()];
        (count(Verdict::ChecksumOffloaded) * 1000 > count(Verdict::Primary) + count(Verdict::Backup))
            .then_some("a veth peer sends unfinished checksums, which only the kernel can forward; run `ethtool -K PEER tx off`")
    }

    /// Whether `lfa`'s own routes in the kernel take their backups too, where those need no tunnel.
    pub fn has_own_repairs(&self) -> bool {
        self.router.linux.is_some() && self.router.installation.error.is_none()
    }

    /// Whether what the kernel forwards would take this backup, or why not.
    pub fn kernel_repair(&self, backup: &NextHop) -> Result<(), String> {
        if self.has_own_repairs() && backup.is_plain() {
            return Ok(());
        }
        let kernel_path = &self.router.kernel_path;
        match self.router.bpf.shortfall() {
            Some(_) if !(kernel_path.fits() && backup.is_plain()) => {
                Err("the tc programs share that table".to_owned())
            }
            _ => kernel_path.repairs(backup, self.router.sources()),
        }
    }

    /// The backup, if traffic would take it now.
    pub fn backup<'b>(&self, leg: &'b Leg) -> Result<&'b Backup, String> {
        let backup: &Backup = leg.backup.as_ref().map_err(|why| *why)?;
        let hop: &NextHop = &backup.next_hop;
        if let Some(why) = self.router.adjacencies.state(&hop.gateway).hindrance() {
            return Err(format!("its backup on {} cannot carry traffic: {why}", hop.gateway.link));
        }
        let ingress = &self.router.bpf.ports.ingress[hop.family as usize];
        if ingress.by_xdp.is_empty() && ingress.by_kernel.is_empty() {
            return Err(format!("no port forwards {}", hop.family));
        }
        let Some(why) = self.obstacle(&leg.primary, hop) else { return Ok(backup) };
        self.kernel_repair(hop).map(|()| backup).map_err(|cause| {
            format!("the kernel, which has no repair for it, gets its traffic: {why}, and {cause}")
        })
    }

    fn ifindex(&self, hop: &NextHop) -> Option<u32> {
        self.router.adjacencies.link(&hop.gateway.link).and_then(LinkState::ifindex)
    }

    /// Why XDP would hand some of the repaired traffic to the kernel.
    fn obstacle(&self, primary: &NextHop, backup: &NextHop) -> Option<String> {
        let (ports, family) = (&self.router.bpf.ports, backup.family);
        // Nothing arrives on a link that has been cut.
        let others = |all: &'a [u32]| {
            all.iter().copied().filter(|&ifindex| Some(ifindex) != self.ifindex(primary))
        };
        let egress = |hop: &NextHop| {
            self.ifindex(hop)
                .and_then(|ifindex| ports.get(ifindex))
                .map(|port| port.egress(family))
                .unwrap_or_default()
        };
        let (backup_port, link) = (egress(backup), &backup.gateway.link);
        let ingress = &ports.ingress[family as usize];
        if let Some(port) = others(&ingress.by_kernel)
            .find_map(|ifindex| self.router.system.interfaces.get(&ifindex))
        {
            Some(format!("XDP may not forward {family} from {}", port.name))
        } else if !backup_port.has(board::NextHop::OPEN)
            || backup_port.has(board::NextHop::BY_KERNEL)
            || ports.any_native && !backup_port.has(board::NextHop::TAKES_NATIVE)
        {
            Some(format!("XDP may not send {family} on {link}"))
        } else if backup.tunnel.is_none()
            && backup_port.mtu < egress(primary).mtu
            && others(&ingress.by_xdp)
                .filter_map(|ifindex| ports.get(ifindex))
                .any(|port| port.egress(family).mtu > backup_port.mtu)
        {
            Some(format!("packets above {} bytes do not fit {link}", backup_port.mtu))
        } else if ports.any_native
            && !backup_port.has(board::NextHop::TAKES_FRAGMENTS)
            && backup_port.mtu > ONE_BUFFER
            && others(&ingress.by_xdp)
                .filter_map(|ifindex| ports.get(ifindex))
                .any(|port| port.mode == Some(Mode::Native) && port.egress(family).mtu > ONE_BUFFER)
        {
            Some(format!("{link} cannot send native XDP's jumbo frames"))
        } else {
            self.general.clone()
        }
    }

    /// Whether a cut of the primary's port would take the backup along.
    pub fn shares_port(&self, primary: &NextHop, backup: &NextHop) -> bool {
        let interfaces = &self.router.system.interfaces;
        let port =
            |hop: &NextHop| Some(kernel::port(interfaces.get(&self.ifindex(hop)?)?, interfaces));
        port(primary).zip(port(backup)).is_some_and(|(a, b)| a.shares_fate(&b))
    }

    pub fn leg(&self, leg: &Leg) -> Standing {
        let state = |hop: &NextHop| self.router.adjacencies.state(&hop.gateway);
        let primary: State = state(&leg.primary);
        match self.backup(leg) {
            Err(why) => Standing::Open(why),
            Ok(backup) if backup.is_unsafe => {
                Standing::Open("the backup that its plan gives is unsafe".to_owned())
            }
            Ok(backup)
                if primary.is_down()
                    || !primary.is_trusted()
                        && state(&backup.next_hop).is_trusted()
                        && self.router.kernel_path.tie(leg.primary.family).is_none() =>
            {
                Standing::Repaired
            }
            Ok(backup) if self.shares_port(&leg.primary, &backup.next_hop) => {
                Standing::Open("its backup leaves by the same port".to_owned())
            }
            Ok(backup) => Standing::Protected { node: backup.protects_node },
        }
    }

    /// Of a whole path list: repaired if any leg is, else open if any leg is.
    pub fn list(&self, list: &PathList) -> Standing {
        if list.is_diverted {
            return Standing::Repaired;
        }
        let worst =
            list.legs.iter().map(|leg| self.leg(leg)).max_by_key(|standing| match standing {
                Standing::Protected { node } => u8::from(!node),
                Standing::Open(_) => 2,
                Standing::Repaired => 3,
            });
        match worst {
            Some(protected @ Standing::Protected { .. }) if list.is_chosen_by_kernel() => {
                self.multipath(list).map_or_else(Standing::Open, |()| protected)
            }
            worst => worst.unwrap_or_else(|| Standing::Open(UNFOLLOWED.to_owned())),
        }
    }

    /// Whether the flows of a failed leg would be repaired on the kernel's path, where some of them go.
    /// No repair is made there that would move the flows of the legs that work.
    fn multipath(&self, list: &PathList) -> Result<(), String> {
        let Router { system, kernel_path, rib, .. } = self.router;
        let pairs = || list.legs.iter().filter_map(|leg| Some((&leg.primary, leg.backup_hop()?)));
        let leaves_one_exit = |(failed, backup): (&NextHop, &NextHop)| {
            pairs().map(|(primary, _)| if primary == failed { backup } else { primary }).all_equal()
        };
        let family: Family = list.legs[0].primary.family;
        let hides_legs = |port: &&Interface| {
            let settings: Settings = system.settings(port.index);
            family == Family::V6 && settings.forward_v6 && settings.hides_legs_v6
        };
        let hiding: Option<&Interface> = system.forwarding().find(hides_legs);
        if let Some(Interface { name, .. }) = hiding.filter(|_| !pairs().all(leaves_one_exit)) {
            return Err(format!(
                "the kernel does not tell which leg it gives the flows from {name}; set net.ipv6.conf.{name}.forwarding=1"
            ));
        }
        let policy: HashPolicy = system.hash_policies[family as usize];
        let takes_hash: bool = policy.has(HashPolicy::PACKET_HASH);
        if policy.is_predictable()
            && hiding.is_none()
            && !takes_hash
            && pairs().all(|(a, b)| self.obstacle(a, b).is_none())
        {
            return Ok(());
        }
        pairs().try_for_each(|(_, backup)| self.kernel_repair(backup)).map_err(|cause| {
            format!(
                "the kernel, which has no repair for it, chooses its legs and forwards: {cause}"
            )
        })?;
        let is_by_prefix: bool = kernel_path.fits() && self.router.sources().has_exact_copy(list);
        let is_by_packet: bool = kernel_path.unmarked().is_none()
            && policy.is_predictable()
            && !(takes_hash && rib.protection().has_rough_shares(&list.recipe));
        if is_by_prefix || is_by_packet || pairs().all(leaves_one_exit) {
            return Ok(());
        }
        Err(kernel_path.unmarked().map_or_else(
            || "lfa cannot tell which leg the kernel gives each flow; set fib_multipath_hash_policy to 0, and have no policy rule with a port or protocol".to_owned(),
            |cause| format!("a repair by prefix would move the flows of the legs that work, and {cause}"),
        ))
    }
}

pub const UNFOLLOWED: &str = "the kernel's route is not plain forwarding to a gateway";
pub const OUTRANKED: &str = "another route in the kernel outranks lfa's";
