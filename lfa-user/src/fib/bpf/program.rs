//! Loading the forwarder, and putting it behind the ports.

use std::{collections::BTreeMap, net::IpAddr, path::Path, sync::Arc, thread, time::Duration};

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader,
    maps::{self, MapData, PerCpuArray},
    programs::Xdp,
};
use itertools::Itertools;
use lfa_common::{
    device::Reader,
    index::Key,
    kernel_path::{MAX_OWN_DESTINATIONS, OwnDestination},
    multicast::{MAX_OUTPUTS, MAX_SLOTS, MAX_TREES, MAX_WINDOWS, WINDOW},
    session,
    trie::{Entry, Family, ROOT_WORDS},
    verdict::Verdict,
    word::Word,
};
use rustix::thread::{MembarrierCommand, membarrier};
use tracing::warn;

use super::{
    arena::Memory,
    attachments::Attachments,
    devices::{self, Devices, Locator, Reading},
    dispatcher::{self, Dispatcher},
    mapping::{Mapping, SharedBoard, SharedSessions, take_map},
    multicast::MulticastMaps,
    predecessor::Predecessor,
    ring::{self, Ring},
    tc::TcPrograms,
};
use crate::{kernel::mounts::PrivateMount, ports::Mode};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("LFA_XDP_OBJECT"));
/// The maps that outlive a change of program. An array cannot grow, so a larger arena takes one.
const LASTING_MAPS: [&str; 23] = [
    "BOARD",
    "COUNTERS",
    "INDEX",
    devices::MAP,
    devices::TC_MAP,
    "OWN_DESTINATIONS",
    "DOORBELL",
    "HANDED_BACK",
    "HEARD",
    "SENT",
    "IGP_CUE",
    session::MAP,
    "REFUSED",
    "AYA_LOGS",
    "TREE_INDEX",
    "TREES",
    "OUTPUTS",
    "WINDOWS",
    "FANOUTS",
    "RANGES",
    "UPSTREAM_SOURCES",
    "REPORTS",
    "RELAY",
];
const RELAY_BYTES: usize = 4 << 20;
const REPORT_BYTES: usize = 1 << 20;

/// The parts of the program that are off unless they are asked for.
#[derive(Clone, Copy, Default)]
pub struct Features {
    pub debug: bool,
    pub multicast: bool,
    pub rtp_merge: bool,
    /// Packets read carrier, if the kernel allows it.
    pub reads_carrier: bool,
    /// The most that the arena may grow to.
    pub max_words: u32,
}

pub type Logger = aya_log::EbpfLogger<&'static dyn tracing::log::Log>;

/// The loaded program. Its [`Attachments`] decide whether it outlives this.
pub struct Program {
    ebpf: Ebpf,
    /// Where a program with a larger arena finds the other maps.
    pins: PrivateMount,
    features: Features,
    arena: Mapping,
    /// Those that a tc program may still read, until it has been replaced on every port.
    old_arenas: Vec<Mapping>,
    pub tc: Result<Arc<TcPrograms>, &'static str>,
    own_destinations: maps::HashMap<MapData, OwnDestination, u8>,
    board: SharedBoard,
    counters: PerCpuArray<MapData, u64>,
    index: maps::HashMap<MapData, Key, u32>,
    pub attachments: Attachments,
    pub dispatcher: Dispatcher,
    has_taken_over: bool,
    /// Those whose programs have been taken over, and whose leases have yet to be ended.
    predecessors: Vec<Predecessor>,
    reading: Reading,
    locator: Option<Locator>,
    /// Why packets do not read carrier although they were asked to.
    pub refusal: Option<String>,
}

fn forwarder(ebpf: &mut Ebpf) -> Result<&mut Xdp> {
    Ok(ebpf.program_mut("lfa_forwarder").context("the XDP object has no program")?.try_into()?)
}

fn load_object(
    pins: &PrivateMount,
    words: u32,
    features: Features,
    reading: &Reading,
) -> Result<(Ebpf, Mapping)> {
    // Constants to the verifier, which removes the code that is off.
    let (debug, multicast): (u8, u8) = (features.debug.into(), features.multicast.into());
    let mut loader: EbpfLoader<'_> = EbpfLoader::new();
    loader.override_global("DEBUG", &debug, true).map_max_entries("ARENA", words);
    loader.override_global("MULTICAST", &multicast, true);
    let sizes = [
        ("TREE_INDEX", MAX_TREES),
        ("TREES", MAX_SLOTS),
        ("UPSTREAM_SOURCES", MAX_TREES),
        ("OUTPUTS", MAX_OUTPUTS),
        ("RELAY", RELAY_BYTES),
        ("REPORTS", REPORT_BYTES),
    ];
    let windows = features.rtp_merge.then_some(("WINDOWS", MAX_WINDOWS * WINDOW as usize));
    for (name, size) in sizes.into_iter().chain(windows).filter(|_| features.multicast) {
        loader.map_max_entries(name, size as u32);
    }
    for name in LASTING_MAPS {
        loader.map_pin_path(name, pins.path(name));
    }
    let mut ebpf: Ebpf = reading.load(loader, OBJECT).context("cannot create the BPF maps")?;
    forwarder(&mut ebpf)?
        .load()
        .context("the kernel refused the XDP program; lfa needs Linux 6.1 or later")?;
    let arena: Mapping = Mapping::new(&ebpf, "ARENA", words as usize * size_of::<Word>())?;
    Ok((ebpf, arena))
}

impl Program {
    pub(super) fn load(
        words: u32,
        features: Features,
        mut attachments: Attachments,
    ) -> Result<Self> {
        let dispatcher: Dispatcher = Dispatcher::load(&mut attachments)?;
        let pins: PrivateMount =
            PrivateMount::new("bpf").context("cannot create a BPF file system")?;
        let found: Result<Locator> = Locator::load(&pins);
        let mut reading: Reading = found.as_ref().map(|it| it.reading).unwrap_or_default();
        let (locator, refusal): (Option<Locator>, Option<String>) = match found {
            _ if !features.reads_carrier => {
                reading.leave_carrier();
                (None, None)
            }
            Ok(locator) => (Some(locator), None),
            Err(error) => (None, Some(format!("{error:#}"))),
        };
        let (mut ebpf, arena): (Ebpf, Mapping) = load_object(&pins, words, features, &reading)?;
        if !dispatcher.is_inherited {
            dispatcher.lead_to(forwarder(&mut ebpf)?)?;
        }
        // SAFETY: it is made of words.
        let board: SharedBoard = unsafe { SharedBoard::new(&ebpf, "BOARD")? };
        let counters: PerCpuArray<MapData, u64> = take_map(&mut ebpf, "COUNTERS")?.try_into()?;
        let index: maps::HashMap<MapData, Key, u32> = take_map(&mut ebpf, "INDEX")?.try_into()?;
        Ok(Self {
            tc: TcPrograms::load(&mut ebpf),
            own_destinations: take_map(&mut ebpf, "OWN_DESTINATIONS")?.try_into()?,
            old_arenas: Vec::new(),
            ebpf,
            pins,
            features,
            arena,
            board,
            counters,
            index,
            attachments,
            reading,
            locator,
            refusal,
            dispatcher,
            has_taken_over: false,
            predecessors: Vec::new(),
        })
    }

    /// Loads the program and lets it go again. Returns how packets would read carrier or why not,
    /// and why there would be no tc programs.
    pub fn probe(features: Features) -> Result<(Result<Reader>, Option<&'static str>)> {
        let pins: PrivateMount = PrivateMount::new("bpf")?;
        let reading: Result<Reading> = Locator::load(&pins).map(|locator| locator.reading);
        let (mut ebpf, _) =
            load_object(&pins, 1, features, reading.as_ref().unwrap_or(&Reading::default()))?;
        Ok((reading.map(|reading| reading.reader()), TcPrograms::load(&mut ebpf).err()))
    }

    /// What a start on this state directory would find on the ports. Nothing is changed.
    pub fn foresee(state: &Path, is_lasting: bool) -> Result<Attachments> {
        // The state of a router in another namespace, or a newer build's, tells nothing of these.
        let mut attachments: Attachments = Attachments::open(state, is_lasting)
            .or_else(|_| Attachments::fresh(state, is_lasting))?;
        Dispatcher::load(&mut attachments).ok();
        Ok(attachments)
    }

    /// Lets XDP trust the tables for this long from now.
    pub fn renew(&self, lease: Duration) {
        self.board.freshness.lease.set((ring::now() + lease).as_nanos() as u64);
    }

    pub fn board(&self) -> SharedBoard {
        self.board.clone()
    }

    pub fn sessions(&self) -> Result<SharedSessions> {
        // SAFETY: the table is made of words.
        unsafe { SharedSessions::new(&self.ebpf, session::MAP) }
    }

    pub fn take_ring(&mut self, name: &str) -> Result<Ring> {
        Ok(Ring(take_map(&mut self.ebpf, name)?.try_into()?))
    }

    pub fn take_devices(&mut self) -> Result<Devices> {
        let map = take_map(&mut self.ebpf, devices::MAP)?.try_into()?;
        let tc_map = take_map(&mut self.ebpf, devices::TC_MAP)?.try_into()?;
        Ok(Devices { maps: [map, tc_map], locator: self.locator.take() })
    }

    /// In order.
    pub fn own_destinations(&self) -> Vec<IpAddr> {
        let keys = self.own_destinations.keys().flatten().take(MAX_OWN_DESTINATIONS as usize);
        let address = |key: OwnDestination| ring::address(Family::BOTH[key[4] as usize], &key[..4]);
        keys.map(address).sorted().dedup().collect()
    }

    /// Their path lists would soon name next hops whose slots are others'.
    pub(super) fn void_old_arenas(&mut self) {
        self.old_arenas.drain(..).for_each(|arena| void(&arena));
    }

    pub fn take_multicast(&mut self) -> Result<MulticastMaps> {
        MulticastMaps::new(&mut self.ebpf)
    }

    pub fn index(&mut self, key: Key, value: u32) -> Result<()> {
        self.index.insert(key, value, 0).context("the table of labels, SIDs and VLANs is full")
    }

    pub fn unindex(&mut self, key: Key) {
        // It may never have fitted.
        self.index.remove(&key).ok();
    }

    pub fn take_logger(&mut self) -> Result<Option<Logger>> {
        Ok(self.features.debug.then(|| Logger::init(&mut self.ebpf)).transpose()?)
    }

    pub fn attach(&mut self, ifindex: u32, mode: Mode) -> Result<()> {
        self.attachments.attach(&mut self.dispatcher.program, ifindex, mode)
    }

    pub fn replace(&mut self, ifindex: u32) -> Result<()> {
        self.attachments.replace(&mut self.dispatcher.program, ifindex)
    }

    pub fn has_taken_over(&self) -> bool {
        self.has_taken_over
    }

    /// Puts this forwarder in place of a predecessor's. An earlier release's program is replaced on
    /// the ports that are `calm` about it, and on the others passes all to the kernel once its lease is ended.
    pub fn take_over(&mut self, calm: &[u32]) -> Result<()> {
        self.predecessors = Predecessor::all(&self.attachments);
        self.attachments.take_over()?;
        self.dispatcher.lead_to(forwarder(&mut self.ebpf)?)?;
        self.has_taken_over = true;
        calm.iter().try_for_each(|&ifindex| self.replace(ifindex))?;
        // Earlier releases pin a tracing program, which would run for good.
        self.attachments.fresh_pin("hook");
        self.pin()
    }

    /// Has the programs that were taken over leave every packet alone from now on.
    pub fn end_predecessors_leases(&mut self) {
        let lease: u64 = self.board.freshness.lease.get();
        // With a dispatcher of its own on some port, this process is among them.
        self.predecessors.drain(..).for_each(|other| other.end_lease(lease));
    }

    fn pin(&mut self) -> Result<()> {
        let Some(path) = self.attachments.fresh_pin("program") else { return Ok(()) };
        forwarder(&mut self.ebpf)?.pin(path)?;
        let place = |name: &str| {
            self.attachments.fresh_pin(&format!("map-{name}")).context("the pins are gone")
        };
        self.dispatcher.table.pin(place(dispatcher::TABLE)?)?;
        for name in LASTING_MAPS {
            MapData::from_pin(self.pins.path(name))?.pin(place(name)?)?;
        }
        Ok(self.ebpf.map("ARENA").context("there is no arena")?.pin(place("ARENA")?)?)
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

    /// Loads a second program over a copy of the arena, and has the dispatcher lead to that. A packet
    /// meets one program or the other, and both hold the same tables.
    fn grow(&mut self, words: u32) -> Result<()> {
        let (mut ebpf, arena): (Ebpf, Mapping) =
            load_object(&self.pins, words, self.features, &self.reading)?;
        let tc = TcPrograms::load(&mut ebpf);
        // Those that were handed out need no second descriptor.
        for name in LASTING_MAPS.into_iter().filter(|name| self.ebpf.map(name).is_none()) {
            ebpf.take_map(name);
        }
        for (old, new) in self.arena.words().iter().zip(arena.words()) {
            new.set(old.get());
        }
        if self.has_taken_over || !self.dispatcher.is_inherited {
            self.dispatcher.lead_to(forwarder(&mut ebpf)?)?;
        }
        (self.ebpf, self.tc) = (ebpf, tc);
        self.old_arenas.push(std::mem::replace(&mut self.arena, arena));
        if self.has_taken_over {
            self.pin().unwrap_or_else(|error| warn!("cannot pin the larger XDP table: {error:#}"));
        }
        Ok(())
    }

    fn limit(&self) -> u32 {
        self.features.max_words
    }
}

/// Leaves every prefix to the kernel.
fn void(arena: &Mapping) {
    let to_kernel: u64 = u64::from(Entry::KERNEL.0) << 32 | u64::from(Entry::KERNEL.0);
    arena.words()[..2 * ROOT_WORDS as usize].iter().for_each(|word| word.set(to_kernel));
}

/// Returns once every run of the program that began before the call has ended.
pub fn wait_for_packets() {
    // A global barrier is an RCU grace period. Kernels with tickless CPUs refuse it, and there a
    // wait a million times as long as a run has to do.
    if membarrier(MembarrierCommand::Global).is_err() {
        thread::sleep(Duration::from_millis(100));
    }
}
