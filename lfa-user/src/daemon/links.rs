//! The root's links: which interface each is on, and whether it may carry traffic.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    net::IpAddr,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use itertools::Itertools;
use lfa_common::board::{LinkSlot, MAX_LINKS};
use tracing::{info, warn};

use super::{
    detector::{Detector, Watch},
    hold_down::HoldDown,
    needs::{LinkName, LocalLink, Seat},
    slots::Slots,
    status::History,
};
use crate::{
    error::bad_input,
    kernel::{
        interfaces::{Interface, Interfaces},
        mounts::PrivateMount,
    },
    net,
};

const LOST_CARRIER: &str = "lost carrier";

/// The interface that a link is on.
pub fn locate<'a>(link: &LocalLink, interfaces: &'a Interfaces) -> Result<&'a Interface> {
    let (addresses, place): (&[IpAddr], &str) = match &link.seat {
        Seat::Addressed { addresses, place } => (addresses, place),
        Seat::Adjacent | Seat::Named | Seat::Egress => {
            let found: Option<&Interface> =
                interfaces.values().find(|interface| *interface.name == *link.name);
            return found.with_context(|| format!("there is no interface {}", link.name));
        }
    };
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
    let (name, addresses): (&str, String) = (&link.name, addresses.iter().join(" or "));
    match holders.max_set_by_key(|interface| held(interface))[..] {
        [interface] => Ok(interface),
        [] => Err(bad_input!(
            "{place}: no interface has {addresses}, the root's address on link `{name}`; add it with `ip address add`, or correct the file"
        )),
        ref several => Err(bad_input!(
            "{place}: {} all have {addresses}; give link `{name}` an address that only its own interface has",
            several.iter().map(|interface| &interface.name).join(", ")
        )),
    }
}

pub struct LinkState {
    pub slot: LinkSlot,
    /// Its interface and that one's carrier losses, at the last look.
    seen: Option<(u32, u32)>,
    /// Why it has no interface.
    pub missing: Option<String>,
    pub hold_down: HoldDown,
    raised: Option<Watch>,
    pub failures: u64,
}

impl LinkState {
    pub fn ifindex(&self) -> Option<u32> {
        self.seen.map(|(ifindex, _)| ifindex)
    }

    /// Its interface, while it carries traffic.
    pub fn live_ifindex(&self) -> Option<u32> {
        self.raised.map(|watch| watch.ifindex)
    }

    fn fail(&mut self, name: &str, cause: &str, history: &mut History, now: Instant) {
        self.hold_down.lost_carrier(now);
        if self.raised.take().is_some() {
            self.failures += 1;
            history.add(name, cause);
            warn!("link {name} is down; its traffic takes the backups");
        }
    }
}

pub struct Links {
    states: BTreeMap<LinkName, LinkState>,
    pub slots: Slots,
    detector: Detector,
    /// None when polling is off or impossible.
    sysfs: Option<PrivateMount>,
    restore_after: Duration,
    /// The neighbours' addresses that BFD has down.
    pub silent: BTreeSet<(LinkName, IpAddr)>,
    pub history: History,
}

impl Links {
    pub fn new(detector: Detector, sysfs: Option<PrivateMount>, restore_after: Duration) -> Self {
        Self {
            states: BTreeMap::new(),
            slots: Slots::new(MAX_LINKS),
            detector,
            sysfs,
            restore_after,
            silent: BTreeSet::new(),
            history: History::default(),
        }
    }

    pub fn get(&self, name: &str) -> Option<&LinkState> {
        self.states.get(name)
    }

    pub fn is_live(&self, name: &str) -> bool {
        self.get(name).is_some_and(|link| link.live_ifindex().is_some())
    }

    pub fn is_silent(&self, link: &LinkName, address: IpAddr) -> bool {
        self.silent.contains(&(link.clone(), address))
    }

    /// Takes note of the failures that BFD has already acted on. One that follows a loss of
    /// carrier is no second failure.
    pub fn set_silent(&mut self, silent: BTreeSet<(LinkName, IpAddr)>) {
        for (link, address) in silent.difference(&self.silent).unique_by(|(link, _)| link) {
            if let Some(state) = self.states.get_mut(link).filter(|state| state.raised.is_some()) {
                state.failures += 1;
                self.history.add(link, &format!("BFD has {address} down"));
                warn!("BFD has {address} on link {link} down; its traffic takes the backups");
            }
        }
        self.silent
            .difference(&silent)
            .for_each(|(link, address)| info!("BFD no longer has {address} on link {link} down"));
        self.silent = silent;
    }

    pub fn iter(&self) -> impl Iterator<Item = (&LinkName, &LinkState)> {
        self.states.iter()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.states.values().filter_map(|state| state.hold_down.deadline()).min()
    }

    /// Takes note of a failure that the detector has already acted on.
    pub fn failed(&mut self, watch: Watch, now: Instant) {
        if let Some((name, state)) =
            self.states.iter_mut().find(|(_, state)| state.raised == Some(watch))
        {
            state.fail(name, LOST_CARRIER, &mut self.history, now);
        }
    }

    /// Brings these links in line with the interfaces, and adds those that are new.
    pub fn observe(&mut self, links: &[LocalLink], interfaces: &Interfaces, now: Instant) {
        for link in links {
            let located: Result<&Interface> = locate(link, interfaces);
            let missing: Option<String> = located.as_ref().err().map(ToString::to_string);
            let seen: Option<(u32, u32)> = located
                .as_ref()
                .ok()
                .map(|interface| (interface.index, interface.port(interfaces).0.carrier_losses));
            let working: Option<&Interface> = located
                .ok()
                .filter(|interface| interface.carrier && interface.port(interfaces).0.carrier);
            let state: &mut LinkState =
                self.states.entry(link.name.clone()).or_insert_with(|| LinkState {
                    slot: self.slots.take().map_or(LinkSlot::DEAD, LinkSlot),
                    seen,
                    missing: None,
                    hold_down: HoldDown::new(self.restore_after, working.is_some()),
                    raised: None,
                    failures: 0,
                });
            if working.is_none() || seen != state.seen {
                if state.raised.is_some() {
                    self.detector.lower(state.slot);
                }
                state.fail(
                    &link.name,
                    missing.as_deref().unwrap_or(LOST_CARRIER),
                    &mut self.history,
                    now,
                );
            }
            (state.seen, state.missing) = (seen, missing);
            let Some(interface) = working.filter(|_| state.slot != LinkSlot::DEAD) else {
                continue;
            };
            state.hold_down.has_carrier(now);
            if state.hold_down.is_live() && state.raised.is_none() {
                let (port, _): (&Interface, Option<u16>) = interface.port(interfaces);
                let watch: Watch = Watch {
                    slot: state.slot,
                    ifindex: interface.index,
                    port: port.index,
                    carrier_losses: port.carrier_losses,
                };
                self.detector
                    .raise(watch, self.sysfs.as_ref().and_then(|sysfs| open_counter(sysfs, port)));
                state.raised = Some(watch);
                info!("link {} on {} carries traffic", link.name, interface.name);
            }
        }
    }

    /// Forgets all other links. No packet may be using them any more.
    pub fn retain(&mut self, links: &[LocalLink]) {
        for (_, state) in
            self.states.extract_if(.., |name, _| !links.iter().any(|link| link.name == *name))
        {
            if state.slot != LinkSlot::DEAD {
                self.detector.lower(state.slot);
                self.slots.give_back(state.slot.0);
            }
        }
    }
}

fn open_counter(sysfs: &PrivateMount, interface: &Interface) -> Option<File> {
    File::open(sysfs.path(&format!("class/net/{}/carrier_down_count", interface.name)))
        .inspect_err(|error| {
            warn!("cannot poll {}, so only netlink reports its failure: {error}", interface.name)
        })
        .ok()
}
