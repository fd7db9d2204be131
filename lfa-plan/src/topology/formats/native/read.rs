//! Links, routers and prefixes.

use std::{collections::HashSet, net::IpAddr};

use ipnet::IpNet;
use toml::Spanned;

use super::tables::{Costs, Excluded, File, LinkTable, Metrics, PrefixTable, RouterTable, Text};
use crate::{
    error::{Result, TopologyError, suggest},
    net::{self, Family},
    topology::{
        AreaId, Areas, Builder, End, Link, Metric, Origin, Router, RouterId, Topology,
        source::{Cause, Source},
    },
};

pub fn read(source: &Source) -> Result<Topology> {
    let file: File = toml::from_str(&source.text).map_err(|error| {
        source.error_at(error.span().map_or(0, |span| span.start), error.message())
    })?;
    let mut reader: Reader<'_> = Reader { source, builder: Builder::new(file.igp) };
    file.link.iter().try_for_each(|table| reader.link(table))?;
    file.lan.iter().try_for_each(|table| reader.lan(table))?;
    reader.routers(&file.router)?;
    file.prefix.iter().try_for_each(|table| reader.prefix(table))?;
    reader.hierarchy(&file)?;
    reader.routes(&file.route)?;
    let mut topology: Topology = reader.builder.finish();
    topology.policy = file.policy;
    check_excluded_backups(&topology, file.link.iter().chain(&file.lan), source)?;
    // Real routers may give several prefixes one label.
    if !file.partial {
        topology.check_sids().map_err(|cause| source.error(cause))?;
    }
    Ok(topology)
}

/// A link may be named before it is declared, or by the name that it gets by default.
fn check_excluded_backups<'t>(
    topology: &Topology,
    tables: impl Iterator<Item = &'t Spanned<LinkTable>>,
    source: &Source,
) -> Result<()> {
    for (owner, names) in tables.flat_map(|table| &table.get_ref().exclude_backups) {
        let router: RouterId = topology.find_router(owner.get_ref()).at(source, owner)?;
        let own = || topology.links.iter().filter(|link| link.end(router).is_some());
        if let Some(name) = names.iter().find(|name| own().all(|link| link.name != *name.get_ref()))
        {
            let hint = suggest(name.get_ref(), own().map(|link| link.name.as_str()));
            return Err(format!("`{owner}` has no link `{name}`; {hint}")).at(source, name);
        }
    }
    Ok(())
}

/// As Linux has them.
fn is_interface_name(name: &str) -> bool {
    (1..16).contains(&name.len()) && !name.contains(|c: char| c.is_whitespace() || "/:".contains(c))
}

/// Gives an error the place of a value.
pub trait At<T> {
    fn at<V>(self, source: &Source, value: &Spanned<V>) -> Result<T>;
}

impl<T, E: Cause> At<T> for Result<T, E> {
    fn at<V>(self, source: &Source, value: &Spanned<V>) -> Result<T> {
        self.map_err(|cause| source.error_at(value.span().start, cause))
    }
}

pub struct Reader<'a> {
    pub source: &'a Source,
    pub builder: Builder,
}

impl Reader<'_> {
    pub fn fail<T, V>(&self, value: &Spanned<V>, cause: impl Cause) -> Result<T> {
        Err(cause).at(self.source, value)
    }

    pub fn declared(&self, name: &Text) -> Result<RouterId> {
        self.builder.topology().find_router(name.get_ref()).at(self.source, name)
    }

    /// A `from` table: each router, its cost, and its name for errors.
    pub fn originators<'t>(&self, from: &'t Costs) -> Result<Vec<(RouterId, Metric, &'t Text)>> {
        if from.get_ref().is_empty() {
            return self.fail(from, "this needs an originator, as in `from = { R1 = 10 }`");
        }
        let one = |(name, cost): (&'t Text, &Spanned<i64>)| {
            let cost: Metric = self.builder.prefix_cost(*cost.get_ref()).at(self.source, cost)?;
            Ok((self.declared(name)?, cost, name))
        };
        from.get_ref().iter().map(one).collect()
    }

    fn side_metric(
        &self,
        metrics: Option<&Spanned<Metrics>>,
        side: usize,
    ) -> Result<Option<Metric>> {
        let check = |metrics: &Spanned<Metrics>| -> Result<Metric> {
            let value: i64 = match *metrics.get_ref() {
                Metrics::Both(value) => value,
                Metrics::EachWay(values) => values[side],
            };
            self.builder.link_metric(value).at(self.source, metrics)
        };
        metrics.map(check).transpose()
    }

    pub fn end_of<'l>(&self, link: &'l mut Link, name: &Text) -> Result<&'l mut End> {
        let topology: &Topology = self.builder.topology();
        (link.ends.iter_mut().find(|end| topology.name(end.router) == name.get_ref()))
            .ok_or_else(|| format!("`{name}` is not on this link"))
            .at(self.source, name)
    }

    fn link(&mut self, spanned: &Spanned<LinkTable>) -> Result<()> {
        let table: &LinkTable = spanned.get_ref();
        if let Some(metrics) = table.metrics.as_ref().or(table.ipv6_metrics.as_ref()) {
            return self
                .fail(metrics, "a table of metrics is for a [[lan]]; a [[link]] has `metric`");
        }
        let Some(ends) = &table.ends else {
            return self.fail(spanned, "a link needs `ends`, as in `ends = [\"R1\", \"R2\"]`");
        };
        if ends.get_ref().len() != 2 {
            return self.fail(ends, "a link has two ends; use [[lan]] for more routers");
        }
        let mut link: Link = Link::default();
        for (side, name) in ends.get_ref().iter().enumerate() {
            let router: RouterId = self.builder.router(name.get_ref()).at(self.source, name)?;
            let metric: Option<Metric> = self.side_metric(table.metric.as_ref(), side)?;
            link.ends.push(End {
                ipv6_metric: self.side_metric(table.ipv6_metric.as_ref(), side)?,
                ..End::new(router, metric.unwrap_or(Metric::DEFAULT))
            });
        }
        self.add(link, table, ends)
    }

    fn lan(&mut self, spanned: &Spanned<LinkTable>) -> Result<()> {
        let table: &LinkTable = spanned.get_ref();
        let misplaced: bool =
            table.ends.is_some() || table.metric.is_some() || table.ipv6_metric.is_some();
        let Some(metrics) = table.metrics.as_ref().filter(|_| !misplaced) else {
            return self.fail(spanned, "a LAN names its routers in `metrics = { R1 = 10, R2 = 10 }`, without `ends` or `metric`");
        };
        if metrics.get_ref().len() < 2 {
            return self.fail(metrics, "a LAN needs at least two routers in `metrics`");
        }
        let mut link: Link = Link { lan: true, ..Link::default() };
        for (name, metric) in metrics.get_ref() {
            let router: RouterId = self.builder.router(name.get_ref()).at(self.source, name)?;
            let metric: Metric =
                self.builder.link_metric(*metric.get_ref()).at(self.source, metric)?;
            link.ends.push(End::new(router, metric));
        }
        for (name, metric) in table.ipv6_metrics.iter().flat_map(Spanned::get_ref) {
            self.end_of(&mut link, name)?.ipv6_metric =
                Some(self.builder.link_metric(*metric.get_ref()).at(self.source, metric)?);
        }
        self.add(link, table, metrics)
    }

    fn add<V>(&mut self, mut link: Link, table: &LinkTable, place: &Spanned<V>) -> Result<()> {
        let mut seen: HashSet<IpAddr> = HashSet::new();
        for (owner, texts) in &table.addresses {
            let end: &mut End = self.end_of(&mut link, owner)?;
            for text in texts {
                let address: IpNet = net::parse_prefix(text.get_ref()).at(self.source, text)?;
                if address.addr().is_multicast() || address.addr().is_unspecified() {
                    return self.fail(text, format!("{address} cannot be an interface's address"));
                }
                if !seen.insert(address.addr()) {
                    let address: IpAddr = address.addr();
                    return self.fail(
                        text,
                        format!("{address} is on this link twice; give each end its own"),
                    );
                }
                end.addresses.push(address);
            }
        }
        for (owner, name) in &table.interfaces {
            if !is_interface_name(name.get_ref()) {
                let rule: &str = "a name has 1 to 15 bytes, and no space, slash or colon";
                return self.fail(name, format!("`{name}` cannot be an interface: {rule}"));
            }
            self.end_of(&mut link, owner)?.interface = Some(name.get_ref().clone());
        }
        for (owner, &family) in &table.without {
            self.end_of(&mut link, owner)?.lacks = Some(family.into());
        }
        for (owner, names) in &table.exclude_backups {
            self.end_of(&mut link, owner)?.excluded_backups =
                names.iter().map(|name| name.get_ref().clone()).collect();
        }
        for (owner, ports) in &table.ports {
            self.end_of(&mut link, owner)?.ports.clone_from(ports);
        }
        match table.exclude.as_ref().map(|exclude| (exclude.span(), exclude.get_ref())) {
            Some((_, Excluded::All(all))) => {
                link.ends.iter_mut().for_each(|end| end.excluded = *all)
            }
            Some((span, Excluded::Toward(names))) => {
                for name in names {
                    self.end_of(&mut link, &Spanned::new(span.clone(), name.clone()))?.excluded =
                        true;
                }
            }
            None => {}
        }
        self.adjacency_sids(&mut link, &table.adjacency)?;
        let added: Result<(), TopologyError> = self.builder.link(Link {
            name: table.name.as_ref().map(|name| name.get_ref().clone()).unwrap_or_default(),
            srlgs: table.srlg.clone(),
            areas: self.areas(table.area.as_ref(), table.level.as_ref())?.unwrap_or_default(),
            only: table.family.map(Family::from),
            uncertain: table.uncertain.map(Family::from),
            line: Some(self.source.line_of(place.span().start)),
            ..link
        });
        match &table.name {
            Some(name) => added.at(self.source, name),
            None => added.at(self.source, place),
        }
    }

    fn routers(&mut self, tables: &[RouterTable]) -> Result<()> {
        let mut seen: HashSet<RouterId> = HashSet::new();
        for table in tables {
            if table.isolated {
                self.builder.router(table.name.get_ref()).at(self.source, &table.name)?;
            }
            let id: RouterId = self.declared(&table.name)?;
            if !seen.insert(id) {
                let cause: String =
                    format!("`{}` has two [[router]] tables; merge them", table.name);
                return self.fail(&table.name, cause);
            }
            if let Some(place) =
                (table.position.as_ref()).filter(|it| !it.get_ref().iter().all(|x| x.is_finite()))
            {
                return self.fail(place, "a position is two finite numbers: east and north");
            }
            let router: &mut Router = self.builder.router_mut(id);
            (router.overload, router.ipv6_overload) = (table.overload, table.ipv6_overload);
            (router.attached, router.border) = (table.attached, table.border);
            router.uncertain = table.uncertain;
            router.position = table.position.as_ref().map(|place| *place.get_ref());
            self.router_sids(id, table)?;
        }
        Ok(())
    }

    fn prefix(&mut self, table: &PrefixTable) -> Result<()> {
        let network: IpNet =
            net::parse_network(table.prefix.get_ref()).at(self.source, &table.prefix)?;
        let area: Option<AreaId> = match self.areas(table.area.as_ref(), table.level.as_ref())? {
            Some(Areas::One(area)) => Some(area),
            Some(Areas::BothLevels) | None => None,
        };
        if table.inter_area && area.is_none() {
            return self.fail(
                &table.prefix,
                "`inter_area` needs the `area` or `level` that it is advertised into",
            );
        }
        for (router, cost, name) in self.originators(&table.from)? {
            let origin: Origin = Origin { router, cost, area, inter_area: table.inter_area };
            self.builder.origin(network, origin).at(self.source, name)?;
        }
        self.prefix_sid(network, table)
    }
}
