//! The backups that the operator has configured, each a gateway for a gateway or a subnet of them.

use std::{collections::HashMap, net::IpAddr};

use anyhow::Result;
use ipnet::IpNet;

use crate::{
    error::bad_input,
    kernel::{interfaces::Interface, system::System},
    model::{Configured, Gateway, LinkName, LinkPolicies, Update},
};

/// A gateway as the operator names it. A link-local one needs its interface.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub address: IpAddr,
    pub interface: Option<String>,
}

impl Endpoint {
    fn may_be_on(&self, interface: &Interface) -> bool {
        let holds = || interface.subnets.iter().any(|subnet| subnet.contains(&self.address));
        self.interface.as_ref().map_or_else(holds, |name| *name == interface.name)
    }
}

#[derive(Clone, Debug)]
pub struct StaticBackup {
    /// With `length`, the start of a subnet.
    pub gateway: Endpoint,
    pub length: Option<u8>,
    pub via: Endpoint,
    /// The file and line that declare it.
    pub place: String,
}

impl StaticBackup {
    fn subnet(&self) -> Option<IpNet> {
        IpNet::new(self.gateway.address, self.length?).ok()
    }

    /// Those that must be found on a link.
    fn endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        let is_placed: bool = self.length.is_none() || self.gateway.interface.is_some();
        is_placed.then_some(&self.gateway).into_iter().chain([&self.via])
    }

    /// Whether some VRF has it all. It serves in each one that does.
    fn is_in_a_vrf(&self, system: &System) -> bool {
        let all = || system.interfaces.values().filter(|interface| interface.vrf.is_some());
        all().filter(|near| self.via.may_be_on(near)).any(|near| {
            self.endpoints().all(|end| all().any(|it| it.vrf == near.vrf && end.may_be_on(it)))
        })
    }
}

/// The tables of the config file.
#[derive(Clone, Debug, Default)]
pub struct Stated {
    pub backups: Vec<StaticBackup>,
    pub links: LinkPolicies,
}

#[derive(Default)]
pub struct Backups {
    configured: Vec<StaticBackup>,
    links: LinkPolicies,
    /// Where each endpoint was last found. An interface that is set down loses its subnet.
    found: HashMap<Endpoint, LinkName>,
}

impl Backups {
    /// Takes new backups, unless one cannot be found. `connected` gives the interface whose subnet
    /// holds an address.
    pub fn configure(
        &mut self,
        Stated { backups, links }: Stated,
        system: &System,
        connected: impl Fn(IpAddr) -> Option<u32>,
    ) -> Result<Update> {
        let found: HashMap<Endpoint, LinkName> = self.find(&backups, system, &connected);
        let is_new = |new: &&StaticBackup| {
            !self.configured.iter().any(|old| {
                (&old.gateway, old.length, &old.via) == (&new.gateway, new.length, &new.via)
            })
        };
        let is_own = |backup: &&StaticBackup| system.vrf.is_none() && !backup.is_in_a_vrf(system);
        for backup @ StaticBackup { place, .. } in backups.iter().filter(is_new).filter(is_own) {
            let is_nowhere = |subnet: &IpNet| {
                let mut own = system.interfaces.values().flat_map(|interface| &interface.addresses);
                connected(subnet.addr()).is_none() && !own.any(|address| subnet.contains(address))
            };
            if let Some(subnet) =
                backup.subnet().filter(|_| backup.gateway.interface.is_none()).filter(is_nowhere)
            {
                return Err(bad_input!(
                    "{place}: no interface that is up is on {subnet}; correct it, or write {subnet}%INTERFACE"
                ));
            }
            if let Some(Endpoint { address, interface }) =
                backup.endpoints().find(|endpoint| !found.contains_key(endpoint))
            {
                return Err(match interface {
                    Some(name) if system.interface(name).is_ok() => {
                        bad_input!("{place}: {name} is in another VRF than the other gateway")
                    }
                    Some(name) => bad_input!("{place}: there is no interface {name}"),
                    None => bad_input!(
                        "{place}: {address} is on no subnet of an interface that is up; correct it, or write {address}%INTERFACE"
                    ),
                });
            }
        }
        *self = Self { configured: backups, links, found };
        Ok(self.update())
    }

    /// None if the gateways are where they were.
    pub fn follow(
        &mut self,
        system: &System,
        connected: impl Fn(IpAddr) -> Option<u32>,
    ) -> Option<Update> {
        let found: HashMap<Endpoint, LinkName> = self.find(&self.configured, system, connected);
        (std::mem::replace(&mut self.found, found) != self.found).then(|| self.update())
    }

    fn find(
        &self,
        backups: &[StaticBackup],
        system: &System,
        connected: impl Fn(IpAddr) -> Option<u32>,
    ) -> HashMap<Endpoint, LinkName> {
        let own = system.interfaces.values().filter(|interface| system.is_home(interface));
        let names: HashMap<&str, u32> =
            own.map(|interface| (&*interface.name, interface.index)).collect();
        let find = |endpoint: &Endpoint| {
            let ifindex: u32 = match &endpoint.interface {
                Some(name) => *names.get(name.as_str())?,
                None => connected(endpoint.address)
                    .or_else(|| names.get(&**self.found.get(endpoint)?).copied())?,
            };
            Some((endpoint.clone(), system.interfaces.get(&ifindex)?.name.as_str().into()))
        };
        backups.iter().flat_map(StaticBackup::endpoints).filter_map(find).collect()
    }

    fn update(&self) -> Update {
        let gateway = |endpoint: &Endpoint| {
            Some(Gateway { link: self.found.get(endpoint)?.clone(), address: endpoint.address })
        };
        let mut configured: Configured =
            Configured { links: self.links.clone(), ..Configured::default() };
        for backup in &self.configured {
            let (primary, Some(via)) = (gateway(&backup.gateway), gateway(&backup.via)) else {
                continue;
            };
            match (backup.subnet(), &backup.gateway.interface) {
                (None, _) => configured.gateways.extend(primary.map(|primary| (primary, via))),
                (Some(subnet), None) => configured.subnets.push((subnet, None, via)),
                (Some(subnet), Some(name)) => {
                    configured.subnets.push((subnet, Some(name.as_str().into()), via))
                }
            }
        }
        Update::Backups(configured)
    }
}
