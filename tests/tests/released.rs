//! The files in `tests/released`, which the latest release read or wrote. Users have files like
//! them, so a sample is never edited to suit a change.

use std::{fs, os::fd::AsRawFd};

use lfa_tests::{
    assert_has,
    frames::Packet,
    lfa::{Files, Router, binary, json, lfa, released_sample, scrape},
    namespace::Namespace,
    rig::{Rig, V4, V6},
    takeover::{assert_lossless, kernel_only_drops},
};
use serde_json::{Value, json};

/// `found` may have keys that were added since.
#[track_caller]
fn assert_includes(found: &Value, expected: &Value, path: &str) {
    match (found, expected) {
        (Value::Object(_), Value::Object(fields)) => {
            for (key, field) in fields {
                assert_includes(&found[key], field, &format!("{path}.{key}"));
            }
        }
        (Value::Array(found), Value::Array(items)) if found.len() == items.len() => {
            for (at, item) in items.iter().enumerate() {
                assert_includes(&found[at], item, &format!("{path}[{at}]"));
            }
        }
        _ => assert_eq!(found, expected, "{path}"),
    }
}

/// The release's `lfa convert` wrote them, and between them they have every table.
#[test]
fn topology_files_keep_every_value_and_can_be_planned() {
    for name in ["isis.toml", "ospf.toml", "partial.toml"] {
        let path = released_sample(name);
        let written: Value = toml::from_str(&fs::read_to_string(&path).unwrap()).unwrap();
        assert_includes(&json(&mut lfa(&["convert", &path])), &written, name);
        let plan = json(&mut lfa(&["plan", &path, "--root=S"]));
        assert_has(&plan["routes"].to_string(), &["192.0.2.0/24"]);
    }
}

/// The release's `lfa plan --repair ti-lfa --json` wrote it.
#[test]
fn a_plan_file_keeps_every_backup() {
    let [network, plan] = ["isis.toml", "plan.json"].map(released_sample);
    let report = json(&mut lfa(&["verify", &network, "--plan", &plan]));
    assert_eq!((&report["verified"], &report["backups"]), (&json!(true), &json!(12)));
}

fn start(rig: &Rig, config: &str) -> Router {
    let mut command = rig.router.command(binary());
    command.args(["run", "--config", &released_sample(config)]);
    Router::start(command, Files::default())
}

fn ports(rig: &Rig) -> [usize; 2] {
    [V4, V6].map(|address| rig.route(&Packet::to(address)))
}

#[test]
fn a_config_with_a_topology_file_and_every_option_for_one_runs() {
    let rig = Rig::new(&[10, 20]);
    let router = start(&rig, "lfa.toml");
    assert_eq!((ports(&rig), router.packets("primary")), ([1, 1], 2));
    let status = router.status();
    assert_eq!(status["detector"]["period_us"], 500);
    assert_eq!(status["multicast"]["trees"][0]["group"], "232.1.1.1");
    assert_has(&scrape(&rig.router, "127.0.0.1:9586"), &["lfa_ready 1"]);
}

#[test]
fn a_config_with_backups_repairs_both_families() {
    let rig = Rig::new(&[10, 20]);
    rig.router.sh("ip route add default via 10.0.1.2; ip route add default via fd00:1::2");
    let router = start(&rig, "backups.toml");
    assert_eq!(ports(&rig), [1, 1]);
    rig.cut(1);
    router.wait_for("10.0.1.2", false);
    assert_eq!((ports(&rig), router.packets("backup")), ([2, 2], 2));
}

fn cookie(namespace: &Namespace) -> u64 {
    let socket = namespace.udp([127, 0, 0, 1].into(), 0);
    let (mut cookie, mut length) = (0_u64, 8);
    // SAFETY: the pointer and the length are those of `cookie`.
    let outcome = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NETNS_COOKIE,
            (&raw mut cookie).cast(),
            &mut length,
        )
    };
    assert_eq!(outcome, 0);
    cookie
}

#[test]
fn a_state_directory_hands_over_the_program_that_it_records() {
    let rig = Rig::new(&[10, 20]);
    kernel_only_drops(&rig);
    let files = rig.files("[[route]]\nvia = \"N2\"\nprefixes = [\"198.18.0.0/16\"]\n");
    let mut router = rig.start_with(files, &["--bypass-firewall"]);
    router.kill();
    let (program, forwarder) = (rig.router.xdp_program("p0").unwrap(), rig.router.forwarder("p0"));
    // The lease's watcher lets go of it when its files are removed.
    let _held = rig.router.jump_table("p0");

    // The kernel chooses these two numbers anew each time.
    let mut record: Value = include_str!("../released/xdp.json").parse().unwrap();
    (record["namespace"], record["programs"]) = (json!(cookie(&rig.router)), json!([program]));
    fs::remove_dir_all(router.files.path("state")).unwrap();
    fs::create_dir(router.files.path("state")).unwrap();
    router.files.write("state/xdp.json", record.to_string());

    assert_lossless(&rig, || {
        router.replace(rig.run_command(&router.files, &["--bypass-firewall"]))
    });
    assert!(rig.router.forwarder("p0").is_some_and(|id| Some(id) != forwarder));
}
