//! Network interfaces and their addresses.

use std::{collections::BTreeMap, net::IpAddr};

use netlink_packet_core::{NlasIterator, Parseable, ParseableParametrized};
use netlink_packet_route::{
    AddressFamily,
    address::{AddressAttribute, AddressMessage},
    link::{
        InfoData, InfoKind, InfoVlan, LinkAttribute, LinkFlags, LinkHeader, LinkInfo,
        LinkLayerType, LinkMessage, LinkXdp, VlanProtocol,
    },
};

use super::netlink::{self, Message, Netlink};

const LINK_HEADER: usize = 16;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    pub admin_up: bool,
    /// Up, with carrier, and not dormant.
    pub carrier: bool,
    /// The kernel has taken note of the carrier too, and sends on it.
    pub is_running: bool,
    /// How often it has lost carrier.
    pub carrier_losses: u32,
    pub mtu: u32,
    /// None unless it is Ethernet.
    pub mac: Option<[u8; 6]>,
    pub kind: Option<InfoKind>,
    /// The bridge, bond or VRF that it belongs to.
    pub controller: Option<u32>,
    /// The interface that it is stacked on, or a veth's peer, if that is in this namespace.
    pub parent: Option<u32>,
    /// Of an 802.1Q sub-interface.
    pub vlan: Option<u16>,
    pub xdp_program: Option<u32>,
    pub addresses: Vec<IpAddr>,
}

impl Interface {
    /// The interface that its frames really cross, and their tag there. A VLAN whose parent is
    /// another VLAN, or in another namespace, counts as a port of its own.
    pub fn port<'a>(&'a self, all: &'a Interfaces) -> (&'a Self, Option<u16>) {
        let parent = self
            .parent
            .and_then(|index| all.get(&index))
            .filter(|parent| parent.kind != Some(InfoKind::Vlan));
        parent
            .zip(self.vlan.filter(|&id| id != 0))
            .map_or((self, None), |(parent, id)| (parent, Some(id)))
    }

    /// The interface at the bottom of its stack, whose fate it shares.
    pub fn lowest<'a>(&'a self, all: &'a Interfaces) -> &'a Self {
        use InfoKind::{IpVlan, IpVtap, MacSec, MacVlan, MacVtap, Vlan};
        let is_stacked: bool =
            matches!(self.kind, Some(Vlan | MacVlan | MacVtap | IpVlan | IpVtap | MacSec));
        self.parent
            .filter(|_| is_stacked)
            .and_then(|index| all.get(&index))
            .map_or(self, |parent| parent.lowest(all))
    }
}

pub type Interfaces = BTreeMap<u32, Interface>;

fn has_carrier(flags: LinkFlags) -> bool {
    flags.contains(LinkFlags::Up | LinkFlags::LowerUp) && !flags.contains(LinkFlags::Dormant)
}

/// The interface that a notification declares gone or without carrier.
pub fn reported_down(message: Message<'_>) -> Option<u32> {
    let header: LinkHeader = LinkHeader::parse(message.payload).ok()?;
    // A bridge reports on its ports in a family of its own.
    let down: bool = header.interface_family == AddressFamily::Unspec
        && (message.kind == libc::RTM_DELLINK || !has_carrier(header.flags));
    down.then_some(header.index)
}

fn parse_link(payload: &[u8]) -> Option<Interface> {
    let header: LinkHeader = LinkHeader::parse(payload).ok()?;
    let mut interface: Interface = Interface {
        index: header.index,
        admin_up: header.flags.contains(LinkFlags::Up),
        carrier: has_carrier(header.flags),
        is_running: header.flags.contains(LinkFlags::Running),
        ..Interface::default()
    };
    let mut parent_is_elsewhere: bool = false;
    // One by one, so that an attribute from a newer kernel cannot hide the whole interface.
    let attributes = NlasIterator::new(payload.get(LINK_HEADER..)?).filter_map(|attribute| {
        LinkAttribute::parse_with_param(&attribute.ok()?, header.interface_family).ok()
    });
    for attribute in attributes {
        match attribute {
            LinkAttribute::IfName(name) => interface.name = name,
            LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
            LinkAttribute::CarrierDownCount(count) => interface.carrier_losses = count,
            LinkAttribute::Controller(index) => interface.controller = Some(index),
            LinkAttribute::Link(index) => interface.parent = Some(index),
            LinkAttribute::LinkNetNsId(_) => parent_is_elsewhere = true,
            LinkAttribute::Address(mac) if header.link_layer_type == LinkLayerType::Ether => {
                interface.mac = mac.try_into().ok();
            }
            LinkAttribute::LinkInfo(infos) => {
                interface.vlan = infos.iter().find_map(|info| match info {
                    LinkInfo::Data(InfoData::Vlan(parts))
                        if parts.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Q)) =>
                    {
                        parts.iter().find_map(|part| {
                            if let InfoVlan::Id(id) = part { Some(*id) } else { None }
                        })
                    }
                    _ => None,
                });
                interface.kind = infos.into_iter().find_map(|info| {
                    if let LinkInfo::Kind(kind) = info { Some(kind) } else { None }
                });
            }
            LinkAttribute::Xdp(parts) => {
                interface.xdp_program = parts.into_iter().find_map(|part| match part {
                    LinkXdp::ProgId(id) | LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) => {
                        Some(id)
                    }
                    _ => None,
                });
            }
            _ => {}
        }
    }
    interface.parent = interface.parent.filter(|_| !parent_is_elsewhere);
    Some(interface)
}

fn parse_address(payload: &[u8]) -> Option<(u32, IpAddr)> {
    let message: AddressMessage = AddressMessage::parse(payload).ok()?;
    let mut own: Option<IpAddr> = None;
    for attribute in message.attributes {
        match attribute {
            // Where there are both, the other is the peer's.
            AddressAttribute::Local(address) => own = Some(address),
            AddressAttribute::Address(address) => own = own.or(Some(address)),
            _ => {}
        }
    }
    Some((message.header.index, own?))
}

pub fn dump(netlink: &mut Netlink) -> netlink::Result<Interfaces> {
    let links: Vec<Interface> =
        netlink.dump(libc::RTM_GETLINK, &LinkMessage::default(), parse_link)?;
    let mut interfaces: Interfaces =
        links.into_iter().map(|interface| (interface.index, interface)).collect();
    for (index, address) in
        netlink.dump(libc::RTM_GETADDR, &AddressMessage::default(), parse_address)?
    {
        if let Some(interface) = interfaces.get_mut(&index) {
            interface.addresses.push(address);
        }
    }
    Ok(interfaces)
}
