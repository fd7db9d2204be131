//! The file's tables as they are written, with the place of each value.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use serde::Deserialize;
use toml::Spanned;

use crate::{
    net::Family,
    topology::{Igp, Policy, StubKind, sids::Php},
};

pub type Text = Spanned<String>;
pub type ByRouter<T> = BTreeMap<Text, T>;
pub type Costs = Spanned<ByRouter<Spanned<i64>>>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct File {
    pub igp: Igp,
    pub partial: bool,
    pub rfc1583_compatibility: bool,
    pub originators_compete: bool,
    pub policy: Policy,
    pub link: Vec<Spanned<LinkTable>>,
    pub lan: Vec<Spanned<LinkTable>>,
    pub router: Vec<RouterTable>,
    pub area: Vec<AreaTable>,
    pub virtual_link: Vec<VirtualLinkTable>,
    pub prefix: Vec<PrefixTable>,
    pub external: Vec<ExternalTable>,
    pub asbr_summary: Vec<AsbrSummaryTable>,
    pub route: Vec<RouteTable>,
}

/// A link, with `ends` and `metric`, or a LAN, with `metrics`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LinkTable {
    pub ends: Option<Spanned<Vec<Text>>>,
    pub metric: Option<Spanned<Metrics>>,
    pub ipv6_metric: Option<Spanned<Metrics>>,
    pub metrics: Option<Costs>,
    pub ipv6_metrics: Option<Costs>,
    pub name: Option<Text>,
    pub srlg: Vec<u32>,
    pub addresses: ByRouter<Vec<Text>>,
    pub interfaces: ByRouter<Text>,
    pub area: Option<Spanned<Area>>,
    pub level: Option<Spanned<Levels>>,
    pub family: Option<OnlyFamily>,
    pub uncertain: Option<OnlyFamily>,
    pub exclude: Option<Spanned<Excluded>>,
    pub without: ByRouter<OnlyFamily>,
    pub exclude_backups: ByRouter<Vec<Text>>,
    pub ports: ByRouter<Vec<u32>>,
    pub adjacency: Vec<AdjacencyTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AdjacencyTable {
    pub from: Text,
    pub to: Text,
    pub label: Option<Spanned<u32>>,
    pub ipv6_label: Option<Spanned<u32>>,
    pub end_x: Option<Ipv6Addr>,
    #[serde(default)]
    pub flavors: Vec<Flavor>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Flavor {
    Psp,
    Usd,
    NextCsid,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "an LDP label is a number, \"pop\" or \"explicit-null\"")]
pub enum LdpLabel {
    Number(u32),
    Null(Php),
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "`exclude` is true, or a list of routers on the link")]
pub enum Excluded {
    All(bool),
    Toward(Vec<String>),
}

#[derive(Clone, Copy, Deserialize)]
#[serde(untagged, expecting = "a metric is a whole number, or a pair of them: [there, back]")]
pub enum Metrics {
    Both(i64),
    EachWay([i64; 2]),
}

#[derive(Clone, Copy, Deserialize)]
#[serde(untagged, expecting = "an area is a number, or dotted like \"0.0.0.1\"")]
pub enum Area {
    Number(u32),
    Dotted(Ipv4Addr),
}

#[derive(Clone, Copy, Deserialize)]
#[serde(untagged, expecting = "a level is 1, 2 or [1, 2]")]
pub enum Levels {
    One(u8),
    Both([u8; 2]),
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnlyFamily {
    Ipv4,
    Ipv6,
}

impl From<OnlyFamily> for Family {
    fn from(family: OnlyFamily) -> Self {
        Self::BOTH[family as usize]
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouterTable {
    pub name: Text,
    #[serde(default)]
    pub isolated: bool,
    #[serde(default)]
    pub overload: bool,
    pub ipv6_overload: Option<bool>,
    pub attached: Option<bool>,
    #[serde(default)]
    pub border: bool,
    #[serde(default)]
    pub uncertain: bool,
    pub position: Option<Spanned<[f64; 2]>>,
    #[serde(default)]
    pub addresses: Vec<IpAddr>,
    pub srgb: Option<[Spanned<u32>; 2]>,
    pub sid: Option<u32>,
    pub ipv6_sid: Option<u32>,
    #[serde(default)]
    pub php: Php,
    pub ipv6_php: Option<Php>,
    pub end: Option<Ipv6Addr>,
    #[serde(default)]
    pub flavors: Vec<Flavor>,
    pub sid_structure: Option<Spanned<[u8; 3]>>,
    pub decap: Option<Ipv6Addr>,
    pub decap_ipv4: Option<Ipv6Addr>,
    pub decap_address: Option<Ipv6Addr>,
    #[serde(default)]
    pub ldp: BTreeMap<Text, Spanned<LdpLabel>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AreaTable {
    pub id: Spanned<Area>,
    #[serde(rename = "type")]
    pub kind: StubKind,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VirtualLinkTable {
    pub ends: [Text; 2],
    pub area: Option<Spanned<Area>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PrefixTable {
    pub prefix: Text,
    pub from: Costs,
    pub area: Option<Spanned<Area>>,
    pub level: Option<Spanned<Levels>>,
    #[serde(default)]
    pub inter_area: bool,
    pub sid: Option<u32>,
    #[serde(default)]
    pub php: Php,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExternalTable {
    pub prefix: Text,
    pub from: Costs,
    pub metric_type: Option<Spanned<u8>>,
    pub lsa_type: Option<Spanned<u8>>,
    pub area: Option<Spanned<Area>>,
    pub p_bit: Option<bool>,
    pub forwarding_address: Option<Spanned<IpAddr>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AsbrSummaryTable {
    pub asbr: Text,
    pub area: Spanned<Area>,
    pub from: Costs,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteTable {
    pub via: Text,
    pub file: Option<Text>,
    pub gateway: Option<Spanned<IpAddr>>,
    pub prefixes: Option<Vec<Text>>,
}
