//! `lfa-plan` and the `lfa` program give the same answers.

use lfa_plan::{Method, Planner, Topology};
use lfa_tests::lfa::{json, lfa};
use serde_json::Value;

#[test]
fn the_library_s_json_is_that_of_lfa_plan() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/microloop.toml");
    let topology = Topology::load(file).unwrap();
    let planner = Planner::new(&topology);
    for root in topology.routers().map(|router| router.name()) {
        for method in [Method::Lfa, Method::RemoteLfa, Method::TiLfa] {
            let text = planner.plan(root, method).unwrap().to_json();
            assert_eq!(
                serde_json::from_str::<Value>(&text).unwrap(),
                json(&mut lfa(&["plan", file, "--root", root, "--repair", method.name()]))
            );
        }
    }
}
