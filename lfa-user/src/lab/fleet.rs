//! A lab with `lfa` on every router, and a host behind each.

use anyhow::Result;
use tracing::info;

use super::{Options, child::Child, network::Network, routing, scenario::Role};
use crate::{error::bad_input, kernel::sysctl, topology::Topology};

/// Each takes a process and its maps.
const MAX_ROUTERS: usize = 200;
/// The kernel's default for `gc_thresh3`, which only the machine's own namespace can read.
const NEIGHBOR_LIMIT: u32 = 1024;

/// Whether a network is small enough for `lfa` on every router.
pub fn check_size(topology: &Topology) -> Result<()> {
    let on_links = topology.links.iter().map(|link| link.ends.len() * (link.ends.len() - 1));
    let neighbors: usize = on_links.sum::<usize>() + 2 * topology.routers.len();
    let limit: u32 = sysctl::read("ipv4/neigh/default/gc_thresh3").unwrap_or(NEIGHBOR_LIMIT);
    if topology.routers.len() > MAX_ROUTERS {
        Err(bad_input!("with lfa on every router, the lab builds at most {MAX_ROUTERS} routers"))
    } else if neighbors > limit as usize {
        Err(bad_input!(
            "this lab needs {neighbors} neighbours, and the kernel's table holds {limit} for all namespaces; raise net.ipv4.neigh.default.gc_thresh3, and the same for ipv6"
        ))
    } else {
        Ok(())
    }
}

/// By router.
pub struct Fleet(pub Vec<Child>);

impl Fleet {
    /// Returns once every router is ready.
    pub fn start(network: &Network<'_>, options: &Options) -> Result<Self> {
        info!("starting lfa on each router");
        let children = (network.topology.router_ids())
            .map(|router| Child::start(network, router, Role::Peer, options, &[]));
        let mut fleet: Self = Self(children.collect::<Result<_>>()?);
        (0..network.hosts.len()).try_for_each(|host| routing::install_host(network, host))?;
        fleet.0.iter_mut().try_for_each(Child::wait_until_protected)?;
        Ok(fleet)
    }
}

impl Drop for Fleet {
    /// Each takes the kernel some grace periods to end, so they all end together.
    fn drop(&mut self) {
        self.0.iter_mut().for_each(Child::doom);
    }
}
