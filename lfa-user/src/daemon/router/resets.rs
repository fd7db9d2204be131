//! Gives the program to the ports that this resets: one at a time, and the next only when traffic
//! can use the last again. So a primary is never down together with its backup.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::{Mutex, OwnedMutexGuard};
use tracing::info;

use super::Router;
use crate::{
    kernel::{interfaces::Interface, surveyor::Order, system::System},
    model::{Gateway, Leg, LinkName},
};

/// Some drivers take their link down a little after they have returned.
const SETTLE: Duration = Duration::from_millis(300);
/// A card may lose carrier once more, up to a second after it first has it again.
const STEADY: Duration = Duration::from_secs(2);
/// How long a port may take to get carrier before the router is ready without it, and how long its
/// neighbours and routes may take after that.
const PATIENCE: Duration = Duration::from_secs(30);

/// Held during a reset, by the router of any VRF.
pub type Turn = Arc<Mutex<()>>;

pub struct Reset {
    /// As it was before.
    port: Interface,
    began: Instant,
    /// When it had carrier again.
    returned: Option<Instant>,
    links: Vec<LinkName>,
    /// The gateways there that routes used, as primaries or as backups.
    gateways: BTreeSet<Gateway>,
    _turn: OwnedMutexGuard<()>,
}

impl Reset {
    fn is_overdue(&self) -> bool {
        self.returned.is_none() && self.began.elapsed() > PATIENCE
    }

    pub fn warning(&self) -> Option<String> {
        self.is_overdue().then(|| {
            format!("{} has not come back from its reset; the ports that wait for theirs stay on the kernel's path until it has", self.port.name)
        })
    }
}

/// A port that is gone, or that the operator has set down, will not be any better.
fn is_back(system: &System, before: &Interface) -> bool {
    let works = |port: &Interface| port.carrier && port.is_running && !port.stacking.is_failed;
    let port: Option<&Interface> = system.interfaces.get(&before.index);
    !works(before) || port.is_none_or(|port| works(port) || !port.admin_up)
}

impl Router {
    /// Whether no port is left to wait for.
    pub(super) fn are_ports_settled(&self) -> bool {
        match &self.reset {
            Some(reset) => reset.is_overdue(),
            None => self.bpf.ports.hosts.waiting.is_empty() && self.is_survey_current(),
        }
    }

    fn is_survey_current(&self) -> bool {
        self.adjacencies.surveyed_at() >= self.bpf.program().attachments.changed_at
    }

    /// The gateways on these links that work, and that routes use other than by a hold.
    fn gateways_in_use(&self, links: &[LinkName]) -> BTreeSet<Gateway> {
        let lists = self.rib.lists().filter(|(_, list)| list.prefixes > 0 && list.hold.is_none());
        let hops = lists.flat_map(|(_, list)| &list.legs).flat_map(Leg::next_hops);
        let works = |gateway: &&Gateway| {
            links.contains(&gateway.link) && self.adjacencies.state(gateway).hindrance().is_none()
        };
        hops.map(|hop| &hop.gateway).filter(works).cloned().collect()
    }

    pub(super) fn advance_resets(&mut self, now: Instant) {
        if let Some(mut reset) = self.reset.take() {
            if !self.has_ended(&mut reset, now) {
                self.reset = Some(reset);
                return;
            }
            reset.links.iter().for_each(|link| self.adjacencies.set_resetting(link, false));
        }
        let next = self.bpf.ports.hosts.waiting.first().filter(|_| self.is_survey_current());
        if let Some(port) = next.and_then(|next| self.system.interfaces.get(next)).cloned()
            && let Ok(turn) = self.turn.clone().try_lock_owned()
        {
            self.begin_reset(port, turn);
        }
    }

    fn has_ended(&self, reset: &mut Reset, now: Instant) -> bool {
        if self.adjacencies.surveyed_at() < reset.began + SETTLE {
            if now >= reset.began + SETTLE {
                self.surveyor.send(Order::Survey);
            }
            return false;
        }
        let returned: Option<Instant> = is_back(&self.system, &reset.port).then_some(now);
        reset.returned = returned.and(reset.returned.or(returned));
        reset.returned.is_some_and(|returned| {
            now > returned + PATIENCE
                || now >= returned + STEADY
                    && self.gateways_in_use(&reset.links).is_superset(&reset.gateways)
        })
    }

    fn begin_reset(&mut self, port: Interface, turn: OwnedMutexGuard<()>) {
        info!("attaching to {}, which resets it", port.name);
        let all = &self.system.interfaces;
        let is_on = |ifindex: u32| {
            all.get(&ifindex).is_some_and(|it| it.physical(all).contains(&port.index))
        };
        let links = self.adjacencies.links().filter(|(_, link)| link.ifindex().is_some_and(is_on));
        let links: Vec<LinkName> = links.map(|(name, _)| name.clone()).collect();
        let gateways: BTreeSet<Gateway> = self.gateways_in_use(&links);
        links.iter().for_each(|link| self.adjacencies.set_resetting(link, true));
        let (program, ports) = self.bpf.program_and_ports();
        ports.reset(program, &self.system, &port);
        self.surveyor.send(Order::Survey);
        self.reset = Some(Reset {
            port,
            began: Instant::now(),
            returned: None,
            links,
            gateways,
            _turn: turn,
        });
    }
}
