//! What is attached now, and what has been learnt by trying.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use serde::{Deserialize, Serialize};

use crate::kernel::{
    nic::{Change, Offloads, Tags},
    system::System,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// In the driver.
    Native,
    /// After the kernel has built a socket buffer.
    Generic,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Native { "native" } else { "generic" })
    }
}

/// This router's program on one interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attached {
    pub mode: Mode,
    /// An earlier process attached it, and this process must still replace it.
    pub is_stale: bool,
    /// What the driver would see of that replacement.
    pub replacement: Option<Change>,
}

/// The results of this process's attempts to attach, by ifindex.
#[derive(Clone, Debug, Default)]
pub struct Trials {
    /// The interfaces that have had their reset, or have had `rxvlan` switched off. Another try
    /// would reset them again, and if `rxvlan` is on again, the operator has switched it on.
    pub finished: BTreeSet<u32>,
    /// Those that refused the program and are not to be asked again, with the error.
    pub refusals: BTreeMap<u32, String>,
    /// Those whose driver refused native mode, with the error.
    pub native_refusals: BTreeMap<u32, String>,
    /// Those that the latest survey may show as they were without the program.
    pub unsurveyed: BTreeSet<u32>,
}

#[derive(Clone, Debug, Default)]
pub struct State {
    /// By ifindex.
    pub attached: BTreeMap<u32, Attached>,
    /// The ids of this router's programs, old and new.
    pub own_programs: BTreeSet<u32>,
    /// This process's tables are in use, so a stale program forwards nothing.
    pub has_taken_over: bool,
    pub trials: Trials,
    /// The ports that have dropped frames that native XDP redirected to them, and how.
    pub dropping: BTreeMap<u32, String>,
    /// The program may read the kernel's memory, and so a frame's socket buffer.
    pub reads_memory: bool,
    /// The offloads of each veth's peer, where they can be read, by the veth's ifindex.
    pub peers: BTreeMap<u32, Offloads>,
}

/// Makes a survey and a state show these interfaces as they would be with the program, each in its
/// mode. Most drivers say that they send for XDP only once they have a program.
pub fn assume_done(system: &mut System, state: &mut State, modes: &[(u32, Mode)]) {
    for &(ifindex, mode) in modes {
        state.attached.insert(ifindex, Attached { mode, is_stale: false, replacement: None });
        let Some(nic) = system.nics.get_mut(&ifindex) else { continue };
        if nic.tags == Tags::Stripped {
            nic.tags = Tags::Kept;
        }
        if let Some(takes) = system.drivers.as_mut().and_then(|drivers| drivers.get_mut(&ifindex)) {
            takes.frames |= mode == Mode::Native && nic.traits.sends;
        }
    }
    for bond in system.interfaces.values().filter(|bond| bond.stacking.bond.is_some()) {
        if let Some(takes) = system.drivers.as_mut().and_then(|all| all.get_mut(&bond.index)) {
            takes.frames |= takes.runs;
        }
    }
}
