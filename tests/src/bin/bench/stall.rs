//! How long the control loop keeps a client waiting when half of a thousand links fail together.

use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use lfa_tests::{
    eventually,
    fan::{self, Fan},
    lfa::{Router, binary},
};

use crate::figures::{Samples, heading};

const LINKS: usize = 1000;
const TURNS: usize = 5;
/// How long the asking goes on after the last link has failed.
const AFTERMATH: Duration = Duration::from_secs(3);

/// Asks for one route, which takes the loop next to no work.
fn ask(socket: &str) -> Duration {
    let start: Instant = Instant::now();
    let mut stream: UnixStream = UnixStream::connect(socket).unwrap();
    writeln!(stream, r#"{{"routes":"{}/32"}}"#, fan::destination(0)).unwrap();
    assert!(stream.read_to_end(&mut Vec::new()).unwrap() > 0);
    start.elapsed()
}

/// The longest wait for an answer, in ms.
fn stall(fan: &Fan, router: &Router) -> f64 {
    let socket: String = router.files.path("state/control.sock");
    let (mut longest, mut end): (Duration, Option<Instant>) = Default::default();
    thread::scope(|scope| {
        let cut = scope.spawn(|| fan.set_half(false));
        while end.is_none_or(|end| Instant::now() < end) {
            longest = longest.max(ask(&socket));
            end = end.or_else(|| cut.is_finished().then(|| Instant::now() + AFTERMATH));
            thread::sleep(Duration::from_millis(1));
        }
    });
    assert_eq!(router.status()["prefixes"]["repaired"], LINKS / 2);
    fan.set_half(true);
    eventually("every link is back", || router.status()["prefixes"]["protected"] == LINKS);
    longest.as_secs_f64() * 1e3
}

pub fn run(against: Option<&Path>) {
    heading(
        "500 of 1,000 links lose carrier together",
        &["Build", "Longest wait for an answer, ms"],
    );
    for (name, build) in
        [("this", binary())].into_iter().chain(against.map(|path| ("other", PathBuf::from(path))))
    {
        let fan: Fan = Fan::new(LINKS);
        let router: Router = fan.start(&build);
        println!("| {name} | {} |", (0..TURNS).map(|_| stall(&fan, &router)).collect::<Samples>());
    }
}
