//! Writes a topology in the native format, laid out as a person would.

use std::fmt::{self, Write};

use itertools::Itertools;

use crate::topology::{Igp, Link, Topology};

/// The file's text. Exit routes are written inline.
pub fn to_toml(topology: &Topology) -> String {
    let mut text: String = String::new();
    write_file(&mut text, topology).expect("a String takes any text");
    text
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    format!("[{}]", items.into_iter().map(|item| quoted(&item.to_string())).join(", "))
}

/// An inline table whose keys are routers' names.
fn by_router<'a>(entries: impl Iterator<Item = (&'a str, String)>) -> String {
    let key = |name: &str| -> String {
        let bare: bool =
            name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        if bare { name.to_owned() } else { quoted(name) }
    };
    format!("{{ {} }}", entries.map(|(name, value)| format!("{} = {value}", key(name))).join(", "))
}

fn write_file(out: &mut String, topology: &Topology) -> fmt::Result {
    writeln!(out, "igp = \"{}\"", if topology.igp == Igp::Isis { "isis" } else { "ospf" })?;
    for link in &topology.links {
        write_link(out, topology, link)?;
    }
    for router in topology.routers.iter().filter(|router| router.overload) {
        writeln!(out, "\n[[router]]\nname = {}\noverload = true", quoted(&router.name))?;
    }
    for prefix in &topology.prefixes {
        let from = prefix
            .origins
            .iter()
            .map(|origin| (topology.name(origin.router), origin.cost.0.to_string()));
        writeln!(out, "\n[[prefix]]\nprefix = \"{}\"\nfrom = {}", prefix.network, by_router(from))?;
    }
    for via in topology.routes.iter().map(|route| route.via).unique() {
        writeln!(out, "\n[[route]]\nvia = {}\nprefixes = [", quoted(topology.name(via)))?;
        for route in topology.routes.iter().filter(|route| route.via == via) {
            writeln!(out, "  \"{}\",", route.network)?;
        }
        writeln!(out, "]")?;
    }
    Ok(())
}

fn write_link(out: &mut String, topology: &Topology, link: &Link) -> fmt::Result {
    let names: Vec<&str> = link.ends.iter().map(|end| topology.name(end.router)).collect();
    let metrics: Vec<u32> = link.ends.iter().map(|end| end.metric.0).collect();
    if link.lan {
        let members = names.iter().copied().zip(metrics.iter().map(u32::to_string));
        writeln!(out, "\n[[lan]]\nmetrics = {}", by_router(members))?;
    } else {
        let metric: String =
            if metrics[0] == metrics[1] { metrics[0].to_string() } else { format!("{metrics:?}") };
        writeln!(out, "\n[[link]]\nends = {}\nmetric = {metric}", list(&names))?;
    }
    if link.lan || link.name != names.join("-") {
        writeln!(out, "name = {}", quoted(&link.name))?;
    }
    if !link.srlgs.is_empty() {
        writeln!(out, "srlg = {:?}", link.srlgs)?;
    }
    let mut numbered = link.ends.iter().filter(|end| !end.addresses.is_empty()).peekable();
    if numbered.peek().is_some() {
        let addresses = numbered.map(|end| (topology.name(end.router), list(&end.addresses)));
        writeln!(out, "addresses = {}", by_router(addresses))?;
    }
    Ok(())
}
