//! The researcher's page, followed to the letter.

use std::{env, fs, os::unix::fs::symlink, path::Path, process::Command};

use crate::{
    assert_has,
    lfa::{Files, binary},
    namespace::succeed,
};

const PAGE: &str = include_str!("../../docs/experiments.md");

fn block(language: &str) -> &'static str {
    let (_, rest) = PAGE.split_once(&format!("```{language}\n")).unwrap();
    rest.split_once("```").unwrap().0
}

/// Runs the commands of its walk-through on a GML file. Returns what they print, and their directory.
pub fn follow_page(gml: &Path) -> (String, Files) {
    let files: Files = Files::default();
    assert_eq!(block("python"), include_str!("../../examples/detours.py"));
    files.write("detours.py", block("python"));
    symlink(fs::canonicalize(gml).unwrap(), files.path("net.gml")).unwrap();
    let walk: &str = PAGE.split_once("\n## The format").unwrap().0;
    let commands = walk.lines().filter_map(|line| line.strip_prefix("$ "));
    let script: String =
        commands.map(|line| line.trim_start_matches("sudo ").to_owned() + "\n").collect();
    // Debian's Python, which has Debian's NetworkX.
    let path: String =
        format!("{}:/usr/bin:{}", binary().parent().unwrap().display(), env::var("PATH").unwrap());
    let mut shell: Command = Command::new("bash");
    let text: String = succeed(
        shell
            .args(["-eo", "pipefail", "-c", &script])
            .current_dir(files.path(""))
            .env("PATH", path),
    );
    assert_has(&text, &["Each is safe", "Every flow did as the plans predict."]);
    assert_has(&files.read("outages.svg"), &["lost nothing", "did not recover"]);
    (text, files)
}
