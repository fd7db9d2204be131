//! The network as SVG. The page finds routers and links in it by their `data-` attributes.

use std::collections::HashMap;

use html_escape::encode_text;
use itertools::Itertools;

use super::{
    GRADES, Picture, colour,
    layout::{self, Point},
    metrics,
};
use crate::{
    plan::analysis::coverage::Tally,
    topology::{Link, LinkId, Topology},
};

/// The room for each node, as the side of a square.
const ROOM: f64 = 120.0;
const MARGIN: Point = [110.0, 50.0];
const LEGEND_STEP: f64 = 150.0;
/// How far parallel links bow apart.
const BOW: f64 = 22.0;

fn title(name: &str, tally: Tally) -> String {
    format!(
        "<title>{}: {} of {} repairable routes open</title>",
        encode_text(name),
        tally.open,
        tally.repairable
    )
}

/// Scales points to the page, and returns its size.
fn fit(points: &mut [Point]) -> Point {
    let range = |axis: usize| {
        points.iter().map(|point| point[axis]).minmax().into_option().unwrap_or_default()
    };
    let ranges: [(f64, f64); 2] = [range(0), range(1)];
    let spans: Point = ranges.map(|(low, high)| (high - low).max(1.0));
    let scale: f64 = (ROOM * (points.len() as f64 / (spans[0] * spans[1])).sqrt()).max(0.7 * ROOM);
    let width: f64 = (spans[0] * scale + 2.0 * MARGIN[0]).max(LEGEND_STEP * GRADES.len() as f64);
    let margins: Point = [(width - spans[0] * scale) / 2.0, MARGIN[1]];
    for point in points {
        *point = [0, 1].map(|axis| (point[axis] - ranges[axis].0) * scale + margins[axis]);
    }
    [width, spans[1] * scale + 3.0 * MARGIN[1]]
}

impl Picture<'_> {
    pub fn svg(&self) -> String {
        let topology: &Topology = self.topology;
        let lans: Vec<LinkId> = topology.link_ids().filter(|&id| topology.link(id).lan).collect();
        let mut edges: Vec<(LinkId, [usize; 2])> = Vec::new();
        for id in topology.link_ids() {
            let ends = topology.link(id).ends.iter().map(|end| end.router.index());
            match lans.binary_search(&id) {
                Ok(lan) => {
                    edges.extend(ends.map(|router| (id, [router, topology.routers.len() + lan])))
                }
                Err(_) => edges.extend(ends.sorted().next_array().map(|ends| (id, ends))),
            }
        }
        let mut points: Vec<Point> = layout::place(
            topology.routers.len() + lans.len(),
            &edges.iter().map(|(_, ends)| *ends).collect_vec(),
        );
        let [width, height]: Point = fit(&mut points);

        let mut parts: Vec<String> = vec![format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width:.0} {height:.0}" font-family="sans-serif" font-size="13" style="background:#fff">"##
        )];
        let mut parallels: HashMap<[usize; 2], u32> = HashMap::new();
        for &(id, ends) in &edges {
            let earlier: u32 = *parallels.entry(ends).and_modify(|count| *count += 1).or_default();
            parts.push(self.edge(id, ends[0], ends.map(|end| points[end]), earlier));
        }
        for (&id, [x, y]) in lans.iter().zip(&points[topology.routers.len()..]) {
            let (tally, name): (Tally, &str) = (self.link(id), &topology.link(id).name);
            parts.push(format!(
                r#"<rect x="{:.1}" y="{:.1}" width="12" height="12" fill="{}">{}</rect>"#,
                x - 6.0,
                y - 6.0,
                colour(tally),
                title(name, tally)
            ));
        }
        for (id, [x, y]) in topology.router_ids().zip(&points) {
            let (tally, name): (Tally, &str) = (self.router(id), topology.name(id));
            parts.push(format!(
                r##"<g data-router="{}" transform="translate({x:.1} {y:.1})">{}<circle r="9" fill="{}" stroke="#fff" stroke-width="2"/><text y="-14" text-anchor="middle" stroke="#fff" stroke-width="3" paint-order="stroke">{}</text></g>"##,
                id.0, title(name, tally), colour(tally), encode_text(name)
            ));
        }
        for (step, (colour, meaning)) in (0..).map(|at| f64::from(at) * LEGEND_STEP).zip(GRADES) {
            parts.push(format!(
                r#"<g transform="translate({} {:.0})"><circle r="7" fill="{colour}"/><text x="12" y="5">{meaning}</text></g>"#,
                20.0 + step, height - 20.0
            ));
        }
        parts.join("\n") + "\n</svg>\n"
    }

    fn edge(
        &self,
        id: LinkId,
        first: usize,
        [[ax, ay], [bx, by]]: [Point; 2],
        earlier: u32,
    ) -> String {
        let (link, tally): (&Link, Tally) = (self.topology.link(id), self.link(id));
        let side: f64 = if earlier.is_multiple_of(2) { -1.0 } else { 1.0 };
        let bow: f64 =
            side * BOW * f64::from(earlier.div_ceil(2)) / (bx - ax).hypot(by - ay).max(1.0);
        let (cx, cy): (f64, f64) =
            ((ax + bx) / 2.0 - bow * (by - ay), (ay + by) / 2.0 + bow * (bx - ax));
        let member: String =
            if link.lan { format!(r#" data-member="{first}""#) } else { String::new() };
        format!(
            r#"<path data-link="{}"{member} d="M{ax:.1} {ay:.1}Q{cx:.1} {cy:.1} {bx:.1} {by:.1}" fill="none" stroke="{}" stroke-width="2.5">{}</path>"#,
            id.0,
            colour(tally),
            title(&format!("{}, metric {}", link.name, metrics(link)), tally)
        )
    }
}
