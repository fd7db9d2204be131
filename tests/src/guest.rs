//! Runs a test under Debian's own kernel in QEMU, which has no network device and sees this
//! machine's files read-only. It emulates the processor, so it shows nothing about time.

use std::{
    env,
    path::PathBuf,
    process::{Command, Stdio},
    thread,
};

use crate::lfa::{binary, spawn_mortal};

/// With libraries at the same addresses in every process, QEMU translates their code only once,
/// which halves the cost of starting a program.
const SHORTCUTS: &str = "norandmaps mitigations=off cryptomgr.notests";

pub fn is_guest() -> bool {
    env::var_os("LFA_GUEST").is_some()
}

/// Boots a guest that runs the calling test again, and there does `work`.
pub fn in_guest(work: impl FnOnce()) {
    if is_guest() {
        return work();
    }
    let directory: PathBuf = binary().with_file_name("../guest");
    // On a busy machine the kernel would miss timer ticks at boot, and take its timer for broken.
    let arguments: String = format!(
        "console=ttyS0 quiet panic=-1 no_timer_check {SHORTCUTS} LFA_GUEST=\"{}\" LFA_TEST={}",
        env::current_exe().unwrap().display(),
        thread::current().name().unwrap()
    );
    let mut qemu: Command = Command::new("timeout");
    qemu.args(["10m", "qemu-system-x86_64", "-accel", "tcg", "-m", "2G", "-nic", "none"])
        .args(["-display", "none", "-monitor", "none", "-serial", "stdio", "-no-reboot", "-virtfs"])
        .arg("local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap")
        .arg("-kernel")
        .arg(directory.join("kernel"))
        .arg("-initrd")
        .arg(directory.join("initramfs"))
        .args(["-append", &arguments])
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    let console: Vec<u8> =
        spawn_mortal(&mut qemu, rustix::process::Signal::TERM).wait_with_output().unwrap().stdout;
    let console = String::from_utf8_lossy(&console);
    assert!(
        console.contains("1 passed") && console.contains("The guest ends with 0."),
        "{console}"
    );
}
