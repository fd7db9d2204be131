//! Multicast trees between real routers and hosts.

mod bidirectional;
mod exclusion;
mod last_hop;
mod packets;
mod source_trees;
mod sparse;
mod vpn;

use std::net::IpAddr;

use lfa_tests::{
    eventually,
    lfa::Router,
    mesh::{Mesh, host},
    streams::{Receiver, Sender, group},
};
use serde_json::Value;

const RING: &str = r#"link = [{ ends = ["S", "A"] }, { ends = ["A", "B"] }, { ends = ["B", "C"] }, { ends = ["C", "D"] }, { ends = ["D", "S"] }]"#;
/// The two networks of RFC 9860.
const FIRST: &str = r#"link = [
    { ends = ["R1", "R2"] }, { ends = ["R1", "R4"], metric = 20 }, { ends = ["R4", "R3"] }, { ends = ["R2", "R3"] },
    { ends = ["R2", "R5"] }, { ends = ["R5", "R6"], metric = 100 }, { ends = ["R6", "R7"] }, { ends = ["R7", "R3"] },
]"#;
const SECOND: &str = r#"link = [
    { ends = ["R1", "R2"] }, { ends = ["R3", "R2"] }, { ends = ["R4", "R3"], metric = 100 },
    { ends = ["R5", "R4"] }, { ends = ["R6", "R5"] }, { ends = ["R2", "R6"] },
]"#;
const SQUARE: &str = r#"link = [{ ends = ["S", "A"] }, { ends = ["A", "R"] }, { ends = ["S", "B"] }, { ends = ["B", "R"], metric = 15 }]"#;

fn start(mesh: &Mesh, options: &[&str]) -> Vec<Router> {
    mesh.start(|_| ["--multicast"].iter().chain(options).map(|&option| option.to_owned()).collect())
}

fn stream(mesh: &Mesh, from: &str, to: &str, ipv6: bool) -> (Sender, Receiver) {
    let (from, source) = (mesh.find(from), host(mesh.find(from), ipv6));
    (
        Sender::new(&mesh.hosts[from], source, group(ipv6)),
        Receiver::new(&mesh.hosts[mesh.find(to)], Some(source), group(ipv6)),
    )
}

fn trees(router: &Router) -> Vec<Value> {
    router.status()["multicast"]["trees"].as_array().unwrap().clone()
}

/// Sends until every tree of a router has had packets by both its ways, and is on the primary.
fn wait_for_both(router: &Router, sender: &mut Sender) {
    eventually("both trees deliver", || {
        sender.send(5);
        let tree = carrier(router, sender.group);
        tree["secondary"]["packets"].as_u64() > Some(0)
            && tree["active"] == "primary"
            && tree["state"] == "protected"
    });
}

/// The tree of a group's source, or else its shared tree, or null.
fn carrier(router: &Router, group: IpAddr) -> Value {
    trees(router).into_iter().rfind(|tree| tree["group"] == group.to_string()).unwrap_or_default()
}

/// One in each family.
fn any_source_groups() -> [IpAddr; 2] {
    ["239.1.1.1", "ff0e::1"].map(|text| text.parse().unwrap())
}
