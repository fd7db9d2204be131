//! The ports and subnets that every generated router chooses from.

use std::net::{IpAddr, Ipv6Addr};

/// The router's interfaces, by port number.
pub const PORTS: [&str; 5] = ["lan0", "wan1", "wan2", "wan3", "lan1"];
pub const UPLINKS: [usize; 3] = [1, 2, 3];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    V4,
    V6,
}

pub const FAMILIES: [Family; 2] = [Family::V4, Family::V6];

impl Family {
    pub fn choose<T>(self, v4: T, v6: T) -> T {
        if self == Self::V4 { v4 } else { v6 }
    }
}

/// A subnet in both families, named by one character.
///
/// A digit is that port's link. `H` is behind a gateway on `lan0`, `L` may be on the router's `lo`,
/// and `A`, `B` and `C` are beyond the uplinks.
#[derive(Clone, Copy)]
pub struct Subnet(pub char);

impl Subnet {
    pub fn of_port(port: usize) -> Self {
        Self(char::from_digit(port as u32, 10).unwrap())
    }

    /// On a link, host 1 is the router, and hosts 2 and 3 are its neighbours.
    pub fn host(self, family: Family, host: u8) -> IpAddr {
        let ([a, b, c], [x, y, z]): ([u8; 3], [u16; 3]) = match self.0 {
            'A' => ([198, 51, 100], [0x2001, 0xdb8, 0xa]),
            'B' => ([203, 0, 113], [0x2001, 0xdb8, 0xb]),
            'C' => ([192, 0, 2], [0x2001, 0xdb8, 0xc]),
            'H' => ([10, 1, 0], [0xfd01, 0, 0]),
            'L' => ([10, 255, 0], [0xfdff, 0, 0]),
            digit => {
                let port = digit.to_digit(10).unwrap();
                ([10, 0, port as u8], [0xfd00, port as u16, 0])
            }
        };
        family
            .choose([a, b, c, host].into(), Ipv6Addr::new(x, y, z, 0, 0, 0, 0, host.into()).into())
    }

    /// A host's address with the subnet's prefix length. Host 0 gives the subnet itself.
    pub fn with_length(self, family: Family, host: u8) -> String {
        format!("{}/{}", self.host(family, host), family.choose(24, 64))
    }
}
