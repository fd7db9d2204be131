//! IPVS in NAT mode, which rewrites its servers' replies as they are forwarded. It needs no
//! firewall rule, and announces nothing.

use std::{
    fs::File,
    io::{BufRead, BufReader},
};

pub fn has_nat() -> bool {
    File::open("/proc/thread-self/net/ip_vs").is_ok_and(|file| translates(BufReader::new(file)))
}

fn translates(listing: impl BufRead) -> bool {
    listing.lines().map_while(Result::ok).any(|line| line.split_whitespace().nth(2) == Some("Masq"))
}

#[cfg(test)]
mod tests {
    use super::translates;

    #[test]
    fn only_a_server_behind_nat_counts() {
        let direct = "  -> RemoteAddress:Port Forward Weight ActiveConn InActConn\n\
                      TCP  C0000201:0050 rr \n  -> 0A000102:0050      Route   1      0          0\n";
        assert!(!translates(direct.as_bytes()));
        assert!(translates(direct.replace("Route ", "Masq  ").as_bytes()));
    }
}
