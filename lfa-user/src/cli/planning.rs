//! The options that several commands share: how to read a topology, and how to plan on it.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use encoding_rs::Encoding;

use super::choices;
use crate::{
    igp,
    plan::{Method, given::Given, tunnels::Repair},
    topology::{
        Edges, Element, Failure, FileFormat, Loader, PolicyOptions, ReadOptions, TieBreaker,
        Topology, sids::Encapsulation,
    },
};

#[derive(Args)]
pub struct RepairArguments {
    /// How backups are found
    #[arg(long, value_name = "repair", value_parser = choices::method(), default_value = Method::default().name())]
    repair: Method,
    /// What tunnels are made of, so that only routers that can carry them are used
    #[arg(long, value_parser = choices::encapsulation())]
    encapsulation: Option<Encapsulation>,
}

impl RepairArguments {
    pub fn repair(&self) -> Repair {
        Repair { method: self.repair, encapsulation: self.encapsulation }
    }
}

#[derive(Args)]
pub struct PlanArguments {
    /// Take the backups in this file, in the JSON of `lfa plan`, and plan only the rest; may be repeated
    #[arg(long = "plan", value_name = "PLAN")]
    pub plans: Vec<PathBuf>,
}

impl PlanArguments {
    pub fn read(&self, topology: &Topology) -> Result<Given> {
        Ok(Given::read(&self.plans, topology)?)
    }
}

#[derive(Args)]
#[command(next_help_heading = "What if")]
pub struct WhatIf {
    /// Plan as if this link or LAN were gone; may be repeated
    #[arg(long, value_name = "LINK")]
    without_link: Vec<String>,
    /// The same for a router
    #[arg(long, value_name = "ROUTER")]
    without_router: Vec<String>,
    /// The same for every link in a shared-risk group
    #[arg(long, value_name = "NUMBER")]
    without_srlg: Vec<String>,
}

/// Links, routers and shared-risk groups, each by name.
pub fn failure(topology: &Topology, [links, routers, groups]: [&[String]; 3]) -> Result<Failure> {
    let links = links.iter().map(|name| topology.find_link(name).map(Element::Link));
    let routers = routers.iter().map(|name| topology.find_router(name).map(Element::Router));
    let groups = groups.iter().map(|number| Element::srlg(topology, number));
    Ok(links.chain(routers).chain(groups).collect::<Result<_, _>>()?)
}

impl WhatIf {
    pub fn failure(&self, topology: &Topology) -> Result<Failure> {
        failure(topology, [&self.without_link, &self.without_router, &self.without_srlg])
    }
}

#[derive(Args)]
pub struct LoaderArguments {
    #[command(flatten)]
    policy: PolicyArguments,
    #[command(flatten)]
    read: ReadArguments,
}

impl LoaderArguments {
    pub fn loader(&self) -> Loader {
        Loader { policy: self.policy.options(), read: self.read.options() }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Choosing backups")]
struct PolicyArguments {
    /// How loop-free alternates rank, first things first [default: lan-disjoint,node,srlg,metric]
    #[arg(long, value_parser = choices::tie_breaker(), value_name = "LIST", value_delimiter = ',')]
    tie_breakers: Vec<TieBreaker>,
    /// Use only alternates that are closer to the destination, which never loop
    #[arg(long)]
    downstream_only: bool,
    /// Use one alternate for all routes by a next hop
    #[arg(long)]
    per_next_hop: bool,
    /// Allow a backup on a link whose other direction is at the maximum metric
    #[arg(long)]
    allow_max_reverse_metric: bool,
    /// Have TI-LFA go round the primary's shared-risk groups where it can
    #[arg(long)]
    srlg_protection: bool,
}

impl PolicyArguments {
    fn options(&self) -> PolicyOptions {
        PolicyOptions {
            tie_breakers: self.tie_breakers.clone(),
            downstream_only: self.downstream_only,
            per_next_hop: self.per_next_hop,
            allow_max_reverse_metric: self.allow_max_reverse_metric,
            srlg_protection: self.srlg_protection,
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Reading the file")]
pub struct ReadArguments {
    /// The file's format, if neither its extension nor its content tells
    #[arg(long, value_parser = choices::file_format())]
    format: Option<FileFormat>,
    /// The edge attribute or column with the metric [default: metric, cost or weight]
    #[arg(long, value_name = "NAME", visible_alias = "metric")]
    metric_attribute: Option<String>,
    /// Multiply that attribute by this, and round it
    #[arg(long, value_name = "FACTOR")]
    metric_scale: Option<f64>,
    /// The metric of edges without that attribute
    #[arg(long, value_name = "N")]
    default_metric: Option<u32>,
    /// The edge attribute or column with the OSPF area, or with the IS-IS level if it is so named
    #[arg(long, value_name = "NAME")]
    area_attribute: Option<String>,
    /// What an edge stands for, if not what the file says
    #[arg(long, value_parser = choices::edges())]
    edges: Option<Edges>,
    /// The code page of a file that is not Unicode, such as windows-1251
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
}

impl ReadArguments {
    pub fn options(&self) -> ReadOptions {
        ReadOptions {
            format: self.format,
            metric_attribute: self.metric_attribute.clone(),
            metric_scale: self.metric_scale,
            default_metric: self.default_metric,
            area_attribute: self.area_attribute.clone(),
            edges: self.edges,
            encoding: self.encoding,
            other: Some(igp::read_saved),
        }
    }
}

fn parse_encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("give a name such as windows-1250, iso-8859-2 or shift_jis")
}
