//! A stateful firewall, which keeps a router's traffic on the kernel's path.

use anyhow::{Context, Result};
use rustix::net::netlink::NETFILTER;

use super::namespace::Namespace;
use crate::kernel::{
    netlink::Netlink,
    nftables::{
        self, Chain,
        Expression::{self, Drop, IsNotZero, LoadConntrack},
    },
};

/// `NF_CT_STATE_INVALID_BIT`.
const INVALID: u32 = 1;

/// `ct state invalid drop`, in the forward chain.
pub fn install(router: &Namespace) -> Result<()> {
    let rule =
        vec![LoadConntrack(libc::NFT_CT_STATE), Expression::bitwise(INVALID, 0), IsNotZero, Drop];
    let chain: Chain = Chain {
        protocol: libc::NFPROTO_INET,
        name: "forward".to_owned(),
        hook: Some((libc::NF_INET_FORWARD, 0)),
        device: None,
        rules: vec![rule],
    };
    let mut socket: Netlink = router.enter(|| Ok(Netlink::open(Some(NETFILTER))?))?;
    nftables::replace_tables(&mut socket, "firewall", &[chain])
        .context("cannot set up the firewall, which needs nftables and connection tracking")
}
