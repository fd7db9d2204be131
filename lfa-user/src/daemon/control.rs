//! The control socket: a line of JSON each way, and the connection ends.

use std::{
    io::{BufRead, BufReader, ErrorKind, Write},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt},
    net::UnixStream,
    time::timeout,
};

use super::state_dir;
use crate::error::{bad_input, is_bad_input};

/// How long the router waits for a client.
const CLIENT_PATIENCE: Duration = Duration::from_secs(10);
/// How long a client waits for the router, which may be loading millions of routes.
const ROUTER_PATIENCE: Duration = Duration::from_secs(120);
const MAX_REQUEST: u64 = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Request {
    Status,
    /// All, or the one that holds this.
    Routes(Option<IpNet>),
    /// The same in the VRF of this name.
    VrfRoutes(String, Option<IpNet>),
    /// What each instance is planned from, in a VRF or else in the default one.
    Export(Option<String>),
    Reload,
    /// An interface's name, and whether its traffic is to leave it or to come back.
    Drain(String, bool),
    Detach,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Reply<T> {
    Done(T),
    Failed { message: String, bad_input: bool },
}

/// A connection whose request has been read.
pub struct Call {
    pub request: Request,
    stream: UnixStream,
}

impl Call {
    /// None for a client that says nothing sensible in time.
    pub async fn accept(mut stream: UnixStream) -> Option<Self> {
        let mut line: String = String::new();
        let mut reader = tokio::io::BufReader::new((&mut stream).take(MAX_REQUEST));
        timeout(CLIENT_PATIENCE, reader.read_line(&mut line)).await.ok()?.ok()?;
        Some(Self { request: serde_json::from_str(&line).ok()?, stream })
    }

    pub async fn reply(mut self, outcome: Result<impl Serialize>) {
        let reply = match outcome {
            Ok(value) => Reply::Done(value),
            Err(error) => {
                Reply::Failed { message: format!("{error:#}"), bad_input: is_bad_input(&error) }
            }
        };
        let mut line: Vec<u8> = serde_json::to_vec(&reply).expect("replies have string keys only");
        line.push(b'\n');
        // A client that has left is no concern of the router's.
        timeout(CLIENT_PATIENCE, self.stream.write_all(&line)).await.ok();
    }
}

/// Asks the router with this state directory. None if none is running.
pub fn try_ask<T: DeserializeOwned>(state: &Path, request: Request) -> Result<Option<T>> {
    let mut stream: std::os::unix::net::UnixStream = match state_dir::connect(state) {
        Err(error)
            if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
        {
            return Ok(None);
        }
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            return Err(anyhow!(
                "no permission to reach the router in {}; run as root, with sudo",
                state.display()
            ));
        }
        other => {
            other.with_context(|| format!("cannot reach the router in {}", state.display()))?
        }
    };
    let mut exchange = || -> Result<Reply<T>> {
        stream.set_read_timeout(Some(ROUTER_PATIENCE))?;
        stream.write_all(format!("{}\n", serde_json::to_string(&request)?).as_bytes())?;
        let mut line: String = String::new();
        BufReader::new(&stream).read_line(&mut line)?;
        Ok(serde_json::from_str(&line)?)
    };
    match exchange().with_context(|| format!("the router in {} did not answer", state.display()))? {
        Reply::Done(value) => Ok(Some(value)),
        Reply::Failed { message, bad_input: true } => Err(bad_input!("{message}")),
        Reply::Failed { message, bad_input: false } => Err(anyhow!(message)),
    }
}

pub fn ask<T: DeserializeOwned>(state: &Path, request: Request) -> Result<T> {
    try_ask(state, request)?.with_context(|| {
        format!("no router is running with the state directory {}; start `lfa run`, or name its --state", state.display())
    })
}
