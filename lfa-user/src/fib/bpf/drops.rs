//! Counts the frames that ports lose after a redirect, and finds the ports that go on doing so.
//!
//! A port also drops frames while its link fails, and when its queue is full. So one is condemned
//! only if it stayed as it was, and either gave an error or sent nothing at all for two rounds.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::Arc,
    time::Instant,
};

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader, Pod,
    maps::{HashMap, MapData},
    programs::RawTracePoint,
};
use lfa_common::drops::{Layout, Tally};
use tracing::warn;

use super::{devices::Plain, mapping::take_map};
use crate::kernel::{
    btf::{self, Types},
    driver::Takes,
    socket,
    system::System,
};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("LFA_DROPS_OBJECT"));

// SAFETY: it is made of integers, with no padding.
unsafe impl Pod for Plain<Layout> {}
// SAFETY: as above.
unsafe impl Pod for Plain<Tally> {}

/// The programs on the tracepoints, which end with it.
struct Tracer {
    _ebpf: Ebpf,
    tallies: HashMap<MapData, u64, Plain<Tally>>,
}

impl Tracer {
    fn layout(types: &Types<'_>) -> Result<Plain<Layout>> {
        Ok(Plain(Layout {
            namespace: socket::namespace_cookie()?,
            device_ifindex: types.offset("net_device", "ifindex")?,
            device_namespace: types.offset("net_device", "nd_net")?,
            namespace_cookie: types.offset("net", "net_cookie")?,
            entry_device: types.offset("bpf_dtab_netdev", "dev")?,
        }))
    }

    fn start() -> Result<Self> {
        let layout: Plain<Layout> = btf::with_types(Self::layout)?;
        let mut ebpf: Ebpf =
            EbpfLoader::new().btf(None).override_global("LAYOUT", &layout, true).load(OBJECT)?;
        for (name, tracepoint) in
            [("lfa_sent", "xdp_devmap_xmit"), ("lfa_refused", "xdp_redirect_err")]
        {
            let program: &mut RawTracePoint =
                ebpf.program_mut(name).context("the object has no program")?.try_into()?;
            (program.load().and_then(|()| program.attach(tracepoint)).ok())
                .with_context(|| format!("the kernel refuses a program on {tracepoint}"))?;
        }
        Ok(Self { tallies: take_map(&mut ebpf, "TALLIES")?.try_into()?, _ebpf: ebpf })
    }

    /// Those since the last time. A device that drops stays in the map, so that the next round
    /// shows all that it sends.
    fn take(&mut self) -> Vec<Tally> {
        let all: Vec<(u64, Plain<Tally>)> = self.tallies.iter().flatten().collect();
        for &(device, Plain(Tally { ifindex, dropped, .. })) in &all {
            if dropped == 0 {
                self.tallies.remove(&device).ok();
            } else {
                self.tallies.insert(device, Plain(Tally { ifindex, ..Tally::default() }), 0).ok();
            }
        }
        all.into_iter().map(|(_, Plain(tally))| tally).filter(|tally| tally.dropped > 0).collect()
    }
}

/// What would explain a port's drops, or end them, if it changed.
type Condition = Vec<(u32, bool, u32, u32, Option<Takes>)>;

/// None without carrier.
fn condition(system: &System, ifindex: u32) -> Option<Condition> {
    let port = system.interfaces.get(&ifindex).filter(|port| port.carrier)?;
    let takes = |index: &u32| system.drivers.as_ref()?.get(index).copied();
    let all = system.layers(port);
    Some(
        all.map(|it| (it.index, it.carrier, it.carrier_losses, it.mtu, takes(&it.index))).collect(),
    )
}

#[derive(Default)]
pub struct Drops {
    /// None until it is needed, and then None inside if the kernel refuses.
    tracer: Option<Option<Tracer>>,
    totals: BTreeMap<u32, u64>,
    /// The system as the latest round knew it, and the ports that sent nothing in that round.
    before: Arc<System>,
    mute: BTreeSet<u32>,
    /// Those that wait for a survey that begins after this time.
    suspects: Vec<(Instant, u32, Condition, String)>,
    condemned: BTreeMap<u32, (Condition, String)>,
}

impl Drops {
    pub fn start(&mut self, system: &Arc<System>) {
        self.tracer.get_or_insert_with(|| {
            self.before = system.clone();
            Tracer::start()
                .inspect_err(|why| warn!("redirect errors are not counted: {why:#}"))
                .ok()
        });
    }

    /// To be called about once a second. Returns whether a survey is needed.
    pub fn collect(&mut self, system: &Arc<System>, now: Instant) -> bool {
        let tallies: Vec<Tally> = self.tracer.iter_mut().flatten().flat_map(Tracer::take).collect();
        self.count(&tallies, system, now);
        !self.suspects.is_empty()
    }

    fn count(&mut self, tallies: &[Tally], system: &Arc<System>, now: Instant) {
        let before: Arc<System> = std::mem::replace(&mut self.before, system.clone());
        let mute: BTreeSet<u32> = std::mem::take(&mut self.mute);
        self.totals.retain(|ifindex, _| system.interfaces.contains_key(ifindex));
        for &Tally { ifindex, errno, dropped, sent } in tallies {
            *self.totals.entry(ifindex).or_default() += dropped;
            self.mute.extend((sent == 0).then_some(ifindex));
            let why: String = match errno {
                0 if sent == 0 && mute.contains(&ifindex) => {
                    "its driver has dropped every frame that XDP redirected to it".to_owned()
                }
                0 => continue,
                _ => format!(
                    "its driver has dropped frames that XDP redirected to it: {}",
                    io::Error::from_raw_os_error(errno as i32)
                ),
            };
            self.suspects.extend(condition(&before, ifindex).map(|then| (now, ifindex, then, why)));
        }
    }

    /// Takes a survey. A port whose condition has changed gets another chance.
    pub fn review(&mut self, system: &System, began: Instant) {
        let due = self.suspects.extract_if(.., |(since, ..)| began >= *since);
        self.condemned.extend(due.map(|(_, ifindex, then, why)| (ifindex, (then, why))));
        self.condemned
            .retain(|&ifindex, (then, _)| condition(system, ifindex).as_ref() == Some(then));
    }

    pub fn pardon(&mut self) {
        self.condemned.clear();
    }

    /// The ports that get no frame from native XDP, and why.
    pub fn condemned(&self) -> BTreeMap<u32, String> {
        self.condemned.iter().map(|(ifindex, (_, why))| (*ifindex, why.clone())).collect()
    }

    /// None where they are not counted.
    pub fn total(&self, ifindex: u32) -> Option<u64> {
        self.tracer.as_ref()?.as_ref().map(|_| self.totals.get(&ifindex).copied().unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::interfaces::Interface;

    fn system(carrier_losses: u32) -> Arc<System> {
        let port = Interface { index: 2, carrier: true, carrier_losses, ..Interface::default() };
        let mut system = System::default();
        system.interfaces = Arc::new([(2, port)].into());
        Arc::new(system)
    }

    /// Each round is an error and the frames that were sent beside a dropped one.
    fn is_condemned(rounds: &[(i32, u64)], losses_by_then: u32) -> bool {
        let (mut drops, now) = (Drops { before: system(0), ..Drops::default() }, Instant::now());
        for &(errno, sent) in rounds {
            drops.count(
                &[Tally { ifindex: 2, errno: errno as u32, dropped: 1, sent }],
                &system(0),
                now,
            );
        }
        drops.review(&system(losses_by_then), now);
        assert_eq!(drops.totals[&2], rounds.len() as u64);
        drops.condemned().contains_key(&2)
    }

    #[test]
    fn errors_and_lasting_silence_condemn_a_port_but_a_full_queue_and_a_flap_do_not() {
        assert!(is_condemned(&[(libc::ENXIO, 900)], 0));
        assert!(is_condemned(&[(0, 0), (0, 0)], 0));
        assert!(!is_condemned(&[(0, 0)], 0));
        assert!(!is_condemned(&[(0, 0), (0, 5), (0, 0), (0, 900)], 0));
        assert!(!is_condemned(&[(libc::ENETDOWN, 0)], 1));
    }
}
