//! Finds the interface of a topology file's link.

use std::net::IpAddr;

use anyhow::Result;
use itertools::Itertools;

use crate::{
    error::{bad_input, suggest},
    kernel::interfaces::{Interface, Interfaces},
    model::Site,
    net,
};

pub fn locate<'a>(name: &str, site: &Site, interfaces: &'a Interfaces) -> Result<&'a Interface> {
    let Site { interface, addresses, place } = site;
    if let Some(wanted) = interface {
        return interfaces.values().find(|interface| interface.name == *wanted).ok_or_else(|| {
            let hint: String =
                suggest(wanted, interfaces.values().map(|other| other.name.as_str()));
            bad_input!(
                "{place}: link `{name}` is on {wanted}, and there is no such interface; {hint}"
            )
        });
    }
    // A link-local address may be on every interface, so it only breaks ties.
    let is_local = |address: &&IpAddr| net::is_link_local(**address);
    let needs_global: bool = !addresses.iter().all(|address| is_local(&address));
    let held = |interface: &Interface| -> (usize, usize) {
        let held: Vec<&IpAddr> =
            addresses.iter().filter(|address| interface.addresses.contains(address)).collect();
        (held.iter().filter(|address| !is_local(address)).count(), held.len())
    };
    let holders = interfaces.values().filter(|interface| {
        let (global, all): (usize, usize) = held(interface);
        interface.name != "lo" && if needs_global { global > 0 } else { all > 0 }
    });
    let addresses: String = addresses.iter().join(" or ");
    match holders.max_set_by_key(|interface| held(interface))[..] {
        [interface] => Ok(interface),
        [] => Err(bad_input!(
            "{place}: no interface has {addresses}, the root's address on link `{name}`; add it with `ip address add`, or correct the file"
        )),
        ref several => Err(bad_input!(
            "{place}: {} all have {addresses}; name the one of link `{name}` in `interfaces`",
            several.iter().map(|interface| &interface.name).join(", ")
        )),
    }
}
