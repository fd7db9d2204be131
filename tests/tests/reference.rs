//! Checks on published ISP maps, in the directory that `LFA_TOPOLOGIES` names.

use lfa_tests::{
    assert_has,
    experiment::follow_page,
    lfa::{json, lfa},
    mesh::Mesh,
};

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

#[test]
fn coverage_and_micro_loops_have_the_counts_of_an_independent_model() {
    for (name, counts, remote, loops) in [
        ("Abilene.graph", [11, 14, 125, 125, 83, 72], 125, Some([47, 42])),
        ("Geant2012.graph", [40, 61, 1583, 1263, 1087, 689], 1263, Some([255, 221])),
        ("rf1755.graph", [87, 161, 8939, 7895, 6835, 5403], 7808, Some([3149, 1836])),
        ("rf1239.graph", [315, 972, 137_890, 128_125, 124_775, 106_485], 128_123, None),
    ] {
        let report = json(&mut lfa(&["coverage", &map(name), "--suggest", "0"]));
        let keys = ["routers", "links", "total", "repairable", "protected", "node_protected"];
        assert_eq!(keys.map(|key| report[key].as_u64().unwrap()), counts, "{name}");
        assert_eq!(report["methods"]["remote-lfa"]["protected"], remote, "{name}");
        assert_eq!(report["methods"]["ti-lfa"]["protected"], report["repairable"], "{name}");
        if let Some(loops) = loops {
            let report = json(&mut lfa(&["microloops", &map(name)]));
            assert_eq!([&report["total"], &report["local"]], loops, "{name}");
        }
    }
}

#[test]
fn the_topology_zoo_s_files_open_and_its_two_formats_agree() {
    let [gml, graphml] =
        ["Geant2012.gml", "Geant2012.graphml"].map(|name| json(&mut lfa(&["convert", &map(name)])));
    assert_eq!(gml, graphml);
    let report =
        json(&mut lfa(&["coverage", &map("Kdl.gml"), "--suggest", "0", "--repair", "ti-lfa"]));
    assert_eq!([&report["routers"], &report["links"]], [754, 899]);
    assert_eq!(report["protected"], report["repairable"]);
}

#[test]
fn abilene_survives_each_link_s_failure_in_both_encapsulations() {
    for encapsulation in ["mpls", "srv6"] {
        Mesh::new(&map("Abilene.graph"), Some(encapsulation))
            .assert_survives_each_failure("ti-lfa");
    }
}

#[test]
fn the_researcher_s_page_and_the_lab_s_sweep_work_on_geant() {
    assert_has(&follow_page(map("Geant2012.gml").as_ref()).0, &["1619 backups on 40 routers"]);
    let sweep = json(&mut lfa(&[
        "lab",
        "--sweep",
        &map("Geant2012.graph"),
        "--repair=ti-lfa",
        "--rate=5000",
    ]));
    let rows = sweep["failures"].as_array().unwrap();
    let recovered = rows.iter().filter(|row| row["recovered"] == true).count();
    assert_eq!((sweep["agrees"].as_bool(), rows.len(), recovered), (Some(true), 61, 53));
}
