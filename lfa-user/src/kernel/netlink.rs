//! A blocking netlink socket: requests, dumps, batches and notifications.

use std::{
    fmt,
    net::IpAddr,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd},
};

use netlink_packet_core::{
    DefaultNla, Emitable, NLM_F_ACK, NLM_F_ACK_TLVS, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST,
    NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NlasIterator,
};
use rustix::{
    io::Errno,
    net::{
        self, AddressFamily, Protocol, RecvFlags, SendFlags, SocketFlags, SocketType,
        netlink::SocketAddrNetlink,
    },
};

use super::socket::set_socket_option;

const HEADER: usize = 16;
const NLMSGERR_ATTR_MSG: u16 = 1;

/// An error number, with the kernel's own explanation if it gave one.
#[derive(Debug)]
pub struct Error {
    pub errno: Errno,
    explanation: Option<String>,
}

pub type Result<T> = std::result::Result<T, Error>;

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self { errno, explanation: None }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.explanation {
            Some(explanation) => write!(f, "{explanation} ({})", self.errno.kind()),
            None => self.errno.fmt(f),
        }
    }
}

impl std::error::Error for Error {}

#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub payload: &'a [u8],
    /// A notification tells of what some process asked for, and not of the kernel's own doing.
    pub is_requested: bool,
    sequence: u32,
}

impl Message<'_> {
    /// The outcome in an acknowledgement or at the end of a dump.
    fn outcome(&self) -> Result<()> {
        let code: i32 = read_u32(self.payload).unwrap_or(0) as i32;
        if code >= 0 {
            return Ok(());
        }
        let start: usize = if self.kind == NLMSG_ERROR { 4 + HEADER } else { 4 };
        let explanation: Option<String> = (self.flags & NLM_F_ACK_TLVS != 0)
            .then(|| attribute(self.payload.get(start..)?, NLMSGERR_ATTR_MSG).map(read_text))
            .flatten();
        Err(Error { errno: Errno::from_raw_os_error(-code), explanation })
    }
}

pub struct Netlink {
    fd: OwnedFd,
    sequence: u32,
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
}

impl Netlink {
    pub fn route() -> Result<Self> {
        Self::open(None)
    }

    pub fn open(protocol: Option<Protocol>) -> Result<Self> {
        let fd: OwnedFd = net::socket_with(
            AddressFamily::NETLINK,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            protocol,
        )?;
        net::bind(&fd, &SocketAddrNetlink::new(0, 0))?;
        let socket: Self =
            Self { fd, sequence: 0, outgoing: Vec::new(), incoming: vec![0; 1 << 16] };
        socket.set_option(libc::NETLINK_CAP_ACK, 1)?;
        socket.set_option(libc::NETLINK_EXT_ACK, 1)?;
        Ok(socket)
    }

    /// One on which the kernel applies the filters in a dump's request.
    pub fn filtering() -> Result<Self> {
        let socket: Self = Self::route()?;
        socket.set_option(libc::NETLINK_GET_STRICT_CHK, 1).map(|()| socket)
    }

    /// A socket for [`Netlink::drain`].
    pub fn listen(protocol: Option<Protocol>, groups: &[u32]) -> Result<Self> {
        let socket: Self = Self::open(protocol)?;
        groups
            .iter()
            .try_for_each(|&group| socket.set_option(libc::NETLINK_ADD_MEMBERSHIP, group))?;
        socket.set_backlog(4 << 20);
        Ok(socket)
    }

    /// Without the privilege the old size stays, and overflows are handled anyway.
    pub fn set_backlog(&self, bytes: usize) {
        net::sockopt::set_socket_recv_buffer_size_force(&self.fd, bytes).ok();
    }

    /// The number that notifications of this socket's changes carry.
    pub fn port(&self) -> Result<u32> {
        Ok(SocketAddrNetlink::try_from(net::getsockname(&self.fd)?)?.pid())
    }

    fn set_option(&self, name: i32, value: u32) -> Result<()> {
        Ok(set_socket_option(&self.fd, libc::SOL_NETLINK, name, value)?)
    }

    fn push(&mut self, kind: u16, flags: u16, payload: &impl Emitable) {
        let (start, length): (usize, usize) = (self.outgoing.len(), HEADER + payload.buffer_len());
        self.outgoing.resize(start + length.next_multiple_of(4), 0);
        self.sequence = self.sequence.wrapping_add(1);
        let mut buffer: NetlinkBuffer<&mut [u8]> = NetlinkBuffer::new(&mut self.outgoing[start..]);
        buffer.set_length(length as u32);
        buffer.set_message_type(kind);
        buffer.set_flags(flags | NLM_F_REQUEST);
        buffer.set_sequence_number(self.sequence);
        payload.emit(buffer.payload_mut());
    }

    fn flush(&mut self) -> Result<()> {
        let sent =
            rustix::io::retry_on_intr(|| net::send(&self.fd, &self.outgoing, SendFlags::empty()));
        self.outgoing.clear();
        Ok(sent.map(drop)?)
    }

    fn receive(&mut self, flags: RecvFlags) -> Result<impl Iterator<Item = Message<'_>>> {
        let (length, _): (usize, usize) =
            rustix::io::retry_on_intr(|| net::recv(&self.fd, &mut self.incoming[..], flags))?;
        let mut rest: &[u8] = &self.incoming[..length];
        Ok(std::iter::from_fn(move || {
            let buffer: NetlinkBuffer<&[u8]> = NetlinkBuffer::new_checked(rest).ok()?;
            rest = rest.get((buffer.length() as usize).next_multiple_of(4)..).unwrap_or_default();
            Some(Message {
                kind: buffer.message_type(),
                flags: buffer.flags(),
                is_requested: buffer.port_number() != 0,
                sequence: buffer.sequence_number(),
                payload: buffer.payload(),
            })
        }))
    }

    /// Sends one request and visits the answers up to its acknowledgement or the end of its dump.
    pub fn exchange(
        &mut self,
        kind: u16,
        flags: u16,
        payload: &impl Emitable,
        visit: impl FnMut(Message<'_>),
    ) -> Result<()> {
        self.exchange_while(kind, flags, payload, visit, || true)
    }

    /// `goes_on` is asked before each datagram. If it says no, the error is `CANCELED`, and the
    /// socket is of no more use.
    fn exchange_while(
        &mut self,
        kind: u16,
        flags: u16,
        payload: &impl Emitable,
        mut visit: impl FnMut(Message<'_>),
        mut goes_on: impl FnMut() -> bool,
    ) -> Result<()> {
        self.push(kind, flags, payload);
        self.flush()?;
        let sequence: u32 = self.sequence;
        while goes_on() {
            for message in
                self.receive(RecvFlags::empty())?.filter(|message| message.sequence == sequence)
            {
                match message.kind {
                    NLMSG_ERROR | NLMSG_DONE => return message.outcome(),
                    _ => visit(message),
                }
            }
        }
        Err(Errno::CANCELED.into())
    }

    pub fn request(&mut self, kind: u16, flags: u16, payload: &impl Emitable) -> Result<()> {
        self.exchange(kind, flags | NLM_F_ACK, payload, |_| {})
    }

    /// What `parse` makes of a dump, which is begun again if a change tears it.
    pub fn dump<T>(
        &mut self,
        kind: u16,
        payload: &impl Emitable,
        parse: impl FnMut(&[u8]) -> Option<T>,
    ) -> Result<Vec<T>> {
        self.dump_while(kind, payload, parse, || true)
    }

    /// With `goes_on` as for [`Netlink::exchange_while`].
    pub fn dump_while<T>(
        &mut self,
        kind: u16,
        payload: &impl Emitable,
        mut parse: impl FnMut(&[u8]) -> Option<T>,
        mut goes_on: impl FnMut() -> bool,
    ) -> Result<Vec<T>> {
        const ATTEMPTS: usize = 16;
        for _ in 0..ATTEMPTS {
            let mut items: Vec<T> = Vec::new();
            let mut torn: bool = false;
            let visit = |message: Message<'_>| {
                torn |= message.flags & NLM_F_DUMP_INTR != 0;
                items.extend(parse(message.payload));
            };
            self.exchange_while(kind, NLM_F_DUMP, payload, visit, &mut goes_on)?;
            if !torn {
                return Ok(items);
            }
        }
        Err(Errno::AGAIN.into())
    }

    /// Sends many requests, each a kind, flags and payload, without acknowledgements. Stops after
    /// the batch with the first error that is not `harmless`.
    pub fn batch<P: Emitable>(
        &mut self,
        requests: impl Iterator<Item = (u16, u16, P)>,
        harmless: &[Errno],
    ) -> Result<()> {
        // An error for each must fit the default receive buffer.
        const BATCH: usize = 128;
        let mut requests = requests.peekable();
        while requests.peek().is_some() {
            self.send_all(requests.by_ref().take(BATCH), harmless)?;
        }
        Ok(())
    }

    /// The same in one message, as a transaction must be.
    pub fn send_all<P: Emitable>(
        &mut self,
        requests: impl Iterator<Item = (u16, u16, P)>,
        harmless: &[Errno],
    ) -> Result<()> {
        requests.for_each(|(kind, flags, payload)| self.push(kind, flags, &payload));
        // The kernel answers before `send` returns.
        self.flush()?;
        let mut first: Option<Error> = None;
        self.drain(|message| {
            first = first
                .take()
                .or(message.outcome().err().filter(|error| !harmless.contains(&error.errno)));
        })?;
        first.map_or(Ok(()), Err)
    }

    /// Visits what is waiting. The error is `NOBUFS`, after the rest, if some messages were lost.
    pub fn drain(&mut self, visit: impl FnMut(Message<'_>)) -> Result<()> {
        self.drain_some(usize::MAX, visit).map(drop)
    }

    /// The same, up to a limit. Returns whether nothing is left.
    pub fn drain_some(&mut self, limit: usize, mut visit: impl FnMut(Message<'_>)) -> Result<bool> {
        let mut outcome: Result<()> = Ok(());
        for _ in 0..limit {
            match self.receive(RecvFlags::DONTWAIT) {
                Ok(messages) => messages.for_each(&mut visit),
                Err(error) if error.errno == Errno::AGAIN => return outcome.map(|()| true),
                Err(error) if error.errno == Errno::NOBUFS => outcome = Err(error),
                Err(error) => return Err(error),
            }
        }
        outcome.map(|()| false)
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl AsRawFd for Netlink {
    fn as_raw_fd(&self) -> RawFd {
        self.fd.as_raw_fd()
    }
}

/// A payload for which netlink-packet-route has no type.
#[derive(Default)]
pub struct Raw(pub Vec<u8>);

impl Raw {
    pub fn new(header: &[u8]) -> Self {
        Self(header.to_vec())
    }

    pub fn with(mut self, kind: u16, value: &[u8]) -> Self {
        let attribute: DefaultNla = DefaultNla::new(kind, value.to_vec());
        let start: usize = self.0.len();
        self.0.resize(start + attribute.buffer_len(), 0);
        attribute.emit(&mut self.0[start..]);
        self
    }

    pub fn with_text(self, kind: u16, text: &str) -> Self {
        self.with(kind, &[text.as_bytes(), &[0]].concat())
    }
}

impl Emitable for Raw {
    fn buffer_len(&self) -> usize {
        self.0.len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.0);
    }
}

pub fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes).map_while(|attribute| {
        let attribute = attribute.ok()?;
        let (kind, length): (u16, usize) = (attribute.kind(), attribute.length().into());
        Some((kind, &attribute.into_inner()[4..length]))
    })
}

pub fn attribute(bytes: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(bytes).find(|(other, _)| *other == kind).map(|(_, value)| value)
}

pub fn read_u32(value: &[u8]) -> Option<u32> {
    Some(u32::from_ne_bytes(*value.first_chunk()?))
}

pub fn read_address(value: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(value)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(value).map(IpAddr::from))
        .ok()
}

pub fn read_text(value: &[u8]) -> String {
    String::from_utf8_lossy(value.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}
