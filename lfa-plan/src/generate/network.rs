//! Networks shaped like an ISP's: points of presence on a map, each with two core routers and
//! some access routers, joined to their nearest neighbours and by a few long links.

use fastrand::Rng;
use itertools::Itertools;

use crate::{
    error::TopologyError,
    topology::{Builder, End, Igp, Link, Metric, RouterId, Topology},
};

const ROUTERS_PER_POP: usize = 10;
/// Of a hundred access routers, how many have one uplink only.
const SINGLE_HOMED: u32 = 10;
/// One PoP in this many has a long link.
const LONG_HAUL: usize = 8;

struct Pop {
    place: (f64, f64),
    cores: [RouterId; 2],
}

fn join(builder: &mut Builder, ends: [RouterId; 2], metric: u32) -> Result<(), TopologyError> {
    builder.link(Link {
        ends: ends.map(|end| End::new(end, Metric(metric))).into(),
        ..Link::default()
    })
}

/// At least two routers.
pub fn isp(routers: usize, seed: u64) -> Result<Topology, TopologyError> {
    let (mut rng, mut builder): (Rng, Builder) = (Rng::with_seed(seed), Builder::new(Igp::Isis));
    let count: usize = (routers / ROUTERS_PER_POP).max(1);
    let side: f64 = 100.0 * (count as f64).sqrt();
    let mut pops: Vec<Pop> = Vec::new();
    for number in 0..count {
        let cores: [RouterId; 2] =
            [builder.router(&format!("p{number}c1"))?, builder.router(&format!("p{number}c2"))?];
        join(&mut builder, cores, 5)?;
        pops.push(Pop { place: (rng.f64() * side, rng.f64() * side), cores });
    }
    let length = |a: &Pop, b: &Pop| -> u32 {
        10 + (a.place.0 - b.place.0).hypot(a.place.1 - b.place.1) as u32
    };
    for (number, pop) in pops.iter().enumerate().skip(1) {
        // Earlier PoPs only, which keeps the network in one piece.
        let nearest: Vec<&Pop> =
            pops[..number].iter().k_smallest_by_key(2, |other| length(pop, other)).collect();
        let far: Option<&Pop> = (number % LONG_HAUL == 0).then(|| &pops[rng.usize(..number)]);
        for (side, other) in nearest.into_iter().cycle().take(2).chain(far).enumerate() {
            join(&mut builder, [pop.cores[side % 2], other.cores[side % 2]], length(pop, other))?;
        }
    }
    for number in 0..routers - 2 * count {
        let pop: usize = rng.usize(..count);
        let access: RouterId = builder.router(&format!("p{pop}a{number}"))?;
        let uplinks: usize = if rng.u32(..100) < SINGLE_HOMED { 1 } else { 2 };
        for &core in &pops[pop].cores[..uplinks] {
            join(&mut builder, [access, core], 10 * rng.u32(1..=2))?;
        }
    }
    Ok(builder.finish())
}
