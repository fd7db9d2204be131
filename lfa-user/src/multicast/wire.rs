//! PIM, IGMP and MLD on a packet socket, which needs nothing of the kernel's multicast routing.

use std::{
    collections::BTreeSet,
    fs,
    net::{IpAddr, Ipv6Addr},
};

use anyhow::Result;
use lfa_common::board::Mac;
use libc::{BPF_B, SKF_AD_PROTOCOL, SKF_AD_VLAN_TAG_PRESENT};

use crate::{
    kernel::packet_socket::{DROP, KEEP, PacketSocket, ancillary, load, skip_if, skip_if_below},
    net::Family,
    protocol::{
        datagram::{self, MEMBERSHIP, PIM},
        tree::TreeId,
    },
    wire::Cursor,
};

/// Room for the Joins of every tree at once.
const BACKLOG: usize = 8 << 20;

/// It hears only what is sent to a group, so neither Registers nor their fragments. A frame that
/// still has its tag comes again on its own interface.
pub fn open() -> Result<PacketSocket> {
    let socket: PacketSocket = PacketSocket::open(&[
        ancillary(SKF_AD_VLAN_TAG_PRESENT),
        skip_if(0, 0, 16),
        ancillary(SKF_AD_PROTOCOL),
        skip_if(libc::ETH_P_IP as u32, 0, 5),
        load(BPF_B, 16),
        skip_if_below(224, 12),
        load(BPF_B, 9),
        skip_if(PIM.into(), 9, 0),
        skip_if(MEMBERSHIP[0].into(), 8, 9),
        skip_if(libc::ETH_P_IPV6 as u32, 0, 8),
        load(BPF_B, 24),
        skip_if(0xff, 0, 6),
        load(BPF_B, 6),
        skip_if(PIM.into(), 3, 0),
        // MLD comes after a hop-by-hop header.
        skip_if(0, 0, 3),
        load(BPF_B, 40),
        skip_if(MEMBERSHIP[1].into(), 0, 1),
        KEEP,
        DROP,
    ])?;
    socket.set_backlog(BACKLOG);
    Ok(socket)
}

/// An IP packet's EtherType, and the Ethernet address of its group.
fn addressing(packet: &[u8]) -> Option<(u16, [u8; 6])> {
    let (family, protocol, at): (Family, i32, usize) = if packet[0] >> 4 == 4 {
        (Family::V4, libc::ETH_P_IP, 16)
    } else {
        (Family::V6, libc::ETH_P_IPV6, 24)
    };
    Some((protocol as u16, datagram::group_mac(Cursor(&packet[at..]).address(family)?)))
}

/// Sends an IP packet to its group. A port that is down or too narrow loses it.
pub fn send(socket: &PacketSocket, ifindex: u32, packet: &[u8]) {
    if let Some((ether_type, to)) = addressing(packet) {
        socket.send(ifindex, ether_type, to, packet).ok();
    }
}

/// The same from another address than the port's, by a socket for frames.
pub fn send_from(socket: &PacketSocket, ifindex: u32, from: Mac, packet: &[u8]) {
    if let Some((ether_type, to)) = addressing(packet) {
        let frame: Vec<u8> =
            [&to, &from.0.to_le_bytes()[..6], &ether_type.to_be_bytes(), packet].concat();
        socket.send(ifindex, ether_type, to, &frame).ok();
    }
}

/// Empty if the kernel has no such table.
fn read_table(name: &str) -> String {
    fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default()
}

/// The routable groups that programs on this router have joined, each with the ifindex.
pub fn local_members() -> BTreeSet<(IpAddr, u32)> {
    let mut members: BTreeSet<(IpAddr, u32)> = BTreeSet::new();
    // An interface's line is followed by an indented line for each of its groups.
    let mut ifindex: Option<u32> = None;
    for line in read_table("igmp").lines() {
        let first: &str = line.split_whitespace().next().unwrap_or_default();
        if !line.starts_with('\t') {
            ifindex = first.parse().ok();
        } else if let (Ok(group), Some(ifindex)) = (u32::from_str_radix(first, 16), ifindex) {
            members.insert((group.to_ne_bytes().into(), ifindex));
        }
    }
    for line in read_table("igmp6").lines() {
        if let [ifindex, _name, group, ..] = line.split_whitespace().collect::<Vec<&str>>()[..]
            && let (Ok(group), Ok(ifindex)) = (u128::from_str_radix(group, 16), ifindex.parse())
        {
            members.insert((Ipv6Addr::from_bits(group).into(), ifindex));
        }
    }
    members.retain(|&(group, _)| TreeId::shared(group).is_routable());
    members
}

/// The interfaces on which some daemon routes multicast in the kernel.
pub fn kernel_interfaces() -> Vec<(String, Family)> {
    let read = |(file, family): (&str, Family)| -> Vec<(String, Family)> {
        read_table(file)
            .lines()
            .skip(1)
            .filter_map(|line| Some((line.split_whitespace().nth(1)?.to_owned(), family)))
            .collect()
    };
    [("ip_mr_vif", Family::V4), ("ip6_mr_vif", Family::V6)].into_iter().flat_map(read).collect()
}
