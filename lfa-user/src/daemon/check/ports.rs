//! What `lfa run` would do to each port, and what XDP could forward there.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use itertools::Itertools;
use lfa_common::board::Port;

use super::{Findings, Level};
use crate::{
    fib::bpf::{Attachments, Coverage, Guards, Mode, Placement, Work, monitor_warning},
    kernel::{
        captures::{self, Captures},
        interfaces::Interface,
        nic::Tags,
        system::System,
    },
    model::Role,
    net::{self, Family},
};

/// The router that the ports are checked for.
pub struct Intent<'a> {
    /// Without any, every Ethernet port with an address.
    pub names: &'a [String],
    /// The ports on which `lfa run` would fail rather than do without XDP.
    pub needed: &'a [u32],
    pub coverage: &'a Coverage,
    pub attachments: &'a Attachments,
    /// What the kernel forwards would not be repaired.
    pub lacks_kernel_repair: bool,
}

impl Intent<'_> {
    fn interfaces<'a>(&self, system: &'a System) -> Vec<&'a Interface> {
        let is_wanted = |interface: &&Interface| {
            if self.names.is_empty() {
                let is_used: bool =
                    !interface.addresses.is_empty() || self.needed.contains(&interface.index);
                interface.mac.is_some()
                    && is_used
                    && !interface.is_member()
                    && interface.stacking.table.is_none()
                    && !self.coverage.excludes(&interface.name)
            } else {
                self.names.contains(&interface.name)
            }
        };
        system.interfaces.values().filter(|it| system.is_home(it)).filter(is_wanted).collect()
    }
}

impl Findings {
    /// For those of one VRF.
    pub(super) fn ports(&mut self, system: &mut System, intent: &Intent<'_>) -> Result<()> {
        intent.names.iter().try_for_each(|name| system.interface(name).map(drop))?;
        let modes: BTreeMap<u32, Mode> = self.hosts(system, intent);
        assume_attached(system, &modes);
        self.forwarding(system, intent, modes);
        Ok(())
    }

    /// Returns the mode that each interface would have the program in.
    fn hosts(&mut self, system: &System, intent: &Intent<'_>) -> BTreeMap<u32, Mode> {
        let interfaces: Vec<&Interface> = intent.interfaces(system);
        let mut placement: Placement<'_> = Placement::new(system, intent.coverage);
        if intent.lacks_kernel_repair {
            placement.keep_in_xdp(interfaces.iter().copied());
        }
        let is_optional = |interface: &&&Interface| !intent.needed.contains(&interface.index);
        let hosts = interfaces.iter().sorted_by_key(is_optional).flat_map(|interface| {
            let level: Level = if is_optional(&interface) { Level::Warning } else { Level::Error };
            placement.hosts(interface).into_iter().map(move |host| (host, level))
        });
        let mut modes: BTreeMap<u32, Mode> = BTreeMap::new();
        for (host, level) in hosts.unique_by(|(host, _)| host.index) {
            match Work::of(host, &placement, intent.attachments) {
                Ok(work) => {
                    self.host(host, &work, &placement, intent.attachments);
                    modes.insert(host.index, work.mode);
                }
                Err(error) => self.add(level, &host.name, &error.to_string()),
            }
        }
        modes
    }

    fn host(
        &mut self,
        host: &Interface,
        work: &Work,
        placement: &Placement<'_>,
        attachments: &Attachments,
    ) {
        let (name, mode, mtu): (&str, Mode, u32) = (&host.name, work.mode, host.mtu);
        let (level, text): (Level, String) = match &work.fallback {
            _ if attachments.mode(host.index).is_some() => {
                (Level::Ok, format!("it has this router's program, and stays in {mode} mode"))
            }
            Some(why) if why.contains("; ") => (Level::Warning, format!("it gets generic mode, which is slower: {why}")),
            Some(why) => (
                Level::Warning,
                format!("it gets generic mode, which is slower: {why}; nothing, unless its traffic needs XDP's full speed"),
            ),
            None if mode == Mode::Generic => (Level::Ok, "it gets generic mode, as asked".to_owned()),
            None if placement.is_uncertain(host) => (
                Level::Warning,
                "this kernel does not tell whether its driver has native XDP; see `lfa status` once lfa runs".to_owned(),
            ),
            None => (Level::Ok, format!("its driver has native XDP at its MTU of {mtu}, so it gets native mode")),
        };
        self.add(level, name, &text);
        self.findings.last_mut().into_iter().for_each(|finding| finding.mode = Some(mode));
        if work.keeps_tags {
            self.add(
                Level::Ok,
                name,
                "rxvlan is switched off while lfa runs, so that XDP sees VLAN tags",
            );
        }
        if work.resets {
            let is_known: bool =
                placement.system.nics.get(&host.index).is_some_and(|nic| nic.is_known);
            let verb: &str = if is_known { "resets" } else { "may reset" };
            let text: String = format!(
                "as a link or an --interface, a start {verb} it, and so does a stop but no restart; allow for its link to be down for some seconds"
            );
            self.add(Level::Warning, name, &text);
        }
    }

    fn forwarding(&mut self, system: &System, intent: &Intent<'_>, modes: BTreeMap<u32, Mode>) {
        let placement: Placement<'_> = Placement::new(system, intent.coverage);
        let mut guards: Guards<'_> = Guards {
            placement: &placement,
            modes,
            changing: BTreeSet::new(),
            condemned: BTreeMap::new(),
            families: BTreeSet::new(),
            follows_kernel: false,
            multicast: false,
            reasons: BTreeSet::new(),
        };
        let captured: Captures = captures::find();
        let mut warnings: BTreeSet<String> = intent.coverage.bypass_warnings(system);
        for interface in intent.interfaces(system) {
            let global =
                interface.addresses.iter().filter(|&&address| !net::is_link_local(address));
            guards.families =
                global.map(|&address| net::family(address)).collect::<BTreeSet<Family>>();
            let hosts = placement.hosts(interface).into_iter();
            let open: u32 = hosts.fold(0, |flags, host| flags | guards.receiver(host));
            let is_fast: bool =
                guards.clear(interface, Role::Link).ingress & open & Port::FORWARD != 0;
            if !interface.carrier {
                self.add(
                    Level::Warning,
                    &interface.name,
                    "it has no carrier; set it up, and check its cable",
                );
            }
            if is_fast && !intent.coverage.kernel_path && captured.is_open_on(interface.index) {
                let text: &str = "a capture is open on it, and misses what XDP forwards; give --kernel-path if it must see every packet";
                self.add(Level::Warning, &interface.name, text);
            }
            warnings.extend(monitor_warning(interface, &system.interfaces));
        }
        let subject: String = Self::subject("forwarding", system.vrf.as_ref().map(|vrf| &vrf.name));
        warnings.iter().for_each(|text| self.add(Level::Warning, &subject, text));
        if guards.reasons.is_empty() {
            self.add(
                Level::Ok,
                &subject,
                "no firewall rule, offload or setting keeps traffic from XDP",
            );
        }
        for reason in &guards.reasons {
            self.add(Level::Warning, &subject, &format!("left to the kernel: {reason}"));
        }
    }
}

/// Makes a survey show the cards as they would be with the program. Most drivers say that they send
/// for XDP only once they have one.
fn assume_attached(system: &mut System, modes: &BTreeMap<u32, Mode>) {
    for (index, mode) in modes {
        let Some(nic) = system.nics.get_mut(index) else { continue };
        if nic.tags == Tags::Stripped {
            nic.tags = Tags::Kept;
        }
        let takes = system.drivers.as_mut().and_then(|drivers| drivers.get_mut(index));
        takes
            .into_iter()
            .for_each(|takes| takes.frames |= *mode == Mode::Native && nic.traits.sends);
    }
    for bond in system.interfaces.values().filter(|bond| bond.stacking.bond.is_some()) {
        let takes = system.drivers.as_mut().and_then(|drivers| drivers.get_mut(&bond.index));
        takes.into_iter().for_each(|takes| takes.frames |= takes.runs);
    }
}
