//! One router with many links, each to a gateway that has a route and a configured backup.
//!
//! Link `n` is `f{n}` at both ends. The first half are in interface group 1 at the far end, and each
//! of those has its backup in the second half.

use std::process::Command;

use crate::{
    lfa::{Files, Router},
    namespace::{Namespace, succeed},
};

pub struct Fan {
    pub router: Namespace,
    far: Namespace,
    links: usize,
}

fn address(link: usize, host: u8) -> String {
    format!("10.{}.{}.{host}", 100 + link / 256, link % 256)
}

/// An address whose route leads by a link.
pub fn destination(link: usize) -> String {
    format!("198.18.{}.{}", link / 256, link % 256)
}

impl Fan {
    pub fn new(links: usize) -> Self {
        let (router, far, files): (Namespace, Namespace, Files) = Default::default();
        for namespace in [&router, &far] {
            namespace.sysctl(&["ipv4/ip_forward=1", "ipv6/conf/default/disable_ipv6=1"]);
        }
        let batch = |namespace: &Namespace, lines: &dyn Fn(usize) -> String| {
            let script: String = files.write("batch", (0..links).map(lines).collect::<String>());
            succeed(namespace.command("ip").args(["-batch", &script]));
        };
        batch(&router, &|n| {
            let (near, group): (String, usize) = (address(n, 1), 1 + 2 * n / links);
            format!(
                "link add f{n} index {} up type veth peer name f{n} index {} group {group} netns {}\naddress add {near}/24 dev f{n}\n",
                10 + n,
                10 + n + links,
                far.name
            )
        });
        batch(&far, &|n| format!("link set f{n} up\naddress add {}/24 dev f{n}\n", address(n, 2)));
        batch(&router, &|n| format!("route add {} via {}\n", destination(n), address(n, 2)));
        Self { router, far, links }
    }

    /// `binary` is a build of `lfa`.
    pub fn start(&self, binary: &std::path::Path) -> Router {
        let backup = |n: usize| {
            let other: usize = (n + self.links / 2) % self.links;
            format!(
                "[[backup]]\ngateway = \"{}\"\nvia = \"{}\"\n",
                address(n, 2),
                address(other, 2)
            )
        };
        let files: Files = Files::default();
        let config: String =
            files.write("lfa.toml", (0..self.links).map(backup).collect::<String>());
        let mut command: Command = self.router.command(binary);
        command.args(["run", "--xdp-mode=generic", "--restore-after=0s", "--config", &config]);
        Router::start(command, files)
    }

    /// Takes carrier from the first half of the links, or gives it back.
    pub fn set_half(&self, up: bool) {
        self.far.sh(&format!("ip link set group 1 {}", if up { "up" } else { "down" }));
    }
}
