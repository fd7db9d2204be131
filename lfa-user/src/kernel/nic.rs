//! Network cards: what the kernel tells of one, and what is known of its driver besides.

use std::{fs, io, os::fd::AsRawFd, sync::OnceLock};

use super::ethtool::{self, Features};

/// The MTU whose frames fit one page, with XDP's room before and after.
const PAGE: u32 = 3498;
/// The same for the buffers of 3 kB that Intel's drivers have.
const INTEL: u32 = 3046;

/// A change that may make a driver take its link down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// Of a native program, and its removal.
    Attach,
    Replace,
    /// Switching the stripping of tags off or on.
    Stripping,
}

/// What a driver's source says, in Linux 6.1 and 6.12. `docs/ports.md` has the same table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traits {
    /// The largest MTU at which a native program can redirect, unless the kernel says that it
    /// takes frames in several buffers. Zero if none can.
    pub native_mtu: u32,
    /// With a native program of its own, it sends what others redirect to it.
    pub sends: bool,
    /// It sends by the queue of the receiving processor's number, and drops if there is none.
    pub needs_queue_per_cpu: bool,
    /// It says that it sends frames in several buffers, and sends only the first.
    pub truncates: bool,
    /// Its frames come from a hypervisor, which may leave their checksums unfinished.
    pub is_paravirtual: bool,
    /// It hands such frames to native XDP as if they were finished.
    pub hides_checksums: bool,
    pub resets: &'static [Change],
}

impl Traits {
    /// The worst that is likely.
    const UNKNOWN: Self = Self::new(1500, &[Change::Attach, Change::Replace, Change::Stripping]);

    const fn new(native_mtu: u32, resets: &'static [Change]) -> Self {
        Self {
            native_mtu,
            sends: native_mtu > 0,
            needs_queue_per_cpu: false,
            truncates: false,
            is_paravirtual: false,
            hides_checksums: false,
            resets,
        }
    }

    fn of(driver: &str) -> Option<Self> {
        use Change::{Attach, Replace, Stripping};
        Some(match driver {
            "virtio_net" => Self { is_paravirtual: true, ..Self::new(PAGE, &[]) },
            "vif" => Self { is_paravirtual: true, hides_checksums: true, ..Self::new(0, &[]) },
            "e1000" | "e1000e" => Self::new(0, &[Stripping]),
            "igb" | "ixgbe" | "ice" => Self::new(INTEL, &[Attach]),
            "igc" => Self::new(1500, &[Attach, Replace]),
            "ixgbevf" => Self::new(0, &[]),
            "i40e" => Self { needs_queue_per_cpu: true, ..Self::new(INTEL, &[Attach]) },
            "mlx5_core" => Self { needs_queue_per_cpu: true, ..Self::new(PAGE, &[Attach]) },
            "mlx4_en" => Self { sends: false, ..Self::new(PAGE, &[Attach]) },
            "bnxt_en" => Self { truncates: true, ..Self::new(PAGE, &[Attach, Replace, Stripping]) },
            "ena" => Self::new(PAGE, &[Attach]),
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tags {
    Kept,
    /// Until it is told not to.
    Stripped,
    AlwaysStripped,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Nic {
    pub driver: String,
    /// Otherwise its traits are a guess.
    pub is_known: bool,
    pub traits: Traits,
    pub tags: Tags,
    /// It receives TCP segments that its hardware or hypervisor has merged.
    pub merges: bool,
    /// None unless it needs one for each processor.
    pub queues: Option<u32>,
}

impl Nic {
    /// One that keeps tags.
    pub fn new(driver: String) -> Self {
        let traits: Option<Traits> = Traits::of(&driver);
        let (is_known, traits) = (traits.is_some(), traits.unwrap_or(Traits::UNKNOWN));
        Self { driver, is_known, traits, tags: Tags::Kept, merges: false, queues: None }
    }

    /// `socket` is any in the interface's namespace.
    pub fn read(socket: &impl AsRawFd, interface: &str) -> Self {
        let nic: Self = Self::new(ethtool::driver(socket, interface).unwrap_or_default());
        let of_kind = |kind: Feature| features(socket, interface, kind);
        let tags: Tags = match of_kind(Feature::Stripping) {
            Ok(Features { active: 0, .. }) => Tags::Kept,
            Ok(Features { active, changeable }) if active & !changeable == 0 => Tags::Stripped,
            _ => Tags::AlwaysStripped,
        };
        let merges: bool = of_kind(Feature::Merging).is_ok_and(|merging| merging.active != 0);
        let queues = nic.traits.needs_queue_per_cpu.then(|| ethtool::queues(socket, interface));
        Self { tags, merges, queues: queues.and_then(Result::ok), ..nic }
    }
}

/// A kind of the features that `ethtool -k` lists.
#[derive(Clone, Copy)]
pub enum Feature {
    /// A card takes VLAN tags off before XDP runs.
    Stripping,
    /// A card merges TCP segments. Generic XDP switches that off, and leaves it off.
    Merging,
    Checksumming,
    Segmenting,
    /// A sender keeps VLAN tags beside its frames.
    Tagging,
}

impl Feature {
    const NAMES: [&[&str]; 5] = [
        &["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"],
        &["rx-gro-hw"],
        &["tx-checksum-ip-generic"],
        &["tx-tcp-segmentation", "tx-tcp6-segmentation", "tx-udp-segmentation"],
        &["tx-vlan-hw-insert", "tx-vlan-stag-hw-insert"],
    ];

    /// Its bits on the running kernel.
    fn bits(self, socket: &impl AsRawFd) -> io::Result<u64> {
        static BITS: [OnceLock<u64>; Feature::NAMES.len()] = [const { OnceLock::new() }; _];
        if let Some(&bits) = BITS[self as usize].get() {
            return Ok(bits);
        }
        let bits: u64 = ethtool::feature_bits(socket, "lo", Self::NAMES[self as usize])?;
        Ok(*BITS[self as usize].get_or_init(|| bits))
    }
}

/// An interface's features of one kind.
pub fn features(socket: &impl AsRawFd, interface: &str, kind: Feature) -> io::Result<Features> {
    let bits: u64 = kind.bits(socket)?;
    let Features { active, changeable } = ethtool::features(socket, interface)?;
    Ok(Features { active: active & bits, changeable: changeable & bits })
}

/// What a veth leaves to hardware that it does not have, and so to whoever receives its frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offloads {
    pub checksums: bool,
    /// It sends packets larger than its MTU, or would if the other end had no native XDP.
    pub segments: bool,
    /// It keeps VLAN tags beside its frames.
    pub tags: bool,
}

impl Offloads {
    /// From the features that are on, and those that the operator wants on.
    pub fn of(socket: &impl AsRawFd, active: u64, wanted: u64) -> io::Result<Self> {
        let checksums: bool = active & Feature::Checksumming.bits(socket)? != 0;
        Ok(Self {
            checksums,
            segments: checksums && wanted & Feature::Segmenting.bits(socket)? != 0,
            tags: active & Feature::Tagging.bits(socket)? != 0,
        })
    }
}

/// One more than the highest number that a running processor has.
pub fn processors() -> u32 {
    let online: String = fs::read_to_string("/sys/devices/system/cpu/online").unwrap_or_default();
    let last: Option<u32> =
        online.trim().rsplit([',', '-']).next().and_then(|last| last.parse().ok());
    last.map_or(1, |last| last + 1)
}
