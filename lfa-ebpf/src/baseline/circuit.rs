//! The sink of the closed loop: it gives each frame a new destination and sends it in again.

use aya_ebpf::{
    Global,
    bindings::xdp_action::{XDP_DROP, XDP_PASS},
    helpers::bpf_ktime_get_ns,
    macros::{map, xdp},
    maps::Array,
    programs::XdpContext,
};
use lfa_common::{
    circuit::{self, Gauge},
    word::Word,
};

use crate::{
    DEVICES,
    frame::{ETHER_TYPE, ETHER_TYPE_V4, ETHER_TYPE_V6, View},
    ip::{fold, v4, v6},
};

const UDP: u8 = 17;
const TTL: u8 = 64;

/// Each element is one IPv6 address or four of IPv4, so that reading them costs little cache.
#[map]
static DESTINATIONS: Array<[u32; 4]> = Array::with_max_entries(circuit::DESTINATIONS, 0);
#[map]
static GAUGES: Array<Word> = Array::with_max_entries(Gauge::COUNT, 0);
/// The MAC addresses of a frame from the source to the router.
#[unsafe(no_mangle)]
static ADDRESSES: Global<[u32; 3]> = Global::new([0; 3]);

/// Lets all but UDP through, so that neighbours are resolved.
#[xdp]
pub fn turn(ctx: XdpContext) -> u32 {
    send_again(&ctx).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn send_again(ctx: &XdpContext) -> Option<u32> {
    let frame: View<{ v6::END }> = View::of(ctx)?;
    let is_ipv4: bool = match frame.get::<u16>(ETHER_TYPE) {
        ETHER_TYPE_V4 if frame.get::<u8>(v4::PROTOCOL) == UDP => true,
        ETHER_TYPE_V6 if frame.get::<u8>(v6::NEXT_HEADER) == UDP => false,
        _ => return None,
    };
    let left: &Word = GAUGES.get(Gauge::Left as u32)?;
    let Some(number) = left.get().checked_sub(1) else { return drain() };
    left.set(number);
    let index: u32 = number as u32 % circuit::DESTINATIONS;
    if is_ipv4 {
        frame.set::<u32>(v4::DESTINATION, DESTINATIONS.get(index / 4)?[index as usize % 4]);
        frame.set::<u8>(v4::TTL, TTL);
        frame.set::<u16>(v4::CHECKSUM, 0);
        let word = |at: usize| u64::from(frame.get::<u32>(v4::VERSION + 4 * at));
        frame.set::<u16>(v4::CHECKSUM, !fold(word(0) + word(1) + word(2) + word(3) + word(4)));
    } else {
        let &[a, b, c, d]: &[u32; 4] = DESTINATIONS.get(index)?;
        frame.set(v6::DESTINATION, a);
        frame.set(v6::DESTINATION + 4, b);
        frame.set(v6::DESTINATION + 8, c);
        frame.set(v6::DESTINATION + 12, d);
        frame.set::<u8>(v6::HOP_LIMIT, TTL);
    }
    let [a, b, c]: [u32; 3] = ADDRESSES.load();
    frame.set(0, a);
    frame.set(4, b);
    frame.set(8, c);
    DEVICES.redirect(circuit::SOURCE, 0).ok()
}

#[inline(always)]
fn drain() -> Option<u32> {
    let drained: &Word = GAUGES.get(Gauge::Drained as u32)?;
    // SAFETY: the helper has no arguments.
    GAUGES.get(Gauge::Ended as u32)?.set(unsafe { bpf_ktime_get_ns() });
    drained.set(drained.get() + 1);
    Some(XDP_DROP)
}
