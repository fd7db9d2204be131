//! What the general graph formats have in common: nodes and edges with attributes, and the rules
//! that make a topology of them.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    net::Ipv4Addr,
};

use itertools::Itertools;

use super::{
    Edges, ReadOptions,
    item::Item,
    metrics::{self, Metrics},
    oversights::{self, some},
};
use crate::{
    error::{Error, Result, TopologyError},
    topology::{
        AreaId, Areas, Builder, End, Igp, Link, RouterId, Topology,
        limits::{MAX_LINKS, MAX_ROUTERS},
        source::Source,
    },
};

/// Nodes have an `id` and perhaps a `label`. Edges have a `source` and a `target`.
#[derive(Default)]
pub struct Sketch {
    nodes: Vec<Item>,
    edges: Vec<Item>,
    /// The ids of the nodes that edges have declared.
    implied: HashSet<String>,
    /// The ids of the nodes that are switches. Their edges become LANs.
    pub switches: HashSet<String>,
    /// The ids of the nodes that a drawing puts round others.
    pub boxes: HashSet<String>,
    /// None where the format cannot say.
    pub directed: Option<bool>,
    /// What the format's metrics are multiplied by.
    pub scale: Option<f64>,
}

impl Sketch {
    pub fn add_node(&mut self, source: &Source, node: Item) -> Result<()> {
        if self.nodes.len() == MAX_ROUTERS {
            let cause = TopologyError::TooMany { what: "routers", limit: MAX_ROUTERS };
            return Err(source.error_on(node.line, cause));
        }
        self.nodes.push(node);
        Ok(())
    }

    pub fn add_edge(&mut self, source: &Source, edge: Item) -> Result<()> {
        // Two edges may be one link.
        if self.edges.len() == 2 * MAX_LINKS {
            let cause = TopologyError::TooMany { what: "links", limit: MAX_LINKS };
            return Err(source.error_on(edge.line, cause));
        }
        self.edges.push(edge);
        Ok(())
    }

    /// For a format whose nodes are only the names in its edges.
    pub fn add_edge_and_ends(&mut self, source: &Source, edge: Item) -> Result<()> {
        for name in ["source", "target"].into_iter().filter_map(|end| edge.get(end)) {
            if self.implied.insert(name.to_owned()) {
                self.add_node(source, Item::new(edge.line).with("id", name))?;
            }
        }
        self.add_edge(source, edge)
    }

    /// Each by its node's id.
    fn routers(&self, source: &Source, builder: &mut Builder) -> Result<HashMap<&str, RouterId>> {
        let ends = self.edges.iter().flat_map(|edge| [edge.get("source"), edge.get("target")]);
        let joined: HashSet<&str> = ends.flatten().filter(|id| self.boxes.contains(*id)).collect();
        let mut routers: HashMap<&str, RouterId> = HashMap::new();
        let [mut left_out, mut kept, mut renamed]: [Vec<String>; 3] = Default::default();
        for node in &self.nodes {
            let mut add = || -> Result<()> {
                let id: &str = node.require("id")?;
                let label: &str = node.get("label").or(node.get("name")).unwrap_or(id);
                let label: String = label.split(char::is_control).map(str::trim).join(" ");
                if self.boxes.contains(id) && !joined.contains(id) {
                    left_out.push(label);
                    return Ok(());
                }
                let router: RouterId = builder.distinct_router(&label)?;
                builder.router_mut(router).position = node.position();
                let name: &str = builder.topology().name(router);
                renamed.extend((name != label).then(|| name.to_owned()));
                kept.extend(joined.contains(id).then_some(label));
                routers.insert(id, router).map_or(Ok(()), |_| {
                    Err(Error::malformed(format!(
                        "another node has the id `{id}`; give each its own"
                    )))
                })
            };
            add().map_err(|cause| source.error_on(node.line, cause))?;
        }
        for (names, what) in [
            (left_out, "left out the boxes round other nodes"),
            (kept, "these boxes round other nodes have edges, and so count as routers"),
            (renamed, "labels repeat, so these routers got a suffix"),
        ] {
            if !names.is_empty() {
                source.warn(format!("{what}: {}", some(names)));
            }
        }
        Ok(routers)
    }

    pub fn build(&self, source: &Source, options: &ReadOptions) -> Result<Topology> {
        let area: Option<String> = (options.area_attribute.as_deref())
            .map(|wanted| metrics::named(wanted, &self.edges, source))
            .transpose()?;
        let is_ospf: bool = area.as_ref().is_some_and(|name| !name.contains("level"));
        let mut builder: Builder = Builder::new(if is_ospf { Igp::Ospf } else { Igp::Isis });
        let reader: EdgeReader<'_> = EdgeReader {
            routers: self.routers(source, &mut builder)?,
            metrics: Metrics::find(&self.edges, self.scale, source, options)?,
            area,
            switches: &self.switches,
        };
        oversights::warn_of_nodes(source, &self.nodes);
        oversights::warn_of_edges(source, &self.edges, &reader.metrics, reader.area.as_deref());
        let (mut links, mut spokes): (Vec<Link>, Vec<Link>) = Default::default();
        for edge in &self.edges {
            let link: Link =
                reader.link(edge, &builder).map_err(|cause| source.error_on(edge.line, cause))?;
            match &link.ends[..] {
                [] => source
                    .warn_on(edge.line, "left out an edge between two switches; give each LAN one"),
                [_] => spokes.push(link),
                [a, b] if a.router == b.router => {
                    source.warn_on(edge.line, "left out an edge from a node to itself")
                }
                _ => links.push(link),
            }
        }
        // In an order of their own, since two forms of one network may list them differently.
        let order = |link: &Link| link.ends.iter().map(|end| end.router).minmax().into_option();
        let links = self.pair(links, source, options).into_iter().sorted_by_key(order);
        for link in links.chain(lans(spokes, source)) {
            let line: usize = link.line.unwrap_or(1);
            builder.link(link).map_err(|cause| source.error_on(line, cause))?;
        }
        let topology: Topology = builder.finish();
        oversights::warn_of_lone_routers(source, &topology);
        Ok(topology)
    }

    /// Joins the two directions of each link, if that is what the edges are.
    fn pair(&self, edges: Vec<Link>, source: &Source, options: &ReadOptions) -> Vec<Link> {
        let directed: Option<bool> =
            options.edges.map(|edges| edges == Edges::Directions).or(self.directed);
        if directed == Some(false) {
            return edges;
        }
        let mut links: Vec<Link> = Vec::new();
        let mut unpaired: HashMap<[RouterId; 2], VecDeque<usize>> = HashMap::new();
        for edge in &edges {
            let [from, to]: [RouterId; 2] = [0, 1].map(|side| edge.ends[side].router);
            if let Some(first) = unpaired.get_mut(&[to, from]).and_then(VecDeque::pop_front) {
                links[first].ends[1].metric = edge.ends[0].metric;
                links[first].srlgs =
                    links[first].srlgs.iter().chain(&edge.srlgs).copied().unique().collect();
            } else {
                unpaired.entry([from, to]).or_default().push_back(links.len());
                links.push(edge.clone());
            }
        }
        let lone: usize = unpaired.values().flatten().count();
        match (directed, lone) {
            (Some(_), 0) => {}
            (Some(_), _) => source.warn(format!("{lone} edges have no way back, and count both ways")),
            (None, _) if lone == edges.len() => {}
            (None, 0) => source.warn(
                "each row has its mirror, so rows are read as directions; for parallel links give --edges links"
            ),
            (None, _) => {
                source.warn(
                    "some rows mirror others, and are read as parallel links; for one-way metrics give --edges directions"
                );
                return edges;
            }
        }
        links
    }
}

/// Joins the edges of each switch.
fn lans(mut spokes: Vec<Link>, source: &Source) -> Vec<Link> {
    spokes.sort_by(|a, b| a.name.cmp(&b.name));
    let lan = |spokes: &[Link]| {
        let ends: Vec<End> = spokes.iter().flat_map(|spoke| spoke.ends.clone()).collect();
        let srlgs: Vec<u32> =
            spokes.iter().flat_map(|spoke| spoke.srlgs.clone()).unique().collect();
        if ends.len() == 1 {
            source.warn(format!("left out the switch `{}`, which has one router", spokes[0].name));
        }
        (ends.len() > 1).then(|| Link { lan: true, ends, srlgs, ..spokes[0].clone() })
    };
    spokes.chunk_by(|a, b| a.name == b.name).filter_map(lan).collect()
}

struct EdgeReader<'a> {
    routers: HashMap<&'a str, RouterId>,
    switches: &'a HashSet<String>,
    metrics: Metrics,
    area: Option<String>,
}

impl EdgeReader<'_> {
    /// An edge to a switch lacks that end, and has its name.
    fn link(&self, edge: &Item, builder: &Builder) -> Result<Link> {
        let ids: [&str; 2] = [edge.require("source")?, edge.require("target")?];
        let there: i64 = self.metrics.of(edge)?;
        let back: i64 = edge.get("reversemetric").map_or(Ok(there), |it| self.metrics.parse(it))?;
        let mut link: Link = Link { line: Some(edge.line), ..Link::default() };
        for (id, metric) in ids.into_iter().zip([there, back]) {
            match self.routers.get(id) {
                Some(&router) => link.ends.push(End::new(router, builder.link_metric(metric)?)),
                None if self.switches.contains(id) => id.clone_into(&mut link.name),
                None => return Err(Error::malformed(format!("no node has the id `{id}`"))),
            }
        }
        let groups = edge.all("srlg").flat_map(|text| text.split([' ', ',', ';', '|', '[', ']']));
        // NetworkX marks a list in GML so.
        for text in groups.filter(|text| !["", "_networkx_list_start"].contains(text)) {
            let group = text.parse::<u32>();
            link.srlgs.push(
                group
                    .map_err(|_| Error::malformed(format!("the SRLG `{text}` is not a number")))?,
            );
        }
        link.srlgs = link.srlgs.into_iter().unique().collect();
        if let Some(name) = &self.area {
            link.areas = areas(edge.require(name)?, builder.topology().igp)?;
        }
        Ok(link)
    }
}

fn areas(text: &str, igp: Igp) -> Result<Areas> {
    let digits: String = text.chars().filter(char::is_ascii_digit).collect();
    let area: Option<u32> = text.parse().ok().or_else(|| text.parse().ok().map(Ipv4Addr::to_bits));
    match (igp, digits.as_str(), area) {
        (Igp::Ospf, _, Some(area)) => Ok(Areas::One(AreaId(area))),
        (Igp::Isis, "1", _) => Ok(Areas::One(AreaId::LEVEL_1)),
        (Igp::Isis, "2", _) => Ok(Areas::One(AreaId::BACKBONE)),
        (Igp::Isis, "12", _) => Ok(Areas::BothLevels),
        (Igp::Ospf, ..) => {
            Err(Error::malformed(format!("`{text:.40}` is not an area, such as 1 or 0.0.0.1")))
        }
        (Igp::Isis, ..) => {
            Err(Error::malformed(format!("`{text:.40}` is not a level: 1, 2 or 1-2")))
        }
    }
}
