//! A repair's segments as a list of SRv6 SIDs.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use lfa_common::tunnel::MAX_DEPTH;

use super::{Header, Tunnels};
use crate::{
    net::Family,
    plan::{Backup, Segment},
    topology::{
        RouterId,
        sids::{AdjacencySids, Encapsulation, Flavors, RouterSids, Structure},
    },
};

#[derive(Clone, Copy)]
struct Sid {
    address: Ipv6Addr,
    flavors: Flavors,
    structure: Structure,
}

impl Tunnels<'_> {
    /// An End or End.X.
    fn srv6_sid(&self, segment: Segment) -> Option<Sid> {
        match segment {
            Segment::Node(to) => {
                let &RouterSids { end, flavors, structure, .. } = self.sids(to)?;
                Some(Sid { address: end?, flavors, structure: structure.of_end() })
            }
            Segment::Adjacency { link, from, to } => {
                let &AdjacencySids { end_x, flavors, .. } = self.adjacency(link, from, to)?;
                let structure: Structure =
                    self.sids(from).map(|own| own.structure).unwrap_or_default();
                Some(Sid { address: end_x?, flavors, structure })
            }
        }
    }

    fn ends_by_itself(&self, last: Segment) -> bool {
        matches!(last, Segment::Adjacency { .. })
            && self.srv6_sid(last).is_some_and(|sid| sid.flavors.usd)
    }

    /// Whether a tunnel can end with this segment.
    pub fn can_release(&self, last: Segment, family: Family) -> bool {
        self.encapsulation != Encapsulation::Srv6
            || self.ends_by_itself(last)
            || self
                .sids(last.end())
                .is_some_and(|own| own.last_sid(family).or(own.decap_address).is_some())
    }

    /// An End.X or the SID that decapsulates leads to its own router, so no End need come before.
    fn steering_sids(&self, backup: &Backup) -> Option<Vec<Sid>> {
        let segments = backup.segments.iter().enumerate().filter(|&(at, segment)| {
            matches!(segment, Segment::Adjacency { .. })
                || matches!(backup.segments.get(at + 1), Some(Segment::Node(_)))
        });
        segments.map(|(_, &segment)| self.srv6_sid(segment)).collect()
    }

    /// The End and End.X SIDs of a repair, uncompressed.
    pub fn sids_before_last(&self, backup: &Backup) -> Vec<Ipv6Addr> {
        self.steering_sids(backup).into_iter().flatten().map(|sid| sid.address).collect()
    }

    pub(super) fn segment_list(
        &self,
        root: RouterId,
        backup: &Backup,
        family: Family,
    ) -> Option<Header> {
        let mut sids: Vec<Sid> = self.steering_sids(backup)?;
        let mut beyond: Vec<Ipv6Addr> = Vec::new();
        if !self.ends_by_itself(*backup.segments.last()?) {
            let last: &RouterSids = self.sids(backup.end())?;
            if let Some(address) = last.last_sid(family) {
                sids.push(Sid { address, flavors: Flavors::default(), structure: last.structure });
            } else {
                // There is no routing header for one address alone, and PSP would remove it.
                let needs_spare: bool = sids.last().is_none_or(|sid| sid.flavors.psp);
                beyond = vec![last.decap_address?; 1 + usize::from(needs_spare)];
            }
        }
        let sids: Vec<Ipv6Addr> = [compress(&sids), beyond].concat();
        let source: Ipv6Addr = self.source(root, backup)?;
        // The outer header follows the IPv6 topology.
        let is_sound: bool = (family == Family::V6 || !self.apart) && sids.len() <= MAX_DEPTH;
        is_sound.then_some(Header::Sids { source, sids })
    }

    fn source(&self, root: RouterId, backup: &Backup) -> Option<Ipv6Addr> {
        let end = self.topology.link(backup.hop.link).end(root);
        let on_link = end.into_iter().flat_map(|end| &end.addresses).map(IpNet::addr);
        let own = self.sids(root).and_then(|sids| sids.end.or(sids.decap)).map(IpAddr::V6);
        self.addresses(root, Family::V6).chain(own).chain(on_link).find_map(|address| match address
        {
            IpAddr::V6(address) if !address.is_unicast_link_local() => Some(address),
            _ => None,
        })
    }
}

/// RFC 9800 section 6.2: what follows a NEXT-CSID in its block goes into the same address, as far as
/// there is room.
fn compress(sids: &[Sid]) -> Vec<Ipv6Addr> {
    let mut containers: Vec<u128> = Vec::new();
    // The length of the last container's block, and the bits of it that are in use.
    let mut open: Option<(u32, u32)> = None;
    for sid in sids {
        let (bits, own): (u128, Structure) = (sid.address.to_bits(), sid.structure);
        let significant: u32 = 128 - bits.trailing_zeros();
        let goes_on: bool = sid.flavors.next_csid && significant <= own.bits().into();
        let length: u32 = if goes_on { own.bits().into() } else { significant };
        let start: u32 = match (open, containers.last_mut()) {
            (Some((block, used)), Some(container))
                if (*container ^ bits) >> (128 - block) == 0
                    && significant > block
                    && used + length - block <= 128
                    && (!goes_on || block == u32::from(own.block)) =>
            {
                *container |= bits << block >> used;
                used - block
            }
            _ => {
                containers.push(bits);
                0
            }
        };
        open = goes_on.then_some((own.block.into(), start + length));
    }
    containers.into_iter().map(Ipv6Addr::from_bits).collect()
}
