//! What holds the program on its ports, beyond the life of the controller.
//!
//! Links, the program and its maps are pinned in a BPF file system at `bpf` in the state directory.
//! A mount in a namespace of the process's own, as under `ip netns exec`, would end with it. There
//! the program is attached by netlink, so that the interface itself holds it.
//!
//! A successor forwards by none of its predecessor's maps. It fills its own, and then replaces the
//! program on each port in one step. So only the record below and the links' names must stay
//! readable.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fmt, fs, io,
    os::fd::AsFd,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use aya::programs::{
    Xdp, XdpMode,
    links::{FdLink, PinnedLink},
    loaded_programs,
    xdp::{XdpLink, XdpLinkId},
};
use serde::{Deserialize, Serialize};

use crate::kernel::{
    interfaces::{self, Interfaces},
    mounts,
    netlink::Netlink,
    socket, xdp,
};

const LAYOUT: u32 = 1;
const RECORD: &str = "xdp.json";
const PROGRAM: &str = "lfa_forward";
/// The kernel lets go of an unpinned link a little later.
const RELEASE: Duration = Duration::from_secs(5);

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

#[derive(Default, Serialize, Deserialize)]
struct Record {
    layout: u32,
    /// The cookie of the network namespace.
    namespace: u64,
    /// The ids of the programs that may be on the ports.
    programs: BTreeSet<u32>,
    ports: BTreeMap<u32, Mode>,
}

pub struct Attachments {
    state: PathBuf,
    record: Record,
    pins: Option<PathBuf>,
    /// These hold a program that is to end with the process.
    links: HashMap<u32, FdLink>,
    is_lasting: bool,
    /// The ports that still run a predecessor's program.
    inherited: BTreeSet<u32>,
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
        let (found, namespace): (Option<Record>, u64) =
            (read_record(state)?, socket::namespace_cookie()?);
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
        (record.layout, record.namespace) = (LAYOUT, namespace);
        let pins: Option<PathBuf> = Some(state.join("bpf")).filter(|path| mounts::is_bpf(path));
        let mut attachments: Self = Self {
            state: state.to_owned(),
            record,
            pins,
            links: HashMap::new(),
            is_lasting,
            inherited: BTreeSet::new(),
            has_predecessor,
            changed_at: Instant::now(),
        };
        attachments.forget_lost(&interfaces::dump(&mut Netlink::route()?)?);
        attachments.inherited = attachments.record.ports.keys().copied().collect();
        Ok(attachments)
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

    pub fn mode(&self, ifindex: u32) -> Option<Mode> {
        self.record.ports.get(&ifindex).copied()
    }

    pub(super) fn has_program(&self, id: u32) -> bool {
        self.record.programs.contains(&id)
    }

    pub fn is_inheriting(&self) -> bool {
        !self.inherited.is_empty()
    }

    /// Forgets the ports that are gone, or from which someone has taken the program.
    pub fn forget_lost(&mut self, interfaces: &Interfaces) {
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
    pub fn save(&mut self, program: &Xdp) -> Result<()> {
        self.record.programs.insert(program.info()?.id());
        let aside: PathBuf = self.state.join(format!("{RECORD}.new"));
        fs::write(&aside, serde_json::to_vec(&self.record)?)
            .and_then(|()| fs::rename(&aside, self.state.join(RECORD)))
            .with_context(|| format!("cannot write {RECORD} in {}", self.state.display()))
    }

    pub fn attach(&mut self, program: &mut Xdp, ifindex: u32, mode: Mode) -> Result<()> {
        self.record.ports.insert(ifindex, mode);
        let outcome: Result<()> = self.save(program).and_then(|()| {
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
        self.changed_at = Instant::now();
        outcome.inspect_err(|_| self.record.ports.retain(|&other, _| other != ifindex))
    }

    /// Puts this program in place of a predecessor's, or else of this process's own, in one step on
    /// each port.
    pub fn replace(&mut self, program: &mut Xdp, predecessor: bool) -> Result<()> {
        let outcome: Result<()> =
            self.save(program).and_then(|()| self.replace_all(program, predecessor));
        self.changed_at = Instant::now();
        outcome
    }

    fn replace_all(&mut self, program: &mut Xdp, predecessor: bool) -> Result<()> {
        self.forget_lost(&interfaces::dump(&mut Netlink::route()?)?);
        for (ifindex, mode) in self.record.ports.clone() {
            if !predecessor && !self.inherited.contains(&ifindex) {
                // Its old tables would never change again. The next survey attaches anew.
                self.replace_one(program, ifindex, mode)
                    .or_else(|_| self.retain(|other| other != ifindex, false))?;
            } else if predecessor && self.inherited.contains(&ifindex) {
                self.replace_one(program, ifindex, mode)?;
                self.inherited.remove(&ifindex);
            }
        }
        if !self.is_inheriting() {
            self.record.programs.clear();
        }
        if predecessor && !self.is_lasting {
            self.unpin_all()?;
        }
        // If this fails, the record only names a program too many.
        self.save(program).or(Ok(()))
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
        self.links.remove(&ifindex).is_some()
            || self.link_pin(ifindex).is_some_and(|path| fs::remove_file(path).is_ok())
    }

    /// Detaches from the ports that `keep` turns down, but from none that is inherited unless `all`.
    pub fn retain(&mut self, keep: impl Fn(u32) -> bool, all: bool) -> Result<()> {
        let is_unwanted = |ifindex: &u32, _: &mut Mode| {
            !keep(*ifindex) && (all || !self.inherited.contains(ifindex))
        };
        let unwanted: Vec<(u32, Mode)> = self.record.ports.extract_if(.., is_unwanted).collect();
        for &(ifindex, mode) in &unwanted {
            if !self.release_link(ifindex) {
                xdp::detach(ifindex, mode == Mode::Native)?;
            }
        }
        let deadline: Instant = Instant::now() + RELEASE;
        while !unwanted.is_empty() && Instant::now() < deadline {
            let now: Interfaces = interfaces::dump(&mut Netlink::route()?)?;
            if unwanted
                .iter()
                .all(|(ifindex, _)| now.get(ifindex).is_none_or(|port| port.xdp_program.is_none()))
            {
                break;
            }
            thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }

    /// Takes the program off every port, and removes the pins and the record.
    pub fn clear(mut self) -> Result<()> {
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
