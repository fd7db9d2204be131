//! A lab that stays up under a name. A process of its own holds the namespaces, and answers on a socket
//! in the lab's directory: a line of JSON each way.

use std::{
    env,
    fs::{self, DirBuilder, File},
    io::{BufRead, BufReader, Write},
    net::IpAddr,
    os::unix::{
        fs::DirBuilderExt,
        net::{UnixListener, UnixStream},
        process::CommandExt,
    },
    path::{self, Path, PathBuf},
    process::{self, Command, ExitStatus, Stdio},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use rustix::{
    net::sockopt::{Timeout, set_socket_timeout},
    process::{Pid, Signal, kill_process, setsid},
};
use serde::{Deserialize, Serialize};

use super::{
    Options, child, fleet::Fleet, interrupt, namespace::Namespace, network::Network,
    schedule::Event, scratch,
};
use crate::{
    daemon::state_dir,
    error::{bad_input, is_bad_input, suggest},
    kernel::privileges,
    topology::{Element, Failure, Topology},
};

const PATIENCE: Duration = Duration::from_secs(600);
/// How long the holder waits for a client, and so how soon it heeds a signal.
const TICK: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
pub enum Request {
    Describe,
    /// Links, routers or groups by name, and whether they fail or are mended. None mends all.
    Change(Vec<String>, bool),
    Down,
}

#[derive(Serialize, Deserialize)]
pub struct KeptRouter {
    pub name: String,
    /// That of its host.
    pub address: IpAddr,
    /// For `lfa status --state`.
    pub state: PathBuf,
    pub namespace: PathBuf,
    pub host_namespace: PathBuf,
}

#[derive(Serialize, Deserialize)]
pub struct KeptLink {
    pub name: String,
    /// The interface that sees its frames.
    pub bridge: String,
}

#[derive(Serialize, Deserialize)]
pub struct Description {
    pub name: String,
    pub pid: u32,
    pub routers: Vec<KeptRouter>,
    pub links: Vec<KeptLink>,
    pub bridge_namespace: PathBuf,
    pub down: Vec<String>,
}

/// An error says whether the request was at fault.
type Reply = Result<Description, (String, bool)>;

#[derive(Clone)]
pub struct Kept {
    name: String,
    directory: PathBuf,
}

impl Kept {
    /// `labs` has a directory for each.
    pub fn new(labs: &Path, name: &str) -> Result<Self> {
        let is_plain: bool =
            name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        if !is_plain
            || name.len() > 64
            || !name.starts_with(|first: char| first.is_ascii_alphanumeric())
        {
            return Err(bad_input!(
                "`{name}` cannot name a lab; use up to 64 letters, digits, `-`, `_` and `.`, and start with a letter or digit"
            ));
        }
        Ok(Self { name: name.to_owned(), directory: path::absolute(labs)?.join(name) })
    }

    /// Those that are up.
    pub fn all(labs: &Path) -> Vec<Self> {
        let live = scratch::entries(labs)
            .into_iter()
            .filter(|path| scratch::is_in_use(path) == Some(true));
        live.filter_map(|path| Self::new(labs, path.file_name()?.to_str()?).ok()).collect()
    }

    /// Starts this command again as the holder, with `flag`, and waits until that is ready.
    pub fn launch(&self, flag: &str) -> Result<Description> {
        privileges::require("lab")?;
        interrupt::catch()?;
        match scratch::is_in_use(&self.directory) {
            Some(true) => {
                return Err(bad_input!(
                    "a lab named `{0}` is up; `lfa labs down {0}` ends it",
                    self.name
                ));
            }
            Some(false) => fs::remove_dir_all(&self.directory)?,
            None => {}
        }
        (self.directory.parent().map_or(Ok(()), fs::create_dir_all))
            .and_then(|()| DirBuilder::new().mode(0o700).create(&self.directory))
            .with_context(|| format!("cannot create {}", self.directory.display()))?;
        let log: PathBuf = self.directory.join("log");
        let mut command: Command = Command::new(env::current_exe()?);
        let mut words: Vec<_> = env::args_os().skip(1).collect();
        words
            .insert(words.iter().position(|word| word == "--").unwrap_or(words.len()), flag.into());
        command.args(words).env("TMPDIR", &self.directory);
        // The lock passes to the holder as its standard input.
        command
            .stdin(scratch::claim(&self.directory)?)
            .stdout(Stdio::null())
            .stderr(File::create(&log)?);
        // SAFETY: the closure makes one system call, which is safe between fork and exec.
        let mut holder: process::Child =
            unsafe { command.pre_exec(|| Ok(setsid().map(drop)?)) }.spawn()?;
        let mut description: Option<Description> = None;
        let waited: Result<bool> = interrupt::wait_until(PATIENCE, || {
            description = self.exchange(&Request::Describe).ok().and_then(Result::ok);
            Ok(description.is_some() || holder.try_wait()?.is_some())
        });
        if let Some(description) = description {
            return Ok(description);
        }
        holder.kill().and_then(|()| holder.wait())?;
        let text: String = fs::read_to_string(&log).unwrap_or_default();
        fs::remove_dir_all(&self.directory).ok();
        waited?;
        bail!("the lab did not come up:\n{text}")
    }

    fn exchange(&self, request: &Request) -> Result<Reply> {
        let mut stream: UnixStream = state_dir::connect(&self.directory)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        writeln!(stream, "{}", serde_json::to_string(request)?)?;
        Ok(serde_json::from_reader(BufReader::new(stream))?)
    }

    pub fn ask(&self, request: &Request) -> Result<Description> {
        privileges::require("labs")?;
        if scratch::is_in_use(&self.directory) != Some(true) {
            let all: Vec<Self> = self.directory.parent().map(Self::all).unwrap_or_default();
            let hint: String = suggest(&self.name, all.iter().map(|lab| lab.name.as_str()));
            return Err(bad_input!("no lab named `{}` is up; {hint}", self.name));
        }
        match self
            .exchange(request)
            .with_context(|| format!("the lab `{}` does not answer", self.name))?
        {
            Ok(description) => Ok(description),
            Err((message, true)) => Err(bad_input!("{message}")),
            Err((message, false)) => bail!(message),
        }
    }

    /// Returns once its processes have ended and its files are gone.
    pub fn take_down(&self) -> Result<Description> {
        let description: Description = self.ask(&Request::Down)?;
        scratch::outlive(&self.directory);
        fs::remove_dir_all(&self.directory)?;
        Ok(description)
    }

    /// Runs a command in one of its namespaces. The command gets SIGTERM when the lab ends.
    pub fn execute(&self, namespace: &Path, command: &mut Command) -> Result<ExitStatus> {
        let name: String = command.get_program().to_string_lossy().into_owned();
        let mut child: process::Child =
            child::spawn_in_group(&Namespace::open(namespace)?, command, Signal::TERM)
                .with_context(|| format!("cannot run `{name}`"))?;
        let (directory, pid): (PathBuf, Pid) = (self.directory.clone(), Pid::from_child(&child));
        thread::spawn(move || {
            scratch::outlive(&directory);
            kill_process(pid, Signal::TERM).ok();
        });
        Ok(child.wait()?)
    }

    /// Answers until it is told to go down, or gets a signal.
    pub(super) fn hold(&self, network: &Network<'_>, options: &Options) -> Result<()> {
        let mut holder: Holder<'_> = Holder {
            name: &self.name,
            network,
            fleet: Fleet::start(network, options)?,
            down: Failure::default(),
        };
        let listener: UnixListener =
            UnixListener::bind(state_dir::socket_path(&File::open(&self.directory)?))?;
        set_socket_timeout(&listener, Timeout::Recv, Some(TICK))?;
        while interrupt::check().is_ok() {
            // A client that has left, or says nothing sensible, is no concern of the lab's.
            let Ok((stream, _)) = listener.accept() else { continue };
            let mut line: String = String::new();
            stream
                .set_read_timeout(Some(TICK))
                .and_then(|()| BufReader::new(&stream).read_line(&mut line))
                .ok();
            let Ok(request) = serde_json::from_str::<Request>(&line) else { continue };
            let reply: Reply = holder
                .answer(&request)
                .map_err(|error| (format!("{error:#}"), is_bad_input(&error)));
            stream.set_write_timeout(Some(TICK)).ok();
            (&stream).write_all(&serde_json::to_vec(&reply)?).ok();
            if matches!(request, Request::Down) {
                break;
            }
        }
        Ok(())
    }
}

struct Holder<'a> {
    name: &'a str,
    network: &'a Network<'a>,
    fleet: Fleet,
    down: Failure,
}

impl Holder<'_> {
    fn answer(&mut self, request: &Request) -> Result<Description> {
        let (network, topology): (&Network<'_>, &Topology) = (self.network, self.network.topology);
        if let &Request::Change(ref names, fails) = request {
            let mut next: Failure =
                if names.is_empty() { Failure::default() } else { self.down.clone() };
            for name in names {
                let element: Element = Element::find(topology, name)?;
                if !fails && !next.0.contains(&element) {
                    return Err(bad_input!("{} has not been cut", element.describe(topology)));
                }
                Event { at: Duration::ZERO, element, fails }.apply(&mut next);
            }
            network.change(&self.down, &next, None)?;
            self.down = next;
        }
        let routers = topology.router_ids().map(|id| KeptRouter {
            name: topology.name(id).to_owned(),
            address: network.addressing.hosts[id.index()].host.addr(),
            state: self.fleet.0[id.index()].state().to_owned(),
            namespace: network.router(id).path(),
            host_namespace: network.hosts[id.index()].path(),
        });
        let links = topology.link_ids().map(|id| KeptLink {
            name: topology.link(id).name.clone(),
            bridge: network.bridge(id).name(),
        });
        Ok(Description {
            name: self.name.to_owned(),
            pid: process::id(),
            routers: routers.collect(),
            links: links.collect(),
            bridge_namespace: network.switch.path(),
            down: self.down.0.iter().map(|element| element.describe(topology)).collect(),
        })
    }
}
