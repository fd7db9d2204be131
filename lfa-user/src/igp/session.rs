//! A conversation on a control socket, which a daemon that hangs cannot stall for long.

use std::{
    fmt,
    io::{ErrorKind, Read, Write},
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use rustix::{
    io::Errno,
    net::{RecvFlags, recv},
};
use socket2::{Domain, SockAddr, Socket, Type};

/// The longest silence, and the longest that one answer may take.
const SILENCE: Duration = Duration::from_secs(3);
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_ANSWER: usize = 512 << 20;

/// Something that answers a command with text.
pub trait Ask {
    fn ask(&mut self, command: &str) -> Result<String>;
}

/// The error for a daemon that is there and says nothing.
#[derive(Debug)]
pub struct NoAnswer;

impl fmt::Display for NoAnswer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the daemon does not answer")
    }
}

impl std::error::Error for NoAnswer {}

pub struct Session(Socket);

impl Session {
    pub fn connect(path: &Path) -> Result<Self> {
        let connect = || -> std::io::Result<Socket> {
            let socket: Socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            socket.set_read_timeout(Some(SILENCE))?;
            // This also bounds the wait for a place in a full backlog.
            socket.set_write_timeout(Some(SILENCE))?;
            socket.connect(&SockAddr::unix(path)?)?;
            Ok(socket)
        };
        connect().map(Self).with_context(|| format!("cannot connect to {}", path.display()))
    }

    /// Whether nothing has come since the last read, not even the connection's end.
    pub fn is_silent(&self) -> bool {
        let peeked = recv(&self.0, &mut [0; 1], RecvFlags::PEEK | RecvFlags::DONTWAIT);
        matches!(peeked, Err(Errno::AGAIN))
    }

    /// Sends a request, and reads until the answer `is_whole`.
    pub fn exchange(
        &mut self,
        request: &[u8],
        is_whole: impl Fn(&[u8]) -> bool,
    ) -> Result<Vec<u8>> {
        self.0.write_all(request)?;
        let (mut answer, mut buffer, start): (Vec<u8>, Vec<u8>, Instant) =
            (Vec::new(), vec![0; 1 << 16], Instant::now());
        while !is_whole(&answer) {
            match self.0.read(&mut buffer) {
                Ok(0) => bail!("the daemon closed the connection in the middle of its answer"),
                Ok(length) => answer.extend(&buffer[..length]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    bail!(NoAnswer)
                }
                Err(error) => return Err(error.into()),
            }
            ensure!(
                answer.len() <= MAX_ANSWER && start.elapsed() < PATIENCE,
                "the daemon's answer does not end"
            );
        }
        Ok(answer)
    }
}
