//! The link layer on the way in: the port, and the tag.

use core::hint::black_box;

use aya_ebpf::{
    helpers::{bpf_xdp_adjust_head, bpf_xdp_get_buff_len},
    programs::XdpContext,
};
use lfa_common::{
    board::{Board, Mac, Port},
    index::Kind,
    verdict::Verdict,
};

use crate::{
    frame::{ETHER_TYPE, ETHERNET, View},
    maps, skb,
};

pub const ETHER_TYPE_VLAN: u16 = 0x8100_u16.to_be();
pub const TAG: usize = 4;
pub const VLAN_ID: u16 = 0x0fff;

/// The headers of a frame, as if it had no tag.
pub trait Headers: Copy {
    /// As if the packet began `offset` bytes later.
    fn view_at<const N: usize>(self, offset: usize) -> Option<View<N>>;

    #[inline(always)]
    fn view<const N: usize>(self) -> Option<View<N>> {
        self.view_at(0)
    }
}

/// A packet, and where it came in.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub ctx: &'a XdpContext,
    /// The length of its VLAN tag. Views start that much later, so offsets hold with or without.
    pub tag: usize,
    /// Of the sub-interface, for a tagged frame.
    pub ifindex: u32,
    /// Of the port, or of its bond, as a next hop there has it.
    pub parent: u32,
    pub port: Port,
}

impl Headers for Frame<'_> {
    #[inline(always)]
    fn view_at<const N: usize>(self, offset: usize) -> Option<View<N>> {
        View::at(self.ctx, self.tag + offset)
    }
}

impl<'a> Frame<'a> {
    /// As if it had no tag.
    #[inline(always)]
    pub fn untagged(ctx: &'a XdpContext, board: &Board) -> Option<Self> {
        let ifindex: u32 = ctx.ingress_ifindex() as u32;
        Some(Self { ctx, tag: 0, ifindex, parent: ifindex, port: board.port(ifindex)? })
    }

    #[inline(always)]
    pub fn receive(ctx: &'a XdpContext, board: &Board) -> Result<Self, Verdict> {
        let ethernet: View<{ ETHERNET + TAG }> = View::of(ctx).ok_or(Verdict::NotIp)?;
        let ingress: u32 = ctx.ingress_ifindex() as u32;
        let (member, parent): (Port, u32) = (board.port(ingress))
            .and_then(|port| Some((port, port.bond()?)))
            .unwrap_or((Port::member(ingress, Port::GATES), ingress));
        let (mut ifindex, mut tag): (u32, usize) = (parent, 0);
        if ethernet.get::<u16>(ETHER_TYPE) == ETHER_TYPE_VLAN {
            let id: u16 = u16::from_be(ethernet.get(ETHERNET)) & VLAN_ID;
            (ifindex, tag) = (
                maps::find(Kind::Vlan.key(parent, [id.into(), 0, 0, 0])).ok_or(Verdict::NotIp)?,
                TAG,
            );
        }
        let port: Port = board.port(ifindex).ok_or(Verdict::Guarded)?.through(member);
        let flags: u32 = port.flags | skb::inspect(ctx.ctx, port)?;
        Ok(Self { ctx, tag, ifindex, parent, port: Port { flags, ..port } })
    }

    /// In an exported function, which is told only this of its caller's frame.
    #[inline(always)]
    pub fn resume(ctx: &'a XdpContext, tag: usize, flags: u32) -> Self {
        Self { ctx, tag: tag & TAG, ifindex: 0, parent: 0, port: Port { flags, mac: Mac(0) } }
    }

    /// For an exported function that needs more than [`Frame::resume`] has. Such a function takes only
    /// five numbers.
    #[inline(always)]
    pub fn pack(self) -> [u64; 2] {
        let join = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        [join(self.tag as u32, self.port.flags), join(self.parent, self.ifindex)]
    }

    /// All but the port's MAC address.
    #[inline(always)]
    pub fn unpack(ctx: &'a XdpContext, [kind, place]: [u64; 2]) -> Self {
        let frame: Self = Self::resume(ctx, (kind >> 32) as usize, kind as u32);
        Self { ifindex: place as u32, parent: (place >> 32) as u32, ..frame }
    }

    /// The address that it is for.
    #[inline(always)]
    pub fn destination(self) -> Option<Mac> {
        let ethernet: View<ETHERNET> = View::of(self.ctx)?;
        Some(Mac(u64::from_le(ethernet.get(0)) << 16 >> 16))
    }

    #[inline(always)]
    pub fn ether_type(self) -> Option<u16> {
        Some(self.view::<ETHERNET>()?.get(ETHER_TYPE))
    }

    /// The bytes after the link header in the first buffer.
    #[inline(always)]
    pub fn linear_length(self) -> usize {
        // Hidden, or the compiler subtracts from the end pointer first, which the verifier refuses.
        black_box(self.ctx.data_end() - self.ctx.data()).wrapping_sub(ETHERNET + self.tag)
    }

    /// The same in all its buffers.
    #[inline(always)]
    pub fn length(self) -> usize {
        // SAFETY: the context is the one that the kernel passed in.
        (unsafe { bpf_xdp_get_buff_len(self.ctx.ctx) } as usize).wrapping_sub(ETHERNET + self.tag)
    }

    /// Moves the start of the packet. Every view is void afterwards.
    #[inline(always)]
    pub fn move_start(self, by: i32) -> Result<(), Verdict> {
        // SAFETY: as in `length`.
        if unsafe { bpf_xdp_adjust_head(self.ctx.ctx, by) } == 0 {
            Ok(())
        } else {
            Err(Verdict::BadTunnelHeader)
        }
    }

    /// Removes a tunnel's header, and leaves a frame as if it had arrived without.
    #[inline(always)]
    pub fn unwrap(self, length: usize, ether_type: u16) -> Result<(), Verdict> {
        let old: View<{ ETHER_TYPE + TAG }> = View::of(self.ctx).ok_or(Verdict::BadTunnelHeader)?;
        let (first, second): (u64, u64) = (old.get(0), old.get(8));
        self.move_start(length as i32)?;
        let new: View<{ ETHER_TYPE + TAG }> = View::of(self.ctx).ok_or(Verdict::BadTunnelHeader)?;
        let [a, b, c, d, e, f, g, h]: [u8; 8] = second.to_ne_bytes();
        new.set::<u64>(0, first);
        new.set::<u32>(8, u32::from_ne_bytes([a, b, c, d]));
        if self.tag != 0 {
            new.set::<u32>(ETHER_TYPE, u32::from_ne_bytes([e, f, g, h]));
        }
        self.view::<ETHERNET>().ok_or(Verdict::BadTunnelHeader)?.set::<u16>(ETHER_TYPE, ether_type);
        Ok(())
    }
}
