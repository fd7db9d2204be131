//! Ends the repairs by prefix that newer routes overtake while the controller is stopped or dead.
//!
//! Those repairs are looked up before the router's table, so they would hide a new route there. The
//! lease's watcher removes each one that overlaps a new route. A controller writes back what it still needs.

use std::fs;

use anyhow::Result;
use ipnet::IpNet;
use libc::{RTM_NEWROUTE, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE};

use super::numbers::Tables;
use crate::{
    kernel::{
        PROTOCOL,
        netlink::{Message, Netlink},
        routes::{self, Route, TableId},
        side_tables,
    },
    net::{self, Family},
};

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
    /// Collects the routes since the latest renewal of the lease, while there are repairs by prefix. It is not
    /// read while the controller runs, so a flood of routes costs this process nothing.
    news: Option<Netlink>,
}

impl Lookout {
    pub fn new(controller: Controller) -> Self {
        Self { controller, news: None }
    }

    pub fn is_listening(&self) -> bool {
        self.news.is_some()
    }

    /// The controller has read the routes so far, and says whether it has repairs by prefix.
    pub fn renew(&mut self, is_repairing: bool) {
        if !is_repairing {
            self.news = None;
        } else if self.news.is_none() || self.controller.is_running() {
            self.news = Netlink::listen(None, &[RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE]).ok();
        }
    }

    pub fn end_overtaken_repairs(&mut self, tables: Tables) -> Result<()> {
        let Some(news) = self.news.as_mut().filter(|_| !self.controller.is_running()) else {
            return Ok(());
        };
        let mut newer: Vec<IpNet> = Vec::new();
        let table: TableId = self.controller.table;
        if news.drain(|message| newer.extend(new_prefix(message, table))).is_err() {
            // What an overflow has lost may have been any route.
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
    (message.kind == RTM_NEWROUTE && protocol != PROTOCOL && is_routed).then_some(network)
}
