//! A transit's BGP: it gives a table to whoever connects. Only the lab ever announces a route.

use std::{
    io::Write,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, TcpStream},
    sync::Arc,
    thread,
    time::Instant,
};

use anyhow::Result;
use ipnet::IpNet;

use crate::{
    lab::namespace::Namespace,
    net::{self, Family},
    protocol::bgp::{Kind, PORT, Session, frame},
    source::bgp::Connection,
};

/// About as many as share their attributes in the Internet's table.
const PREFIXES_PER_UPDATE: usize = 6;
/// The origins are in the 32-bit range for private use.
const FIRST_ORIGIN: u32 = 4_200_000_000;

#[derive(Clone)]
pub struct Transit {
    pub asn: u32,
    /// How often it repeats its AS, which makes it the less preferred.
    pub prepends: usize,
    /// Its own on the link, by [`Family`].
    pub addresses: [IpAddr; 2],
}

impl Transit {
    /// Serves until the lab ends.
    pub fn start(self, namespace: &Namespace, tables: &Arc<[Vec<IpNet>; 2]>) -> Result<()> {
        let listener: TcpListener =
            namespace.enter(|| Ok(TcpListener::bind((Ipv6Addr::UNSPECIFIED, PORT))?))?;
        let tables: Arc<[Vec<IpNet>; 2]> = tables.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (transit, tables) = (self.clone(), tables.clone());
                // A session ends with its link, and the daemon then opens another.
                thread::spawn(move || transit.serve(stream, &tables).ok());
            }
        });
        Ok(())
    }

    fn serve(&self, stream: TcpStream, tables: &[Vec<IpNet>; 2]) -> Result<()> {
        let family: Family = net::family(stream.peer_addr()?.ip().to_canonical());
        let session: Session =
            Session::new(Ipv4Addr::from_bits(self.asn), Some(self.asn), Instant::now());
        let mut connection: Connection = Connection::new(stream, session)?;
        while !connection.session.is_established {
            connection.exchange(true, |_| Ok(()))?;
        }
        let groups = tables[family as usize].chunks(PREFIXES_PER_UPDATE).zip(FIRST_ORIGIN..);
        let feed: Vec<u8> =
            groups.flat_map(|(group, origin)| self.update(family, group, origin)).collect();
        connection.stream.set_write_timeout(None)?;
        connection.stream.write_all(&feed)?;
        loop {
            connection.exchange(true, |_| Ok(()))?;
        }
    }

    /// RFC 4271 section 4.3, and RFC 4760 section 3 for IPv6.
    fn update(&self, family: Family, prefixes: &[IpNet], origin: u32) -> Vec<u8> {
        let attribute =
            |flags: u8, code: u8, value: &[u8]| [&[flags, code, value.len() as u8], value].concat();
        let path: Vec<u32> =
            std::iter::repeat_n(self.asn, 1 + self.prepends).chain([origin]).collect();
        let sequence: Vec<u8> = [2, path.len() as u8]
            .into_iter()
            .chain(path.iter().flat_map(|asn| asn.to_be_bytes()))
            .collect();
        let packed = |network: &IpNet| {
            let length: u8 = network.prefix_len();
            [length]
                .into_iter()
                .chain(net::octets(network.addr()).into_iter().take(length.div_ceil(8).into()))
        };
        let nlri: Vec<u8> = prefixes.iter().flat_map(packed).collect();
        let next_hop: Vec<u8> = net::octets(self.addresses[family as usize]);
        let (reach, rest): (Vec<u8>, &[u8]) = match family {
            Family::V4 => (attribute(0x40, 3, &next_hop), &nlri),
            Family::V6 => {
                (attribute(0x80, 14, &[&[0, 2, 1, 16], &next_hop[..], &[0], &nlri].concat()), &[])
            }
        };
        let all: Vec<u8> =
            [attribute(0x40, 1, &[0]), attribute(0x40, 2, &sequence), reach].concat();
        frame(Kind::Update, &[&[0, 0], &(all.len() as u16).to_be_bytes(), &all[..], rest].concat())
    }
}
