//! Reads the kernel's whole table.

use std::cell::Cell;

use anyhow::{Context, Result};
use rustix::io::Errno;

use super::{Changes, Event, Table};
use crate::{
    kernel::{
        netlink::{self, Netlink},
        nexthops,
        routes::{self, TableId},
    },
    net::Family,
};

/// When the IPv6 tree changes under a dump, the kernel starts again and skips as many prefixes as
/// it has sent (`fib6_dump_table`). If some of those have gone, it skips others that it has not
/// sent, and says nothing. Each further pass is cut at other places, and fills those gaps.
const IPV6_PASSES: usize = 3;
/// It skips them one by one, under the table's lock and with its core's packets waiting. While a
/// daemon converges, that would go on for many seconds. So many take about half a second.
const MAX_SKIPPED: usize = 4_000_000;

pub struct Dump {
    pub table: Table,
    /// Otherwise those routes were changing too fast to be read, and the table has only some.
    pub has_ipv6: bool,
}

/// Blocks for seconds with a full table. The events since before the call are still to be applied.
/// `is_wanted` sees each route's message first. With `insists`, IPv6 is read whatever that costs.
pub fn dump(id: TableId, is_wanted: impl Fn(&[u8]) -> bool, insists: bool) -> Result<Dump> {
    let mut netlink: Netlink =
        if id == TableId::MAIN { Netlink::route()? } else { Netlink::filtering()? };
    let mut table: Table = Table::default();
    for object in
        nexthops::dump(&mut netlink).context("cannot list the kernel's nexthop objects")?
    {
        table.apply(Event::Object(object), &mut Changes::default());
    }
    let complaint: &str = "cannot list the kernel's routes";
    add_routes(&mut table, &mut netlink, (id, Family::V4), &is_wanted, |_| true)
        .context(complaint)?;
    let mut listener: Netlink = Netlink::listen(None, &[libc::RTNLGRP_IPV6_ROUTE])?;
    for _ in 0..IPV6_PASSES {
        let mut churn: Churn = Churn::default();
        let goes_on = |sent: usize| {
            churn.follow(&mut listener, sent);
            insists || churn.skipped <= MAX_SKIPPED
        };
        match add_routes(&mut table, &mut netlink, (id, Family::V6), &is_wanted, goes_on) {
            Err(error) if error.errno == Errno::CANCELED => {
                return Ok(Dump { table, has_ipv6: false });
            }
            outcome => outcome.context(complaint)?,
        }
        churn.follow(&mut listener, 0);
        if !churn.may_have_shrunk {
            break;
        }
    }
    Ok(Dump { table, has_ipv6: true })
}

/// What has happened to the IPv6 tree during one pass.
#[derive(Default)]
struct Churn {
    skipped: usize,
    may_have_shrunk: bool,
}

impl Churn {
    /// The pass has `sent` so many routes.
    fn follow(&mut self, listener: &mut Netlink, sent: usize) {
        let mut has_changed: bool = false;
        let heard: netlink::Result<()> = listener.drain(|message| {
            has_changed = true;
            self.may_have_shrunk |= message.kind == libc::RTM_DELROUTE;
        });
        self.may_have_shrunk |= heard.is_err();
        self.skipped += if has_changed { sent } else { 0 };
    }
}

/// Straight into the table, since a list of a million routes would be larger than that. `goes_on`
/// is told how many have come.
fn add_routes(
    table: &mut Table,
    netlink: &mut Netlink,
    (id, family): (TableId, Family),
    is_wanted: impl Fn(&[u8]) -> bool,
    mut goes_on: impl FnMut(usize) -> bool,
) -> netlink::Result<()> {
    let (mut changes, count): (Changes, Cell<usize>) = Default::default();
    let mut add = |payload: &[u8]| -> Option<()> {
        count.set(count.get() + 1);
        is_wanted(payload).then_some(())?;
        table.apply(Event::Added(routes::parse(payload, id)?, 0), &mut changes);
        changes.prefixes.clear();
        None
    };
    // A VRF is spared the main table's routes.
    let parts: &[Option<TableId>] =
        if id == TableId::MAIN { &[None] } else { &[Some(id), Some(TableId::LOCAL)] };
    parts.iter().try_for_each(|&only| {
        routes::dump_family(netlink, family, only, &mut add, || goes_on(count.get())).map(drop)
    })
}
