//! Checks on published ISP maps, in the directory that `LFA_TOPOLOGIES` names.

use lfa_tests::lfa::{json, lfa};

fn map(name: &str) -> String {
    format!("{}/{name}", std::env::var("LFA_TOPOLOGIES").expect("LFA_TOPOLOGIES is not set"))
}

#[test]
fn the_lab_chooses_a_protected_flow_and_repairs_it() {
    for name in ["Abilene.graph", "Geant2012.graph"] {
        let report = json(&mut lfa(&["lab", &map(name), "--rate", "5000"]));
        assert_eq!(report["recovered"], true, "{name}");
        assert_ne!(report["before"], report["after"]);
        for path in [&report["before"], &report["after"]] {
            let path = path.as_array().unwrap();
            assert_eq!((&path[0], path.last().unwrap()), (&report["from"], &report["to"]));
        }
    }
}
