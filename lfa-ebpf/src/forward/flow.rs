//! The flow hash that spreads packets over equal-cost legs.

use crate::link::Frame;

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const SCTP: u8 = 132;

/// Both ports, which are the four bytes before `END`.
#[inline(always)]
pub fn ports<const END: usize>(frame: Frame<'_>, protocol: u8) -> Option<u32> {
    if !matches!(protocol, TCP | UDP | SCTP) {
        return None;
    }
    Some(frame.view::<END>()?.get(END - 4))
}

#[inline(always)]
pub fn mix(state: u64, value: u64) -> u64 {
    let product: u64 = (state ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ product >> 32
}

#[inline(always)]
pub fn finish(state: u64, protocol: u8, flow: u32) -> u32 {
    (mix(mix(state, u64::from(protocol) << 32 | u64::from(flow)), 0) >> 32) as u32
}
