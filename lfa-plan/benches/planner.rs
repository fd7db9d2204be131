//! One router's whole plan on one core, against the least that a plain LFA needs: petgraph's
//! Dijkstra from the root and from each neighbour.

use std::{
    env,
    hint::black_box,
    path::Path,
    time::{Duration, Instant},
};

use itertools::Itertools;
use lfa_plan::{
    Error,
    internals::{
        generate::network::isp,
        plan::{Method, Planner},
        topology::{RouterId, Topology, load},
    },
};
use peak_alloc::PeakAlloc;
use petgraph::{
    algo::dijkstra,
    graph::{DiGraph, NodeIndex},
};

#[global_allocator]
static ALLOCATOR: PeakAlloc = PeakAlloc;

const ROOTS: usize = 100;
const ROUNDS: usize = 7;

fn baseline_graph(topology: &Topology) -> DiGraph<(), u64> {
    let arcs = topology.links.iter().flat_map(|link| {
        [0, 1].map(|side| {
            (
                link.ends[side].router.0,
                link.ends[1 - side].router.0,
                u64::from(link.ends[side].metric.0),
            )
        })
    });
    DiGraph::from_edges(arcs)
}

/// The mean over the roots, in µs.
fn time(roots: &[RouterId], work: impl Fn(RouterId)) -> f64 {
    let start: Instant = Instant::now();
    roots.iter().for_each(|&root| work(root));
    start.elapsed().div_duration_f64(Duration::from_micros(1)) / roots.len() as f64
}

fn spread(values: impl Iterator<Item = f64>, digits: usize) -> String {
    let sorted: Vec<f64> = values.sorted_by(f64::total_cmp).collect();
    format!(
        "{:.digits$} ({:.digits$}–{:.digits$})",
        sorted[ROUNDS / 2],
        sorted[0],
        sorted[ROUNDS - 1]
    )
}

/// The mean of the most that one plan holds at a time, its graph included, in kB.
fn memory(topology: &Topology, roots: &[RouterId], method: Method) -> f64 {
    let peak = |&root: &RouterId| -> usize {
        ALLOCATOR.reset_peak_usage();
        let before: usize = ALLOCATOR.current_usage();
        black_box(Planner::new(topology).plan(root, method)).ok();
        ALLOCATOR.peak_usage() - before
    };
    roots.iter().map(peak).sum::<usize>() as f64 / roots.len() as f64 / 1000.0
}

struct Subject {
    name: &'static str,
    topology: Topology,
    roots: Vec<RouterId>,
    /// For each round: the baseline, then each method.
    times: Vec<[f64; 4]>,
}

impl Subject {
    fn new(name: &'static str, topology: Topology) -> Self {
        let roots: Vec<RouterId> =
            topology.router_ids().step_by(topology.routers.len() / ROOTS).collect();
        Self { name, topology, roots, times: Vec::new() }
    }

    fn round(&mut self) {
        let (graph, planner) = (baseline_graph(&self.topology), Planner::new(&self.topology));
        let baseline: f64 = time(&self.roots, |root| {
            let root: NodeIndex = NodeIndex::new(root.index());
            for start in graph.neighbors(root).chain([root]).unique() {
                black_box(dijkstra(&graph, start, None, |edge| *edge.weight()));
            }
        });
        let [lfa, remote, ti]: [f64; 3] = Method::ALL
            .map(|method| time(&self.roots, |root| drop(black_box(planner.plan(root, method)))));
        self.times.push([baseline, lfa, remote, ti]);
    }
}

fn main() -> Result<(), Error> {
    let mut subjects: Vec<Subject> = vec![
        Subject::new("1,000 generated", isp(1000, 1)?),
        Subject::new("10,000 generated", isp(10_000, 1)?),
    ];
    if let Some(directory) = env::var_os("LFA_TOPOLOGIES") {
        let file = Path::new(&directory).join("rf1239.graph");
        subjects.push(Subject::new("rf1239", load(&file, &Default::default())?));
    }
    (0..ROUNDS).for_each(|_| subjects.iter_mut().for_each(Subject::round));

    println!(
        "\nOne router's plan\n\n| Network | B, µs | LFA / B | Remote LFA / B | TI-LFA / B |\n|---|---|---|---|---|"
    );
    for Subject { name, times, .. } in &subjects {
        let ratios =
            (1..4).map(|method| spread(times.iter().map(|round| round[method] / round[0]), 2));
        println!(
            "| {name} | {} | {} |",
            spread(times.iter().map(|round| round[0]), 0),
            ratios.format(" | ")
        );
    }
    println!(
        "\nFrom 1,000 routers to 10,000\n\n| Method | Time grows by | Memory, kB | Memory grows by |\n|---|---|---|---|"
    );
    for (column, method) in (1..).zip(Method::ALL) {
        let rounds = subjects[0].times.iter().zip(&subjects[1].times);
        let growth: String = spread(rounds.map(|(small, large)| large[column] / small[column]), 1);
        let [small, large]: [f64; 2] =
            [0, 1].map(|at| memory(&subjects[at].topology, &subjects[at].roots, method));
        println!(
            "| {} | {growth} | {small:.0}, {large:.0} | {:.1} |",
            method.name(),
            large / small
        );
    }
    Ok(())
}
