//! What the kernel tells of bonds, VRFs, VLANs and tunnels in `IFLA_LINKINFO` (`linux/if_link.h`).

use std::net::IpAddr;

use super::netlink::{attribute, attributes, read_address, read_text, read_u32};

const INFO_KIND: u16 = 1;
const INFO_DATA: u16 = 2;
const INFO_SLAVE_KIND: u16 = 4;
const INFO_SLAVE_DATA: u16 = 5;
const BOND_MODE: u16 = 1;
const BOND_MIIMON: u16 = 3;
const BOND_ARP_INTERVAL: u16 = 7;
const BOND_XMIT_HASH_POLICY: u16 = 14;
const BOND_SLAVE_STATE: u16 = 1;
const BOND_SLAVE_MII_STATUS: u16 = 2;
const VLAN_EGRESS_QOS: u16 = 3;
const VLAN_INGRESS_QOS: u16 = 4;
const TUN_VNET_HDR: u16 = 5;
const VRF_TABLE: u16 = 1;
const VXLAN_LINK: u16 = 3;
/// From `linux/if_bonding.h`: balance-rr, active-backup, balance-xor and 802.3ad.
const XDP_MODES: [u8; 4] = [0, 1, 2, 4];
const VLAN_SRCMAC: u8 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bond {
    /// The kernel can choose a member for XDP's frames in its mode.
    pub suits_xdp: bool,
    /// It notices a member's failure.
    pub is_monitored: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stacking {
    pub bond: Option<Bond>,
    /// Of a bond's member: the bond drops what arrives on it.
    pub is_standby: bool,
    /// Of a bond's member: the bond has it down, or is waiting out its `updelay`.
    pub is_failed: bool,
    /// Of a VRF's device.
    pub table: Option<u32>,
    /// Of a tunnel that has one far end.
    pub remote: Option<IpAddr>,
    /// The interface that a VXLAN is bound to. Other tunnels name theirs as any parent.
    pub bound: Option<u32>,
    /// Of a tap device: the program behind it may leave checksums unfinished.
    pub has_offload_header: bool,
}

impl Stacking {
    pub fn parse(info: &[u8]) -> Self {
        let text = |kind: u16| attribute(info, kind).map(read_text).unwrap_or_default();
        let own = |kind: u16| attribute(attribute(info, INFO_DATA)?, kind);
        let number = |kind: u16| own(kind).and_then(read_u32).filter(|&number| number != 0);
        let byte = |kind: u16| own(kind).and_then(<[u8]>::first).copied().unwrap_or(0);
        let as_member = |kind: u16| {
            let value = attribute(info, INFO_SLAVE_DATA).and_then(|data| attribute(data, kind));
            text(INFO_SLAVE_KIND) == "bond" && value.is_some_and(|value| value != [0])
        };
        let kind: String = text(INFO_KIND);
        // The attributes that hold the far end's address.
        let remotes: &[u16] = match kind.as_str() {
            "gre" | "gretap" | "ip6gre" | "ip6gretap" => &[7],
            "ipip" | "sit" | "ip6tnl" => &[3],
            "vxlan" => &[2, 16],
            "geneve" => &[2, 7],
            _ => &[],
        };
        let remote: Option<IpAddr> = remotes.iter().find_map(|&kind| read_address(own(kind)?));
        Self {
            bond: (kind == "bond").then(|| Bond {
                suits_xdp: XDP_MODES.contains(&byte(BOND_MODE))
                    && byte(BOND_XMIT_HASH_POLICY) != VLAN_SRCMAC,
                is_monitored: number(BOND_MIIMON).or(number(BOND_ARP_INTERVAL)).is_some(),
            }),
            is_standby: as_member(BOND_SLAVE_STATE),
            is_failed: as_member(BOND_SLAVE_MII_STATUS),
            table: number(VRF_TABLE).filter(|_| kind == "vrf"),
            remote: remote.filter(|remote| !remote.is_unspecified() && !remote.is_multicast()),
            bound: number(VXLAN_LINK).filter(|_| kind == "vxlan"),
            has_offload_header: kind == "tun" && byte(TUN_VNET_HDR) != 0,
        }
    }
}

/// A VLAN's maps between the priority bits of its tags and the kernel's priorities of packets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Priorities {
    /// The priorities that `ingress-qos-map` gives.
    pub ingress: Vec<u32>,
    /// `egress-qos-map`: a priority, and its bits.
    pub egress: Vec<(u32, u32)>,
}

impl Priorities {
    pub fn parse(info: &[u8]) -> Self {
        let is_vlan: bool = attribute(info, INFO_KIND).map(read_text).as_deref() == Some("vlan");
        let data: &[u8] = attribute(info, INFO_DATA).filter(|_| is_vlan).unwrap_or_default();
        let pairs = |kind: u16| {
            let all = attributes(attribute(data, kind).unwrap_or_default());
            all.filter_map(|(_, pair)| Some((read_u32(pair.get(..4)?)?, read_u32(pair.get(4..)?)?)))
        };
        Self {
            ingress: pairs(VLAN_INGRESS_QOS).map(|(_, priority)| priority).collect(),
            egress: pairs(VLAN_EGRESS_QOS).collect(),
        }
    }

    /// The priority bits that a packet of this priority leaves with.
    pub fn bits(&self, priority: u32) -> u8 {
        self.egress.iter().find(|(from, _)| *from == priority).map_or(0, |(_, bits)| *bits as u8)
    }
}
