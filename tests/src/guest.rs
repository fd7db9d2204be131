//! Runs a test under one of Debian's kernels in QEMU, which has no way to any network and sees this
//! machine's files read-only. It emulates the processor, so it shows nothing about time.

use std::{
    env, fs,
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::PathBuf,
    process::{Child, Command, Stdio},
    thread,
};

use serde_json::json;

use crate::{
    frames::mac_text,
    lfa::{Files, binary, spawn_mortal},
    namespace::{Namespace, succeed},
};

/// With libraries at the same addresses in every process, QEMU translates their code only once,
/// which halves the cost of starting a program.
const SHORTCUTS: &str = "norandmaps mitigations=off cryptomgr.notests";
/// A line of the console that starts so is a command for QEMU's monitor.
const QMP: &str = "QMP ";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kernel {
    Linux6_1,
    Linux6_12,
}

pub fn is_guest() -> bool {
    env::var_os("LFA_GUEST").is_some()
}

/// Until a test changes it.
fn nic_mac(cable: usize, far: bool) -> String {
    mac_text(0xc0 + cable, far)
}

/// Moves the NIC at one end of a cable into a namespace, under a new name.
pub fn take_nic(cable: usize, far: bool, namespace: &Namespace, name: &str) {
    let is_it = |path: &PathBuf| {
        fs::read_to_string(path.join("address")).is_ok_and(|mac| mac.trim() == nic_mac(cable, far))
    };
    let mut all = fs::read_dir("/sys/class/net").unwrap().map(|entry| entry.unwrap().path());
    let old: PathBuf = all.find(is_it).unwrap().file_name().unwrap().into();
    succeed(Command::new("ip").args(["link", "set"]).arg(old).args([
        "netns",
        &namespace.name,
        "name",
        name,
    ]));
}

/// Has QEMU pull a whole cable out, or plug it in.
pub fn set_cable(cable: usize, up: bool) {
    [false, true].into_iter().for_each(|far| set_link(cable, far, up));
}

/// From inside the guest, has QEMU plug one end of a cable or pull it out.
pub fn set_link(cable: usize, far: bool, up: bool) {
    let arguments = json!({ "name": format!("nic{cable}-{far}"), "up": up });
    println!("\n{QMP}{}", json!({ "execute": "set_link", "arguments": arguments }));
}

/// Boots a guest without NICs that runs the calling test again, and there does `work`.
pub fn in_guest(work: impl FnOnce()) {
    in_guest_with(Kernel::Linux6_1, &[], work)
}

/// The same with a cable for each of QEMU's `models`, from such a NIC to a virtio one.
pub fn in_guest_with(kernel: Kernel, models: &[&str], work: impl FnOnce()) {
    if is_guest() {
        return work();
    }
    let files: Files = Files::default();
    let mut qemu: Child = boot(kernel, models, &files.path("qmp"));
    let (mut console, mut monitor): (String, Option<UnixStream>) = Default::default();
    for line in BufReader::new(qemu.stdout.take().unwrap()).split(b'\n') {
        let line: String = String::from_utf8_lossy(&line.unwrap()).into_owned();
        println!("{line}");
        console += &line;
        if let Some(command) = line.strip_prefix(QMP) {
            let monitor: &mut UnixStream = monitor.get_or_insert_with(|| {
                let mut monitor: UnixStream = UnixStream::connect(files.path("qmp")).unwrap();
                writeln!(monitor, "{}", json!({ "execute": "qmp_capabilities" })).unwrap();
                monitor
            });
            writeln!(monitor, "{command}").unwrap();
        }
    }
    qemu.wait().unwrap();
    assert!(console.contains("1 passed") && console.contains("The guest ends with 0."));
}

fn boot(kernel: Kernel, models: &[&str], monitor: &str) -> Child {
    let guest: PathBuf = binary().with_file_name("../guest");
    let directory: PathBuf = guest.join(if kernel == Kernel::Linux6_1 { "6.1" } else { "6.12" });
    // On a busy machine the kernel would miss timer ticks at boot, and take its timer for broken.
    let arguments: String = format!(
        "console=ttyS0 quiet panic=-1 no_timer_check fb_tunnels=none {SHORTCUTS} LFA_GUEST=\"{}\" LFA_TEST={} NEXTEST_PROFILE={} {}",
        env::current_exe().unwrap().display(),
        thread::current().name().unwrap(),
        env::var("NEXTEST_PROFILE").unwrap_or_default(),
        if models.is_empty() { "" } else { "LFA_NICS=1" }
    );
    let mut qemu: Command = Command::new("timeout");
    qemu.arg("14m").arg(guest.join("qemu"));
    qemu.args(["-M", "q35", "-nodefaults", "-accel", "tcg", "-m", "2G", "-display", "none"])
        .args(["-qmp", &format!("unix:{monitor},server=on,wait=off")])
        .args(["-serial", "stdio", "-no-reboot", "-virtfs"])
        .arg("local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap")
        .arg("-kernel")
        .arg(directory.join("kernel"))
        .arg("-initrd")
        .arg(directory.join("initramfs"))
        .args(["-append", &arguments])
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    for (cable, model) in models.iter().enumerate() {
        for (far, model) in [(false, *model), (true, "virtio-net-pci")] {
            let (id, mac): (String, String) = (format!("{cable}-{far}"), nic_mac(cable, far));
            qemu.args(["-netdev", &format!("hubport,id=end{id},hubid={cable}"), "-device"]);
            qemu.arg(format!("{model},id=nic{id},netdev=end{id},mac={mac},romfile="));
        }
    }
    spawn_mortal(&mut qemu, rustix::process::Signal::TERM)
}
