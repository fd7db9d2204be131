//! The lab's own addresses, from the ranges that RFC 2544 and RFC 5180 set aside for benchmarks.

use std::{collections::BTreeSet, net::IpAddr};

use anyhow::Result;
use ipnet::IpNet;

use super::{Options, Task, TreeKind};
use crate::{
    error::bad_input,
    generate,
    net::{self, Family},
    topology::{ExitRoute, Metric, Origin, Prefix, RouterId, Topology},
};

fn range(family: Family) -> IpNet {
    if family == Family::V4 { "198.18.0.0/15" } else { "2001:2::/48" }
        .parse()
        .expect("a literal prefix")
}

/// The link between a host and its router.
#[derive(Clone, Copy)]
pub struct Stub {
    pub on: RouterId,
    pub router: IpNet,
    pub host: IpNet,
}

pub struct Addressing {
    /// The probes' family.
    pub family: Family,
    /// That one, and any other that the topology has prefixes of.
    pub families: BTreeSet<Family>,
    /// The source and the sink of a lab with one flow, or else one for each router.
    pub hosts: Vec<Stub>,
    /// The sink also holds every address of a generated table.
    pub sink_holds_table: bool,
    /// The RP of any-source trees, and an address that it has to itself.
    pub rp: Option<(RouterId, IpAddr)>,
}

/// Hands out subnets, the same numbers in both families.
struct Subnets {
    /// IPv4 addresses used so far.
    used: u32,
}

impl Subnets {
    fn take(&mut self, members: usize) -> Result<impl Fn(Family, usize) -> IpNet + use<>> {
        let size: u32 = (members as u32 + 2).next_power_of_two();
        let start: u32 = self.used.next_multiple_of(size);
        self.used = start + size;
        if self.used > 1 << (32 - range(Family::V4).prefix_len()) {
            return Err(bad_input!(
                "the network has too many link ends for the lab's {}",
                range(Family::V4)
            ));
        }
        Ok(move |family: Family, member: usize| -> IpNet {
            let (start, host): (u128, u128) = (start.into(), member as u128 + 1);
            let (offset, length): (u128, u32) = match family {
                Family::V4 => ((start + host) << 96, 32 - size.ilog2()),
                Family::V6 => ((start / 4) << 64 | host, 64),
            };
            IpNet::new_assert(
                net::address(family, net::bits(range(family).addr()) + offset),
                length as u8,
            )
        })
    }

    fn stub(&mut self, family: Family, on: RouterId) -> Result<Stub> {
        self.take(2).map(|address| Stub {
            on,
            router: address(family, 0),
            host: address(family, 1),
        })
    }
}

impl Addressing {
    /// Renumbers the topology, and has the hosts advertised. A `table` that is not empty takes
    /// the place of the topology's own prefixes, and lies behind the second host.
    pub fn assign(
        topology: &mut Topology,
        hosts: &[RouterId],
        options: &Options,
        table: &[IpNet],
    ) -> Result<Self> {
        let (family, to): (Family, RouterId) = (options.family, hosts[1]);
        let stays = |network: IpNet| {
            table.is_empty() && !range(net::family(network.addr())).contains(&network)
        };
        topology.prefixes.retain(|prefix| stays(prefix.network));
        topology.routes.retain(|route| stays(route.network));
        topology.routes.extend(table.iter().map(|&network| ExitRoute { network, via: to }));

        let mut subnets: Subnets = Subnets { used: 0 };
        let hosts: Vec<Stub> =
            hosts.iter().map(|&on| subnets.stub(family, on)).collect::<Result<_>>()?;
        let is_one_way: bool = options.multicast.is_none() && matches!(options.task, Task::Flow);
        topology.prefixes.extend(
            hosts
                .iter()
                .skip(is_one_way.into())
                .rev()
                .map(|stub| Prefix::new(stub.host.trunc(), vec![Origin::new(stub.on, Metric(0))])),
        );
        let rp: Option<(RouterId, IpAddr)> =
            (options.multicast.filter(|lab| lab.kind != TreeKind::Ssm))
                .map(|lab| subnets.stub(family, lab.rp.unwrap_or(hosts[0].on)))
                .transpose()?
                .map(|stub| (stub.on, stub.router.addr()));
        topology.prefixes.extend(
            rp.map(|(on, address)| Prefix::new(address.into(), vec![Origin::new(on, Metric(0))])),
        );
        topology.sids = Default::default();
        options
            .repair
            .encapsulation
            .into_iter()
            .for_each(|kind| generate::sids::assign(topology, kind));
        let networks = topology
            .prefixes
            .iter()
            .map(|prefix| prefix.network)
            .chain(topology.routes.iter().map(|route| route.network));
        let fed = options.transits.into_iter().flat_map(|_| Family::BOTH);
        let families: BTreeSet<Family> =
            networks.map(|network| net::family(network.addr())).chain(fed).collect();
        for link in &mut topology.links {
            let address = subnets.take(link.ends.len())?;
            for (member, end) in link.ends.iter_mut().enumerate() {
                end.addresses = families.iter().map(|&family| address(family, member)).collect();
            }
        }
        Ok(Self { family, families, hosts, rp, sink_holds_table: !table.is_empty() })
    }

    pub fn source(&self) -> Stub {
        self.hosts[0]
    }

    pub fn sink(&self) -> Stub {
        self.hosts[1]
    }

    /// Of one end's addresses, that in the probes' family.
    pub fn pick(&self, addresses: &[IpNet]) -> IpAddr {
        let mut addresses = addresses.iter().map(IpNet::addr);
        addresses
            .find(|&address| net::family(address) == self.family)
            .expect("every end is numbered")
    }
}
