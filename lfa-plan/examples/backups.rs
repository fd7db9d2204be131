//! Prints one router's TI-LFA backups: `cargo run -p lfa-plan --example backups [FILE ROOT]`.
//! Without arguments it plans for a ring that it builds.

use std::{env, error::Error, process::ExitCode};

use lfa_plan::{Backup, Igp, Method, Plan, Planner, Topology, TopologyBuilder};

fn ring() -> Result<Topology, lfa_plan::Error> {
    let mut builder: TopologyBuilder = TopologyBuilder::new(Igp::Isis);
    for (a, b) in [("A", "B"), ("B", "C"), ("C", "D"), ("D", "E"), ("E", "A")] {
        builder = builder.link(a, b, 10)?;
    }
    builder.link("C", "F", 10)?.link("A", "G", 10)?.build()
}

fn describe(backup: &Backup<'_>) -> String {
    let waypoints: String =
        backup.segments.iter().map(|segment| format!(" through {}", segment.end())).collect();
    format!("{}{waypoints} at {}", backup.hop.neighbor, backup.metric)
}

fn report(arguments: &[String]) -> Result<String, Box<dyn Error>> {
    let (topology, root): (Topology, &str) = match arguments {
        [] => (ring()?, "A"),
        [file, root] => (Topology::load(file)?, root),
        _ => return Err("give a topology file and a router, or nothing".into()),
    };
    let plan: Plan<'_> = Planner::new(&topology).plan(root, Method::TiLfa)?;
    let mut text: String = String::new();
    for route in plan.routes() {
        for primary in &route.primaries {
            let backup: String = match &primary.backup {
                Ok(backup) => describe(backup),
                Err(reason) => format!("nothing: {reason}"),
            };
            text += &format!("{}: by {}, else {backup}\n", route.destination, primary.hop.neighbor);
        }
    }
    Ok(text)
}

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    match report(&arguments) {
        Ok(text) => {
            print!("{text}");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

#[test]
fn the_ring_is_protected_and_the_spur_is_not() {
    assert_eq!(
        report(&[]).unwrap(),
        "B: by B, else E through C at 40\n\
         C: by B, else E at 30\n\
         D: by E, else B at 30\n\
         E: by E, else B through D at 40\n\
         F: by B, else E at 40\n\
         G: by G, else nothing: there is no other path\n"
    );
}

#[test]
fn a_file_is_planned_for_the_router_that_is_named() {
    let text = report(&["../examples/microloop.toml".into(), "S".into()]).unwrap();
    assert!(text.contains(": by "), "{text}");
}
