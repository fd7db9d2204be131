//! QEMU, two of Debian's kernels, and for each an initramfs that gives it this machine's files. They
//! are for the tests that need drivers, bonds, VRFs, MPLS, SRv6, VLANs, multicast routing or
//! lockdown. The packages are unpacked into the build directory, not installed.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};

use crate::{
    setup::{is_bookworm, private_apt, unpack},
    shell::{script, target_dir},
};

/// Each kernel's directory, and the package that depends on it.
const KERNELS: [(&str, &str); 2] =
    [("6.1", "linux-image-amd64"), ("6.12", "linux-image-6.12-amd64")];
const MODULES: &str = "virtio_pci 9pnet_virtio 9p veth bridge 8021q bonding vrf mpls_router mpls_iptunnel nf_tables overlay \
                       sch_fq cls_u32 act_gact nf_flow_table_inet ip_gre";
/// Only a guest with NICs spends the time to load these.
const DRIVERS: &str = "igb e1000e virtio_net macvlan wireguard pppoe nft_ct";

/// The kernel hands it `LFA_GUEST`, a test program, `LFA_TEST`, a test's name, and `LFA_NICS`.
const INIT: &str = r#"#!/busybox sh
/busybox mkdir /host /bin
/busybox --install -s /bin
for module in /modules/* ${LFA_NICS:+/drivers/*}; do insmod "$module"; done
mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=512000 host /host
for place in proc:proc sysfs:sys devtmpfs:dev tmpfs:run tmpfs:var/tmp; do
    mount -t "${place%:*}" none "/host/${place#*:}"
done
export TMPDIR=/var/tmp PATH=/usr/sbin:/usr/bin:/sbin:/bin
exec /busybox switch_root /host /bin/sh -c '"$LFA_GUEST" --exact "$LFA_TEST" --nocapture; echo "The guest ends with $?."'
"#;

/// Debian 12's own QEMU has no igb, so this takes the one from its backports, with the libraries that
/// the machine lacks.
const UNPACK_QEMU: &str = r#"$apt --target-release bookworm-backports --download-only --reinstall --no-install-recommends \
    install qemu-system-x86 qemu-system-common qemu-system-data seabios
for package in apt/archives/*.deb; do dpkg -x "$package" root; done
rm -r apt
cat > qemu <<'END'
#!/bin/sh
root=$(dirname "$0")/root
libraries=$root/usr/lib/x86_64-linux-gnu
export LD_LIBRARY_PATH=$libraries:$root/lib/x86_64-linux-gnu QEMU_MODULE_DIR=$libraries/qemu
exec "$root/usr/bin/qemu-system-x86_64" -L "$root/usr/share/qemu" -L "$root/usr/share/seabios" "$@"
END
chmod 755 qemu"#;

/// An emulated processor takes longer to decompress the kernel than to boot it, so that is done
/// here, once, if the kernel has the PVH entry by which QEMU starts an ELF file. The x86 boot
/// protocol has the count of set-up sectors at 0x1f1, and the payload's offset after them at 0x248.
const EXTRACT_KERNEL: &str = r#"image=$(echo root/boot/vmlinuz-*)
if [ "$(grep -cx -e CONFIG_KERNEL_XZ=y -e CONFIG_XEN_PVH=y root/boot/config-*)" = 2 ]; then
    start=$((($(od -An -tu1 -j0x1f1 -N1 "$image") + 1) * 512 + $(od -An -tu4 -j0x248 -N4 "$image")))
    tail -c +$((start + 1)) "$image" | xz --decompress --single-stream > ../kernel
else
    mv "$image" ../kernel
fi"#;

/// Leaves `qemu` in the build directory's `guest`, and beside it a directory for each kernel.
pub fn ensure() -> Result<()> {
    let directory: PathBuf = target_dir().join("guest");
    let recipe: String =
        format!("{KERNELS:?}\n{MODULES}\n{DRIVERS}\n{INIT}\n{UNPACK_QEMU}\n{EXTRACT_KERNEL}");
    if fs::read_to_string(directory.join("recipe")).is_ok_and(|old| old == recipe) {
        return Ok(());
    }
    ensure!(
        cfg!(target_arch = "x86_64") && is_bookworm(),
        "the tests in QEMU need Debian 12 on amd64; select others, as in `cargo xtask test --test failover`"
    );
    fs::remove_dir_all(&directory).ok();
    for (name, package) in KERNELS {
        prepare_kernel(&directory.join(name), package)?;
    }
    eprintln!("Unpacking QEMU into the build directory.");
    script(&directory, &format!("{}\n{UNPACK_QEMU}", private_apt("bookworm bookworm-backports")))?;
    Ok(fs::write(directory.join("recipe"), recipe)?)
}

/// Leaves `kernel` and `initramfs` in a directory.
fn prepare_kernel(directory: &Path, package: &str) -> Result<()> {
    let work: PathBuf = directory.join("work");
    fs::create_dir_all(work.join("initramfs"))?;
    unpack(
        &work,
        &format!(
            "$(apt-cache depends {package} | awk '/Depends: linux-image/ {{ print $2 }}') busybox-static"
        ),
    )?;
    fs::write(work.join("initramfs/init"), INIT)?;
    fs::set_permissions(work.join("initramfs/init"), fs::Permissions::from_mode(0o755))?;
    let steps: String = format!(
        r#"[ -e root/lib ] || ln -s usr/lib root/lib
        version=$(ls root/lib/modules)
        depmod -b root $version
        list() {{ place=$1; shift; modprobe -d root -S $version -a --show-depends "$@" | sed "s/^insmod .*\/modules\//$place /"; }}
        mkdir initramfs/modules initramfs/drivers
        number=100
        {{ list modules {MODULES}; list drivers {DRIVERS}; }} | awk '$1 != "builtin" && !seen[$2]++' |
        while read -r place module _; do
            number=$((number + 1))
            xz -dcf "root/lib/modules/$module" > "initramfs/$place/$number.ko"
        done
        cp "$(find root -path '*bin/busybox')" initramfs/
        {EXTRACT_KERNEL}
        cd initramfs
        find . | ./busybox cpio -o -H newc > ../../initramfs"#
    );
    script(&work, &steps)?;
    Ok(fs::remove_dir_all(work)?)
}
