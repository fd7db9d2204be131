//! Places nodes so that their distances on the page follow their distances in hops, by
//! stochastic gradient descent on stress (Zheng, Pawar and Goodman, 2018).

use std::collections::VecDeque;

use fastrand::Rng;

const ROUNDS: u32 = 40;
/// The step of the last round.
const LEAST_STEP: f64 = 0.05;

pub type Point = [f64; 2];

fn hops_from(start: usize, neighbors: &[Vec<usize>]) -> Vec<Option<u32>> {
    let mut hops: Vec<Option<u32>> = vec![None; neighbors.len()];
    let mut queue: VecDeque<(usize, u32)> = VecDeque::from([(start, 0)]);
    while let Some((node, count)) = queue.pop_front() {
        if hops[node].is_none() {
            hops[node] = Some(count);
            queue.extend(neighbors[node].iter().map(|&next| (next, count + 1)));
        }
    }
    hops
}

/// A hop is about one unit long, and the drawing lies on its long side.
pub fn place(nodes: usize, edges: &[[usize; 2]]) -> Vec<Point> {
    let mut neighbors: Vec<Vec<usize>> = vec![Vec::new(); nodes];
    for &[a, b] in edges {
        neighbors[a].push(b);
        neighbors[b].push(a);
    }
    let hops: Vec<Vec<Option<u32>>> = (0..nodes).map(|node| hops_from(node, &neighbors)).collect();
    let apart: u32 = 1 + hops.iter().flatten().flatten().max().unwrap_or(&0);
    let mut pairs: Vec<(usize, usize)> =
        (0..nodes).flat_map(|a| (0..a).map(move |b| (a, b))).collect();
    let mut rng: Rng = Rng::with_seed(1);
    let mut points: Vec<Point> = (0..nodes).map(|_| [rng.f64(), rng.f64()]).collect();
    let first_step: f64 = f64::from(apart).powi(2);
    for round in 0..ROUNDS {
        let step: f64 =
            first_step * (LEAST_STEP / first_step).powf(f64::from(round) / f64::from(ROUNDS - 1));
        rng.shuffle(&mut pairs);
        for &(a, b) in &pairs {
            let wanted: f64 = hops[a][b].unwrap_or(apart).into();
            let gap: Point = [0, 1].map(|axis| points[a][axis] - points[b][axis]);
            let length: f64 = gap[0].hypot(gap[1]).max(1e-9);
            let pull: f64 =
                (step / (wanted * wanted)).min(1.0) * (length - wanted) / (2.0 * length);
            for (axis, gap) in gap.into_iter().enumerate() {
                points[a][axis] -= pull * gap;
                points[b][axis] += pull * gap;
            }
        }
    }
    level(&points)
}

/// Turns the points so that they spread most from left to right.
fn level(points: &[Point]) -> Vec<Point> {
    let centre: Point = [0, 1]
        .map(|axis| points.iter().map(|point| point[axis]).sum::<f64>() / points.len() as f64);
    let centred = || points.iter().map(|point| [point[0] - centre[0], point[1] - centre[1]]);
    let skew: f64 = centred().map(|[x, y]| 2.0 * x * y).sum();
    let (sin, cos): (f64, f64) =
        (skew.atan2(centred().map(|[x, y]| x * x - y * y).sum()) / 2.0).sin_cos();
    centred().map(|[x, y]| [x * cos + y * sin, y * cos - x * sin]).collect()
}
