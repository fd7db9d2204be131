//! Reads the kernel's whole table.

use anyhow::{Context, Result};

use super::{Changes, Event, Table};
use crate::{
    kernel::{netlink::Netlink, nexthops, routes},
    net::Family,
};

/// When the IPv6 tree changes under a dump, the kernel starts again and skips as many prefixes as
/// it has sent (`fib6_dump_table`). If some of those have gone, it skips others that it has not
/// sent, and says nothing. Each further pass is cut at other places, and fills those gaps.
const IPV6_PASSES: usize = 3;

/// Blocks for seconds with a full table. The events since before the call are still to be applied.
/// `is_wanted` sees each route's message first.
pub fn dump(is_wanted: impl Fn(&[u8]) -> bool) -> Result<Table> {
    let mut netlink: Netlink = Netlink::route()?;
    let mut table: Table = Table::default();
    for object in
        nexthops::dump(&mut netlink).context("cannot list the kernel's nexthop objects")?
    {
        table.apply(Event::Object(object), &mut Changes::default());
    }
    add_routes(&mut table, &mut netlink, Family::V4, &is_wanted)?;
    let mut listener: Netlink = Netlink::listen(None, &[libc::RTNLGRP_IPV6_ROUTE])?;
    for _ in 0..IPV6_PASSES {
        add_routes(&mut table, &mut netlink, Family::V6, &is_wanted)?;
        let mut has_shrunk: bool = false;
        let heard = listener.drain(|message| has_shrunk |= message.kind == libc::RTM_DELROUTE);
        if heard.is_ok() && !has_shrunk {
            break;
        }
    }
    Ok(table)
}

/// Straight into the table, since a list of a million routes would be larger than that.
fn add_routes(
    table: &mut Table,
    netlink: &mut Netlink,
    family: Family,
    is_wanted: impl Fn(&[u8]) -> bool,
) -> Result<()> {
    let mut changes: Changes = Changes::default();
    let add = |payload: &[u8]| -> Option<()> {
        is_wanted(payload).then_some(())?;
        table.apply(Event::Added(routes::parse(payload)?, 0), &mut changes);
        changes.prefixes.clear();
        None
    };
    routes::dump_family(netlink, family, add).map(drop).context("cannot list the kernel's routes")
}
