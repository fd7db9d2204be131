//! The built binary, as a command and as a running router.

use std::{
    env,
    fs::{self, File},
    io::{Read, Write},
    net::TcpStream,
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Child, Command, Output},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    eventually,
    namespace::{Namespace, succeed},
};

/// The program that `LFA_BINARY` names, or else the release build, which `cargo xtask test` makes first.
pub fn binary() -> PathBuf {
    if let Some(named) = env::var_os("LFA_BINARY") {
        return named.into();
    }
    let own: PathBuf = env::current_exe().unwrap();
    let found: Option<PathBuf> =
        own.ancestors().map(|directory| directory.join("release/lfa")).find(|path| path.is_file());
    found.expect("target/release/lfa is missing; run the tests with `cargo xtask test`")
}

/// The Debian package, which `cargo xtask test` makes too.
pub fn package() -> PathBuf {
    fs::read_dir(binary().with_file_name("../debian")).unwrap().next().unwrap().unwrap().path()
}

/// The path of a file that the latest release read or wrote.
pub fn released_sample(name: &str) -> String {
    format!("{}/released/{name}", env!("CARGO_MANIFEST_DIR"))
}

pub fn lfa(arguments: &[&str]) -> Command {
    let mut command: Command = Command::new(binary());
    command.args(arguments);
    command
}

#[track_caller]
pub fn json(command: &mut Command) -> Value {
    serde_json::from_str(&succeed(command.arg("--json"))).unwrap()
}

/// The message of a command that must fail with this status and print no result.
#[track_caller]
pub fn fail(command: &mut Command, status: i32) -> String {
    let [result, message]: [String; 2] = outputs(command, status);
    assert_eq!(result, "");
    message
}

/// What a command that must end with this status prints: its result, and its log.
#[track_caller]
pub fn outputs(command: &mut Command, status: i32) -> [String; 2] {
    let output: Output = command.output().unwrap();
    let texts: [String; 2] =
        [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
    assert_eq!(output.status.code(), Some(status), "{command:?}:\n{}\n{}", texts[0], texts[1]);
    texts
}

/// The metrics that a router serves at an address in its namespace.
pub fn scrape(namespace: &Namespace, address: &str) -> String {
    let mut stream: TcpStream = namespace.enter(|| TcpStream::connect(address).unwrap());
    let mut answer: String = String::new();
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: router\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer.split_once("\r\n\r\n").unwrap().1.to_owned()
}

/// Starts a process that gets `farewell` when the calling thread ends, even if that aborts.
pub fn spawn_mortal(command: &mut Command, farewell: Signal) -> Child {
    // SAFETY: the closure makes one system call, which is safe between fork and exec.
    unsafe { command.pre_exec(move || Ok(set_parent_process_death_signal(Some(farewell))?)) };
    command.spawn().unwrap()
}

/// A directory for one test's files.
pub struct Files(TempDir);

impl Default for Files {
    fn default() -> Self {
        Self(TempDir::with_prefix("lfa-test-").unwrap())
    }
}

impl Files {
    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }
}

/// A running `lfa run`.
pub struct Router {
    pub process: Child,
    pub files: Files,
}

fn launch(mut command: Command, files: &Files) -> Child {
    command
        .args(["--state", &files.path("state")])
        .stderr(File::create(files.path("log")).unwrap());
    spawn_mortal(&mut command, Signal::KILL)
}

impl Router {
    /// Adds `--state` to the command, and starts it.
    pub fn spawn(command: Command, files: Files) -> Self {
        Self { process: launch(command, &files), files }
    }

    /// Kills it, and starts this command on the same state.
    pub fn replace(&mut self, command: Command) {
        self.kill();
        self.process = launch(command, &self.files);
        self.wait_until_ready();
    }

    pub fn kill(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }

    pub fn start(command: Command, files: Files) -> Self {
        let mut router: Self = Self::spawn(command, files);
        router.wait_until_ready();
        router
    }

    pub fn wait_until_ready(&mut self) {
        eventually("the router is ready", || {
            assert!(self.process.try_wait().unwrap().is_none(), "the router has ended");
            let output: Output = self.command("status").arg("--json").output().unwrap();
            serde_json::from_slice(&output.stdout)
                .is_ok_and(|status: Value| status["ready"] == true)
        });
    }

    pub fn command(&self, name: &str) -> Command {
        lfa(&[name, "--state", &self.files.path("state")])
    }

    pub fn status(&self) -> Value {
        json(&mut self.command("status"))
    }

    pub fn packets(&self, verdict: &str) -> u64 {
        self.status()["packets"][verdict].as_u64().unwrap()
    }

    /// Each port's XDP mode, as in `p0 native, p1 none`.
    pub fn modes(&self) -> String {
        let status: Value = self.status();
        let mode = |port: &Value| {
            format!(
                "{} {}",
                port["interface"].as_str().unwrap(),
                port["mode"].as_str().unwrap_or("none")
            )
        };
        let mut all: Vec<String> = status["ports"].as_array().unwrap().iter().map(mode).collect();
        all.sort();
        all.join(", ")
    }

    pub fn adjacency(&self, neighbor: &str) -> Value {
        self.status()["adjacencies"]
            .as_array()
            .unwrap()
            .iter()
            .find(|entry| entry["neighbor"] == neighbor)
            .unwrap()
            .clone()
    }

    #[track_caller]
    pub fn wait_for(&self, neighbor: &str, up: bool) {
        eventually(&format!("{neighbor} has up = {up}"), || {
            let adjacency: Value = self.adjacency(neighbor);
            adjacency["up"] == up && (!up || adjacency["resolved"] == true)
        });
    }

    /// Waits until `status` gives, or no longer gives, this reason for leaving traffic to the kernel.
    #[track_caller]
    pub fn wait_for_reason(&self, reason: &str, given: bool) {
        eventually(&format!("`{reason}` is given = {given}"), || {
            self.status()["kernel_path"].to_string().contains(reason) == given
        });
    }

    /// The same for a warning.
    #[track_caller]
    pub fn wait_for_warning(&self, warning: &str, given: bool) {
        eventually(&format!("`{warning}` is given = {given}"), || {
            self.status()["warnings"].to_string().contains(warning) == given
        });
    }

    /// The route that an address takes, or null.
    pub fn route(&self, address: &str) -> Value {
        let output: Output = self.command("routes").args([address, "--json"]).output().unwrap();
        serde_json::from_slice(&output.stdout)
            .map_or(Value::Null, |report: Value| report["routes"][0].clone())
    }

    /// Waits until the legs for an address are these, each as `primary>backup` by its links.
    #[track_caller]
    pub fn wait_for_route(&self, address: &str, expected: &str) {
        let mut last: Value = Value::Null;
        eventually(&format!("{address} goes {expected}"), || {
            let route: Value = self.route(address);
            let leg = |primary: &Value| {
                format!(
                    "{}>{}",
                    primary["link"].as_str().unwrap(),
                    primary["backup"]["link"].as_str().unwrap_or("-")
                )
            };
            let mut legs: Vec<String> =
                route["primaries"].as_array().into_iter().flatten().map(leg).collect();
            legs.sort();
            if std::mem::replace(&mut last, route) != last {
                eprintln!("{address}: {last}");
            }
            legs.join(" ") == expected
        });
    }

    /// Waits until the routes have stood still for longer than a daemon's timers.
    pub fn wait_until_calm(&self) {
        let (mut last, mut since): (Value, Instant) = (Value::Null, Instant::now());
        eventually("the routes stand still", || {
            if std::mem::replace(&mut last, json(&mut self.command("routes"))) != last {
                since = Instant::now();
            }
            thread::sleep(Duration::from_millis(200));
            since.elapsed() > Duration::from_secs(6)
        });
    }

    /// The number after `name` in its `/proc` status.
    pub fn kilobytes(&self, name: &str) -> u64 {
        let status: String =
            fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        status
            .lines()
            .find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
            .unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        if matches!(self.process.try_wait(), Ok(None)) {
            [Signal::TERM, Signal::CONT].into_iter().for_each(|signal| self.signal(signal));
            self.process.wait().ok();
        }
        if std::thread::panicking() {
            eprintln!("The router's log:\n{}", self.files.read("log"));
        }
    }
}
