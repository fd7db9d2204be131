//! A generated router with `lfa` is never worse than the same router without it.
//!
//! The test knows `lfa` only by its manual. It builds each router twice, sends the same packets
//! through both, changes both alike, and compares what comes out.
//!
//! | Variable | Does |
//! |---|---|
//! | `LFA_FUZZ_SEED`, `LFA_FUZZ_SCALE` | Make other and longer runs |
//! | `LFA_ROUTERS` | Runs only the routers with these seeds, separated by commas |
//! | `LFA_SHRINK` | How many failures of each kind are shrunk, by default one |
//! | `LFA_BINARY` | Names another `lfa` |

mod addresses;
mod case;
mod controller;
mod generate;
mod judge;
mod packet;
mod run;
mod script;
mod shrink;
mod site;
mod tap;
mod traffic;

use std::{collections::BTreeMap, env, panic, sync::Mutex, thread};

use lfa_tests::fuzz;

use crate::{
    case::Case,
    judge::{Finding, Trial, trial},
    run::Transcript,
    shrink::{Shrunk, shrink},
};

const ROUTERS: u64 = 25;

#[derive(Default)]
struct Summary {
    packets: u64,
    forwarded_fast: u64,
    /// How many routers had any packet forwarded on the fast path.
    fast_routers: usize,
    /// The seeds that show each kind of failure.
    failures: BTreeMap<String, Vec<u64>>,
}

impl Summary {
    fn add_traffic(&mut self, with_lfa: &Transcript) {
        self.packets += with_lfa.packets;
        self.forwarded_fast += with_lfa.forwarded_fast;
        self.fast_routers += usize::from(with_lfa.forwarded_fast > 0);
    }

    /// Returns how many of this kind there are now.
    fn add_failure(&mut self, kind: String, seed: u64) -> usize {
        let seeds = self.failures.entry(kind).or_default();
        seeds.push(seed);
        seeds.len()
    }
}

fn kind(case: &Case, finding: &Finding) -> String {
    let quirk = finding.flow.and_then(|flow| case.flows[flow].quirk);
    let quirk = quirk.map(|quirk| format!(" ({quirk:?})")).unwrap_or_default();
    format!("after {}, {}{quirk}", case.steps[finding.step].name(), finding.symptom)
}

/// As comments of a shell script.
fn describe(seed: u64, case: &Case, finding: &Finding) -> String {
    let flow = finding.flow.map(|flow| case.flows[flow].describe() + ", ").unwrap_or_default();
    let detail = format!("{flow}{}", finding.detail).replace('\n', "\n#   ");
    format!("# LFA_ROUTERS={seed}: {}\n#   {detail}", kind(case, finding))
}

/// A finding that a busy machine could have caused counts only if two more trials have it too.
fn confirmed_trial(case: &Case) -> Result<Trial, String> {
    let mut first = trial(case)?;
    for _ in 0..2 {
        if !first.findings.iter().any(|finding| finding.is_timed) {
            break;
        }
        let again: Vec<&str> = trial(case)?.findings.iter().map(|it| it.symptom).collect();
        first.findings.retain(|finding| !finding.is_timed || again.contains(&finding.symptom));
    }
    Ok(first)
}

fn examine(seed: u64, summary: &Mutex<Summary>) {
    let case = generate::case(seed);
    let Trial { findings, with_lfa } =
        confirmed_trial(&case).unwrap_or_else(|refusal| panic!("{refusal}"));
    summary.lock().unwrap().add_traffic(&with_lfa);
    for refusal in with_lfa.observations.iter().filter_map(|it| it.refusal.as_ref()) {
        println!("# Router {seed} went without a change: {}", refusal.lines().next().unwrap());
    }
    let shrunk_per_kind = env::var("LFA_SHRINK").map_or(1, |count| count.parse().unwrap());
    for finding in findings {
        println!("{}", describe(seed, &case, &finding));
        let count = summary.lock().unwrap().add_failure(kind(&case, &finding), seed);
        if count <= shrunk_per_kind {
            let Shrunk { case, finding, script } =
                shrink(Shrunk { case: case.clone(), finding, script: with_lfa.script.clone() });
            println!("\n### Shrunk\n{}\n{script}", describe(seed, &case, &finding));
        }
    }
}

#[test]
fn generated_routers_are_no_worse_with_lfa() {
    let seeds: Vec<u64> = match env::var("LFA_ROUTERS") {
        Ok(list) => list.split(',').map(|seed| seed.parse().unwrap()).collect(),
        Err(_) => fuzz::rounds(ROUTERS).map(|(seed, _)| seed).collect(),
    };
    let (queue, summary) = (Mutex::new(seeds.iter()), Mutex::new(Summary::default()));
    let next = || queue.lock().unwrap().next();
    // A router spends most of its time waiting for the kernel, so several share a processor.
    thread::scope(|scope| {
        for _ in 0..4 * thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while let Some(&seed) = next() {
                    if panic::catch_unwind(|| examine(seed, &summary)).is_err() {
                        summary.lock().unwrap().add_failure("the test itself panics".into(), seed);
                    }
                }
            });
        }
    });
    let Summary { packets, forwarded_fast, fast_routers, failures } = summary.into_inner().unwrap();
    println!(
        "{} routers got {packets} packets. The fast path forwarded {forwarded_fast}, on {fast_routers} routers.",
        seeds.len()
    );
    for (kind, seeds) in &failures {
        println!("{:5} {kind}: {:?}", seeds.len(), &seeds[..seeds.len().min(5)]);
    }
    assert!(failures.is_empty(), "routers are worse with lfa in {} ways", failures.len());
    assert!(forwarded_fast > 0 || env::var("LFA_ROUTERS").is_ok(), "the fast path was never tried");
}
