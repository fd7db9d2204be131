//! Plans must agree with how real daemons forward, and with what the operator has told them.

mod faults;
mod policy;
mod protocols;
mod random;
mod segments;

use lfa_tests::{lfa::Router, network::Link};

/// Router 1 reaches 2 by link 1. Its best alternate is 3 on link 2, and the next is 4 on link 4.
const KITE: [Link; 5] =
    [(&[1, 2], 10, 0), (&[1, 3], 10, 0), (&[3, 2], 10, 0), (&[1, 4], 10, 0), (&[4, 2], 15, 0)];

/// The legs for both of router 2's addresses.
#[track_caller]
fn wait_for_routes(router: &Router, legs: &str) {
    ["10.9.0.2", "fd09::2"].iter().for_each(|address| router.wait_for_route(address, legs));
}
