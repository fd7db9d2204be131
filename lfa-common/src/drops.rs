//! The frames that were lost after a redirect, as the kernel's tracepoints tell of them.

/// The most devices that are counted at a time.
pub const MAX_DEVICES: u32 = 1024;

/// What has happened at one device since it dropped a frame. The key is the device's address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Tally {
    pub ifindex: u32,
    /// The latest error. A full queue drops frames with none.
    pub errno: u32,
    pub dropped: u64,
    pub sent: u64,
}

/// The running kernel's layout, from its BTF. Offsets are in bytes.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Layout {
    /// The cookie of the router's network namespace. A tracepoint hears of all.
    pub namespace: u64,
    /// The offsets of `ifindex` and `nd_net` in `struct net_device`.
    pub device_ifindex: u32,
    pub device_namespace: u32,
    /// The offset of `net_cookie` in `struct net`.
    pub namespace_cookie: u32,
    /// The offset of the device in an entry of a device map.
    pub entry_device: u32,
}
