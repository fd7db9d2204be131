//! Holds what `lfa export` writes against the router that runs.

use std::process::Command;

use serde_json::Value;

use crate::{
    lfa::{Router, json, lfa},
    namespace::succeed,
};

/// Planning what `export` writes with these options must give the live routes, with every backup's
/// segments and tunnel. It is for a router whose routes stand still.
#[track_caller]
pub fn assert_gives_the_live_plan(export: &mut Command, router: &Router, options: &[&str]) {
    let text: String = succeed(export);
    let root: &str =
        text.lines().next().unwrap().split(" on ").nth(1).unwrap().strip_suffix('.').unwrap();
    let file: String = router.files.write("exported.toml", &text);
    let planned: Value = json(lfa(&["plan", &file, "--root", root]).args(options));
    let live: Value = json(&mut router.command("routes"));
    let list = |value: &Value, key: &str| value[key].as_array().unwrap().clone();
    let backup = |route: &Value, of: &Value| {
        let is_it = |primary: &Value| {
            primary["link"] == of["link"] && primary["neighbor"] == of["neighbor"]
        };
        list(route, "primaries").into_iter().find(is_it).unwrap_or_default()["backup"].clone()
    };
    let (live, mut count): (Vec<Value>, usize) = (list(&live, "routes"), 0);
    for route in list(&planned, "routes") {
        let same: &Value =
            live.iter().find(|other| other["destination"] == route["destination"]).unwrap();
        if route["destination"].as_str().unwrap().contains('/') && same["kernel"].is_null() {
            assert_eq!(same["metric"], route["metric"], "{same}\n{text}");
            // A daemon may install only some of the equal-cost next hops, or a dearer parallel link.
            let is_foreign = |primary: &Value| {
                primary["unprotected"].as_str().is_some_and(|why| why.contains("not those that"))
            };
            for primary in list(same, "primaries").into_iter().filter(|it| !is_foreign(it)) {
                assert_eq!(backup(same, &primary), backup(&route, &primary), "{same}\n{text}");
            }
            count += 1;
        }
    }
    assert!(count >= 2, "{planned}");
}
