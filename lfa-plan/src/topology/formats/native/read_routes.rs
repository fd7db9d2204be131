//! `[[route]]` tables and their lists of prefixes.

use std::{net::IpAddr, path::Path};

use ipnet::IpNet;

use super::{
    read::{At, Reader},
    route_list::{self, Remarks},
    tables::RouteTable,
};
use crate::{
    error::{Error, Result, TopologyError},
    net,
    topology::{ExitRoute, RouterId, Topology, source::Source},
};

impl Reader<'_> {
    pub fn routes(&mut self, tables: &[RouteTable]) -> Result<()> {
        for table in tables {
            let via: RouterId = self.declared(&table.via)?;
            if table.file.is_none() && table.prefixes.is_none() {
                return self.fail(&table.via, "a route needs `file` or `prefixes`");
            }
            let mut count: usize = 0;
            let list = each_prefix(self.source, table, |network, is_dumped| {
                count += 1;
                match self.builder.route(ExitRoute { network, via }) {
                    Err(TopologyError::RouteIsPrefix { .. }) if is_dumped => Ok(false),
                    outcome => Ok(outcome.map(|()| true)?),
                }
            })?;
            list.into_iter().for_each(|(list, remarks)| remarks.warn(&list, table.via.get_ref()));
            if let Some(gateway) = table.gateway.as_ref().filter(|_| count == 0) {
                return self.fail(gateway, "no route in the `file` has this gateway");
            }
        }
        let Some([first, second]) = self.builder.contested_route() else { return Ok(()) };
        // A million line numbers are not worth keeping for this, so the lists are read again.
        let topology: &Topology = self.builder.topology();
        let conflict = || -> Error {
            let via: String = topology.name(first.via).to_owned();
            TopologyError::TwoExits { prefix: first.network, via }.into()
        };
        for table in tables.iter().filter(|table| table.via.get_ref() == topology.name(second.via))
        {
            each_prefix(self.source, table, |network, _| {
                if network == first.network { Err(conflict()) } else { Ok(true) }
            })?;
        }
        Err(conflict())
    }
}

/// Visits a route's prefixes, inline and in its file, and gives any error its place. Returns the file.
fn each_prefix(
    source: &Source,
    table: &RouteTable,
    mut visit: impl FnMut(IpNet, bool) -> Result<bool>,
) -> Result<Option<(Source, Remarks)>> {
    for text in table.prefixes.iter().flatten() {
        visit(net::parse_network(text.get_ref()).at(source, text)?, false).at(source, text)?;
    }
    let Some(name) = &table.file else { return Ok(None) };
    let directory: &Path = source.path.parent().unwrap_or(Path::new(""));
    let list: Source = Source::read(&directory.join(name.get_ref()), None).at(source, name)?;
    let gateway: Option<IpAddr> = table.gateway.as_ref().map(|gateway| *gateway.get_ref());
    let remarks: Remarks = route_list::read(&list, gateway, visit)?;
    Ok(Some((list, remarks)))
}
