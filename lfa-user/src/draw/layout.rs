//! Places nodes where their file does. Without that, their distances on the page follow their distances
//! in hops, by stochastic gradient descent on stress (Zheng, Pawar and Goodman, 2018).

use std::collections::VecDeque;

use fastrand::Rng;
use itertools::Itertools;

const ROUNDS: u32 = 40;
/// The step of the last round.
const LEAST_STEP: f64 = 0.05;
const GOLDEN_ANGLE: f64 = 2.4;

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

/// From the left and from the top, in any unit. `given` are east and north.
pub fn place(given: &[Option<Point>], edges: &[[usize; 2]]) -> Vec<Point> {
    let mut neighbors: Vec<Vec<usize>> = vec![Vec::new(); given.len()];
    for &[a, b] in edges {
        neighbors[a].push(b);
        neighbors[b].push(a);
    }
    let known = || given.iter().flatten();
    if 2 * known().count() < given.len() || known().all_equal() {
        return by_stress(&neighbors);
    }
    let north: f64 = known().map(|point| point[1]).sum::<f64>() / known().count() as f64;
    // Degrees of longitude are the shorter, the nearer the poles.
    let is_globe: bool = known().all(|[x, y]| x.abs() <= 180.0 && y.abs() <= 80.0)
        && known().any(|[x, _]| x.fract() != 0.0);
    let width: f64 = if is_globe { north.to_radians().cos() } else { 1.0 };
    let points = given.iter().map(|point| point.map(|[x, y]| [x * width, -y]));
    among_neighbors(points.collect(), &neighbors)
}

fn mean(points: impl Iterator<Item = Point>) -> Option<Point> {
    let (sum, count) =
        points.fold(([0.0; 2], 0.0), |([x, y], count), it| ([x + it[0], y + it[1]], count + 1.0));
    (count > 0.0).then(|| sum.map(|sum| sum / count))
}

/// Puts each node that has no place near the middle of its neighbours, each on another side of it.
fn among_neighbors(mut points: Vec<Option<Point>>, neighbors: &[Vec<usize>]) -> Vec<Point> {
    let free: Vec<usize> = points.iter().positions(Option::is_none).collect();
    for _ in 0..free.len().max(ROUNDS as usize) {
        for &node in &free {
            points[node] = mean(neighbors[node].iter().filter_map(|&other| points[other]));
        }
    }
    let middle: Point = mean(points.iter().flatten().copied()).unwrap_or_default();
    let mut points: Vec<Point> = points.into_iter().map(|point| point.unwrap_or(middle)).collect();
    let reach: f64 =
        points.iter().map(|[x, y]| (x - middle[0]).hypot(y - middle[1])).fold(0.0, f64::max);
    let step: f64 = 0.5 * reach / (points.len() as f64).sqrt();
    for (&node, turn) in free.iter().zip(0..) {
        let (sin, cos): (f64, f64) = (f64::from(turn) * GOLDEN_ANGLE).sin_cos();
        points[node] = [points[node][0] + step * cos, points[node][1] + step * sin];
    }
    points
}

/// Pushes apart the points that are closer than `gap`, as the routers of one city are.
pub fn part(points: &mut [Point], gap: f64) {
    let mut rng: Rng = Rng::with_seed(1);
    for _ in 0..ROUNDS {
        for [a, b] in (0..points.len()).array_combinations() {
            let mut apart: Point = [0, 1].map(|axis| points[a][axis] - points[b][axis]);
            if apart == [0.0; 2] {
                apart = [rng.f64() - 0.5, rng.f64() - 0.5];
            }
            let length: f64 = (apart[0] * apart[0] + apart[1] * apart[1]).sqrt();
            for axis in (0..2).filter(|_| length < gap) {
                let push: f64 = apart[axis] * (gap - length) / (2.0 * length);
                points[a][axis] += push;
                points[b][axis] -= push;
            }
        }
    }
}

/// A hop is about one unit long, and the drawing lies on its long side.
fn by_stress(neighbors: &[Vec<usize>]) -> Vec<Point> {
    let nodes: usize = neighbors.len();
    let hops: Vec<Vec<Option<u32>>> = (0..nodes).map(|node| hops_from(node, neighbors)).collect();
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
    let centre: Point = mean(points.iter().copied()).unwrap_or_default();
    let centred = || points.iter().map(|point| [point[0] - centre[0], point[1] - centre[1]]);
    let skew: f64 = centred().map(|[x, y]| 2.0 * x * y).sum();
    let (sin, cos): (f64, f64) =
        (skew.atan2(centred().map(|[x, y]| x * x - y * y).sum()) / 2.0).sin_cos();
    centred().map(|[x, y]| [x * cos + y * sin, y * cos - x * sin]).collect()
}
