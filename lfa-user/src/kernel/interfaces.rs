//! Network interfaces and their addresses.

use std::{collections::BTreeMap, net::IpAddr};

use ipnet::IpNet;
use netlink_packet_core::{NlasIterator, Parseable, ParseableParametrized};
use netlink_packet_route::{
    AddressFamily,
    address::{AddressAttribute, AddressMessage},
    link::{
        InfoData, InfoKind, InfoVlan, LinkAttribute, LinkFlags, LinkHeader, LinkInfo,
        LinkLayerType, LinkMessage, LinkXdp, VlanProtocol,
    },
};

use super::{
    netlink::{self, Message, Netlink},
    routes::TableId,
    stacking::{Priorities, Stacking},
};

const LINK_HEADER: usize = 16;
/// The deepest stack that is followed. Tunnels can lead round in a circle.
const MAX_DEPTH: usize = 8;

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
    /// The device of the VRF that it routes in, which may be itself.
    pub vrf: Option<u32>,
    /// Of a bond or a bridge.
    pub members: Vec<u32>,
    pub stacking: Stacking,
    /// The interface that it is stacked on, or a veth's peer, if that is in this namespace.
    pub parent: Option<u32>,
    /// Its parent is in another namespace.
    pub is_imported: bool,
    /// The interface that a tunnel's packets leave by now. Only a survey tells.
    pub underlay: Option<u32>,
    /// Of an 802.1Q sub-interface.
    pub vlan: Option<u16>,
    pub priorities: Priorities,
    pub xdp_program: Option<u32>,
    pub addresses: Vec<IpAddr>,
    /// Those of its addresses.
    pub subnets: Vec<IpNet>,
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

    /// The interface that all its frames pass.
    fn below<'a>(&self, all: &'a Interfaces) -> Option<&'a Self> {
        use InfoKind::{IpVlan, IpVtap, MacSec, MacVlan, MacVtap, Vlan};
        let is_stacked: bool =
            matches!(self.kind, Some(Vlan | MacVlan | MacVtap | IpVlan | IpVtap | MacSec));
        all.get(&self.parent.filter(|_| is_stacked).or(self.underlay)?)
    }

    /// Itself, and the interfaces that all its frames pass, from the top down.
    pub fn stack<'a>(&'a self, all: &'a Interfaces) -> impl Iterator<Item = &'a Self> {
        std::iter::successors(Some(self), |upper| upper.below(all)).take(MAX_DEPTH)
    }

    /// The interface at the bottom of its stack, whose fate it shares.
    pub fn lowest<'a>(&'a self, all: &'a Interfaces) -> &'a Self {
        self.stack(all).last().unwrap_or(self)
    }

    pub fn members<'a>(&'a self, all: &'a Interfaces) -> impl Iterator<Item = &'a Self> {
        self.members.iter().filter_map(|index| all.get(index))
    }

    /// Those that a bond or a bridge could send by. A bond that has no monitor never fails over.
    pub fn eligible_members<'a>(&'a self, all: &'a Interfaces) -> impl Iterator<Item = &'a Self> {
        let is_stuck: bool = self.stacking.bond.is_some_and(|bond| !bond.is_monitored);
        self.members(all).filter(move |member| !(is_stuck && member.stacking.is_standby))
    }

    /// The interfaces at the bottom of its stack. Two links that have one in common fail together.
    pub fn physical(&self, all: &Interfaces) -> Vec<u32> {
        let mut found: Vec<u32> = vec![self.lowest(all).index];
        let mut next: usize = 0;
        while let Some(known) = found.get(next).and_then(|index| all.get(index)) {
            let lowest = known.members(all).map(|member| member.lowest(all).index);
            let new: Vec<u32> = lowest.filter(|index| !found.contains(index)).collect();
            found.extend(new);
            next += 1;
        }
        found
    }

    /// The interfaces that receive its frames from the wire: its port, or the members of its bond.
    pub fn receivers<'a>(&'a self, all: &'a Interfaces) -> Vec<&'a Self> {
        let (port, _): (&Self, Option<u16>) = self.port(all);
        if port.stacking.bond.is_some() { port.members(all).collect() } else { vec![port] }
    }

    /// Whether it hands its frames to a bond or a bridge, and routes none itself.
    pub fn is_member(&self) -> bool {
        self.controller.is_some() && self.controller != self.vrf
    }
}

/// A VRF: a routing table, and a device that its interfaces belong to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vrf {
    pub name: String,
    pub index: u32,
    pub table: TableId,
}

impl Vrf {
    /// None for the default one.
    pub fn of(interface: &Interface, all: &Interfaces) -> Option<Self> {
        let Interface { name, index, stacking, .. } = all.get(&interface.vrf?)?;
        Some(Self { name: name.clone(), index: *index, table: TableId(stacking.table?) })
    }

    pub fn table_of(vrf: Option<&Self>) -> TableId {
        vrf.map_or(TableId::MAIN, |vrf| vrf.table)
    }

    /// For messages.
    pub fn table_name(vrf: Option<&Self>) -> String {
        vrf.map_or("the main table".to_owned(), |vrf| format!("the table of VRF {}", vrf.name))
    }

    pub fn all(all: &Interfaces) -> impl Iterator<Item = Self> {
        let devices = all.values().filter(|interface| interface.stacking.table.is_some());
        devices.filter_map(|device| Self::of(device, all))
    }
}

pub type Interfaces = BTreeMap<u32, Interface>;

fn has_carrier(flags: LinkFlags) -> bool {
    flags.contains(LinkFlags::Up | LinkFlags::LowerUp) && !flags.contains(LinkFlags::Dormant)
}

/// The interface that a link's notification is about, and whether it is still there and has carrier.
pub fn reported_carrier(message: Message<'_>) -> Option<(u32, bool)> {
    let header: LinkHeader = LinkHeader::parse(message.payload).ok()?;
    let works: bool = message.kind == libc::RTM_NEWLINK && has_carrier(header.flags);
    // A bridge reports on its ports in a family of its own.
    (header.interface_family == AddressFamily::Unspec).then_some((header.index, works))
}

fn parse_link(payload: &[u8]) -> Option<Interface> {
    let header: LinkHeader = LinkHeader::parse(payload).ok()?;
    let info: &[u8] =
        netlink::attribute(payload.get(LINK_HEADER..)?, libc::IFLA_LINKINFO).unwrap_or_default();
    let mut interface: Interface = Interface {
        index: header.index,
        admin_up: header.flags.contains(LinkFlags::Up),
        carrier: has_carrier(header.flags),
        // The library would give the kind up along with any data that it does not understand.
        kind: NlasIterator::new(info).find_map(|part| InfoKind::parse(&part.ok()?).ok()),
        stacking: Stacking::parse(info),
        priorities: Priorities::parse(info),
        is_running: header.flags.contains(LinkFlags::Running),
        ..Interface::default()
    };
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
            LinkAttribute::LinkNetNsId(_) => interface.is_imported = true,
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
    interface.parent = interface.parent.filter(|_| !interface.is_imported);
    Some(interface)
}

fn parse_address(payload: &[u8]) -> Option<(u32, IpNet)> {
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
    Some((message.header.index, IpNet::new(own?, message.header.prefix_len).ok()?))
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
            interface.addresses.push(address.addr());
            interface.subnets.push(address.trunc());
        }
    }
    let is_vrf = |index: &u32| interfaces.get(index).is_some_and(|it| it.stacking.table.is_some());
    let placed = |interface: &Interface| {
        let vrf: Option<u32> =
            interface.controller.into_iter().chain([interface.index]).find(is_vrf);
        (interface.index, vrf, interface.controller.filter(|_| vrf.is_none()))
    };
    for (index, vrf, controller) in interfaces.values().map(placed).collect::<Vec<_>>() {
        interfaces.entry(index).and_modify(|interface| interface.vrf = vrf);
        if let Some(controller) = controller.and_then(|index| interfaces.get_mut(&index)) {
            controller.members.push(index);
        }
    }
    Ok(interfaces)
}
