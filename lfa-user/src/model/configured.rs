//! The backups that the operator has named.

use std::collections::HashMap;

use ipnet::IpNet;

use super::{link::LinkName, next_hop::Gateway};

#[derive(Clone, Debug, Default)]
pub struct Configured {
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

    pub fn named(&self) -> impl Iterator<Item = &Gateway> {
        let pairs = self.gateways.iter().flat_map(|(primary, backup)| [primary, backup]);
        pairs.chain(self.subnets.iter().map(|(.., backup)| backup))
    }
}
