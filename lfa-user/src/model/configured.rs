//! The backups that the operator has named, and what the operator has said of links.

use std::collections::{BTreeMap, HashMap};

use ipnet::IpNet;

use super::{link::LinkName, next_hop::Gateway};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct LinkPolicy {
    pub srlgs: Vec<u32>,
    /// It backs up no other link.
    pub is_excluded: bool,
}

/// By the interface's name.
pub type LinkPolicies = BTreeMap<String, LinkPolicy>;

#[derive(Clone, Debug, Default)]
pub struct Configured {
    pub links: LinkPolicies,
    pub gateways: HashMap<Gateway, Gateway>,
    /// Those for every gateway in a subnet, perhaps on one link only.
    pub subnets: Vec<(IpNet, Option<LinkName>, Gateway)>,
}

impl Configured {
    /// The most specific one, unless that is the gateway itself.
    pub fn backup(&self, gateway: &Gateway) -> Option<&Gateway> {
        let holding = self.subnets.iter().filter(|(subnet, link, backup)| {
            subnet.contains(&gateway.address)
                && link.as_ref().is_none_or(|link| *link == gateway.link)
                && backup != gateway
        });
        let by_subnet =
            || holding.max_by_key(|(subnet, link, _)| (subnet.prefix_len(), link.is_some()));
        self.gateways.get(gateway).or_else(|| by_subnet().map(|(.., backup)| backup))
    }

    pub fn is_excluded(&self, link: &str) -> bool {
        self.links.get(link).is_some_and(|policy| policy.is_excluded)
    }

    pub fn share_risk(&self, a: &str, b: &str) -> bool {
        let both = self.links.get(a).zip(self.links.get(b));
        both.is_some_and(|(a, b)| a.srlgs.iter().any(|srlg| b.srlgs.contains(srlg)))
    }

    pub fn named(&self) -> impl Iterator<Item = &Gateway> {
        let pairs = self.gateways.iter().flat_map(|(primary, backup)| [primary, backup]);
        pairs.chain(self.subnets.iter().map(|(.., backup)| backup))
    }
}
