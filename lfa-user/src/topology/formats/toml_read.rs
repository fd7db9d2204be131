//! The native topology format.

use std::{
    collections::{BTreeMap, HashSet},
    net::IpAddr,
    path::Path,
};

use anyhow::{Result, anyhow};
use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;

use crate::{
    net,
    topology::{
        Builder, End, ExitRoute, Igp, Link, Metric, Origin, RouterId, Topology, source::Source,
    },
};

type Text = Spanned<String>;
type Addresses = BTreeMap<Text, Vec<Text>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    igp: Igp,
    #[serde(default)]
    link: Vec<Spanned<LinkTable>>,
    #[serde(default)]
    lan: Vec<Spanned<LanTable>>,
    #[serde(default)]
    router: Vec<RouterTable>,
    #[serde(default)]
    prefix: Vec<PrefixTable>,
    #[serde(default)]
    route: Vec<RouteTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkTable {
    ends: Spanned<Vec<Text>>,
    metric: Option<Spanned<Metrics>>,
    name: Option<Text>,
    #[serde(default)]
    srlg: Vec<u32>,
    #[serde(default)]
    addresses: Addresses,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(untagged, expecting = "a metric is a whole number, or a pair of them: [there, back]")]
enum Metrics {
    Both(i64),
    EachWay([i64; 2]),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LanTable {
    name: Option<Text>,
    metrics: Spanned<BTreeMap<Text, Spanned<i64>>>,
    #[serde(default)]
    srlg: Vec<u32>,
    #[serde(default)]
    addresses: Addresses,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RouterTable {
    name: Text,
    #[serde(default)]
    overload: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PrefixTable {
    prefix: Text,
    from: Spanned<BTreeMap<Text, Spanned<i64>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RouteTable {
    via: Text,
    file: Option<Text>,
    prefixes: Option<Vec<Text>>,
}

pub fn read(source: &Source) -> Result<Topology> {
    let file: File = toml::from_str(&source.text).map_err(|error| {
        source.error_at(error.span().map_or(0, |span| span.start), error.message())
    })?;
    let mut reader: Reader<'_> = Reader { source, builder: Builder::new(file.igp) };
    file.link.iter().try_for_each(|table| reader.link(table))?;
    file.lan.iter().try_for_each(|table| reader.lan(table))?;
    reader.routers(&file.router)?;
    file.prefix.iter().try_for_each(|table| reader.prefix(table))?;
    reader.routes(&file.route)?;
    Ok(reader.builder.finish())
}

/// Gives an error the place of a value.
trait At<T> {
    fn at<V>(self, source: &Source, value: &Spanned<V>) -> Result<T>;
}

impl<T, E: std::fmt::Display> At<T> for Result<T, E> {
    fn at<V>(self, source: &Source, value: &Spanned<V>) -> Result<T> {
        self.map_err(|cause| source.error_at(value.span().start, cause))
    }
}

struct Reader<'a> {
    source: &'a Source,
    builder: Builder,
}

impl Reader<'_> {
    fn fail<V>(&self, value: &Spanned<V>, cause: impl std::fmt::Display) -> Result<()> {
        Err(cause).at(self.source, value)
    }

    fn declared(&self, name: &Text) -> Result<RouterId> {
        self.builder.topology().find_router(name.get_ref()).at(self.source, name)
    }

    fn link(&mut self, spanned: &Spanned<LinkTable>) -> Result<()> {
        let table: &LinkTable = spanned.get_ref();
        if table.ends.get_ref().len() != 2 {
            return self.fail(&table.ends, "a link has two ends; use [[lan]] for more routers");
        }
        let mut link: Link = Link { srlgs: table.srlg.clone(), ..Link::default() };
        for (side, name) in table.ends.get_ref().iter().enumerate() {
            let metric: Metric = match &table.metric {
                None => Metric::DEFAULT,
                Some(metrics) => self
                    .builder
                    .link_metric(match *metrics.get_ref() {
                        Metrics::Both(value) => value,
                        Metrics::EachWay(values) => values[side],
                    })
                    .at(self.source, metrics)?,
            };
            link.ends
                .push(End::new(self.builder.router(name.get_ref()).at(self.source, name)?, metric));
        }
        self.add(link, table.name.as_ref(), &table.addresses, &table.ends)
    }

    fn lan(&mut self, spanned: &Spanned<LanTable>) -> Result<()> {
        let table: &LanTable = spanned.get_ref();
        if table.metrics.get_ref().len() < 2 {
            return self.fail(&table.metrics, "a LAN needs at least two routers in `metrics`");
        }
        let mut link: Link = Link { lan: true, srlgs: table.srlg.clone(), ..Link::default() };
        for (name, metric) in table.metrics.get_ref() {
            let router: RouterId = self.builder.router(name.get_ref()).at(self.source, name)?;
            link.ends.push(End::new(
                router,
                self.builder.link_metric(*metric.get_ref()).at(self.source, metric)?,
            ));
        }
        self.add(link, table.name.as_ref(), &table.addresses, &table.metrics)
    }

    fn add<V>(
        &mut self,
        mut link: Link,
        name: Option<&Text>,
        addresses: &Addresses,
        place: &Spanned<V>,
    ) -> Result<()> {
        let mut seen: HashSet<IpAddr> = HashSet::new();
        for (owner, texts) in addresses {
            let topology: &Topology = self.builder.topology();
            let Some(end) =
                link.ends.iter_mut().find(|end| topology.name(end.router) == owner.get_ref())
            else {
                return self
                    .fail(owner, format!("`{owner}` has addresses here but is not on this link"));
            };
            for text in texts {
                let address: IpNet = net::parse_prefix(text.get_ref()).at(self.source, text)?;
                if address.addr().is_multicast() || address.addr().is_unspecified() {
                    return self.fail(text, format!("{address} cannot be an interface's address"));
                }
                if !seen.insert(address.addr()) {
                    return self.fail(
                        text,
                        format!("{} is on this link twice; give each end its own", address.addr()),
                    );
                }
                end.addresses.push(address);
            }
        }
        link.name = name.map(|name| name.get_ref().clone()).unwrap_or_default();
        link.line = Some(self.source.line_of(place.span().start));
        let added: Result<()> = self.builder.link(link);
        match name {
            Some(name) => added.at(self.source, name),
            None => added.at(self.source, place),
        }
    }

    fn routers(&mut self, tables: &[RouterTable]) -> Result<()> {
        let mut seen: HashSet<RouterId> = HashSet::new();
        for table in tables {
            let id: RouterId = self.declared(&table.name)?;
            if !seen.insert(id) {
                return self.fail(
                    &table.name,
                    format!("`{}` has two [[router]] tables; merge them", table.name),
                );
            }
            self.builder.router_mut(id).overload = table.overload;
        }
        Ok(())
    }

    fn prefix(&mut self, table: &PrefixTable) -> Result<()> {
        let network: IpNet =
            net::parse_network(table.prefix.get_ref()).at(self.source, &table.prefix)?;
        if table.from.get_ref().is_empty() {
            return self
                .fail(&table.from, "a prefix needs an originator, as in `from = { R1 = 10 }`");
        }
        for (name, cost) in table.from.get_ref() {
            let router: RouterId = self.declared(name)?;
            let cost: Metric = self.builder.prefix_cost(*cost.get_ref()).at(self.source, cost)?;
            self.builder.origin(network, Origin { router, cost }).at(self.source, name)?;
        }
        Ok(())
    }

    fn routes(&mut self, tables: &[RouteTable]) -> Result<()> {
        for table in tables {
            let via: RouterId = self.declared(&table.via)?;
            if table.file.is_none() && table.prefixes.is_none() {
                return self.fail(&table.via, "a route needs `file` or `prefixes`");
            }
            each_prefix(self.source, table, |network| {
                self.builder.route(ExitRoute { network, via })
            })?;
        }
        let Some([first, second]) = self.builder.contested_route() else { return Ok(()) };
        // A million line numbers are not worth keeping for this, so the lists are read again.
        let topology: &Topology = self.builder.topology();
        let conflict = || {
            anyhow!(
                "{} is also routed via `{}`; keep one exit",
                first.network,
                topology.name(first.via)
            )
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
        |text: &str| -> Result<()> { visit(net::parse_network(text).map_err(anyhow::Error::msg)?) };
    for text in table.prefixes.iter().flatten() {
        visit_text(text.get_ref()).at(source, text)?;
    }
    let Some(name) = &table.file else { return Ok(()) };
    let directory: &Path = source.path.parent().unwrap_or(Path::new(""));
    let list: Source = Source::read(&directory.join(name.get_ref())).at(source, name)?;
    for (number, line) in list.lines() {
        let text: &str = line.split_once('#').map_or(line, |(text, _)| text.trim_end());
        if !text.is_empty() {
            visit_text(text).map_err(|cause| list.error_on(number, cause))?;
        }
    }
    Ok(())
}
