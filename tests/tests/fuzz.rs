//! The readers on damaged files, and on real daemons' damaged answers. Each must end with a result
//! or a message, and soon.

use std::{
    collections::HashMap,
    io::{BufRead, BufReader, Read, Write},
    os::unix::net::{UnixListener, UnixStream},
    process::Command,
    sync::{Arc, Mutex},
    thread,
};

use lfa_tests::{
    eventually,
    fuzz::{damage, rounds},
    lfa::{Files, binary, json, lfa},
    namespace::succeed,
    network::{Igp, Network, segment_routing},
    samples,
    tunnels::NETWORK,
};

/// Returns whether it succeeded.
#[track_caller]
fn survives(arguments: &[&str], input: impl Fn() -> String) -> bool {
    let output = Command::new("timeout").arg("30").arg(binary()).args(arguments).output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        matches!(output.status.code(), Some(0..=2)),
        "{arguments:?}: {}\n{message}\n{}",
        output.status,
        input()
    );
    output.status.success()
}

/// `takes` says whether a text was accepted, as the whole one and some of the damaged ones must be.
#[track_caller]
fn damaged(text: &str, takes: impl Fn(&[u8]) -> bool) {
    assert!(takes(text.as_bytes()), "{text}");
    let taken =
        rounds(200).filter(|(_, rng)| takes(&damage(text.as_bytes(), &mut rng.clone()))).count();
    assert!(taken > 0, "{text}");
}

const AREAS: &str = r#"igp = "ospf"
link = [{ ends = ["S", "A"], area = 1, srlg = [7] }, { ends = ["A", "B"], area = 2, metric = [5, 9] }, { ends = ["S", "B"], area = 1 }, { ends = ["B", "C"], area = 3 }]
lan = [{ name = "L", metrics = { A = 5, B = 5, D = 1 } }]
area = [{ id = 3, type = "nssa" }]
virtual_link = [{ ends = ["A", "B"], area = 2 }]
prefix = [{ prefix = "10.0.9.0/24", from = { C = 1, D = 4 } }]
external = [{ prefix = "203.0.113.0/24", from = { C = 20 }, metric_type = 1, forwarding_address = "10.0.9.1" }]
route = [{ via = "D", prefixes = ["2001:db8::/32"] }]
"#;

#[test]
fn topology_files() {
    let files = Files::default();
    for (name, text) in [
        ("a.toml", NETWORK),
        ("b.toml", AREAS),
        (
            "a.graph",
            "NODES 2\nlabel x y\nS 0 0\nA 1 1\n\nEDGES 2\nlabel src dest weight bw delay\na 0 1 10 1 1\nb 1 0 20 1 1\n",
        ),
        (
            "a.gml",
            "graph [\ndirected 0\nnode [ id 0 label \"S\" ]\nnode [ id 1 label \"A&amp;\" ]\nedge [ source 0 target 1 metric 5 srlg 7 ]\n]\n",
        ),
        (
            "a.graphml",
            "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<graphml><key id=\"k\" for=\"edge\" attr.name=\"cost\"><default>3</default></key>\n<graph edgedefault=\"undirected\"><node id=\"S\"/>\n<node id=\"A\"/>\n<edge source=\"S\" target=\"A\"><data key=\"k\">5</data></edge>\n</graph></graphml>",
        ),
        (
            "a.json",
            "{\"directed\": false,\n\"nodes\": [{\"id\": \"S\"},\n{\"id\": 1}],\n\"links\": [{\"source\": \"S\", \"target\": 1, \"weight\": 2}]}",
        ),
        ("a.csv", "source,target,metric,reverse_metric\nS,A,5,6\n\"A\",B,7,8\nB,S,1,1\n"),
    ].into_iter().chain(samples::ALL) {
        let plans = |bytes: &[u8]| {
            survives(&["plan", &files.write(name, bytes), "--root=S", "--repair=ti-lfa"], || {
                String::from_utf8_lossy(bytes).into_owned()
            })
        };
        damaged(text, plans);
    }
}

#[test]
fn plan_and_route_files() {
    let files = Files::default();
    let (network, routed) =
        (files.write("net.toml", NETWORK), files.write("routed.toml", samples::WITH_ROUTES));
    let plan = succeed(&mut lfa(&["plan", &network, "--root=S", "--repair=ti-lfa", "--json"]));
    let verify = ["verify", &network, "--plan", &files.path("plan.json")];
    for (name, text, command) in [
        ("plan.json", plan.as_str(), &verify[..]),
        ("routes.txt", samples::IP_ROUTE, &["convert", &routed]),
        ("routes.txt", samples::BGPDUMP, &["convert", &routed]),
    ] {
        damaged(text, |bytes| {
            files.write(name, bytes);
            survives(command, || String::from_utf8_lossy(bytes).into_owned())
        });
    }
}

type Answers = Arc<Mutex<HashMap<Vec<u8>, Vec<u8>>>>;

/// Serves a socket from `answers`, each under the socket's name and its command, and asks the
/// real daemon for those that are missing.
fn proxy(listener: UnixListener, real: String, is_bird: bool, answers: Answers) {
    let read_answer = move |daemon: &mut UnixStream| {
        let mut answer = Vec::new();
        let is_last = |line: &[u8]| {
            line.len() > 5 && line[0].is_ascii_digit() && line[4] == b' ' && line.ends_with(b"\n")
        };
        while !(matches!(answer[..], [.., 0, 0, 0, _])
            || (is_bird
                && answer.split_inclusive(|&byte| byte == b'\n').next_back().is_some_and(is_last)))
        {
            let mut buffer = [0; 65536];
            let length = daemon.read(&mut buffer).unwrap();
            answer.extend(&buffer[..length]);
        }
        answer
    };
    let mut daemon = UnixStream::connect(&real).unwrap();
    let greeting = if is_bird { read_answer(&mut daemon) } else { Vec::new() };
    for mut client in listener.incoming().flatten() {
        let end = if is_bird { b'\n' } else { 0 };
        client.write_all(&greeting).ok();
        for command in BufReader::new(client.try_clone().unwrap()).split(end).map_while(Result::ok)
        {
            let mut answers = answers.lock().unwrap();
            let answer = answers.entry([real.as_bytes(), &command].concat()).or_insert_with(|| {
                daemon.write_all(&[&command[..], &[end]].concat()).unwrap();
                read_answer(&mut daemon)
            });
            client.write_all(answer).ok();
        }
    }
}

/// What vtysh prints, as someone would save it, has the network that the daemon gives.
fn saved_database(network: &Network, instance: &str, exported: &str) {
    let files = Files::default();
    let ospf = ["router", "network", "summary", "asbr-summary", "external"]
        .map(|kind| format!("show ip ospf database {kind} json"));
    let isis = ["show isis hostname", "show isis database detail"].map(String::from);
    for commands in if instance == "isisd" { vec![&isis[..], &isis[1..]] } else { vec![&ospf[..]] }
    {
        let print = |command: &String| format!("r1# {command}\n{}", network.vtysh(1, &[command]));
        let counts =
            |file: &str| json(&mut lfa(&["coverage", file, "--suggest=0"]))["methods"].take();
        let mut text = String::new();
        eventually("the saved database has the live one's network", || {
            text = commands.iter().map(print).collect::<String>() + "r1# ";
            succeed(
                lfa(&["export", "--instance", instance, "-o", exported]).args(network.options(1)),
            );
            let live = counts(exported);
            live["lfa"]["protected"].as_u64() > Some(0)
                && counts(&files.write("saved.txt", &text)) == live
        });
        damaged(&text, |bytes| {
            survives(&["coverage", &files.write("saved.txt", bytes), "--suggest=0"], || {
                String::from_utf8_lossy(bytes).into_owned()
            })
        });
    }
}

fn daemon_answers(igp: Igp, instances: &[&str]) {
    let mut network = Network::new(igp, &[(&[1, 2], 10, 0), (&[1, 2, 3], 10, 0), (&[1, 3], 10, 1)]);
    network.start(|router, daemon| {
        segment_routing(router, daemon)
            + if daemon.starts_with("ospf") { "\nredistribute kernel" } else { "" }
    });
    network
        .router(2)
        .sh("ip route add blackhole 203.0.113.0/24; ip route add blackhole 2001:db8::/32");
    eventually("the network has converged", || {
        network
            .router(1)
            .sh("ip route show 10.9.0.2; ip -6 route show fd09::2")
            .matches("dev l2")
            .count()
            == 2
    });
    let (files, answers, is_bird) = (Files::default(), Answers::default(), igp == Igp::BirdOspf);
    for name in if is_bird { &["bird"][..] } else { instances } {
        let real =
            if is_bird { network.socket(1) } else { format!("{}/{name}.vty", network.socket(1)) };
        let (listener, answers) =
            (UnixListener::bind(files.path(&format!("{name}.vty"))).unwrap(), answers.clone());
        thread::spawn(move || proxy(listener, real, is_bird, answers));
    }
    let (socket, exported) =
        (files.path(if is_bird { "bird.vty" } else { "" }), files.path("net.toml"));
    let exports = |instance: &str, input: &[u8]| {
        let input = || String::from_utf8_lossy(input).into_owned();
        survives(
            &[
                "export",
                &network.options(1)[0],
                "--igp-socket",
                &socket,
                "--instance",
                instance,
                "-o",
                &exported,
            ],
            input,
        ) && survives(&["coverage", &exported, "--suggest=0"], input)
    };
    assert!(instances.iter().all(|instance| exports(instance, b"")));
    if !is_bird {
        saved_database(&network, instances[0], &exported);
    }
    let mut good: Vec<_> = answers
        .lock()
        .unwrap()
        .clone()
        .into_iter()
        .filter(|(_, answer)| answer.len() > 60)
        .collect();
    good.sort();
    let mut refused = 0;
    for (_, mut rng) in rounds(500) {
        let (key, answer): &(Vec<u8>, Vec<u8>) = rng.choice(&good).unwrap();
        let (text, end) =
            answer.split_at(if is_bird { answer.len() - 6 } else { answer.len() - 4 });
        let damaged =
            [&damage(text, &mut rng)[..], if is_bird { &b"\n0000 \n"[..] } else { end }].concat();
        answers.lock().unwrap().insert(key.clone(), damaged.clone());
        refused += usize::from(!exports(rng.choice(instances).unwrap(), &damaged));
        answers.lock().unwrap().insert(key.clone(), answer.clone());
    }
    assert!(refused > 0);
}

#[test]
fn frr_s_isis() {
    daemon_answers(Igp::Isis, &["isisd"]);
}

#[test]
fn frr_s_ospf() {
    daemon_answers(Igp::FrrOspf, &["ospfd", "ospf6d"]);
}

#[test]
fn bird_s_ospf() {
    daemon_answers(Igp::BirdOspf, &["o2", "o3"]);
}
