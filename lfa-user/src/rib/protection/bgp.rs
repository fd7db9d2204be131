//! The legs of a BGP route: it follows its exit (RFC 5286 section 6.4), and has another exit or a
//! covering route where the IGP cannot repair the way there.

use std::{net::IpAddr, sync::Arc};

use itertools::Itertools;
use smallvec::SmallVec;

use super::{
    EXPIRED, Protection, UNKNOWN_LABEL,
    cover::Cover,
    exits::{Exit, Reach},
};
use crate::{
    model::{Approach, Backup, BgpPath, BgpPaths, ExitWay, Gateway, Leg, Member, NextHop},
    net::{self, Family},
    plan::tunnels::Tunnel,
};

const UNKNOWN_EXIT: &str =
    "its gateway leads to no BGP next hop that the IGP has a route to; give --bgp, or a [[backup]]";
const NO_SPEAKER: &str = "no alternate is known to run BGP, and no tunnel leads to the exit; name it in --bgp-speaker if it has the routes";
const NO_COMMON: &str = "no one alternate is safe for every exit that it could have; give --bgp";
const SENDS_BACK: &str = "BGP's other paths lead to routers that may send the traffic back";

/// What the session says of a prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Learnt {
    pub paths: Option<Arc<BgpPaths>>,
    pub cover: Cover,
}

/// A BGP next hop, and how it is reached.
type Known<'a> = (IpAddr, &'a Exit);

impl Protection {
    /// The paths whose exits can be reached, the best first.
    pub(super) fn live<'a>(
        &'a self,
        paths: &'a BgpPaths,
    ) -> impl Iterator<Item = (&'a BgpPath, &'a Exit)> {
        let reached = paths.iter().filter_map(|path| Some((path, self.exits.get(path.next_hop)?)));
        reached
            .filter(|(_, exit)| !exit.is_lost)
            .sorted_by_key(|(path, exit)| (path.tier, path.is_internal, exit.metric()))
    }

    /// The exits that a route by this gateway may have. Its paths leave only the best of them.
    pub fn exits_behind<'a>(
        &'a self,
        gateway: &Gateway,
        learnt: &'a Learnt,
    ) -> SmallVec<[Known<'a>; 1]> {
        let Some(paths) = &learnt.paths else {
            return self.exits.live().filter(|(_, exit)| exit.is_behind(gateway)).collect();
        };
        let own = self.live(paths).find(|(_, exit)| exit.is_behind(gateway));
        own.map(|(path, exit)| (path.next_hop, exit)).into_iter().collect()
    }

    /// The members that a route should have, if the kernel's lead to an exit that is lost.
    pub(super) fn diverted(
        &self,
        members: &[Member],
        family: Family,
        learnt: &Learnt,
    ) -> Option<Vec<Member>> {
        let paths: &BgpPaths = learnt.paths.as_ref()?;
        let is_stranded = |member: &Member| {
            self.exits.lost().any(|exit| exit.is_behind(&member.gateway))
                && self.exits_behind(&member.gateway, learnt).is_empty()
        };
        let left: Vec<Member> =
            members.iter().filter(|member| !is_stranded(member)).cloned().collect();
        if left.len() == members.len() {
            return None;
        }
        let others =
            self.live(paths).flat_map(|(path, exit)| self.safe_hops(paths, path, exit, family));
        let other = || Some(vec![member(self.first_up(others, |hop| hop)?)]);
        Some(left).filter(|left| !left.is_empty()).or_else(other)
    }

    /// The legs of routes that have all these exits, now that the IGP has converged.
    pub fn follow(&self, next_hops: &[IpAddr], family: Family) -> Option<Vec<Leg>> {
        let exits: Vec<Known<'_>> = (next_hops.iter())
            .map(|&address| Some((address, self.exits.get(address).filter(|exit| !exit.is_lost)?)))
            .collect::<Option<_>>()?;
        let leg = |gateway: &Gateway| {
            // A tunnel leads to one exit only.
            let tunnels = exits.iter().map(|(address, exit)| {
                let approach: &Approach =
                    &exit.way(gateway).filter(|_| exit.reach == Reach::Planned)?.primary;
                self.tunnel(approach, *address, family)
            });
            let tunnel: Option<Arc<Tunnel>> = tunnels.into_iter().all_equal_value().ok()??;
            let primary: NextHop = NextHop { gateway: gateway.clone(), family, tunnel };
            Some(Leg { backup: self.inherited(&primary, &exits), primary })
        };
        Some(exits.first()?.1.gateways.iter().filter_map(leg).collect::<Vec<Leg>>())
            .filter(|legs| !legs.is_empty())
    }

    /// First what survives the next router's loss too, and of those what keeps the route's exit.
    pub(super) fn bgp_backup(
        &self,
        hop: &NextHop,
        all: &[Member],
        learnt: &Learnt,
    ) -> Result<Backup, &'static str> {
        let exits: SmallVec<[Known<'_>; 1]> = self.exits_behind(&hop.gateway, learnt);
        let is_labelled_for_exit = |tunnel: &Arc<Tunnel>| {
            let label = |(_, exit): &Known<'_>| exit.way(&hop.gateway)?.primary.to_exit.clone();
            exits
                .iter()
                .map(label)
                .all_equal_value()
                .ok()
                .flatten()
                .is_some_and(|own| own.header == tunnel.header)
        };
        if !hop.tunnel.iter().all(is_labelled_for_exit) {
            return Err(UNKNOWN_LABEL);
        }
        let alternate: Result<Backup, &'static str> = if self.expired.contains(&hop.gateway.link) {
            Err(EXPIRED)
        } else {
            self.inherited(hop, &exits)
        };
        let is_thorough = |backup: &Backup| {
            backup.protects_node && !self.share_port(&hop.gateway, &backup.next_hop.gateway)
        };
        let named: Option<Backup> = self.configured(hop);
        let found: Option<Backup> = (alternate.clone().ok().filter(is_thorough))
            .or_else(|| self.sibling(hop, all).filter(|_| named.is_none()))
            .or_else(|| self.other_path(hop, learnt.paths.as_ref()?, exits.first()))
            .or_else(|| alternate.clone().ok())
            .or(named);
        match (found, &learnt.paths) {
            (Some(backup), _) => Ok(backup),
            (None, None) => alternate,
            (None, Some(paths)) => self.covered(hop, &learnt.cover).or_else(|why| {
                let is_elsewhere = |gateway: &Gateway| self.may_back_up(&hop.gateway, gateway);
                if exits.iter().any(|(_, exit)| exit.plan.is_some()) {
                    alternate
                } else if self.live(paths).any(|(_, exit)| exit.gateways.iter().any(is_elsewhere)) {
                    Err(SENDS_BACK)
                } else {
                    Err(why)
                }
            }),
        }
    }

    /// What a packet needs so that only routers that know its prefix look at it. None if there is
    /// no such thing. Labels and SIDs are planned for the next hop's own family.
    fn tunnel(
        &self,
        approach: &Approach,
        next_hop: IpAddr,
        family: Family,
    ) -> Option<Option<Arc<Tunnel>>> {
        let tunnel: Option<Arc<Tunnel>> = match &approach.relay {
            Some(relay) if !self.exits.is_speaker(relay, family) => Some(approach.to_exit.clone()?),
            _ => approach.detour.clone(),
        };
        (tunnel.is_none() || net::family(next_hop) == family).then_some(tunnel)
    }

    /// The IGP's best alternate that serves every one of these exits.
    fn inherited(&self, hop: &NextHop, exits: &[Known<'_>]) -> Result<Backup, &'static str> {
        let usable = |&(next_hop, exit): &Known<'_>| -> Result<Vec<Backup>, &'static str> {
            let way: &ExitWay = exit.way(&hop.gateway).ok_or(UNKNOWN_EXIT)?;
            let backup = |approach: &Approach| {
                let gateway: Gateway =
                    approach.adjacency.next_hop(net::family(hop.gateway.address))?;
                let tunnel: Option<Arc<Tunnel>> = self.tunnel(approach, next_hop, hop.family)?;
                let next_hop: NextHop = NextHop { gateway, family: hop.family, tunnel };
                Some(Backup {
                    next_hop,
                    protects_node: approach.protects_node,
                    is_alternate: true,
                    is_unsafe: false,
                })
            };
            let all: Vec<Backup> =
                way.alternates.as_ref().map_err(|why| *why)?.iter().filter_map(backup).collect();
            if all.is_empty() { Err(NO_SPEAKER) } else { Ok(all) }
        };
        let each: Vec<Vec<Backup>> = exits.iter().map(usable).collect::<Result<_, _>>()?;
        let common = |first: &Backup| {
            each.iter().try_fold(first.clone(), |backup, others| {
                let other: &Backup =
                    others.iter().find(|other| other.next_hop == backup.next_hop)?;
                Some(Backup {
                    protects_node: backup.protects_node && other.protects_node,
                    ..backup
                })
            })
        };
        each.first().ok_or(UNKNOWN_EXIT)?.iter().find_map(common).ok_or(NO_COMMON)
    }

    /// The ways by a path on which no router sends the traffic back. A router of this network uses
    /// its own path only if no other is better, and one on the way there chooses the nearest exit.
    fn safe_hops(
        &self,
        all: &BgpPaths,
        path: &BgpPath,
        exit: &Exit,
        family: Family,
    ) -> Vec<NextHop> {
        let is_lost =
            |other: &BgpPath| self.exits.get(other.next_hop).is_some_and(|exit| exit.is_lost);
        let is_best: bool = all.iter().all(|other| other.tier >= path.tier || is_lost(other));
        let hop = |gateway: &Gateway| {
            let tunnel: Option<Arc<Tunnel>> = match exit.reach {
                _ if exit.is_at_hand() && !path.is_internal => None,
                Reach::Connected if is_best => None,
                Reach::Planned if is_best => {
                    let ExitWay { primary, leads_away, .. } = exit.way(gateway)?;
                    let plain = self.tunnel(primary, path.next_hop, family).filter(|tunnel| {
                        tunnel.is_some() || primary.relay.is_none() || *leads_away
                    });
                    let to_exit =
                        || primary.to_exit.clone().filter(|_| net::family(path.next_hop) == family);
                    plain.or_else(|| to_exit().map(Some))?
                }
                _ => return None,
            };
            Some(NextHop { gateway: gateway.clone(), family, tunnel })
        };
        exit.gateways.iter().filter_map(hop).collect()
    }

    /// The best path of another exit that leaves by another port.
    fn other_path(
        &self,
        hop: &NextHop,
        paths: &BgpPaths,
        own: Option<&Known<'_>>,
    ) -> Option<Backup> {
        let own: Option<&BgpPath> =
            own.and_then(|(address, _)| paths.iter().find(|path| path.next_hop == *address));
        let backups =
            self.live(paths).filter(|(path, _)| Some(*path) != own).flat_map(|(path, exit)| {
                // Two external paths from one AS may be from one router, as may two internal ones.
                let protects_node: bool =
                    own.is_some_and(|own| match (own.is_internal, path.is_internal) {
                        (false, false) => own.neighbor_as != path.neighbor_as,
                        (own, other) => own != other,
                    });
                let hops = self.safe_hops(paths, path, exit, hop.family).into_iter();
                hops.map(move |next_hop| Backup::direct(next_hop, protects_node))
            });
        self.first_backup(&hop.gateway, backups, |backup| &backup.next_hop)
    }
}

fn member(NextHop { gateway, tunnel, .. }: NextHop) -> Member {
    Member { gateway, tunnel, weight: 1 }
}
