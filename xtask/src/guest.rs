//! Debian's own kernel, and an initramfs that gives it this machine's files, for the tests that
//! need MPLS, SRv6, VLANs, multicast routing or lockdown. The packages are unpacked into
//! the build directory, not installed.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf};

use anyhow::{Result, ensure};

use crate::{
    setup::unpack,
    shell::{script, target_dir},
};

const MODULES: &str = "virtio_pci 9pnet_virtio 9p veth bridge 8021q bonding vrf mpls_router mpls_iptunnel nf_tables overlay \
                       sch_fq cls_u32 act_gact nf_flow_table_inet";

/// The kernel hands it `LFA_GUEST`, a test program, and `LFA_TEST`, a test's name.
const INIT: &str = r#"#!/busybox sh
/busybox mkdir /host /bin
/busybox --install -s /bin
for module in /modules/*; do insmod "$module"; done
mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=512000 host /host
for place in proc:proc sysfs:sys devtmpfs:dev tmpfs:run tmpfs:var/tmp; do
    mount -t "${place%:*}" none "/host/${place#*:}"
done
export TMPDIR=/var/tmp PATH=/usr/sbin:/usr/bin:/sbin:/bin
exec /busybox switch_root /host /bin/sh -c '"$LFA_GUEST" --exact "$LFA_TEST" --nocapture; echo "The guest ends with $?."'
"#;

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

/// Leaves `kernel` and `initramfs` in the build directory's `guest`.
pub fn ensure() -> Result<()> {
    let directory: PathBuf = target_dir().join("guest");
    let recipe: String = format!("{MODULES}\n{INIT}\n{EXTRACT_KERNEL}");
    if fs::read_to_string(directory.join("recipe")).is_ok_and(|old| old == recipe) {
        return Ok(());
    }
    ensure!(
        cfg!(target_arch = "x86_64") && crate::shell::is_installed("apt-get"),
        "the tests in QEMU need Debian on amd64; select others, as in `cargo xtask test --test failover`"
    );
    let work: PathBuf = directory.join("work");
    fs::remove_dir_all(&directory).ok();
    fs::create_dir_all(work.join("initramfs/modules"))?;
    unpack(
        &work,
        "$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ { print $2 }') busybox-static",
    )?;
    fs::write(work.join("initramfs/init"), INIT)?;
    fs::set_permissions(work.join("initramfs/init"), fs::Permissions::from_mode(0o755))?;
    let steps: String = format!(
        r#"[ -e root/lib ] || ln -s usr/lib root/lib
        version=$(ls root/lib/modules)
        depmod -b root $version
        number=100
        modprobe -d root -S $version -a --show-depends {MODULES} | awk '$1 == "insmod" && !seen[$2]++ {{ sub(/.*\/modules\//, "", $2); print $2 }}' |
        while read -r module; do
            cp "root/lib/modules/$module" "initramfs/modules/$((number += 1))-${{module##*/}}"
        done
        cp "$(find root -path '*bin/busybox')" initramfs/
        {EXTRACT_KERNEL}
        cd initramfs
        find . | ./busybox cpio -o -H newc > ../../initramfs"#
    );
    script(&work, &steps)?;
    fs::remove_dir_all(work)?;
    Ok(fs::write(directory.join("recipe"), recipe)?)
}
