//! A TCP connection with a BGP session on it.

use std::{
    io::{ErrorKind, Read, Write},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream},
    os::fd::{AsFd, BorrowedFd},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use socket2::{Domain, Socket, Type};

use crate::protocol::bgp::{Error, Session, Update};

const PATIENCE: Duration = Duration::from_secs(2);
/// The longest that one [`Connection::exchange`] waits for the other end.
const PAUSE: Duration = Duration::from_millis(100);
/// Daemons take 127.0.0.1 for their own address.
const SOURCE: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

/// The two ends of the session with the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ends {
    pub daemon: SocketAddr,
    pub source: IpAddr,
}

impl Ends {
    pub fn new(daemon: SocketAddr, source: Option<IpAddr>) -> Self {
        let usual: IpAddr =
            if daemon.is_ipv4() { SOURCE.into() } else { Ipv6Addr::LOCALHOST.into() };
        Self { daemon, source: source.unwrap_or(usual) }
    }

    pub fn connect(self) -> Result<Connection> {
        let socket: Socket = Socket::new(Domain::for_address(self.daemon), Type::STREAM, None)?;
        socket
            .bind(&SocketAddr::new(self.source, 0).into())
            .with_context(|| format!("cannot connect from {}", self.source))?;
        socket.connect_timeout(&self.daemon.into(), PATIENCE).context("cannot connect")?;
        let id: Ipv4Addr = if let IpAddr::V4(address) = self.source { address } else { SOURCE };
        Connection::new(socket.into(), Session::new(id, None, Instant::now()))
    }
}

pub struct Connection {
    pub stream: TcpStream,
    pub session: Session,
    buffer: Vec<u8>,
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

impl Connection {
    pub fn new(stream: TcpStream, session: Session) -> Result<Self> {
        stream.set_read_timeout(Some(PAUSE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { stream, session, buffer: vec![0; 1 << 18] })
    }

    /// With `may_read`, reads once and shows `visit` the UPDATEs. Then sends what is due. An error
    /// ends the session.
    pub fn exchange(
        &mut self,
        may_read: bool,
        visit: impl FnMut(Update) -> Result<(), Error>,
    ) -> Result<()> {
        let length: usize = match may_read.then(|| self.stream.read(&mut self.buffer)) {
            None => 0,
            Some(Ok(length @ 1..)) => length,
            Some(Err(error))
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                0
            }
            Some(_) if self.session.peer.is_none() => {
                bail!("the daemon does not take the connection")
            }
            Some(_) => bail!("the daemon has closed the connection"),
        };
        let now: Instant = Instant::now();
        let received = self.session.receive(&self.buffer[..length], now, visit);
        if let Err(error) = received.and_then(|()| self.session.advance(now)) {
            self.end(&error);
            bail!(error);
        }
        self.stream.write_all(&std::mem::take(&mut self.session.outbox)).context("cannot send")
    }

    /// Tells the other end why, if it still listens.
    pub fn end(&mut self, why: &Error) {
        why.notification().map(|message| self.stream.write_all(&message));
    }
}
