//! Ends the repairs by prefix that become outdated while the controller is stopped or dead.
//!
//! Those repairs are looked up before the router's table, so they would hide a new route there. The
//! lease's watcher removes each one that overlaps a new route, and all when a primary returns or a backup
//! fails. A controller writes back what it still needs.

use std::{collections::BTreeMap, fs};

use anyhow::Result;
use ipnet::IpNet;
use libc::{
    RTM_DELLINK, RTM_NEWLINK, RTM_NEWROUTE, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE, RTNLGRP_LINK,
};

use super::numbers::Tables;
use crate::{
    kernel::{
        PROTOCOL, interfaces,
        netlink::{Message, Netlink},
        routes::{self, Route, TableId},
        side_tables,
    },
    net::{self, Family},
};

/// The ports that the repairs by prefix use and the failed ones that they avoid, by ifindex, each with whether it has carrier. It is
/// empty while there are no such repairs.
pub type Carriers = BTreeMap<u32, bool>;

/// The process whose lease is watched, and the table that it forwards by.
#[derive(Clone, Copy)]
pub struct Controller {
    pub process: u32,
    pub table: TableId,
}

impl Controller {
    fn is_running(self) -> bool {
        let stat: String =
            fs::read_to_string(format!("/proc/{}/stat", self.process)).unwrap_or_default();
        stat.rsplit_once(") ").is_some_and(|(_, state)| state.starts_with(['R', 'S', 'D']))
    }
}

pub struct Lookout {
    controller: Controller,
    carriers: Carriers,
    /// Collects the news of routes and links since the latest renewal of the lease, while there are repairs by prefix. It is not
    /// read while the controller runs, so a flood of routes costs this process nothing.
    news: Option<Netlink>,
}

impl Lookout {
    pub fn new(controller: Controller) -> Self {
        Self { controller, carriers: Carriers::new(), news: None }
    }

    pub fn is_listening(&self) -> bool {
        self.news.is_some()
    }

    /// The controller has read the news so far.
    pub fn renew(&mut self, carriers: Carriers) {
        const GROUPS: [u32; 3] = [RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE, RTNLGRP_LINK];
        if carriers.is_empty() {
            self.news = None;
        } else if self.news.is_none() || self.controller.is_running() {
            self.news = Netlink::listen(None, &GROUPS).ok();
        }
        self.carriers = carriers;
    }

    pub fn end_outdated_repairs(&mut self, tables: Tables) -> Result<()> {
        let Some(news) = self.news.as_mut().filter(|_| !self.controller.is_running()) else {
            return Ok(());
        };
        let (mut newer, mut has_other_carriers): (Vec<IpNet>, bool) = Default::default();
        let outcome = news.drain(|message| match message.kind {
            RTM_NEWROUTE => newer.extend(new_prefix(message, self.controller.table)),
            RTM_NEWLINK | RTM_DELLINK => {
                has_other_carriers |= interfaces::reported_carrier(message)
                    .is_some_and(|(ifindex, works)| self.carriers.get(&ifindex) == Some(&!works))
            }
            _ => {}
        });
        // What an overflow has lost may have been anything.
        if has_other_carriers || outcome.is_err() {
            newer = Family::BOTH.map(net::default_route).into();
        }
        if newer.is_empty() {
            return Ok(());
        }
        let is_overtaken =
            |repair: &IpNet| newer.iter().any(|new| new.contains(repair) || repair.contains(new));
        let mut netlink: Netlink = Netlink::filtering()?;
        let mut repairs: Vec<(IpNet, bool)> = side_tables::dump(&mut netlink, tables.repairs())?;
        repairs.retain(|(repair, is_lfas)| *is_lfas && is_overtaken(repair));
        // The shortest first, so that no route outlasts its holes.
        repairs.sort_by_key(|(repair, _)| repair.prefix_len());
        let keys = repairs.into_iter().map(|(repair, _)| (tables.repairs(), repair));
        Ok(side_tables::delete(&mut netlink, keys)?)
    }
}

/// The prefix of someone else's new route in `table`, if a repair could hide that route.
fn new_prefix(message: Message<'_>, table: TableId) -> Option<IpNet> {
    let Route { network, local, protocol, .. } = routes::parse(message.payload, table)?;
    let is_routed: bool = !local && !net::is_link_local(network.addr());
    (protocol != PROTOCOL && is_routed).then_some(network)
}
