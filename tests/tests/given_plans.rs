//! Other programs' backups in `verify`, `coverage` and `run`.

#[path = "../../lfa-plan/examples/scheme.rs"]
#[expect(dead_code, reason = "its `main` only reads the file and prints")]
mod scheme;

use lfa_plan::Topology;
use lfa_tests::{
    assert_has,
    frames::Packet,
    lfa::{Files, fail, json, lfa, outputs},
    namespace::succeed,
    rig::{Rig, V4, V6},
};
use serde_json::{Value, json};

/// N's own way to D leads back through S, M's through E, and P's over a link that shares S-E's risk.
const NETWORK: &str = r#"link = [
    { ends = ["S", "E"], metric = 1, srlg = [7] }, { ends = ["E", "D"], metric = 1 },
    { ends = ["S", "N"], metric = 1 }, { ends = ["N", "D"], metric = 9 },
    { ends = ["S", "M"], metric = 2 }, { ends = ["M", "E"], metric = 2 },
    { ends = ["S", "P"], metric = 3 }, { ends = ["P", "D"], metric = 3, srlg = [7] },
]"#;

fn by(neighbor: &str) -> Value {
    json!({"link": format!("S-{neighbor}"), "neighbor": neighbor})
}

fn with(mut value: Value, key: &str, more: Value) -> Value {
    value[key] = more;
    value
}

fn plan_of(backup: Value) -> String {
    let routes = json!([{"destination": "D", "primaries": [with(by("E"), "backup", backup)]}]);
    serde_json::to_string_pretty(&json!({"root": "S", "routes": routes})).unwrap()
}

#[track_caller]
fn with_plan(command: &str, plan: &str, options: &[&str], status: i32) -> [String; 2] {
    let files = Files::default();
    let (network, plan) = (files.write("net.toml", NETWORK), files.write("plan.json", plan));
    outputs(lfa(&[command, &network, "--plan", &plan]).args(options), status)
}

#[test]
fn verify_prints_loops_and_black_holes_as_paths() {
    let claiming = |neighbor, claims| with(by(neighbor), "protects", claims);
    for (backup, said) in [
        (by("N"), "is unsafe. When link S-E fails, there is a loop: S → N → S"),
        (by("E"), "is unsafe. When link S-E fails, there is a black hole: S\n"),
        (with(by("M"), "segments", json!([{"node": "N"}])), "there is a loop: S → M → S → N → S"),
        (
            claiming("M", json!(["link", "node"])),
            "claims `node` wrongly. When router E fails, there is a black hole: S → M\n",
        ),
        (
            claiming("P", json!(["node", "srlg"])),
            "claims `srlg` wrongly. When SRLG 7 fails, there is a black hole: S → P\n",
        ),
    ] {
        assert_has(
            &with_plan("verify", &plan_of(backup), &[], 1)[0],
            &["plan.json:7: S's backup to D", said],
        );
    }
    let report: Value =
        serde_json::from_str(&with_plan("verify", &plan_of(by("N")), &["--json"], 1)[0]).unwrap();
    assert_eq!(
        (&report["verified"], &report["findings"][0]["path"]),
        (&json!(false), &json!(["S", "N", "S"]))
    );

    let round = json!([{"link": "N-D", "from": "N", "to": "D"}]);
    for (backup, stretch) in [
        (by("M"), 1.0),
        (with(claiming("N", json!(["link", "node", "srlg"])), "segments", round), 2.0),
    ] {
        let report: Value =
            serde_json::from_str(&with_plan("verify", &plan_of(backup), &["--json"], 0)[0])
                .unwrap();
        assert_eq!((&report["backups"], &report["stretch"]["max"]), (&json!(1), &json!(stretch)));
    }
}

#[test]
fn a_plan_that_does_not_fit_the_network_is_refused_with_its_place() {
    let good = plan_of(by("M"));
    let stray = json!([{"link": "N-D", "from": "N", "to": "D"}]);
    for (plan, said) in [
        (good.replace("S-M", "S-Q"), ["plan.json:8", "S's route to D: unknown link `S-Q`"]),
        (good.replace("\"M\"", "\"Q\""), ["plan.json:8", "unknown router `Q`"]),
        (good.replace("\"M\"", "\"N\""), ["plan.json:8", "`S-M` does not lead from S to N"]),
        (good.replace("\"D\"", "\"Q\""), ["plan.json:4", "unknown router `Q`"]),
        (good.replace("\"D\"", "\"10.0.0.0/8\""), ["plan.json:4", "no [[prefix]] is 10.0.0.0/8"]),
        (good.replace("\"S\"", "\"Q\""), ["plan.json:1", "unknown router `Q`"]),
        (
            good.replace("S-E", "S-P").replace("\"E\"", "\"P\""),
            ["plan.json:7", "not a primary; the shortest paths go by E"],
        ),
        (
            good.replace("\"neighbor\": \"M\"", "\"neighbour\": \"M\""),
            ["plan.json:11", "missing field `neighbor`"],
        ),
        (good.repeat(2), ["plan.json:24", "given twice"]),
        (good[..100].to_owned(), ["plan.json:", "EOF"]),
        (String::new(), ["plan.json", "no plan in it"]),
        (
            plan_of(with(by("M"), "protects", json!(["nodes"]))),
            ["plan.json:12", "unknown variant `nodes`"],
        ),
        (
            plan_of(with(by("M"), "segments", stray)),
            ["plan.json:8", "starts at N, but the packet is at M"],
        ),
    ] {
        for command in ["verify", "coverage", "lab"] {
            assert_has(&with_plan(command, &plan, &[], 2)[1], &said);
        }
    }
    let slip = plan_of(with(by("M"), "segment", json!([])));
    assert_has(
        &with_plan("verify", &slip, &[], 0)[1],
        &["ignored the key `segment`; did you mean `segments`?"],
    );
}

#[test]
fn coverage_counts_what_given_backups_really_protect() {
    let figures = |backup: Value| {
        let report: Value =
            serde_json::from_str(&with_plan("coverage", &plan_of(backup), &["--json"], 0)[0])
                .unwrap();
        assert_eq!(report["protected"], report["methods"]["plan"]["protected"]);
        ["protected", "node_protected"].map(|key| {
            report[key].as_i64().unwrap() - report["methods"]["lfa"][key].as_i64().unwrap()
        })
    };
    assert_eq!(figures(by("P")), [0, 0]);
    assert_eq!(figures(with(by("M"), "protects", json!(["node"]))), [0, -1]);
    assert_eq!([figures(by("N")), figures(Value::Null)], [[-1, -1]; 2]);
}

#[test]
fn what_lfa_plan_prints_verifies_from_one_file_or_many() {
    let files = Files::default();
    let network = files.write(
        "net.toml",
        format!("{NETWORK}\nprefix = [{{ prefix = '192.0.2.0/24', from = {{ D = 1, N = 9 }} }}]"),
    );
    let plans = ["S", "N", "D"].map(|root| {
        succeed(&mut lfa(&["plan", &network, "--json", "--repair=ti-lfa", "--root", root]))
    });
    let each =
        [0, 1, 2].map(|at| format!("--plan={}", files.write(&format!("{at}.json"), &plans[at])));
    let apart = json(lfa(&["verify", &network]).args(each));
    assert_eq!((&apart["routers"], &apart["failures"]["link"]["dropped"]), (&json!(3), &json!(0)));
    for text in [plans.concat(), format!("[{}]", plans.join(","))] {
        assert_eq!(
            json(&mut lfa(&["verify", &network, "--plan", &files.write("all.json", text)])),
            apart
        );
    }
}

#[test]
fn the_rust_example_s_plan_verifies_and_never_loops() {
    let (files, network) =
        (Files::default(), concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/cities.gml"));
    let plan = files.write("plan.json", scheme::plans(&Topology::load(network).unwrap()).unwrap());
    let report = json(&mut lfa(&["verify", network, "--plan", &plan]));
    let downstream = json(&mut lfa(&["coverage", network, "--downstream-only"]));
    assert!(report["backups"].as_u64() > Some(10));
    assert_eq!(
        (&report["backups"], &report["failures"]["router"]["looped"]),
        (&downstream["protected"], &json!(0))
    );
}

#[test]
fn a_router_forwards_by_a_given_plan_and_takes_an_unsafe_one_only_when_told() {
    let rig = Rig::new(&[10, 20, 30]);
    let (files, plans) = (rig.files(""), Files::default());
    let own = json(&mut lfa(&["plan", &files.path("topology.toml"), "--root=S"]));
    let route = own["routes"]
        .as_array()
        .unwrap()
        .iter()
        .find(|route| route["destination"] == "192.0.2.0/24");
    let write = |backup: Value| {
        let mut route = route.unwrap().clone();
        route["primaries"][0]["backup"] = backup;
        format!(
            "--plan={}",
            plans.write("plan.json", json!({"root": "S", "routes": [route]}).to_string())
        )
    };
    let option = write(by("N3"));
    let router = rig.start_with(files, &[&option, "--restore-after=0s"]);
    let after_cut = || {
        rig.cut(1);
        router.wait_for("N1", false);
        let ports = [V4, V6].map(|destination| rig.route(&Packet::to(destination)));
        rig.restore(1);
        router.wait_for("N1", true);
        ports
    };
    assert_eq!((after_cut(), &router.status()["prefixes"]["protected"]), ([3, 2], &json!(2)));

    write(with(by("N3"), "segments", json!([{"node": "N2"}])));
    assert_has(
        &fail(&mut router.command("reload"), 2),
        &["plan.json:1", "has segments", "--assign-sids"],
    );
    write(by("N1"));
    assert_has(&fail(&mut router.command("reload"), 2), &["is unsafe", "--allow-unsafe-plan"]);
    assert_eq!(after_cut(), [3, 2]);
    succeed(&mut router.command("detach"));

    // Without its own link to D, N3 sends everything back.
    let cut_off = || {
        let files = Files::default();
        files.write("topology.toml", rig.topology().replace("[\"N3\", \"D\"]", "[\"N3\", \"X\"]"));
        files
    };
    let (files, option) = (cut_off(), write(by("N3")));
    let refused =
        fail(rig.run_command(&files, &[&option]).args(["--state", &files.path("state")]), 2);
    assert_has(&refused, &["there is a loop: S → N3 → S"]);
    let router = rig.start_with(cut_off(), &[&option, "--allow-unsafe-plan"]);
    assert_eq!(
        router.status()["prefixes"],
        json!({"total": 2, "protected": 1, "repaired": 0, "open": 1})
    );
    assert_eq!(
        router.status()["open_reasons"],
        json!({"the backup that its plan gives is unsafe": 1})
    );
    assert_has(
        &succeed(&mut router.command("routes")),
        &["nothing: packets that take it loop or are lost"],
    );
}
