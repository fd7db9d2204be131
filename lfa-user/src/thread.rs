//! Threads that wait for descriptors and for orders from the control loop.

use std::{
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use anyhow::Result;
use rustix::{
    event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll},
    io::Errno,
};
use smallvec::SmallVec;
use tokio::io::{Interest, unix::AsyncFd};
use tracing::debug;

/// Below threaded interrupts, above every ordinary thread.
const PRIORITY: i32 = 10;

/// Dropping it ends the thread, and waits for that.
pub struct Helper<O> {
    orders: Option<mpsc::Sender<O>>,
    wake: Arc<OwnedFd>,
    thread: Option<thread::JoinHandle<()>>,
}

pub struct Inbox<O> {
    orders: mpsc::Receiver<O>,
    wake: Arc<OwnedFd>,
    is_rung: std::cell::Cell<bool>,
}

impl<O: Send + 'static> Helper<O> {
    pub fn start(name: &str, work: impl FnOnce(Inbox<O>) + Send + 'static) -> Result<Self> {
        let (sender, orders): (mpsc::Sender<O>, mpsc::Receiver<O>) = mpsc::channel();
        let wake: Arc<OwnedFd> = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        let inbox: Inbox<O> = Inbox { orders, wake: wake.clone(), is_rung: false.into() };
        let thread = thread::Builder::new().name(name.to_owned()).spawn(move || work(inbox))?;
        Ok(Self { orders: Some(sender), wake, thread: Some(thread) })
    }
}

impl<O> Helper<O> {
    pub fn send(&self, order: O) {
        self.orders
            .as_ref()
            .and_then(|orders| orders.send(order).ok())
            .expect("a helper runs until it is dropped");
        self.ring();
    }

    fn ring(&self) {
        rustix::io::write(&self.wake, &1_u64.to_ne_bytes()).expect("an eventfd takes a write");
    }
}

impl<O> Drop for Helper<O> {
    fn drop(&mut self) {
        self.orders = None;
        self.ring();
        self.thread.take().map(thread::JoinHandle::join);
    }
}

impl<O> Inbox<O> {
    /// Waits for an order, a descriptor or the timeout. Returns which descriptors are readable.
    pub fn wait<const N: usize>(
        &self,
        sources: [BorrowedFd<'_>; N],
        timeout: Option<Duration>,
    ) -> [bool; N] {
        let readable: SmallVec<[bool; 4]> = self.wait_for_any(sources, timeout);
        std::array::from_fn(|at| readable[at])
    }

    /// The same for any number of descriptors.
    pub fn wait_for_any<'a>(
        &'a self,
        sources: impl IntoIterator<Item = BorrowedFd<'a>>,
        timeout: Option<Duration>,
    ) -> SmallVec<[bool; 4]> {
        let mut fds: SmallVec<[PollFd<'_>; 4]> = sources
            .into_iter()
            .chain([self.wake.as_fd()])
            .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN))
            .collect();
        let timeout: Option<Timespec> = timeout.and_then(|timeout| timeout.try_into().ok());
        match poll(&mut fds, timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => panic!("a thread cannot wait: {error}"),
        }
        let mut readable: SmallVec<[bool; 4]> =
            fds.iter().map(|fd| !fd.revents().is_empty()).collect();
        self.is_rung.set(readable.pop() == Some(true));
        readable
    }

    /// The orders that ended the latest wait, or None when it is time to stop.
    pub fn take(&self) -> Option<Vec<O>> {
        let mut orders: Vec<O> = Vec::new();
        if !self.is_rung.take() {
            return Some(orders);
        }
        rustix::io::read(&self.wake, &mut [0_u8; 8]).expect("a readable eventfd can be read");
        loop {
            match self.orders.try_recv() {
                Ok(order) => orders.push(order),
                Err(mpsc::TryRecvError::Empty) => return Some(orders),
                Err(mpsc::TryRecvError::Disconnected) => return None,
            }
        }
    }
}

/// Makes a socket, a ring or the logger pollable by the control loop.
pub fn register<T: AsRawFd>(owner: T) -> Result<AsyncFd<T>> {
    // SAFETY: these types own one descriptor for their whole life.
    Ok(unsafe { AsyncFd::register_with_interest(owner, Interest::READABLE | Interest::ERROR) }
        .map_err(std::io::Error::from)?)
}

/// Asks for most of a busy processor. Unlike a punctual thread, this one may then work for long.
pub fn become_preferred() {
    const NICENESS: i32 = -15;
    // On Linux, each thread has a niceness of its own.
    if let Err(error) = rustix::process::setpriority_process(None, NICENESS) {
        debug!("a surveying thread runs at normal priority: {error}");
    }
}

/// Asks to be woken on time. The thread must sleep in every round, so that it starves no other.
pub fn become_punctual() {
    rustix::thread::set_current_timer_slack(Some(std::num::NonZeroU64::MIN)).ok();
    let parameters: libc::sched_param = libc::sched_param { sched_priority: PRIORITY };
    // SAFETY: the pointer is to a live `sched_param`.
    if unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &parameters) } != 0 {
        debug!("a timing thread runs at normal priority: {}", std::io::Error::last_os_error());
    }
}
