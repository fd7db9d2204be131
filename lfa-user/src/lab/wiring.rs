//! Creates and configures the lab's interfaces.

use anyhow::{Context, Result};
use ipnet::IpNet;
use netlink_packet_core::{NLA_F_NESTED, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::{
    address::{AddressAttribute, AddressHeaderFlags, AddressMessage},
    link::{
        InfoBridge, InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
    },
};

use super::namespace::Namespace;
use crate::{
    kernel::{
        ethtool,
        netlink::{Netlink, Raw},
        routes::address_family,
    },
    net,
};

/// An interface, named after its index. No name from a file reaches the kernel.
#[derive(Clone, Copy)]
pub struct Port<'a> {
    pub namespace: &'a Namespace,
    pub index: u32,
}

impl Port<'_> {
    pub fn name(self) -> String {
        format!("lab{}", self.index)
    }

    fn message(self, attributes: impl IntoIterator<Item = LinkAttribute>) -> LinkMessage {
        let mut message: LinkMessage = LinkMessage::default();
        message.header.index = self.index;
        message.attributes.extend(attributes);
        message
    }

    fn create(self, infos: Vec<LinkInfo>, more: Vec<LinkAttribute>) -> Result<()> {
        let message: LinkMessage = self.message(
            [LinkAttribute::IfName(self.name()), LinkAttribute::LinkInfo(infos)]
                .into_iter()
                .chain(more),
        );
        (self.namespace.netlink()?.request(libc::RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, &message))
            .context(
                "cannot create an interface; the lab needs the kernel's veth and bridge drivers",
            )
    }

    pub fn create_bridge(self) -> Result<()> {
        let floods: LinkInfo =
            LinkInfo::Data(InfoData::Bridge(vec![InfoBridge::MulticastSnooping(false)]));
        self.create(vec![LinkInfo::Kind(InfoKind::Bridge), floods], Vec::new())?;
        self.set_up(true)
    }

    /// Joins two ports, each with its MAC address, and brings them up.
    pub fn create_veth(
        self,
        peer: Self,
        [own_mac, peer_mac]: [[u8; 6]; 2],
        mtu: u32,
    ) -> Result<()> {
        let far: LinkMessage = peer.message([
            LinkAttribute::IfName(peer.name()),
            LinkAttribute::NetNsFd(peer.namespace.fd()),
            LinkAttribute::Address(peer_mac.into()),
            LinkAttribute::Mtu(mtu),
        ]);
        let infos: Vec<LinkInfo> = vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(far))),
        ];
        self.create(infos, vec![LinkAttribute::Address(own_mac.into()), LinkAttribute::Mtu(mtu)])?;
        self.set_up(true)?;
        peer.set_up(true)
    }

    pub fn join(self, bridge: Self) -> Result<()> {
        let message: LinkMessage = self.message([LinkAttribute::Controller(bridge.index)]);
        self.namespace
            .netlink()?
            .request(libc::RTM_SETLINK, 0, &message)
            .context("cannot add a port to a bridge")
    }

    pub fn set_up(self, up: bool) -> Result<()> {
        let mut message: LinkMessage = self.message([]);
        message.header.change_mask = LinkFlags::Up;
        message.header.flags.set(LinkFlags::Up, up);
        self.namespace
            .netlink()?
            .request(libc::RTM_SETLINK, 0, &message)
            .context("cannot set an interface up or down")
    }

    pub fn add_addresses(self, addresses: &[IpNet]) -> Result<()> {
        let mut netlink: Netlink = self.namespace.netlink()?;
        addresses.iter().try_for_each(|address| {
            let mut message: AddressMessage = AddressMessage::default();
            message.header.family = address_family(net::family(address.addr()));
            message.header.prefix_len = address.prefix_len();
            message.header.index = self.index;
            message.header.flags = AddressHeaderFlags::Nodad;
            message.attributes.extend([
                AddressAttribute::Local(address.addr()),
                AddressAttribute::Address(address.addr()),
            ]);
            netlink
                .request(libc::RTM_NEWADDR, NLM_F_CREATE, &message)
                .with_context(|| format!("cannot add {address}"))
        })
    }

    /// `command` is one of [`ethtool`]'s.
    pub fn set_offload(self, command: u32, on: bool) -> Result<()> {
        ethtool::set(&self.namespace.netlink()?, &self.name(), command, on.into())
            .context("cannot set an offload of a veth")
    }

    /// Makes a bridge port send every frame that the bridge gets, or none.
    pub fn set_flooding(self, on: bool) -> Result<()> {
        const LEARNING: u16 = 8;
        /// For unicast, multicast and broadcast (`linux/if_link.h`).
        const FLOODING: [u16; 3] = [9, 27, 30];
        let flags: Raw = FLOODING
            .into_iter()
            .fold(Raw::new(&[]).with(LEARNING, &[0]), |flags, kind| flags.with(kind, &[on.into()]));
        let header: Vec<u8> =
            [[libc::AF_BRIDGE as u8, 0, 0, 0], self.index.to_ne_bytes(), [0; 4], [0; 4]].concat();
        let message: Raw = Raw::new(&header).with(libc::IFLA_PROTINFO | NLA_F_NESTED, &flags.0);
        self.namespace
            .netlink()?
            .request(libc::RTM_SETLINK, 0, &message)
            .context("cannot set a bridge port's flags")
    }
}
