//! The Debian package, unpacked outside the checkout, and what it ships.

use std::{
    fs,
    net::{TcpListener, TcpStream},
    os::unix::net::UnixDatagram,
    process::Command,
    time::Duration,
};

use lfa_tests::{
    assert_has, eventually,
    frames::Packet,
    guest::in_guest,
    lfa::{Files, Router, binary, json, package, scrape},
    namespace::succeed,
    network::{Igp, Network},
    rig::{Rig, V4},
    systemd::Systemd,
};

fn unpack() -> Files {
    let files = Files::default();
    succeed(Command::new("dpkg").arg("-x").arg(package()).arg(files.path("")));
    files
}

fn promtool() -> Command {
    Command::new(binary().with_file_name("../tools/promtool"))
}

/// promtool reads Prometheus's older format, where a counter's HELP and TYPE lines name it with its
/// `_total`. In OpenMetrics only its samples do.
fn in_prometheus_format(metrics: &str) -> String {
    let counters =
        metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    counters.fold(metrics.to_owned(), |text, name| {
        text.replace(&format!(" {name} "), &format!(" {name}_total "))
    })
}

#[test]
fn the_packaged_lab_runs_and_the_manuals_and_completions_are_there() {
    let root = unpack();
    assert_eq!(
        json(Command::new(root.path("usr/bin/lfa")).current_dir("/").args(["lab", "--rate=5000"]))
            ["recovered"],
        true
    );
    assert_has(
        &succeed(Command::new("man").args(["-l", &root.path("usr/share/man/man1/lfa-run.1.gz")])),
        &["--lease", "--multicast"],
    );
    let complete = format!(
        ". {}; COMP_WORDS=(lfa sta); COMP_CWORD=1; _lfa lfa sta lfa; echo $COMPREPLY",
        root.path("usr/share/bash-completion/completions/lfa")
    );
    assert_eq!(succeed(Command::new("bash").args(["-c", &complete])), "status\n");
}

#[test]
fn the_unit_s_capabilities_are_enough_and_it_is_told_of_readiness_and_life() {
    let (root, files) = (unpack(), Files::default());
    let unit = root.read("lib/systemd/system/lfa.service");
    let capabilities =
        unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let mut network =
        Network::new(Igp::FrrOspf, &[(&[1, 2], 10, 0), (&[1, 3], 10, 0), (&[2, 3], 10, 0)]);
    network.start(|_, _| "");
    let manager = UnixDatagram::bind(files.path("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let confined = || {
        let mut command = network.router(1).command("setpriv");
        command.arg(format!(
            "--bounding-set=-all,{}",
            capabilities.to_lowercase().replace("cap_", "+").replace(' ', ",")
        ));
        command.args([
            "--no-new-privs",
            &root.path("usr/bin/lfa"),
            "run",
            "--config",
            &root.path("etc/lfa/lfa.toml"),
        ]);
        command
            .args([&network.options(1)[1], "--bfd", "--multicast"])
            .env("NOTIFY_SOCKET", root.path("notify"));
        command
    };
    std::os::unix::fs::symlink(files.path("notify"), root.path("notify")).unwrap();
    let mut router = Router::start(confined(), Files::default());
    let mut heard = String::new();
    while !(heard.contains("READY=1") && heard.contains("WATCHDOG=1")) {
        let mut buffer = [0; 64];
        let length = manager.recv(&mut buffer).unwrap();
        heard += std::str::from_utf8(&buffer[..length]).unwrap();
    }
    drop(manager);
    router.replace(confined());
    router.wait_for_route("10.9.0.2", "l1>l2");
    succeed(&mut router.command("reload"));
    assert_eq!(router.status()["detector"]["kind"], "packet");
    assert_has(
        &succeed(Command::new("ps").args([
            "-Lo",
            "comm,cls",
            "-p",
            &router.process.id().to_string(),
        ])),
        &["lfa-detector     FF"],
    );
    network.router(2).sh("ip link set l1 down");
    eventually("the failure is seen", || router.status()["failovers"][0]["link"] == "l1");
    succeed(&mut router.command("detach"));
    assert_eq!(network.router(1).xdp_program("l1"), None);
}

#[test]
fn under_systemd_the_confined_unit_starts_reloads_restarts_and_is_removed() {
    in_guest(|| {
        let rig = Rig::new(&[10, 20]);
        let systemd = Systemd::boot(&rig.router);
        let install = format!("dpkg --force-depends --install {}", package().display());
        systemd.sh(&install);
        assert_eq!(systemd.sh("systemctl show --value -p ActiveState lfa"), "inactive\n");
        systemd.write("/etc/lfa/network.toml", &rig.topology());
        systemd.write(
            "/etc/lfa/lfa.toml",
            "topology = 'network.toml'\nroot = 'S'\ninterface = ['p0']\nxdp_mode = 'native'
             bfd = true\nmulticast = true\nmetrics = '127.0.0.1:9586'",
        );
        let taken = rig.router.enter(|| TcpListener::bind("127.0.0.1:9586").unwrap());
        systemd.sh("systemctl start --no-block lfa");
        eventually("the unit waits longer after each failed start", || {
            systemd.sh("ps -eo args").lines().any(|line| line == "sleep 4" || line == "sleep 8")
        });
        assert_eq!(rig.router.xdp_program("p0"), None);
        drop(taken);
        eventually("it starts", || systemd.sh("systemctl is-active lfa || true") == "active\n");
        systemd.sh("[ ! -e /run/lfa/starts ] && systemctl reload lfa");
        let status = || -> serde_json::Value { systemd.sh("lfa status --json").parse().unwrap() };
        assert_eq!(rig.route(&Packet::to(V4)), 1);
        let first = status();
        assert_eq!(first["packets"]["primary"], 1);
        assert_eq!(first["detector"]["kind"], "packet");
        let threads = systemd.sh("ps -Lo comm,cls $(systemctl show --value -p MainPID lfa)");
        assert_has(&threads, &["lfa-detector     FF"]);

        for event in ["systemctl restart lfa", "systemctl kill --signal=KILL lfa", &install] {
            let before = (rig.router.xdp_program("p0"), rig.router.forwarder("p0"));
            systemd.sh(event);
            eventually("a new forwarder has replaced the old", || {
                let forwarder = rig.router.forwarder("p0");
                assert!(forwarder.is_some(), "`{event}` took XDP away");
                forwarder != before.1
            });
            assert_eq!(rig.router.xdp_program("p0"), before.0);
            systemd.sh("systemctl start lfa");
        }
        rig.cut(1);
        assert_eq!(rig.route(&Packet::to(V4)), 2);
        assert_eq!(status()["packets"]["backup"], 1);
        assert!(!systemd.log().contains("detached"), "only a stop detaches");

        systemd.sh("dpkg --remove lfa");
        assert_has(&systemd.log(), &["detached"]);
        assert_eq!(
            (rig.router.xdp_program("p0"), rig.router.sh("ip nexthop")),
            (None, String::new())
        );
    });
}

#[test]
fn promtool_accepts_the_metrics_and_the_alerts_which_use_no_others() {
    let rig = Rig::new(&[10, 20]);
    let files = rig.files("");
    files.write(
        "topology.toml",
        rig.topology().replace("metric = 20", "metric = 20\nname = 'a\"b\\'"),
    );
    let router = rig.start_with(files, &["--metrics=127.0.0.1:9586", "--multicast"]);
    rig.cut(1);
    router.wait_for("N1", false);
    rig.route(&Packet::to(V4));
    let _silent = rig.router.enter(|| TcpStream::connect("127.0.0.1:9586").unwrap());
    let metrics = &scrape(&rig.router, "127.0.0.1:9586");
    assert_has(
        metrics,
        &[
            "lfa_packets_total{verdict=\"forward\",reason=\"backup\"} 1\n",
            "lfa_adjacency_up{link=\"S-N1\",neighbor=\"N1\"} 0",
            "lfa_failovers_total{link=\"S-N1\",neighbor=\"N1\"} 1",
            "lfa_routes{state=\"repaired\"} 2",
            "lfa_planning_seconds",
        ],
    );
    let check = |text: &str| {
        let input = fs::File::open(router.files.write("metrics", text)).unwrap();
        let output = promtool().args(["check", "metrics"]).stdin(input).output().unwrap();
        (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    };
    let accepted = in_prometheus_format(metrics);
    assert_eq!(check(&accepted), (Some(0), String::new()));
    // Silence means something only if it reads and lints all of its input.
    for (addition, status, complaint) in
        [("lfa_broken{ 1\n", 1, "parsing error"), ("lfa_bare 1\n", 3, "lfa_bare no help text")]
    {
        let (code, message) = check(&(accepted.clone() + addition));
        assert_eq!(code, Some(status), "{message}");
        assert_has(&message, &[complaint]);
    }

    let root = unpack();
    let rules = "usr/share/doc/lfa/examples/alerts.yml";
    let text = root.read(rules);
    assert_has(
        &succeed(promtool().args(["check", "rules", &root.path(rules)])),
        &[&format!("SUCCESS: {} rules found", text.matches("- alert:").count())],
    );
    let names = text
        .split(|c: char| c != '_' && !c.is_alphanumeric())
        .filter(|word| word.starts_with("lfa_") && !word.ends_with("_stale"));
    assert_has(metrics, &names.collect::<Vec<_>>());
}
