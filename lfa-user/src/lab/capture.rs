//! Every frame on the links between routers, as a pcap file. XDP hides frames from the routers' own
//! packet sockets, so they are taken from the bridges.

use std::{
    fs::File,
    io::{BufWriter, Read},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::{Context, Result};
use pcap_file::pcap::{PcapPacket, PcapWriter};
use rustix::net::sockopt::set_socket_recv_buffer_size_force;
use socket2::Socket;

use super::{network::Network, taps};
use crate::kernel::socket::last_arrival;

/// What may wait to be written. It holds some seconds of probes at the default rate.
const BACKLOG: usize = 512 << 20;

pub struct Capture {
    is_over: Arc<AtomicBool>,
    writer: JoinHandle<Result<()>>,
}

fn write(mut socket: &Socket, file: File, is_over: &AtomicBool) -> Result<()> {
    let mut writer: PcapWriter<BufWriter<File>> = PcapWriter::new(BufWriter::new(file))?;
    let mut buffer: Vec<u8> = vec![0; writer.snaplen() as usize];
    loop {
        let is_last: bool = is_over.load(Ordering::Relaxed);
        while let Ok(length) = socket.read(&mut buffer) {
            let time: Duration = last_arrival(socket).unwrap_or_default();
            writer.write_packet(&PcapPacket::new(time, length as u32, &buffer[..length])?)?;
        }
        if is_last {
            return Ok(writer.flush()?);
        }
        thread::sleep(Duration::from_millis(20));
    }
}

impl Capture {
    pub fn start(network: &Network<'_>, path: &Path) -> Result<Self> {
        let complaint: String = format!("cannot write {}", path.display());
        let file: File = File::create(path).context(complaint.clone())?;
        let socket: Socket = taps::listen(&network.switch)?;
        set_socket_recv_buffer_size_force(&socket, BACKLOG)?;
        last_arrival(&socket);
        let is_over: Arc<AtomicBool> = Arc::default();
        let flag: Arc<AtomicBool> = is_over.clone();
        Ok(Self {
            is_over,
            writer: thread::spawn(move || write(&socket, file, &flag).context(complaint)),
        })
    }

    pub fn finish(self) -> Result<()> {
        self.is_over.store(true, Ordering::Relaxed);
        self.writer.join().expect("a panic ends the process")
    }
}
