//! Network cards: what the kernel tells of one, and what is known of its driver besides.

use std::{fs, io, os::fd::AsRawFd, sync::OnceLock};

use super::ethtool::{self, Features};

/// The features by which a card takes VLAN tags off before XDP runs.
const STRIPPING: [&str; 2] = ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"];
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
            resets,
        }
    }

    fn of(driver: &str) -> Option<Self> {
        use Change::{Attach, Replace, Stripping};
        Some(match driver {
            "virtio_net" => Self::new(PAGE, &[]),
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
    /// None unless it needs one for each processor.
    pub queues: Option<u32>,
}

impl Nic {
    /// One that keeps tags.
    pub fn new(driver: String) -> Self {
        let traits: Option<Traits> = Traits::of(&driver);
        let (is_known, traits) = (traits.is_some(), traits.unwrap_or(Traits::UNKNOWN));
        Self { driver, is_known, traits, tags: Tags::Kept, queues: None }
    }

    /// `socket` is any in the interface's namespace.
    pub fn read(socket: &impl AsRawFd, interface: &str) -> Self {
        let nic: Self = Self::new(ethtool::driver(socket, interface).unwrap_or_default());
        let tags: Tags = match stripping(socket, interface) {
            Ok(Features { active: 0, .. }) => Tags::Kept,
            Ok(Features { active, changeable }) if active & !changeable == 0 => Tags::Stripped,
            _ => Tags::AlwaysStripped,
        };
        let queues = nic.traits.needs_queue_per_cpu.then(|| ethtool::queues(socket, interface));
        Self { tags, queues: queues.and_then(Result::ok), ..nic }
    }
}

/// Its features, of those that strip tags.
fn stripping(socket: &impl AsRawFd, interface: &str) -> io::Result<Features> {
    static BITS: OnceLock<u64> = OnceLock::new();
    let bits: u64 = match BITS.get() {
        Some(&bits) => bits,
        None => ethtool::feature_bits(socket, interface, &STRIPPING)?,
    };
    BITS.set(bits).ok();
    let Features { active, changeable } = ethtool::features(socket, interface)?;
    Ok(Features { active: active & bits, changeable: changeable & bits })
}

/// The features by which it strips tags now, for [`ethtool::switch`].
pub fn stripping_bits(socket: &impl AsRawFd, interface: &str) -> io::Result<u64> {
    stripping(socket, interface).map(|features| features.active)
}

/// One more than the highest number that a running processor has.
pub fn processors() -> u32 {
    let online: String = fs::read_to_string("/sys/devices/system/cpu/online").unwrap_or_default();
    let last: Option<u32> =
        online.trim().rsplit([',', '-']).next().and_then(|last| last.parse().ok());
    last.map_or(1, |last| last + 1)
}
