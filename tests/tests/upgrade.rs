//! This build against the latest release, which `cargo xtask test --test upgrade` builds from the
//! commit that `tests/released/commit` names.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::Duration,
};

use lfa_tests::{
    assert_has, eventually,
    frames::Packet,
    lfa::{Files, Router, binary, json, released_sample, scrape},
    namespace::{Namespace, succeed},
    network::{Igp, Network},
    rig::{Rig, V4, V6},
    takeover::{assert_lossless, kernel_only_drops, on_router, pins},
    tunnels::NETWORK,
};
use rustix::process::Signal;
use serde_json::Value;

const METRICS: &str = "127.0.0.1:9586";
/// `period_us` is null in every build unless it polls, and the default detector depends on the kernel.
const OBSERVED: [&str; 3] = ["--metrics", METRICS, "--detector=poll"];

fn released() -> PathBuf {
    let path = binary().with_file_name("../released/lfa");
    assert!(path.is_file(), "the release is not built; run `cargo xtask test --test upgrade`");
    path
}

/// A build's client, with the state directory of a router.
fn client(build: &Path, name: &str, router: &Router) -> Command {
    let mut command = Command::new(build);
    command.args([name, "--state", &router.files.path("state")]);
    command
}

/// Where a rig's router gets its routes. Either way, N1 has D's and N2 has 198.18.0.0/16.
#[derive(Clone, Copy)]
enum Source {
    File,
    Backups,
}

impl Source {
    fn prepare(self, rig: &Rig) -> Files {
        if let Self::Backups = self {
            rig.router.sh(
                "ip route add 192.0.2.0/24 via 10.0.1.2; ip route add 2001:db8:d::/48 via fd00:1::2
                 ip route add 198.18.0.0/16 via 10.0.2.2",
            );
        }
        rig.files("[[route]]\nvia = \"N2\"\nprefixes = [\"198.18.0.0/16\"]\n")
    }

    fn arguments(self, files: &Files) -> [String; 4] {
        match self {
            Self::File => ["run", &files.path("topology.toml"), "--root=S", "--interface=p0"]
                .map(String::from),
            Self::Backups => {
                ["run", "--config", &released_sample("backups.toml"), "--interface=p0"]
                    .map(String::from)
            }
        }
    }
}

/// Each build's client reads the router, and they agree on what both must know.
fn assert_both_clients_read(router: &Router) {
    let [old, new] = [released(), binary()].map(|build| {
        let status = json(&mut client(&build, "status", router));
        let adjacencies = status["adjacencies"].as_array().unwrap().iter().map(|adjacency| {
            ["link", "neighbor", "interface", "up"].map(|key| adjacency[key].clone())
        });
        let adjacencies: Vec<_> = adjacencies.collect();
        assert!(status["ready"] == true && adjacencies.len() >= 2, "{status}");
        assert_has(&succeed(&mut client(&build, "status", router)), &["of 3 prefixes", "p1", "p2"]);
        assert_has(&succeed(client(&build, "routes", router).arg(V4)), &["192.0.2.0/24"]);
        let counts =
            ["total", "protected", "repaired", "open"].map(|key| status["prefixes"][key].as_u64());
        (status["root"].clone(), adjacencies, counts)
    });
    assert_eq!(old, new);
}

fn assert_takes_over(source: Source, is_pinned: bool) {
    let rig = Rig::new(&[10, 20]);
    kernel_only_drops(&rig);
    let files = source.prepare(&rig);
    let command = |build: &Path, files: &Files| {
        let mut command = on_router(&rig, build, is_pinned);
        command.args(source.arguments(files)).args(["--bypass-firewall", "--poll=1ms"]);
        command
    };
    let mut router = Router::start(command(&released(), &files), files);
    assert_eq!(pins(&router), [is_pinned; 4]);
    assert_both_clients_read(&router);

    let programs = || ["p0", "p1", "p2"].map(|port| rig.router.xdp_program(port).unwrap());
    let forwarders = || ["p0", "p1", "p2"].map(|port| rig.router.forwarder(port).unwrap());
    let (before, old_forwarders) = (programs(), forwarders());
    assert_lossless(&rig, || {
        thread::sleep(Duration::from_millis(200));
        // As the packaged unit ends it for a restart.
        router.signal(Signal::USR2);
        router.process.wait().unwrap();
        thread::sleep(Duration::from_millis(200));
        assert_eq!(programs(), before);
        router.replace(command(&binary(), &router.files));
        eventually("the new program forwards on every port", || {
            forwarders().iter().all(|id| !old_forwarders.contains(id))
                && router.packets("primary") > 1000
        });
    });
    // To replace a port's own program would reset some NICs.
    assert_eq!(programs(), before);
    assert_eq!(pins(&router), [is_pinned; 4]);
    assert_both_clients_read(&router);

    rig.cut(1);
    eventually("the failure is seen", || router.status()["failovers"][0].is_object());
    assert_eq!([V4, V6].map(|address| rig.route(&Packet::to(address))), [2, 2]);

    // What the release put in the kernel is now the new build's to remove.
    succeed(&mut router.command("detach"));
    assert!(router.process.wait().unwrap().success());
    let traces = "ip nexthop; ip route show proto 176; ip -6 route show proto 176; ip link | grep xdp || true";
    assert_eq!(rig.router.sh(traces), "");
    assert_eq!(fs::read_dir(router.files.path("state")).map_or(0, Iterator::count), 0);
}

#[test]
fn a_pinned_release_with_a_topology_file_is_taken_over_without_loss() {
    assert_takes_over(Source::File, true);
}

#[test]
fn an_unpinned_release_with_a_topology_file_is_taken_over_without_loss() {
    assert_takes_over(Source::File, false);
}

#[test]
fn a_pinned_release_with_configured_backups_is_taken_over_without_loss() {
    assert_takes_over(Source::Backups, true);
}

#[test]
fn an_unpinned_release_with_configured_backups_is_taken_over_without_loss() {
    assert_takes_over(Source::Backups, false);
}

/// What users and their scripts can name.
type Names = BTreeSet<String>;

/// Requires of this build every name that the release has. `landmarks` show that names were found.
#[track_caller]
fn assert_keeps(landmarks: &[&str], names: impl Fn(&Path) -> Names) {
    let (old, new) = (names(&released()), names(&binary()));
    assert!(landmarks.iter().all(|name| old.contains(*name)), "{landmarks:?} are not in {old:#?}");
    let lost: Vec<_> = old.difference(&new).collect();
    assert!(lost.is_empty(), "these released names are gone: {lost:#?}");
}

/// A command and all below it, each with its flags, their aliases and their named values.
fn flags(build: &Path, words: &[&str]) -> Names {
    let help = succeed(Command::new(build).args(words).arg("--help"));
    let path = [&["lfa"], words].concat().join(" ");
    let (mut names, mut section, mut flag) = (Names::from([path.clone()]), "", "");
    for line in help.lines().filter(|line| !line.trim().is_empty()) {
        let (text, indent) = (line.trim(), line.len() - line.trim_start().len());
        let parts = text.split([' ', ',', '[', ']', '.', '=']);
        let dashed = parts.filter(|part| part.starts_with('-'));
        let mut add = |name: &str| names.insert(format!("{path} {name}"));
        if indent == 0 {
            section = text;
        } else if section == "Commands:" && indent == 2 && !text.starts_with("help ") {
            names.extend(flags(build, &[words, &[text.split(' ').next().unwrap()]].concat()));
        } else if indent <= 6 && text.starts_with('-') {
            let heading = text.split("  ").next().unwrap();
            for name in dashed.filter(|name| heading.contains(name)) {
                flag = name;
                add(name);
            }
        } else if text.starts_with("[alias") {
            dashed.for_each(|alias| _ = add(alias));
        } else if let Some(value) = text.strip_prefix("- ") {
            add(&format!("{flag}={}", value.split(':').next().unwrap()));
        } else if let Some(values) = text.strip_prefix("[possible values: ") {
            for value in values.split([',', ' ', ']']).filter(|value| !value.is_empty()) {
                add(&format!("{flag}={value}"));
            }
        }
    }
    names
}

#[test]
fn every_released_command_flag_and_value_is_still_there() {
    let landmarks = [
        "lfa -V",
        "lfa run --lease",
        "lfa run --xdp-mode=native",
        "lfa run --igp=bird",
        "lfa plan --metric",
        "lfa status --watch",
        "lfa generate prefixes --count",
    ];
    assert_keeps(&landmarks, |build| flags(build, &[]));
}

/// The path of every key, and with it the type of its value unless that is null.
fn keys(path: &str, value: &Value) -> Names {
    let (kind, inner): (_, Vec<Names>) = match value {
        Value::Null => return Names::from([path.to_owned()]),
        Value::Bool(_) => ("boolean", Vec::new()),
        Value::Number(_) => ("number", Vec::new()),
        Value::String(_) => ("string", Vec::new()),
        Value::Array(items) => {
            ("array", items.iter().map(|item| keys(&format!("{path}[]"), item)).collect())
        }
        Value::Object(fields) => (
            "object",
            fields.iter().map(|(key, field)| keys(&format!("{path}.{key}"), field)).collect(),
        ),
    };
    inner.into_iter().flatten().chain([path.to_owned(), format!("{path}: {kind}")]).collect()
}

#[test]
fn every_released_key_of_a_plan_and_of_the_analyses_is_still_there() {
    let files = Files::default();
    let topologies = [
        files.write("net.toml", NETWORK),
        released_sample("isis.toml"),
        released_sample("ospf.toml"),
    ];
    let landmarks = [
        "plan.routes[].primaries[].backup.segments[].node: string",
        "plan.routes[].primaries[].backup.tunnel.labels[]: number",
        "plan.routes[].primaries[].unprotected: string",
        "plan.multicast.secondary.vectors[].type: number",
        "coverage.node_protected: number",
    ];
    assert_keeps(&landmarks, |build| {
        let report = |file: &str, line: &str| {
            let (name, options) = line.split_once(' ').unwrap();
            keys(name, &json(Command::new(build).args([name, file]).args(options.split(' '))))
        };
        let general = [
            "plan --root=S",
            "plan --root=S --repair=remote-lfa",
            "plan --root=S --repair=ti-lfa --multicast-source=D",
            "explain --root=S --to=D --repair=ti-lfa",
            "coverage --repair=lfa",
            "microloops --quiet",
        ];
        let tunnelled = ["mpls", "srv6"].map(|kind| {
            report(&topologies[0], &format!("plan --root=S --repair=ti-lfa --encapsulation={kind}"))
        });
        let reports = topologies.iter().flat_map(|file| general.map(|line| report(file, line)));
        reports.chain(tunnelled).flatten().collect()
    });
}

/// Each metric with its type, and each of its labels with the values that it has.
fn metrics(text: &str) -> Names {
    let mut names = Names::new();
    for line in text.lines() {
        if let Some(declaration) = line.strip_prefix("# TYPE ") {
            names.insert(declaration.to_owned());
        } else if !line.starts_with('#') {
            let mut parts = line.rsplit_once(' ').unwrap().0.split(['{', ',', '}']);
            let name = parts.next().unwrap();
            let labels = parts.filter(|label| !label.is_empty());
            names.extend(labels.map(|label| format!("{name}{{{label}}}")).chain([name.to_owned()]));
        }
    }
    names
}

/// What a router and its own build's client show now, of all routes and of one address's.
fn reports(build: &Path, router: &Router, namespace: &Namespace, address: &str) -> Names {
    let report = |name: &str, arguments: &[&str]| {
        keys(name, &json(client(build, name, router).args(arguments)))
    };
    let scraped = metrics(&scrape(namespace, METRICS));
    [report("status", &[]), report("routes", &[]), report("routes", &[address]), scraped]
        .into_iter()
        .flatten()
        .collect()
}

/// The reports of a rig's router before a failure and after it.
fn reports_through_a_failure(build: &Path, source: Source, options: &[&str]) -> Names {
    let rig = Rig::new(&[10, 20]);
    let (files, mut command) = (source.prepare(&rig), rig.router.command(build));
    command.args(source.arguments(&files)).args(OBSERVED).args(options);
    let router = Router::start(command, files);
    let before = reports(build, &router, &rig.router, V4);
    rig.cut(1);
    eventually("the failure is seen", || router.status()["failovers"][0].is_object());
    &before | &reports(build, &router, &rig.router, V4)
}

#[test]
fn every_released_key_and_metric_of_a_router_with_a_topology_file_is_still_there() {
    let landmarks = [
        "status.adjacencies[].bfd[].owner: string",
        "status.failovers[].cause: string",
        "status.multicast.trees[].group: string",
        "routes.routes[].primaries[].backup.link: string",
        "lfa_packets counter",
        "lfa_routes{state=\"repaired\"}",
        "lfa_multicast_trees",
    ];
    let options = ["--bfd", "--multicast", "--join=192.0.2.1,232.1.1.1,p0"];
    assert_keeps(&landmarks, |build| reports_through_a_failure(build, Source::File, &options));
}

#[test]
fn every_released_key_and_metric_of_a_router_with_configured_backups_is_still_there() {
    let landmarks = ["routes.routes[].primaries[].gateway: string", "lfa_adjacency_up gauge"];
    assert_keeps(&landmarks, |build| reports_through_a_failure(build, Source::Backups, &[]));
}

#[test]
fn every_released_key_and_metric_of_a_router_beside_a_daemon_is_still_there() {
    let mut network =
        Network::new(Igp::FrrOspf, &[(&[1, 2], 10, 0), (&[1, 3], 11, 0), (&[2, 3], 10, 0)]);
    network.start(|_, _| "");
    assert_keeps(&["status.igp.instances[].routers: number", "lfa_igp_stale"], |build| {
        let mut command = network.router(1).command(build);
        command.arg("run").args(OBSERVED).args(network.options(1));
        let router = Router::start(command, Files::default());
        for destination in ["10.9.0.2", "fd09::2"] {
            router.wait_for_route(destination, "l1>l2");
        }
        router.wait_until_calm();
        reports(build, &router, network.router(1), "10.9.0.2")
    });
}
