//! Loading, attaching and replacing the XDP program.

use std::{
    collections::{BTreeMap, HashMap},
    fmt,
    net::IpAddr,
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader,
    maps::{self, Map, MapData, PerCpuArray},
    programs::{Xdp, XdpMode, xdp::XdpLinkId},
};
use lfa_common::{index::Key, verdict::Verdict, word::Word};
use rustix::thread::{MembarrierCommand, membarrier};
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::{
    arena::Memory,
    mapping::{Mapping, SharedBoard},
    ring::Ring,
};
use crate::{kernel::mounts::PrivateMount, net};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("LFA_XDP_OBJECT"));
/// The maps that outlive a change of program. An array cannot grow, so a larger arena takes one.
const LASTING_MAPS: [&str; 7] =
    ["BOARD", "COUNTERS", "INDEX", "DOORBELL", "HEARD", "OVERSIZE", "AYA_LOGS"];

pub type Logger = aya_log::EbpfLogger<&'static dyn tracing::log::Log>;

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

/// The loaded program. Dropping it detaches it everywhere.
pub struct Program {
    ebpf: Ebpf,
    pub(super) pins: PrivateMount,
    debug: bool,
    arena: Mapping,
    board: SharedBoard,
    counters: PerCpuArray<MapData, u64>,
    index: maps::HashMap<MapData, Key, u32>,
    attached: HashMap<u32, (XdpLinkId, Mode)>,
}

fn forwarder(ebpf: &mut Ebpf) -> Result<&mut Xdp> {
    Ok(ebpf.program_mut("lfa_forward").context("the XDP object has no program")?.try_into()?)
}

fn take_map(ebpf: &mut Ebpf, name: &str) -> Result<Map> {
    ebpf.take_map(name).with_context(|| format!("the XDP object has no map {name}"))
}

fn load_object(pins: &PrivateMount, words: u32, debug: bool) -> Result<(Ebpf, Mapping)> {
    // A constant to the verifier, which removes the logging code when it is off.
    let level: u8 = if debug { u8::MAX } else { 0 };
    let mut loader: EbpfLoader<'_> = EbpfLoader::new();
    loader.btf(None).override_global(aya_log::LEVEL, &level, true).map_max_entries("ARENA", words);
    for name in LASTING_MAPS {
        loader.map_pin_path(name, pins.path(name));
    }
    let mut ebpf: Ebpf = loader.load(OBJECT).context("cannot create the BPF maps")?;
    forwarder(&mut ebpf)?
        .load()
        .context("the kernel refused the XDP program; lfa needs Linux 6.1 or later")?;
    let arena: Mapping = Mapping::new(&ebpf, "ARENA", words as usize * size_of::<Word>())?;
    Ok((ebpf, arena))
}

impl Program {
    pub(super) fn load(words: u32, debug: bool) -> Result<Self> {
        let pins: PrivateMount =
            PrivateMount::new("bpf").context("cannot create a BPF file system")?;
        let (mut ebpf, arena): (Ebpf, Mapping) = load_object(&pins, words, debug)?;
        let board: SharedBoard = SharedBoard::new(&ebpf)?;
        let counters: PerCpuArray<MapData, u64> = take_map(&mut ebpf, "COUNTERS")?.try_into()?;
        let index: maps::HashMap<MapData, Key, u32> = take_map(&mut ebpf, "INDEX")?.try_into()?;
        Ok(Self { ebpf, pins, debug, arena, board, counters, index, attached: HashMap::new() })
    }

    pub fn board(&self) -> SharedBoard {
        self.board.clone()
    }

    pub fn take_ring(&mut self, name: &str) -> Result<Ring> {
        Ok(Ring(take_map(&mut self.ebpf, name)?.try_into()?))
    }

    pub fn index(&mut self, key: Key, value: u32) -> Result<()> {
        self.index.insert(key, value, 0).context("the table of labels, SIDs and VLANs is full")
    }

    pub fn unindex(&mut self, key: Key) {
        // It may never have fitted.
        self.index.remove(&key).ok();
    }

    pub fn take_logger(&mut self) -> Result<Option<Logger>> {
        Ok(self.debug.then(|| Logger::init(&mut self.ebpf)).transpose()?)
    }

    pub fn mode(&self, ifindex: u32) -> Option<Mode> {
        self.attached.get(&ifindex).map(|(_, mode)| *mode)
    }

    pub fn attach(&mut self, ifindex: u32, mode: Mode) -> Result<()> {
        let flags: XdpMode = if mode == Mode::Native { XdpMode::Driver } else { XdpMode::Skb };
        let link: XdpLinkId = forwarder(&mut self.ebpf)?.attach_to_if_index(ifindex, flags)?;
        self.attached.insert(ifindex, (link, mode));
        Ok(())
    }

    /// Detaches from every interface that `keep` turns down.
    pub fn retain(&mut self, keep: impl Fn(u32) -> bool) -> Result<()> {
        for (_, (link, _)) in self.attached.extract_if(|&ifindex, _| !keep(ifindex)) {
            forwarder(&mut self.ebpf)?.detach(link)?;
        }
        Ok(())
    }

    /// Packets so far, by verdict.
    pub fn counters(&self) -> Result<BTreeMap<String, u64>> {
        let total = |verdict: &Verdict| -> Result<(String, u64)> {
            Ok((verdict.name().to_owned(), self.counters.get(&(*verdict as u32), 0)?.iter().sum()))
        };
        Verdict::ALL.iter().map(total).collect()
    }
}

impl Memory for Program {
    fn words(&self) -> &[Word] {
        self.arena.words()
    }

    /// Loads a second program over a copy of the arena, and swaps it into each link. A packet
    /// meets one program or the other, and both hold the same tables.
    fn grow(&mut self, words: u32) -> Result<()> {
        let (mut ebpf, arena): (Ebpf, Mapping) = load_object(&self.pins, words, self.debug)?;
        for (old, new) in self.arena.words().iter().zip(arena.words()) {
            new.set(old.get());
        }
        let (old, new): (&mut Xdp, &mut Xdp) = (forwarder(&mut self.ebpf)?, forwarder(&mut ebpf)?);
        for (ifindex, (link, mode)) in std::mem::take(&mut self.attached) {
            match old.take_link(link).and_then(|link| new.attach_to_link(link)) {
                Ok(link) => drop(self.attached.insert(ifindex, (link, mode))),
                Err(error) => warn!("interface {ifindex} lost its XDP program: {error}"),
            }
        }
        (self.ebpf, self.arena) = (ebpf, arena);
        Ok(())
    }
}

/// Returns once every run of the program that began before the call has ended.
pub(super) fn wait_for_packets() {
    // A global barrier is an RCU grace period. Kernels with tickless CPUs refuse it, and there a
    // wait a million times as long as a run has to do.
    if membarrier(MembarrierCommand::Global).is_err() {
        thread::sleep(Duration::from_millis(100));
    }
}

/// An address as a key of the index has it.
pub fn address_words(address: IpAddr) -> [u32; 4] {
    std::array::from_fn(|at| ((net::bits(address) >> (96 - 32 * at)) as u32).to_be())
}
