//! The throughput benchmark's closed loop, in which a fixed set of frames crosses a router again and
//! again. `lfa` itself has no use for this.

/// Addresses that the frames are given in turn.
pub const DESTINATIONS: u32 = 1 << 20;
/// Entries in the baselines' device map. Its key is an ifindex, or [`SOURCE`].
pub const DEVICES: u32 = 64;
/// The key of the device that sends to the router.
pub const SOURCE: u32 = 0;

/// The elements of the array that holds a run's state.
#[derive(Clone, Copy)]
pub enum Gauge {
    /// How many more frames may go round.
    Left,
    /// When the last frame came out, on the monotonic clock in ns.
    Ended,
    /// Frames that came out with none left to go.
    Drained,
}

impl Gauge {
    pub const COUNT: u32 = 3;
}
