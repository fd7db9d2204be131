//! The lab's sweeps, schedules and records, and labs that are kept up.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
};

use lfa_tests::{
    assert_has, eventually,
    experiment::follow_page,
    lfa::{Files, fail, json, lfa, outputs, spawn_mortal},
    namespace::succeed,
};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

/// N's own way to D leads back through S.
const RING: &str = r#"link = [{ ends = ["S", "D"] }, { ends = ["S", "N"] }, { ends = ["N", "M"] }, { ends = ["M", "D"], metric = 30 }]"#;
const LOOPING: &str = r#"{"root": "S", "routes": [{"destination": "D", "primaries": [
    {"link": "S-D", "neighbor": "D", "backup": {"link": "S-N", "neighbor": "N"}}]}]}"#;
/// S's backup is A, and A's is B.
const LADDER: &str = r#"link = [
    { ends = ["S", "D"], srlg = [7] }, { ends = ["S", "A"] }, { ends = ["A", "D"], srlg = [7] },
    { ends = ["A", "B"], metric = 5 }, { ends = ["B", "D"], metric = 8 },
]"#;

fn lab(files: &Files, topology: &str, options: &str) -> Command {
    let mut command = lfa(&["lab", &files.write("net.toml", topology), "--rate=5000"]);
    command.args(options.split_whitespace()).current_dir(files.path(""));
    command
}

/// A CSV file's rows as objects. Only the last column may have commas.
fn rows(files: &Files, name: &str) -> Vec<Value> {
    let text = files.read(name);
    let header: Vec<_> = text.lines().next().unwrap().split(',').collect();
    let row = |line: &str| header.iter().copied().zip(line.splitn(header.len(), ',')).collect();
    text.lines().skip(1).map(row).collect()
}

fn number(cell: &Value) -> f64 {
    cell.as_str().unwrap().parse().unwrap()
}

#[test]
fn the_researcher_s_page_leads_to_a_verified_plan_a_sweep_and_a_plot() {
    let (text, files) =
        follow_page(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/cities.gml"));
    assert_has(
        &text,
        &["63 backups on 9 routers", "Of the 142 flows that they touched, 126 arrived"],
    );
    let cuts = rows(&files, "cuts.csv");
    let lost: Vec<_> =
        cuts.iter().filter(|cut| cut["recovered"] == "false").map(|cut| &cut["failure"]).collect();
    assert_eq!((cuts.len(), lost), (12, vec![&json!("Amsterdam-Oslo")]));
}

#[test]
fn an_unsafe_plan_runs_and_its_loop_is_seen() {
    let files = Files::default();
    files.write("plan.json", LOOPING);
    let [text, log] = outputs(&mut lab(&files, RING, "--plan=plan.json"), 0);
    assert_has(&text, &["After   S → N → S → a loop", "no recovery"]);
    assert_has(&log, &["is unsafe"]);

    let sweep = json(&mut lab(
        &files,
        RING,
        "--plan=plan.json --repair=ti-lfa --encapsulation=srv6 --ipv6 --sweep",
    ));
    let [first, others @ ..] = &sweep["failures"].as_array().unwrap()[..] else {
        panic!("{sweep}")
    };
    assert_eq!(
        (&sweep["agrees"], &first["link"], &first["looped"]),
        (&json!(true), &json!("S-D"), &json!(true))
    );
    assert!(
        first["lost"].as_u64() > Some(0)
            && first["flows"]["delivered"].as_u64() < first["flows"]["tried"].as_u64()
    );
    assert_eq!(others.len(), 3);
    for row in others {
        assert_eq!(
            (&row["recovered"], &row["flows"]["delivered"]),
            (&json!(true), &row["flows"]["tried"]),
            "{row}"
        );
    }
}

#[test]
fn sweeps_of_routers_and_groups_deliver_what_the_plans_predict() {
    let files = Files::default();
    let with_lan =
        format!("{RING}\nlan = [{{ name = 'L', metrics = {{ N = 9, D = 25, X = 5 }} }}]");
    for (topology, options, failures, is_lossless) in [
        (RING, "--sweep router --repair=ti-lfa", 4, true),
        (RING, "--sweep --xdp-mode=generic", 4, false),
        (LADDER, "--sweep srlg", 1, false),
        (&with_lan, "--sweep --repair=ti-lfa", 5, false),
    ] {
        let sweep = json(&mut lab(&files, topology, options));
        let rows = sweep["failures"].as_array().unwrap();
        let total =
            |key: &str| rows.iter().map(|row| row["flows"][key].as_u64().unwrap()).sum::<u64>();
        assert_eq!((&sweep["agrees"], rows.len()), (&json!(true), failures), "{sweep}");
        assert!(total("delivered") > 0 && total("delivered") >= total("predicted"), "{sweep}");
        assert!(!is_lossless || total("delivered") == total("tried"), "{sweep}");
    }
}

#[test]
fn several_failures_come_at_once_or_in_turn_and_every_router_repairs() {
    let files = Files::default();
    for (options, after) in [
        ("--cut=S-D --cut=A-D", &["S", "A", "B", "D"][..]),
        ("--srlg=7", &["S", "A", "B", "D"]),
        (
            "--at 0s cut S-D --at 50ms cut A-D --at 100ms mend A-D --at 100ms cut router:B",
            &["S", "A", "D"],
        ),
        ("--cut=S-D --at 50ms mend S-D --at 50ms cut router:B", &["S", "D"]),
    ] {
        let report = json(&mut lab(&files, LADDER, &format!("--from=S --to=D {options}")));
        assert_eq!(
            (&report["after"], &report["recovered"]),
            (&json!(after), &json!(true)),
            "{options}"
        );
    }
    for (options, said) in [
        ("--at 1s mend S-D", "link S-D is to be mended at 1s, but is not down then"),
        ("--at 1s sever S-D", "`cut` or `mend`"),
        ("--srlg=8", "no link is in the shared-risk group 8; choose from 7"),
        ("--cut=S-D --cut=A-D --silent", "one failure"),
        ("--sweep=lnk", "`link`, `router` or `srlg`"),
        ("--size=39", "from 40 to 1500"),
    ] {
        assert_has(&fail(&mut lab(&files, LADDER, options), 2), &[said]);
    }
}

#[test]
fn flaps_show_in_the_records_of_each_probe_and_in_the_capture() {
    let files = Files::default();
    let options = "--from=S --to=D --cut=S-D --flaps=3 --flap-period=300ms --size=1500 --seed=9 --xdp-mode=generic \
        --csv=cuts.csv --probes-csv=probes.csv --pcap=frames.pcap --plot=plot.svg --repair=ti-lfa";
    let report = json(&mut lab(&files, RING, options));
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let conditions = &report["conditions"];
    assert_eq!((&conditions["kernel"], &conditions["seed"]), (&json!(kernel.trim()), &json!(9)));
    assert!(conditions["options"].as_array().unwrap().contains(&json!("--flaps=3")));

    let (cuts, probes) = (rows(&files, "cuts.csv"), rows(&files, "probes.csv"));
    let arrived: Vec<_> = probes.iter().filter(|probe| probe["copies"] == "1").collect();
    assert_eq!(
        [probes.len(), probes.len() - arrived.len()].map(Value::from),
        ["sent", "lost"].map(|key| report[key].clone())
    );
    assert_eq!(
        (number(&cuts[0]["sent"]), &cuts[0]["kernel"]),
        (probes.len() as f64, &conditions["kernel"])
    );
    assert!(arrived.iter().all(|probe| number(&probe["latency_us"]) > 0.0));
    assert!(
        number(&probes[0]["sent_us"]) < 0.0 && number(&probes[probes.len() - 1]["sent_us"]) > 600e3
    );
    assert_has(&files.read("plot.svg"), &[kernel.trim(), "--flaps=3"]);

    // What S sends: each probe as it is, or under a label while the link is down.
    let mut tshark = Command::new("tshark");
    tshark.args([
        "-n",
        "-r",
        &files.path("frames.pcap"),
        "-Y",
        "ip.len == 1500 && eth.src[1:2] == 00:00",
    ]);
    let text = succeed(tshark.args(["-T", "fields", "-e", "eth.type"]));
    let mut types: Vec<_> = text.lines().collect();
    assert!(types.len() >= arrived.len());
    types.dedup();
    assert_eq!(types, ["0x0800", "0x8847"].repeat(3));
}

/// Ends a kept lab, whatever becomes of the test.
struct Holder(Pid);

impl Drop for Holder {
    fn drop(&mut self) {
        kill_process(self.0, Signal::KILL).ok();
    }
}

#[test]
fn a_kept_lab_runs_commands_is_cut_by_hand_and_leaves_nothing() {
    let files = Files::default();
    let (network, place) =
        (files.write("net.toml", RING), format!("--labs={}", files.path("labs")));
    let labs = |words: &[&str]| {
        let mut command = lfa(&["labs", &place]);
        command.args(words).env("TMPDIR", files.path(""));
        command
    };
    let keep = || lfa(&["lab", &network, &place, "--keep=ring", "--repair=ti-lfa"]);
    let up = json(&mut keep());
    let holder = |lab: &Value| Holder(Pid::from_raw(lab["pid"].as_i64().unwrap() as i32).unwrap());
    let first = holder(&up);
    assert_has(&fail(&mut keep(), 2), &["a lab named `ring` is up"]);
    assert_eq!(json(&mut labs(&[]))["labs"][0]["name"], "ring");

    let address = up["routers"][1]["address"].as_str().unwrap();
    let ping = |status| {
        outputs(
            &mut labs(&["exec", "ring", "S", "--", "ping", "-c1", "-W2", "-s1472", address]),
            status,
        )
    };
    assert_has(&ping(0)[0], &["ttl=62"]);
    assert_has(&succeed(&mut labs(&["cut", "ring", "S-D"])), &["Down: link S-D."]);
    ping(0);
    let ask = format!("{} status --json --state $LFA_STATE", lfa(&[]).get_program().display());
    let status: Value =
        serde_json::from_str(&succeed(&mut labs(&["exec", "ring", "router:S", "sh", "-c", &ask])))
            .unwrap();
    assert!(status["packets"]["backup"].as_u64() > Some(0));
    succeed(&mut labs(&["cut", "ring", "router:M"]));
    ping(1);
    assert_has(&fail(&mut labs(&["mend", "ring", "S-N"]), 2), &["has not been cut"]);
    assert_has(&fail(&mut labs(&["cut", "rung", "S-N"]), 2), &["no lab named `rung`", "`ring`"]);
    assert_has(&succeed(&mut labs(&["mend", "ring"])), &["Nothing is down."]);
    eventually("the link is used again", || {
        labs(&["exec", "ring", "S", "ping", "-c1", "-W1", address])
            .output()
            .unwrap()
            .status
            .success()
    });

    let watch =
        ["exec", "ring", "S-D", "sh", "-c", "ip link show $LFA_INTERFACE > seen; exec sleep 600"];
    let mut watcher = spawn_mortal(labs(&watch).current_dir(files.path("")), Signal::KILL);
    eventually("the command runs", || {
        fs::read_to_string(files.path("seen")).is_ok_and(|text| text.contains("UP"))
    });
    succeed(&mut labs(&["down", "ring"]));
    std::mem::forget(first);
    assert_eq!(watcher.wait().unwrap().code(), Some(143));
    assert_eq!(fs::read_dir(files.path("labs")).unwrap().count(), 0);

    drop(holder(&json(&mut keep())));
    let mut other = spawn_mortal(
        lfa(&["lab", "--cuts=1000", "--rate=1000"])
            .env("TMPDIR", files.path(""))
            .stderr(Stdio::null()),
        Signal::KILL,
    );
    let leftovers = || json(&mut labs(&[]))["leftovers"].as_array().unwrap().len();
    let has_log = || {
        fs::read_dir(files.path(""))
            .unwrap()
            .any(|entry| entry.unwrap().path().join("log").exists())
    };
    eventually("only the killed lab is left over", || has_log() && leftovers() == 1);
    other.kill().and_then(|()| other.wait()).unwrap();
    eventually("both are", || leftovers() == 2);
    assert_has(&succeed(&mut labs(&["clean"])), &["Removed 2 leftovers."]);
    assert_eq!((leftovers(), has_log()), (0, false));
}
