//! What the kernel tells of bonds, VRFs and tunnels in `IFLA_LINKINFO` (`linux/if_link.h`).

use std::net::IpAddr;

use super::netlink::{attribute, read_address, read_text, read_u32};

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
        }
    }
}
