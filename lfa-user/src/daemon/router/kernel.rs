//! The kernel's notifications, and the dumps that make up for what they do not tell.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use libc::{RTM_DELLINK, RTM_DELNEIGH, RTM_DELROUTE, RTM_NEWLINK, RTM_NEWNEIGH, RTM_NEWROUTE};
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::Router;
use crate::{
    daemon::{
        event::{Event, Events, Finding},
        resources,
    },
    fib::linux::IdRange,
    kernel::{
        interfaces::{self, Vrf},
        neighbors::{self, Neighbor, NeighborKey},
        netlink::Netlink,
        nexthops::{self, RTM_DELNEXTHOP, RTM_NEWNEXTHOP},
        routes::TableId,
        side_tables,
        surveyor::Order,
        table::{self, Dump},
    },
};

/// The most notifications that are read before other events get a turn.
const BATCH: usize = 8192;
/// The least time between two dumps of the routes.
const DUMP_PAUSE: Duration = Duration::from_millis(100);

pub struct Notifications {
    pub socket: Netlink,
    /// The latest read found no more waiting.
    pub is_drained: bool,
    /// Some were lost. The kernel goes on dropping them until the rest have been read.
    has_overflowed: bool,
    /// When the latest read began.
    read_at: Instant,
    /// How many of the changes that the sentinel counts the latest survey has seen.
    pub surveyed_changes: u64,
    pub next_dump: Instant,
}

impl Notifications {
    pub fn open() -> Result<Self> {
        use libc::{
            RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_NETCONF, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_IFADDR,
            RTNLGRP_IPV6_NETCONF, RTNLGRP_IPV6_ROUTE, RTNLGRP_LINK, RTNLGRP_NEIGH, RTNLGRP_NEXTHOP,
        };
        let groups: [u32; 9] = [
            RTNLGRP_LINK,
            RTNLGRP_NEIGH,
            RTNLGRP_NEXTHOP,
            RTNLGRP_IPV4_IFADDR,
            RTNLGRP_IPV4_NETCONF,
            RTNLGRP_IPV4_ROUTE,
            RTNLGRP_IPV6_IFADDR,
            RTNLGRP_IPV6_NETCONF,
            RTNLGRP_IPV6_ROUTE,
        ];
        let socket: Netlink =
            Netlink::listen(None, &groups).context("cannot listen to rtnetlink")?;
        let now: Instant = Instant::now();
        Ok(Self {
            socket,
            is_drained: false,
            has_overflowed: false,
            read_at: now,
            surveyed_changes: 0,
            next_dump: now,
        })
    }
}

/// The kernel's table, without the routes that use `own` nexthop objects.
pub fn dump_routes(id: TableId, own: Option<&IdRange>, insists: bool) -> Result<Dump> {
    table::dump(id, |route| own.is_none_or(|own| own.owner_of(route).is_none()), insists)
}

pub fn dump_neighbors() -> Result<HashMap<NeighborKey, Neighbor>> {
    Ok(neighbors::dump(&mut Netlink::route()?)
        .context("cannot list the neighbours")?
        .into_iter()
        .collect())
}

impl Router {
    /// Neighbours, routes and lost carrier are followed one by one. Any other news of a link
    /// only calls for a survey.
    pub(super) fn read_notifications(&mut self, now: Instant) {
        let own: Option<&IdRange> = self.linux.as_ref().map(|linux| &linux.ids);
        let id: TableId = Vrf::table_of(self.options.vrf.as_ref());
        let (mut down, mut wants_survey): (BTreeSet<u32>, bool) = Default::default();
        // Whether lfa's objects in the kernel may be gone, and with `true` its routes.
        let mut doubts_own: Option<bool> = None;
        self.sentinel.begin_reading();
        self.notifications.read_at = now;
        let outcome = self.notifications.socket.drain_some(BATCH, |message| {
            match message.kind {
                RTM_NEWNEIGH | RTM_DELNEIGH => {
                    if let Some((key, neighbor)) = neighbors::parse(message.payload) {
                        self.adjacencies.set_neighbor(
                            key,
                            if message.kind == RTM_NEWNEIGH {
                                neighbor
                            } else {
                                Neighbor::default()
                            },
                        );
                    }
                    return;
                }
                RTM_NEWROUTE | RTM_DELROUTE
                    if own.is_some_and(|own| own.owner_of(message.payload).is_some()) =>
                {
                    return doubts_own = Some(true);
                }
                RTM_NEWNEXTHOP | RTM_DELNEXTHOP
                    if own.is_some_and(|own| {
                        nexthops::parse(message.payload).is_some_and(|object| own.owns(&object))
                    }) =>
                {
                    return doubts_own =
                        doubts_own.max((message.kind == RTM_DELNEXTHOP).then_some(false));
                }
                RTM_NEWROUTE | RTM_DELROUTE => {
                    if let Some((table, is_lfas)) = side_tables::place(message.payload)
                        && self.kernel_path.numbers.tables.all().contains(&table)
                        && (message.kind == RTM_DELROUTE || !is_lfas)
                    {
                        self.kernel_path.doubt();
                    }
                }
                RTM_NEWNEXTHOP | RTM_DELNEXTHOP => {}
                RTM_NEWLINK | RTM_DELLINK => {
                    if let Some((ifindex, false)) = interfaces::reported_carrier(message) {
                        down.insert(ifindex);
                    }
                    (wants_survey, doubts_own) = (true, doubts_own.max(Some(false)));
                }
                // The sentinel hears of these too, and has them surveyed.
                _ => {}
            }
            table::Event::parse(message, id)
                .into_iter()
                .for_each(|event| self.kernel_routes.notice(event, message.is_requested, now));
        });
        self.notifications.is_drained = matches!(outcome, Ok(true));
        self.notifications.has_overflowed |= outcome.is_err();
        if self.notifications.is_drained && std::mem::take(&mut self.notifications.has_overflowed) {
            info!("the kernel's notifications overflowed, so its whole table is read again");
            self.kernel_routes.doubt();
            (wants_survey, doubts_own) = (true, Some(true));
            match dump_neighbors() {
                Ok(neighbors) => self.adjacencies.set_neighbors(neighbors, now),
                Err(error) => {
                    warn!("{error:#}; trying again");
                    self.notifications.has_overflowed = true;
                }
            }
        }
        for ifindex in down {
            self.adjacencies
                .links_on(ifindex)
                .to_vec()
                .iter()
                .for_each(|link| self.lose_carrier(link, now));
        }
        if let Some((linux, routes_too)) = self.linux.as_mut().zip(doubts_own) {
            linux.check(routes_too);
        }
        if wants_survey {
            self.surveyor.send(Order::Survey);
        }
    }

    /// Tells packets how far the tables, which have just been written, follow the kernel.
    pub(super) fn vouch(&self, is_surveyed: bool) {
        let Notifications { is_drained, has_overflowed, read_at, surveyed_changes, .. } =
            self.notifications;
        if is_surveyed {
            let board = self.bpf.program().board();
            for (word, policy) in board.hash_policies.iter().zip(self.system.hash_policies) {
                word.set(policy.0.into());
            }
            self.sentinel.surveyed(surveyed_changes, &self.system.filters, self.policy.has_chains);
        }
        if is_drained && !has_overflowed && self.kernel_routes.is_complete() {
            self.sentinel.finish_reading(read_at.elapsed());
        }
    }

    pub(super) fn begin_dump(&mut self, now: Instant) {
        if !self.kernel_routes.wants_dump() || now < self.notifications.next_dump {
            return;
        }
        // Whatever called for the dump happened before this event, so all that was announced before
        // it has been read if the queue was then found empty.
        if self.notifications.is_drained {
            let insists: bool = self.kernel_routes.begin_dump(now);
            let (events, own): (Events, Option<IdRange>) =
                (self.events.clone(), self.linux.as_ref().map(|linux| linux.ids.clone()));
            let id: TableId = Vrf::table_of(self.options.vrf.as_ref());
            spawn_blocking(move || {
                events.send(Event::Learnt(Finding::Dump(dump_routes(id, own.as_ref(), insists))))
            });
        }
    }

    pub(super) fn take_dump(&mut self, dump: Result<Dump>, now: Instant) {
        self.set_blind_spot("the routes", dump.as_ref().err(), now);
        if dump.as_ref().is_ok_and(|dump| !dump.has_ipv6) {
            info!("the kernel's IPv6 routes are changing too fast, so they are read again later");
        }
        self.kernel_routes.finish_dump(dump.ok(), now);
        self.notifications.next_dump = now + DUMP_PAUSE;
        spawn_blocking(resources::release_memory);
    }
}
