//! Labels and SIDs, in both directions.

use std::{
    fmt::{self, Write},
    ops::RangeInclusive,
};

use ipnet::IpNet;
use itertools::Itertools;
use toml::Spanned;

use super::{
    read::{At, Reader},
    tables::{AdjacencyTable, Flavor, LdpLabel, PrefixTable, RouterTable},
};
use crate::{
    error::Result,
    net,
    topology::{
        Link, LinkId, RouterId, Topology,
        sids::{
            AdjacencySids, EXPLICIT_NULL, Flavors, IMPLICIT_NULL, LABELS, Php, PrefixSid,
            RouterSids, Structure,
        },
    },
};

fn flavors(listed: &[Flavor]) -> Flavors {
    let [psp, usd, next_csid]: [bool; 3] =
        [Flavor::Psp, Flavor::Usd, Flavor::NextCsid].map(|flavor| listed.contains(&flavor));
    Flavors { psp, usd, next_csid }
}

/// None if there are none.
fn flavors_key(Flavors { psp, usd, next_csid }: Flavors) -> Option<String> {
    let all: [(bool, &str); 3] = [(psp, "psp"), (usd, "usd"), (next_csid, "next-csid")];
    let names: Vec<&str> = all.into_iter().filter_map(|(has, name)| has.then_some(name)).collect();
    (!names.is_empty()).then(|| format!("flavors = {names:?}"))
}

impl Reader<'_> {
    fn label(&self, label: &Spanned<u32>) -> Result<u32> {
        if LABELS.contains(label.get_ref()) {
            return Ok(*label.get_ref());
        }
        self.fail(label, format!("a label is from {} to {}", LABELS.start(), LABELS.end()))
    }

    pub fn router_sids(&mut self, id: RouterId, table: &RouterTable) -> Result<()> {
        let srgb = |[first, last]: &[Spanned<u32>; 2]| -> Result<RangeInclusive<u32>> {
            let range: RangeInclusive<u32> = self.label(first)?..=self.label(last)?;
            if range.is_empty() {
                self.fail(last, "an SRGB is its first label and its last")
            } else {
                Ok(range)
            }
        };
        let structure = |parts: &Spanned<[u8; 3]>| -> Result<Structure> {
            Structure::new(*parts.get_ref())
                .ok_or("this is the bits of the block, the node and the function: whole bytes, and 64 at most")
                .at(self.source, parts)
        };
        let mut sids: RouterSids = RouterSids {
            addresses: table.addresses.clone(),
            srgb: table.srgb.as_ref().map(srgb).transpose()?,
            node: [(table.sid, table.php), (table.ipv6_sid, table.ipv6_php.unwrap_or(table.php))]
                .map(|(index, php)| Some(PrefixSid { index: index?, php })),
            end: table.end,
            flavors: flavors(&table.flavors),
            structure: table.sid_structure.as_ref().map(structure).transpose()?.unwrap_or_default(),
            decap_address: table.decap_address,
            decap: table.decap,
            decap_ipv4: table.decap_ipv4,
            ldp: Default::default(),
        };
        for (prefix, label) in &table.ldp {
            let network: IpNet = net::parse_network(prefix.get_ref()).at(self.source, prefix)?;
            let value: u32 = match label.get_ref() {
                LdpLabel::Number(number) => self.label(&Spanned::new(label.span(), *number))?,
                LdpLabel::Null(Php::Pop) => IMPLICIT_NULL,
                LdpLabel::Null(Php::ExplicitNull) => {
                    EXPLICIT_NULL[net::family(network.addr()) as usize]
                }
                LdpLabel::Null(Php::Keep) => {
                    return self.fail(label, "give the label that is to be kept");
                }
            };
            sids.ldp.insert(network, value);
        }
        if sids != RouterSids::default() {
            *self.builder.sids_mut().router_mut(id) = sids;
        }
        Ok(())
    }

    /// For the link that is about to be added.
    pub fn adjacency_sids(&mut self, link: &mut Link, tables: &[AdjacencyTable]) -> Result<()> {
        let id: LinkId = LinkId(self.builder.topology().links.len() as u32);
        for AdjacencyTable { from, to, label, ipv6_label, end_x, flavors: listed } in tables {
            let key = (id, self.end_of(link, from)?.router, self.end_of(link, to)?.router);
            let check = |label: &Option<Spanned<u32>>| {
                label.as_ref().map(|label| self.label(label)).transpose()
            };
            let sids: AdjacencySids = AdjacencySids {
                labels: [check(label)?, check(ipv6_label)?],
                end_x: *end_x,
                flavors: flavors(listed),
            };
            if key.1 == key.2 || self.builder.sids_mut().adjacencies.insert(key, sids).is_some() {
                return self.fail(to, "an adjacency leads to another router, and is listed once");
            }
        }
        Ok(())
    }

    pub fn prefix_sid(&mut self, network: IpNet, table: &PrefixTable) -> Result<()> {
        let Some(index) = table.sid else { return Ok(()) };
        let sid: PrefixSid = PrefixSid { index, php: table.php };
        match self.builder.sids_mut().prefixes.insert(network, sid) {
            Some(other) if other != sid => {
                self.fail(&table.prefix, "this prefix has another SID elsewhere")
            }
            _ => Ok(()),
        }
    }
}

fn write_php(out: &mut String, key: &str, php: Php, default: Php) -> fmt::Result {
    let name: &str = ["pop", "keep", "explicit-null"][php as usize];
    if php == default { Ok(()) } else { writeln!(out, "{key} = \"{name}\"") }
}

pub fn write_router(out: &mut String, sids: &RouterSids) -> fmt::Result {
    if !sids.addresses.is_empty() {
        writeln!(out, "addresses = [\"{}\"]", sids.addresses.iter().format("\", \""))?;
    }
    sids.srgb
        .iter()
        .try_for_each(|srgb| writeln!(out, "srgb = [{}, {}]", srgb.start(), srgb.end()))?;
    for (key, sid) in ["sid", "ipv6_sid"].into_iter().zip(sids.node) {
        sid.iter().try_for_each(|sid| writeln!(out, "{key} = {}", sid.index))?;
    }
    let mut default: Php = Php::Pop;
    for (key, sid) in ["php", "ipv6_php"].into_iter().zip(sids.node.iter().flatten()) {
        write_php(out, key, sid.php, std::mem::replace(&mut default, sid.php))?;
    }
    flavors_key(sids.flavors).iter().try_for_each(|key| writeln!(out, "{key}"))?;
    if sids.structure != Structure::default() {
        let Structure { block, node, function } = sids.structure;
        writeln!(out, "sid_structure = [{block}, {node}, {function}]")?;
    }
    for (key, sid) in [
        ("end", sids.end),
        ("decap", sids.decap),
        ("decap_ipv4", sids.decap_ipv4),
        ("decap_address", sids.decap_address),
    ] {
        sid.iter().try_for_each(|sid| writeln!(out, "{key} = \"{sid}\""))?;
    }
    sids.ldp.iter().try_for_each(|(network, &label)| match label {
        IMPLICIT_NULL => writeln!(out, "ldp.\"{network}\" = \"pop\""),
        _ if EXPLICIT_NULL.contains(&label) => {
            writeln!(out, "ldp.\"{network}\" = \"explicit-null\"")
        }
        _ => writeln!(out, "ldp.\"{network}\" = {label}"),
    })
}

pub fn write_prefix(out: &mut String, sid: &PrefixSid) -> fmt::Result {
    writeln!(out, "sid = {}", sid.index)?;
    write_php(out, "php", sid.php, Php::Pop)
}

pub fn write_link(out: &mut String, topology: &Topology, link: LinkId) -> fmt::Result {
    let all = topology
        .sids
        .adjacencies
        .range((link, RouterId(0), RouterId(0))..(LinkId(link.0 + 1), RouterId(0), RouterId(0)));
    let lines = all.map(|(&(_, from, to), sids)| {
        let [from, to] = [from, to].map(|router| toml::Value::from(topology.name(router)));
        let labels = ["label", "ipv6_label"]
            .into_iter()
            .zip(sids.labels)
            .filter_map(|(key, label)| Some(format!(", {key} = {}", label?)));
        let keys: String = labels
            .chain(sids.end_x.map(|sid| format!(", end_x = \"{sid}\"")))
            .chain(flavors_key(sids.flavors).map(|key| format!(", {key}")))
            .collect();
        format!("  {{ from = {from}, to = {to}{keys} }},\n")
    });
    let lines: String = lines.collect();
    if lines.is_empty() { Ok(()) } else { writeln!(out, "adjacency = [\n{lines}]") }
}
