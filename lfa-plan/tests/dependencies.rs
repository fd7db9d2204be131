//! The library stays light: nothing of the command line, the daemon or eBPF comes with it.

use std::{collections::BTreeSet, path::Path};

use toml::Table;

/// Everything that the lock file reaches from a manifest's dependencies. The lock file has every
/// platform and feature, so no build has more.
fn reached(manifest: &str) -> BTreeSet<String> {
    let manifest: Table = manifest.parse().unwrap();
    let lock: Table = include_str!("../../Cargo.lock").parse().unwrap();
    let packages = lock["package"].as_array().unwrap();
    let tables = ["dependencies", "build-dependencies"].map(|kind| manifest.get(kind));
    let direct = tables.into_iter().flatten().flat_map(|table| table.as_table().unwrap().keys());
    let mut waiting: Vec<&str> = direct.map(String::as_str).collect();
    let mut seen = BTreeSet::new();
    while let Some(name) = waiting.pop() {
        if seen.insert(name.to_owned()) {
            let versions = packages.iter().filter(|package| package["name"].as_str() == Some(name));
            let entries = versions.filter_map(|package| package.get("dependencies")?.as_array());
            waiting.extend(entries.flatten().filter_map(|entry| entry.as_str()?.split(' ').next()));
        }
    }
    seen
}

#[test]
fn it_needs_no_clap_aya_tokio_or_anyhow() {
    let library = reached(include_str!("../Cargo.toml"));
    let program = reached(include_str!("../../lfa-user/Cargo.toml"));
    assert!(library.contains("rayon-core"), "the search must go past direct dependencies");
    for heavy in ["clap", "aya", "tokio", "anyhow"] {
        assert!(program.contains(heavy), "the search must find {heavy} where it is");
        assert_eq!(library.iter().find(|name| name.starts_with(heavy)), None);
    }
}

#[test]
fn it_has_no_build_script_to_ask_for_a_toolchain() {
    for member in ["lfa-plan", "lfa-common"] {
        let directory = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(member);
        let manifest: Table =
            std::fs::read_to_string(directory.join("Cargo.toml")).unwrap().parse().unwrap();
        assert!(manifest["package"].get("build").is_none() && !directory.join("build.rs").exists());
    }
}
