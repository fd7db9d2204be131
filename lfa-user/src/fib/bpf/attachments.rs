//! What holds the program on its ports, beyond the life of the controller.
//!
//! Links, the program and its maps are pinned in a BPF file system at `bpf` in the state directory.
//! A mount in a namespace of the process's own, as under `ip netns exec`, would end with it. There
//! the program is attached by netlink, so that the interface itself holds it.
//!
//! A successor forwards by none of its predecessor's maps. It fills its own, and then puts its
//! forwarder behind the [dispatcher](super::dispatcher). So only the record below, the dispatcher
//! and the links' names must stay readable.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fs, io,
    os::fd::AsFd,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use aya::programs::{
    ProgramInfo, Xdp, XdpMode,
    links::{FdLink, PinnedLink},
    loaded_programs,
    xdp::{XdpLink, XdpLinkId},
};
use rustix::net::netdevice::index_to_name;
use serde::{Deserialize, Serialize};

use crate::{
    kernel::{
        ethtool,
        interfaces::{self, Interface, Interfaces},
        mounts,
        netlink::Netlink,
        nic::{self, Change, Feature},
        socket, xdp,
    },
    ports::{Attached, Mode, State},
};

const LAYOUT: u32 = 1;
const RECORD: &str = "xdp.json";
pub(super) const PROGRAM: &str = "lfa_forward";
/// The kernel lets go of an unpinned link a little later.
const RELEASE: Duration = Duration::from_secs(5);
/// How long a port that was reset keeps the next from being detached.
const RETURN: Duration = Duration::from_secs(10);

#[derive(Default, Serialize, Deserialize)]
struct Record {
    layout: u32,
    /// The cookie of the network namespace.
    namespace: u64,
    /// The ids of the programs that may be on the ports.
    programs: BTreeSet<u32>,
    ports: BTreeMap<u32, Mode>,
    /// The features to switch on again at the end, above all those that strip VLAN tags.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    stripping: BTreeMap<u32, u64>,
}

pub struct Attachments {
    state: PathBuf,
    record: Record,
    pins: Option<PathBuf>,
    /// These hold a program that is to end with the process.
    links: HashMap<u32, FdLink>,
    is_lasting: bool,
    /// The id of the program that the ports are to have.
    dispatcher: u32,
    /// Until the take-over, the ports that a predecessor had.
    inherited: BTreeSet<u32>,
    /// The ports that still run an earlier process's program, each with that program's id.
    stale: BTreeMap<u32, u32>,
    pub has_predecessor: bool,
    /// A survey that began before this may show other programs than the ports have.
    pub changed_at: Instant,
}

fn read_record(state: &Path) -> Result<Option<Record>> {
    let path: PathBuf = state.join(RECORD);
    let read = || -> Result<Option<Record>> {
        let value: serde_json::Value = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            bytes => serde_json::from_slice(&bytes?)?,
        };
        ensure!(
            value["layout"] == LAYOUT,
            "it has layout {}, and this lfa knows layout {LAYOUT}; run the newer lfa, or have that detach",
            value["layout"]
        );
        Ok(Some(serde_json::from_value(value)?))
    };
    read().with_context(|| format!("cannot use the state in {}", path.display()))
}

impl Attachments {
    /// Finds what a predecessor left. Nothing is changed yet.
    pub fn open(state: &Path, is_lasting: bool) -> Result<Self> {
        Self::after(read_record(state)?, state, is_lasting)
    }

    /// As if no predecessor had left anything.
    pub(super) fn fresh(state: &Path, is_lasting: bool) -> Result<Self> {
        Self::after(None, state, is_lasting)
    }

    fn after(found: Option<Record>, state: &Path, is_lasting: bool) -> Result<Self> {
        let namespace: u64 = socket::namespace_cookie()?;
        let has_predecessor: bool = found.is_some();
        let mut record: Record = found.unwrap_or_default();
        if has_predecessor {
            // After a reboot, the same ids are other programs'.
            let loaded =
                loaded_programs().flatten().filter(|info| info.name_as_str() == Some(PROGRAM));
            record.programs = &record.programs & &loaded.map(|info| info.id()).collect();
        }
        ensure!(
            record.programs.is_empty() || record.namespace == namespace,
            "the router with the state directory {} forwards in another network namespace; run this command there",
            state.display()
        );
        record.stripping.retain(|_, _| record.namespace == namespace);
        (record.layout, record.namespace) = (LAYOUT, namespace);
        let pins: Option<PathBuf> = Some(state.join("bpf")).filter(|path| mounts::is_bpf(path));
        let mut attachments: Self = Self {
            state: state.to_owned(),
            record,
            pins,
            links: HashMap::new(),
            is_lasting,
            dispatcher: 0,
            inherited: BTreeSet::new(),
            stale: BTreeMap::new(),
            has_predecessor,
            changed_at: Instant::now(),
        };
        let interfaces: Interfaces = interfaces::dump(&mut Netlink::route()?)?;
        attachments.forget_lost(&interfaces);
        let Record { ports, stripping, .. } = &attachments.record;
        attachments.inherited = ports.keys().chain(stripping.keys()).copied().collect();
        let program = |ifindex: &u32| Some((*ifindex, interfaces[ifindex].xdp_program?));
        attachments.stale = ports.keys().filter_map(program).collect();
        Ok(attachments)
    }

    /// Takes the program with this id as the one that the ports are to have.
    pub(super) fn settle_on(&mut self, dispatcher: u32) {
        self.dispatcher = dispatcher;
        self.stale.retain(|_, program| *program != dispatcher || !self.is_lasting);
    }

    /// Mounts the file system for pins, if it would last and is allowed.
    pub fn prepare(&mut self) {
        if self.is_lasting && self.pins.is_none() && !mounts::has_own_namespace() {
            self.pins = Some(self.state.join("bpf")).filter(|path| mounts::mount_bpf(path).is_ok());
        }
    }

    /// Where a pin of this name goes. One that is there already is removed.
    pub fn fresh_pin(&self, name: &str) -> Option<PathBuf> {
        let path: PathBuf = self.pins.as_ref().filter(|_| self.is_lasting)?.join(name);
        fs::remove_file(&path).ok();
        Some(path)
    }

    fn unpin_all(&self) -> Result<()> {
        for entry in self.pins.iter().map(fs::read_dir) {
            entry?.flatten().for_each(|pin| drop(fs::remove_file(pin.path())));
        }
        Ok(())
    }

    fn link_pin(&self, ifindex: u32) -> Option<PathBuf> {
        Some(self.pins.as_ref()?.join(format!("link-{ifindex}"))).filter(|path| path.exists())
    }

    /// Those that may be on the ports.
    pub(super) fn programs(&self) -> impl Iterator<Item = ProgramInfo> {
        let wanted: &BTreeSet<u32> = &self.record.programs;
        let loaded = (!wanted.is_empty()).then(loaded_programs).into_iter().flatten().flatten();
        loaded.filter(|program| wanted.contains(&program.id()))
    }

    /// What is attached now. The rest of the state is left at its defaults.
    pub fn state(&self) -> State {
        let attached = |(&ifindex, &mode): (&u32, &Mode)| {
            let old: Option<&u32> = self.stale.get(&ifindex);
            let replacement: Option<Change> = match old {
                Some(_) if !self.is_lasting && self.link_pin(ifindex).is_none() => {
                    Some(Change::Attach)
                }
                Some(&program) if program != self.dispatcher => Some(Change::Replace),
                _ => None,
            };
            (ifindex, Attached { mode, is_stale: old.is_some(), replacement })
        };
        State {
            attached: self.record.ports.iter().map(attached).collect(),
            own_programs: self.record.programs.clone(),
            ..State::default()
        }
    }

    pub fn is_inheriting(&self) -> bool {
        !self.inherited.is_empty()
    }

    /// Forgets the ports that are gone, or from which someone has taken the program.
    pub fn forget_lost(&mut self, interfaces: &Interfaces) {
        self.record.stripping.retain(|ifindex, _| interfaces.contains_key(ifindex));
        let runs = |ifindex: &u32| {
            interfaces
                .get(ifindex)
                .and_then(|port| port.xdp_program)
                .is_some_and(|id| self.record.programs.contains(&id))
        };
        for ifindex in
            self.record.ports.keys().copied().filter(|ifindex| !runs(ifindex)).collect::<Vec<u32>>()
        {
            self.record.ports.remove(&ifindex);
            self.release_link(ifindex);
        }
    }

    /// Before each change, so that a crash cannot leave a program that no record has.
    fn save(&mut self) -> Result<()> {
        self.record.programs.insert(self.dispatcher);
        let aside: PathBuf = self.state.join(format!("{RECORD}.new"));
        fs::write(&aside, serde_json::to_vec(&self.record)?)
            .and_then(|()| fs::rename(&aside, self.state.join(RECORD)))
            .with_context(|| format!("cannot write {RECORD} in {}", self.state.display()))
    }

    pub fn attach(&mut self, program: &mut Xdp, ifindex: u32, mode: Mode) -> Result<()> {
        self.record.ports.insert(ifindex, mode);
        let outcome: Result<()> = self.save().and_then(|()| {
            if self.is_lasting && self.pins.is_none() {
                return Ok(xdp::attach(
                    ifindex,
                    program.fd()?.as_fd(),
                    mode == Mode::Native,
                    false,
                )?);
            }
            let id: XdpLinkId = program.attach_to_if_index(
                ifindex,
                if mode == Mode::Native { XdpMode::Driver } else { XdpMode::Skb },
            )?;
            let link: FdLink = program.take_link(id)?.try_into()?;
            match self.fresh_pin(&format!("link-{ifindex}")) {
                Some(path) => drop(link.pin(path)?),
                None => drop(self.links.insert(ifindex, link)),
            }
            Ok(())
        });
        outcome.inspect_err(|_| self.record.ports.retain(|&other, _| other != ifindex))?;
        self.changed_at = Instant::now();
        Ok(())
    }

    /// Notes the features of a kind that are on, before something switches them off. Returns them.
    pub fn restore_on_detach(&mut self, port: &Interface, kind: Feature) -> Result<u64> {
        let bits: u64 = nic::features(&Netlink::route()?, &port.name, kind)?.active;
        *self.record.stripping.entry(port.index).or_default() |= bits;
        self.save().map(|()| bits)
    }

    /// Has a card leave VLAN tags in its frames for as long as it has the program.
    pub fn keep_tags(&mut self, port: &Interface) -> Result<()> {
        let bits: u64 = self.restore_on_detach(port, Feature::Stripping)?;
        ethtool::switch(&Netlink::route()?, &port.name, bits, false)
            .with_context(|| format!("cannot switch rxvlan off on {}", port.name))?;
        self.changed_at = Instant::now();
        Ok(())
    }

    /// From now on, no port is a predecessor's.
    pub(super) fn take_over(&mut self) -> Result<()> {
        (self.inherited, self.changed_at) = (BTreeSet::new(), Instant::now());
        self.forget_lost(&interfaces::dump(&mut Netlink::route()?)?);
        self.save().and_then(|()| self.tidy())
    }

    /// Puts the dispatcher in place of a predecessor's program on one port, in one step.
    pub fn replace(&mut self, program: &mut Xdp, ifindex: u32) -> Result<()> {
        let Some(&mode) = self.record.ports.get(&ifindex) else { return Ok(()) };
        self.replace_one(program, ifindex, mode)?;
        self.changed_at = Instant::now();
        self.stale.remove(&ifindex);
        self.tidy()
    }

    /// Forgets the predecessor once no port has its program.
    fn tidy(&mut self) -> Result<()> {
        if self.stale.is_empty() {
            self.record.programs.clear();
            // If this fails, the record only names a program too many.
            self.save().ok();
        }
        if self.stale.is_empty() && !self.is_lasting { self.unpin_all() } else { Ok(()) }
    }

    fn replace_one(&mut self, program: &mut Xdp, ifindex: u32, mode: Mode) -> Result<()> {
        let pin: Option<PathBuf> = self.link_pin(ifindex);
        let link: FdLink = match (self.links.remove(&ifindex), &pin) {
            (Some(link), _) => link,
            (None, Some(path)) => PinnedLink::from_pin(path)?.into(),
            (None, None) if self.is_lasting => {
                return Ok(xdp::attach(
                    ifindex,
                    program.fd()?.as_fd(),
                    mode == Mode::Native,
                    true,
                )?);
            }
            // Only a link ends with the process, and none can replace what an interface holds.
            (None, None) => {
                xdp::detach(ifindex, mode == Mode::Native)?;
                return self.attach(program, ifindex, mode);
            }
        };
        let id: XdpLinkId = program.attach_to_link(XdpLink::try_from(link)?)?;
        let link: FdLink = program.take_link(id)?.try_into()?;
        if !self.is_lasting {
            self.links.insert(ifindex, link);
            pin.map(fs::remove_file).transpose()?;
        }
        Ok(())
    }

    /// Returns whether the port had a link.
    fn release_link(&mut self, ifindex: u32) -> bool {
        self.inherited.remove(&ifindex);
        self.stale.remove(&ifindex);
        self.links.remove(&ifindex).is_some()
            || self.link_pin(ifindex).is_some_and(|path| fs::remove_file(path).is_ok())
    }

    /// Detaches from the ports that `keep` turns down, but from none that is inherited unless `all`.
    pub fn retain(&mut self, keep: impl Fn(u32) -> bool, all: bool) -> Result<()> {
        let is_unwanted =
            |ifindex: &u32| !keep(*ifindex) && (all || !self.inherited.contains(ifindex));
        let unwanted: Vec<(u32, Mode)> =
            self.record.ports.extract_if(.., |ifindex, _| is_unwanted(ifindex)).collect();
        let stripping: Vec<(u32, u64)> =
            self.record.stripping.extract_if(.., |ifindex, _| is_unwanted(ifindex)).collect();
        for &(ifindex, mode) in &unwanted {
            if !self.release_link(ifindex) {
                xdp::detach(ifindex, mode == Mode::Native)?;
            }
        }
        let is_free = |port: &Interface| port.xdp_program.is_none();
        wait_for(unwanted.iter().map(|(ifindex, _)| *ifindex).collect(), is_free, RELEASE)?;
        for (ifindex, bits) in stripping {
            let socket: Netlink = Netlink::route()?;
            // The interface may be gone.
            index_to_name(&socket, ifindex)
                .map(|name| ethtool::switch(&socket, &name, bits, true))
                .ok();
        }
        Ok(())
    }

    /// Takes the program off every port, and removes the pins and the record. That may reset a
    /// card, so each is back before the next one's turn.
    pub fn clear(mut self) -> Result<()> {
        for card in interfaces::dump(&mut Netlink::route()?)?.into_values() {
            let is_own: bool = self.inherited.contains(&card.index);
            if is_own && card.kind.is_none() && card.carrier {
                self.retain(|ifindex| ifindex != card.index, true)?;
                wait_for(vec![card.index], |card| card.carrier && card.is_running, RETURN)?;
            }
        }
        self.retain(|_| false, true)?;
        self.unpin_all()?;
        if let Some(pins) = &self.pins {
            // Someone else's mount may be out of reach, and is empty now.
            mounts::unmount(pins).ok();
        }
        fs::remove_dir(self.state.join("bpf")).ok();
        fs::remove_file(self.state.join(RECORD)).ok();
        Ok(())
    }
}

/// Returns once something holds for each of these ports that exists, or after so long.
fn wait_for(ports: Vec<u32>, holds: impl Fn(&Interface) -> bool, patience: Duration) -> Result<()> {
    let deadline: Instant = Instant::now() + patience;
    while !ports.is_empty() && Instant::now() < deadline {
        let now: Interfaces = interfaces::dump(&mut Netlink::route()?)?;
        if ports.iter().filter_map(|ifindex| now.get(ifindex)).all(&holds) {
            break;
        }
        thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}
