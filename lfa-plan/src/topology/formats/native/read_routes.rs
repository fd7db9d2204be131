//! `[[route]]` tables and their lists of prefixes.

use std::path::Path;

use ipnet::IpNet;

use super::{
    read::{At, Reader},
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
            each_prefix(self.source, table, |network| {
                Ok(self.builder.route(ExitRoute { network, via })?)
            })?;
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
            each_prefix(self.source, table, |network| {
                if network == first.network { Err(conflict()) } else { Ok(()) }
            })?;
        }
        Err(conflict())
    }
}

/// Visits a route's prefixes, inline and in its file, and gives any error its place.
fn each_prefix(
    source: &Source,
    table: &RouteTable,
    mut visit: impl FnMut(IpNet) -> Result<()>,
) -> Result<()> {
    let mut visit_text =
        |text: &str| -> Result<()> { visit(net::parse_network(text).map_err(Error::malformed)?) };
    for text in table.prefixes.iter().flatten() {
        visit_text(text.get_ref()).at(source, text)?;
    }
    let Some(name) = &table.file else { return Ok(()) };
    let directory: &Path = source.path.parent().unwrap_or(Path::new(""));
    let list: Source = Source::read(&directory.join(name.get_ref()), None).at(source, name)?;
    for (number, line) in list.lines() {
        let text: &str = line.split_once('#').map_or(line, |(text, _)| text.trim_end());
        if !text.is_empty() {
            visit_text(text).map_err(|cause| list.error_on(number, cause))?;
        }
    }
    Ok(())
}
