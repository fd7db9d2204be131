//! All that the operator can put on the kernel's forwarding path besides routes and policy rules, as
//! plain data. [`crate::policy`] says what it does to a packet.

mod hooks;
mod ipsec;
mod iptables;
mod ipvs;
mod netfilter_links;
pub mod nftables;
mod qdiscs;
mod tcx;

use anyhow::{Context, Result};
use rustix::{
    io::Errno,
    net::netlink::{NETFILTER, XFRM},
};
use tracing::debug;

use self::{
    hooks::HookReader,
    netfilter_links::NetfilterLinks,
    nftables::{Ruleset, RulesetReader},
    tcx::TcxPrograms,
};
pub use self::{
    hooks::{Fingerprint, Hook},
    ipsec::Ipsec,
    iptables::LegacyTable,
    qdiscs::Qdisc,
};
use super::{
    interfaces::{Interface, Interfaces},
    netlink::{self, Netlink},
};

#[derive(Default)]
pub struct Filters {
    pub nftables: Ruleset,
    pub legacy: Vec<LegacyTable>,
    /// Empty where the kernel's memory cannot be read.
    pub hooks: Vec<Hook>,
    /// As it was before all the rest was read. None where the kernel's memory cannot be read.
    pub fingerprint: Option<Fingerprint>,
    pub links: NetfilterLinks,
    /// IPVS has a server behind NAT.
    pub has_ipvs_nat: bool,
    pub ipsec: Ipsec,
    pub qdiscs: Vec<Qdisc>,
    pub tcx: TcxPrograms,
}

/// Reads filters. A socket is None where the kernel lacks the subsystem.
pub struct FilterReader {
    netfilter: Option<Netlink>,
    xfrm: Option<Netlink>,
    hooks: Option<HookReader>,
    ruleset: RulesetReader,
    links: NetfilterLinks,
}

fn if_supported(socket: netlink::Result<Netlink>) -> netlink::Result<Option<Netlink>> {
    match socket {
        Err(error) if error.errno == Errno::PROTONOSUPPORT => Ok(None),
        other => other.map(Some),
    }
}

/// A socket that hears of each change of nftables, if the kernel has netfilter.
pub fn listen_to_nftables() -> netlink::Result<Option<Netlink>> {
    if_supported(Netlink::listen(Some(NETFILTER), &[libc::NFNLGRP_NFTABLES as u32]))
}

/// The same for IPsec's policies.
pub fn listen_to_ipsec() -> netlink::Result<Option<Netlink>> {
    if_supported(Netlink::listen(Some(XFRM), &ipsec::GROUPS))
}

impl FilterReader {
    pub fn open() -> netlink::Result<Self> {
        let unread = |error: &anyhow::Error| debug!("cannot read netfilter's hooks: {error:#}");
        Ok(Self {
            netfilter: if_supported(Netlink::open(Some(NETFILTER)))?,
            xfrm: if_supported(Netlink::open(Some(XFRM)))?,
            hooks: HookReader::open().inspect_err(unread).ok(),
            ruleset: RulesetReader::default(),
            links: NetfilterLinks::default(),
        })
    }

    /// Has the next reading dump nftables' rules, although their generation is the same.
    pub fn forget_ruleset(&mut self) {
        self.ruleset = RulesetReader::default();
    }

    pub fn read(&mut self, route: &mut Netlink, interfaces: &Interfaces) -> Result<Filters> {
        // This may attach a program for a moment, which changes the fingerprint.
        self.links.update().context("cannot list the BPF links")?;
        let fingerprint: Option<Fingerprint> = self.hooks.as_ref().map(HookReader::fingerprint);
        let hooks = self.hooks.as_ref().map(HookReader::hooks).transpose();
        let nftables = self.netfilter.as_mut().map(|socket| self.ruleset.read(socket));
        let ipsec = self.xfrm.as_mut().map(ipsec::read).transpose();
        Ok(Filters {
            nftables: nftables.transpose().context("cannot read nftables")?.unwrap_or_default(),
            legacy: iptables::read(),
            hooks: hooks.context("cannot read netfilter's hooks")?.unwrap_or_default(),
            fingerprint,
            links: self.links.clone(),
            has_ipvs_nat: ipvs::has_nat(),
            ipsec: ipsec.context("cannot read the IPsec policies")?.unwrap_or_default(),
            qdiscs: qdiscs::read(route).context("cannot read the qdiscs")?,
            tcx: TcxPrograms::read(interfaces).context("cannot list the tcx programs")?,
        })
    }

    /// Whether a filter has changed that the kernel does not announce, on these interfaces or on all.
    pub fn is_outdated<'a>(
        &self,
        known: &Filters,
        interfaces: impl Iterator<Item = &'a Interface>,
    ) -> bool {
        // Where the hooks can be read, they show whatever comes to the forward path or leaves it.
        let has_other_hooks: bool = match &self.hooks {
            Some(hooks) => Some(hooks.fingerprint()) != known.fingerprint,
            None => {
                known.links.is_outdated()
                    || ipvs::has_nat() != known.has_ipvs_nat
                    || iptables::count() != known.legacy.len()
            }
        };
        has_other_hooks
            || known.legacy.iter().any(LegacyTable::is_outdated)
            || known.tcx.is_outdated(interfaces)
    }
}
