//! The network as SVG. The page finds routers and links in it by their `data-` attributes.

use std::{cmp::Reverse, collections::HashMap};

use html_escape::encode_text;
use itertools::Itertools;

use super::{
    GRADES, Look, Looks, Picture, WEAK,
    labels::{Label, Sheet},
    layout::{self, Point},
    metrics,
};
use crate::topology::{Link, LinkId, RouterId, Topology};

/// The room for each node, as the side of a square, while the drawing is smaller than a screen.
const ROOM: f64 = 130.0;
const SCREEN: Point = [1200.0, 800.0];
const MARGIN: Point = [70.0, 36.0];
const LEGEND_WIDTH: f64 = 900.0;
const LEGEND_HEIGHT: f64 = 40.0;
const NAME_SIZE: f64 = 13.0;
const METRIC_SIZE: f64 = 11.0;
/// With more edges than this, only their tooltips have their metrics.
const MOST_METRICS: usize = 5000;
/// How far parallel links bow apart.
const BOW: f64 = 26.0;

/// Scales points to the page, and returns its size.
fn fit(points: &mut [Point], most: Point) -> Point {
    let range = |axis: usize| {
        points.iter().map(|point| point[axis]).minmax().into_option().unwrap_or_default()
    };
    let ranges: [(f64, f64); 2] = [range(0), range(1)];
    let spans: Point = ranges.map(|(low, high)| (high - low).max(1e-9));
    let scale: f64 = (most[0] / spans[0]).min(most[1] / spans[1]);
    let width: f64 = (spans[0] * scale + 2.0 * MARGIN[0]).max(LEGEND_WIDTH);
    let margins: Point = [(width - spans[0] * scale) / 2.0, MARGIN[1]];
    for point in points {
        *point = [0, 1].map(|axis| (point[axis] - ranges[axis].0) * scale + margins[axis]);
    }
    [width, spans[1] * scale + 2.0 * MARGIN[1]]
}

/// A link, or one router's part of a LAN.
struct Edge {
    link: LinkId,
    /// The lesser first, so a router before its LAN.
    ends: [usize; 2],
    /// How many earlier edges have the same ends.
    earlier: u32,
}

impl Edge {
    /// The point that its curve is drawn toward, and its middle.
    fn bend(&self, points: &[Point]) -> [Point; 2] {
        let [[ax, ay], [bx, by]]: [Point; 2] = self.ends.map(|end| points[end]);
        let side: f64 = if self.earlier.is_multiple_of(2) { -1.0 } else { 1.0 };
        let bow: f64 =
            side * BOW * f64::from(self.earlier.div_ceil(2)) / (bx - ax).hypot(by - ay).max(BOW);
        [bow, bow / 2.0]
            .map(|bow| [(ax + bx) / 2.0 - bow * (by - ay), (ay + by) / 2.0 + bow * (bx - ax)])
    }
}

/// The nodes are the routers and then the LANs.
fn edges(topology: &Topology, lans: &[LinkId]) -> Vec<Edge> {
    let mut all: Vec<(LinkId, [usize; 2])> = Vec::new();
    for id in topology.link_ids() {
        let ends = topology.link(id).ends.iter().map(|end| end.router.index());
        match lans.binary_search(&id) {
            Ok(lan) => all.extend(ends.map(|router| (id, [router, topology.routers.len() + lan]))),
            Err(_) => all.extend(ends.sorted().next_array().map(|ends| (id, ends))),
        }
    }
    let mut parallels: HashMap<[usize; 2], u32> = HashMap::new();
    let edge = |(link, ends)| Edge {
        link,
        ends,
        earlier: *parallels.entry(ends).and_modify(|count| *count += 1).or_default(),
    };
    all.into_iter().map(edge).collect()
}

/// `owner` is the point that it shrinks toward when the page zooms in.
fn text(
    content: &str,
    Label { at: [x, y], anchor, size }: &Label,
    owner: Point,
    more: &str,
) -> String {
    format!(
        r#"<text{more} x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" font-size="{size:.2}" stroke-width="{:.2}" style="--size:{size:.2};transform-origin:{:.1}px {:.1}px">{}</text>"#,
        size / 4.0,
        owner[0],
        owner[1],
        encode_text(content)
    )
}

fn title(look: &Look) -> String {
    format!("<title>{}</title>", encode_text(&look.title))
}

fn legend(top: f64) -> String {
    let mut left: f64 = 24.0;
    let entry = |(colour, meaning): (&str, &str)| {
        let x: f64 = left;
        left += 42.0 + 7.5 * meaning.len() as f64;
        format!(
            r#"<circle cx="{x}" cy="{top:.0}" r="7" fill="{colour}"/><text x="{}" y="{top:.0}">{meaning}</text>"#,
            x + 12.0
        )
    };
    format!(r#"<g id="legend" font-size="14">{}</g>"#, GRADES.into_iter().map(entry).format(""))
}

impl Picture<'_> {
    pub fn svg(&self) -> String {
        let (topology, looks): (&Topology, Looks) = (self.topology, self.looks(self.shown));
        let lans: Vec<LinkId> = topology.link_ids().filter(|&id| topology.link(id).lan).collect();
        let edges: Vec<Edge> = edges(topology, &lans);
        let given =
            topology.routers.iter().map(|router| router.position).chain(lans.iter().map(|_| None));
        let mut points: Vec<Point> =
            layout::place(&given.collect_vec(), &edges.iter().map(|edge| edge.ends).collect_vec());
        let most: Point =
            SCREEN.map(|side| side.min(ROOM * (points.len() as f64).sqrt() * side / 800.0));
        let room: f64 = (most[0] * most[1] / points.len() as f64).sqrt();
        let radius: f64 = (room / 12.0).clamp(2.5, 9.0);
        fit(&mut points, most);
        layout::part(&mut points, (0.4 * room).min(44.0));
        let size @ [width, height]: Point = fit(&mut points, most);

        let mut parts: Vec<String> = vec![format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width:.0} {:.0}" font-family="sans-serif" dominant-baseline="central" style="background:#fff;--radius:{radius:.2}px">"##,
            height + LEGEND_HEIGHT
        )];
        parts.extend(
            edges
                .iter()
                .map(|edge| self.edge(edge, &points, &looks.links[edge.link.index()], radius)),
        );
        for (&id, [x, y]) in lans.iter().zip(&points[topology.routers.len()..]) {
            let look: &Look = &looks.links[id.index()];
            parts.push(format!(
                r#"<rect data-lan="{}" x="{:.1}" y="{:.1}" width="{side:.1}" height="{side:.1}" fill="{}">{}</rect>"#,
                id.0, x - 0.7 * radius, y - 0.7 * radius, look.colour, title(look), side = 1.4 * radius
            ));
        }
        for ((id, [x, y]), look) in topology.router_ids().zip(&points).zip(&looks.routers) {
            let (ring, thickness): (&str, f64) =
                if self.weak.routers.contains(&id) { (WEAK, 0.5) } else { ("#fff", 0.2) };
            parts.push(format!(
                r#"<circle data-router="{}" cx="{x:.1}" cy="{y:.1}" r="{radius:.1}" fill="{}" stroke="{ring}" stroke-width="{:.1}">{}</circle>"#,
                id.0, look.colour, thickness * radius, title(look)
            ));
        }
        parts.push(r##"<g stroke="#fff" stroke-linejoin="round" paint-order="stroke" pointer-events="none">"##.to_owned());
        parts.extend(self.labels(Sheet::new(size, &points, radius), &points, &edges, radius));
        parts.extend([
            "</g>".to_owned(),
            legend(height + LEGEND_HEIGHT / 2.0),
            "</svg>\n".to_owned(),
        ]);
        parts.join("\n")
    }

    /// Names before metrics, and those of the routers with most links first.
    fn labels(
        &self,
        mut sheet: Sheet,
        points: &[Point],
        edges: &[Edge],
        radius: f64,
    ) -> Vec<String> {
        let degrees: HashMap<usize, usize> = edges.iter().flat_map(|edge| edge.ends).counts();
        let mut labels: Vec<String> = Vec::new();
        for id in self.topology.router_ids().sorted_by_key(|id| Reverse(degrees.get(&id.index()))) {
            let (name, point): (&str, Point) = (self.topology.name(id), points[id.index()]);
            let label: Label = sheet.place(name, point, Some(1.2 * radius), NAME_SIZE);
            labels.push(text(name, &label, point, &format!(r#" data-name="{}""#, id.0)));
        }
        for edge in edges.iter().take_while(|_| edges.len() <= MOST_METRICS) {
            let (link, [_, middle]): (&Link, [Point; 2]) =
                (self.topology.link(edge.link), edge.bend(points));
            let own = link.end(RouterId(edge.ends[0] as u32)).filter(|_| link.lan);
            let metric: String = own.map_or_else(|| metrics(link), |end| end.metric.0.to_string());
            let label: Label = sheet.place(&metric, middle, None, METRIC_SIZE);
            labels.push(text(&metric, &label, middle, r##" data-metric="" fill="#555""##));
        }
        labels
    }

    fn edge(&self, edge: &Edge, points: &[Point], look: &Look, radius: f64) -> String {
        let [[ax, ay], [bx, by]]: [Point; 2] = edge.ends.map(|end| points[end]);
        let [[cx, cy], _]: [Point; 2] = edge.bend(points);
        let is_lan: bool = self.topology.link(edge.link).lan;
        let member: String =
            if is_lan { format!(r#" data-member="{}""#, edge.ends[0]) } else { String::new() };
        format!(
            r#"<path data-link="{}"{member} d="M{ax:.1} {ay:.1}Q{cx:.1} {cy:.1} {bx:.1} {by:.1}" fill="none" stroke="{}" stroke-width="{:.1}">{}</path>"#,
            edge.link.0,
            look.colour,
            radius * if self.weak.links.contains(&edge.link) { 0.45 } else { 0.26 },
            title(look)
        )
    }
}
