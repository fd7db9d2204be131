//! The kernel's devices behind each link, whose carrier packets read.
//!
//! Each device is in a device map, and its address is on the board. The kernel takes a device out of
//! that map before it frees it or moves it to another namespace. So while the entry is there the
//! address is that device's, and a packet looks for the entry first.

use crate::board::{LinkSlot, MAX_LINKS};

/// The most devices behind a link: the port that it sends on, a VLAN on that, and what the port is
/// stacked on.
pub const LAYERS: usize = 3;
/// The most members of a bond or a bridge that packets look at. They follow the layers.
pub const MAX_MEMBERS: usize = 8;
/// Entries in the device map.
pub const CAPACITY: u32 = ((LAYERS + MAX_MEMBERS) * MAX_LINKS) as u32;
/// Set in the address of a link's device if the next layer has one too.
pub const MORE: u64 = 1;
/// Set in the address of a link's last layer if that has members, of which one must have carrier.
pub const MEMBERS: u64 = 2;
pub const FLAGS: u64 = MORE | MEMBERS;
/// A helper that does not exist. The controller turns calls to it into calls to `bpf_rdonly_cast`,
/// since aya relocates no kfunc.
pub const CAST_PLACEHOLDER: i32 = 0x1fa0_ca57;

/// In the device map. Layer 0 is the port.
#[inline(always)]
pub const fn key(link: LinkSlot, layer: usize) -> u32 {
    (layer * MAX_LINKS + link.0 as usize) as u32
}

/// How a program reads the kernel's memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u32)]
pub enum Reader {
    /// It may not, so the controller watches carrier.
    #[default]
    None,
    /// By `bpf_probe_read_kernel`.
    Helper,
    /// By `bpf_rdonly_cast`, which leaves a plain load. Linux has it from 6.2.
    Kfunc,
}

impl Reader {
    pub const fn name(self) -> Option<&'static str> {
        match self {
            Self::None => None,
            Self::Helper => Some("bpf_probe_read_kernel"),
            Self::Kfunc => Some("bpf_rdonly_cast"),
        }
    }
}

/// The running kernel's layout, from its BTF. Offsets are in bytes.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Access {
    /// How packets read carrier.
    pub reader: Reader,
    /// How they read anything else. They may do that although the controller polls carrier.
    pub memory: Reader,
    /// The type id of `struct net_device`, and the offsets of two of its members.
    pub device_type: u32,
    pub state: u32,
    pub ifindex: u32,
    /// The offsets of its `features`, its `wanted_features` and its driver's private data.
    pub features: u32,
    pub wanted_features: u32,
    pub private: u32,
    /// The offsets of the device and of the value in an entry of a device map.
    pub entry_device: u32,
    pub entry_value: u32,
    /// The size of `struct xdp_buff`, and the offsets of its `data_hard_start` and `data`.
    pub buffer_size: u32,
    pub buffer_start: u32,
    pub buffer_data: u32,
    /// The offsets of `head`, `data` and `csum_start` in `struct sk_buff`.
    pub skb_head: u32,
    pub skb_data: u32,
    pub skb_checksum: u32,
    /// Its bits that are not all zero if it holds a VLAN tag.
    pub skb_tag: Bits,
    /// Its `ip_summed`, whose bits are both set if a checksum is unfinished.
    pub skb_unfinished: Bits,
    /// Its bit that says that the unfinished checksum is SCTP's CRC.
    pub skb_crc: Bits,
    /// Its bit that says that its hash covers the transport header.
    pub skb_transport_hash: Bits,
}

/// Some bits of the 32 at an offset of a struct.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Bits {
    pub offset: u32,
    pub mask: u32,
}

impl Bits {
    /// A member of up to 24 bits, at the offset in bits that BTF gives.
    pub const fn new(offset: u32, width: u32) -> Self {
        let shift: u32 =
            if cfg!(target_endian = "little") { offset % 8 } else { 32 - width - offset % 8 };
        Self { offset: offset / 8, mask: ((1 << width) - 1) << shift }
    }
}

/// The packet that the program `lfa_locate` is run on. It is given the first two members,
/// and fills in the rest.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Located {
    pub key: u32,
    /// Not zero for a veth, whose peer is then looked at too.
    pub is_veth: u32,
    pub ifindex: u64,
    pub address: u64,
    pub has_carrier: u64,
    pub peer_features: u64,
    pub peer_wanted_features: u64,
}
