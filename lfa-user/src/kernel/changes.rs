//! Notifications of filters, policy rules and settings. They have sockets of their own, so that a flood
//! of routes cannot hold them up.

use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use libc::{RTM_DELRULE, RTM_NEWADDR, RTM_NEWNETCONF, RTM_NEWRULE};

use super::{
    filters,
    netlink::{self, Message, Netlink},
    rules::Rule,
};
use crate::net::Family;

const NETCONF_HEADER: usize = 4;
const NETCONFA_FORWARDING: u16 = 2;
const NETCONFA_PROXY_NEIGH: u16 = 5;
/// Where `struct ifaddrmsg` has the address's scope.
const SCOPE: usize = 3;

/// What some notifications mean for the packets that XDP forwards, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    /// The system is to be surveyed again, and XDP can go on meanwhile.
    Harmless,
    /// The firewall or traffic control has changed.
    Filter,
    /// A policy rule, an IPsec policy, a sysctl or one of the router's addresses has.
    Setting,
}

/// Says what one socket's message changes.
type Classifier = fn(Message<'_>) -> Change;

/// Each socket, with what its messages mean.
pub struct Changes(Vec<(Netlink, Classifier)>);

impl Changes {
    pub fn listen() -> Result<Self> {
        let groups: [u32; 7] = [
            libc::RTNLGRP_TC,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
            libc::RTNLGRP_IPV4_NETCONF,
            libc::RTNLGRP_IPV6_NETCONF,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
        ];
        let route: Netlink =
            Netlink::listen(None, &groups).context("cannot listen to rtnetlink")?;
        let mut all: Self = Self(vec![(route, of_rtnetlink)]);
        if let Some(socket) = filters::listen_to_nftables().context("cannot listen to nftables")? {
            all.0.push((socket, |_| Change::Filter));
        }
        if let Some(socket) = filters::listen_to_ipsec().context("cannot listen to IPsec")? {
            all.0.push((socket, |_| Change::Setting));
        }
        Ok(all)
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.0.iter().map(|(socket, _)| socket.as_fd())
    }

    /// Reads some of what waits on the socket with this place among the descriptors.
    pub fn read(&mut self, socket: usize) -> Change {
        const BATCH: usize = 256;
        let ((socket, meaning), mut worst) = (&mut self.0[socket], Change::Harmless);
        let outcome = socket.drain_some(BATCH, |message| worst = worst.max(meaning(message)));
        // What an overflow has lost may have been anything.
        outcome.map_or(Change::Setting, |_| worst)
    }
}

fn of_rtnetlink(Message { kind, payload, .. }: Message<'_>) -> Change {
    let has = |attribute: u16| {
        payload.get(NETCONF_HEADER..).and_then(|rest| netlink::attribute(rest, attribute)).is_some()
    };
    match kind {
        RTM_NEWRULE | RTM_DELRULE if Rule::parse(Family::V4, payload).is_lfas => Change::Harmless,
        // A new interface announces all its settings, and a change only the one.
        RTM_NEWNETCONF if has(NETCONFA_FORWARDING) && has(NETCONFA_PROXY_NEIGH) => Change::Harmless,
        RTM_NEWADDR if payload.get(SCOPE) == Some(&libc::RT_SCOPE_LINK) => Change::Harmless,
        RTM_NEWRULE | RTM_DELRULE | RTM_NEWNETCONF | RTM_NEWADDR => Change::Setting,
        libc::RTM_DELADDR | libc::RTM_DELNETCONF => Change::Harmless,
        _ => Change::Filter,
    }
}
