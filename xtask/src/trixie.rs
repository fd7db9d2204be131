//! FRR 10 and BIRD 3 from Debian 13, unpacked into the build directory with all their libraries.

use std::{fs, path::PathBuf};

use anyhow::{Result, ensure};

use crate::{
    setup::{is_bookworm, private_apt},
    shell::{script, target_dir},
};

/// Each program gets a script of its name, which runs it by Debian 13's own loader. ldpd starts its
/// helpers by the name that it was started by.
const UNPACK: &str = r#"touch apt/status
$apt -o Dir::State::status=$PWD/apt/status --download-only --no-install-recommends install frr bird3
for package in apt/archives/*.deb; do dpkg -x "$package" root; done
rm -r apt root/usr/share
mkdir bin
libraries=$PWD/root/usr/lib/x86_64-linux-gnu
for program in root/usr/lib/frr/*d root/usr/lib/frr/zebra root/usr/bin/vtysh root/usr/sbin/bird; do
    cat > "bin/${program##*/}" <<END
#!/bin/sh
exec "$libraries/ld-linux-x86-64.so.2" --library-path "$libraries:$libraries/frr" --argv0 "\$0" "$PWD/$program" "\$@"
END
done
chmod 755 bin/*"#;

/// Leaves the programs in the build directory's `trixie/bin`.
pub fn ensure() -> Result<()> {
    let directory: PathBuf = target_dir().join("trixie");
    let steps: String = format!("{}\n{UNPACK}", private_apt("trixie"));
    let recipe: String = format!("{}\n{steps}", directory.display());
    if fs::read_to_string(directory.join("recipe")).is_ok_and(|old| old == recipe) {
        return Ok(());
    }
    ensure!(
        cfg!(target_arch = "x86_64") && is_bookworm(),
        "the tests with FRR 10 and BIRD 3 need Debian 12 on amd64; select others, as in `cargo xtask test --test failover`"
    );
    fs::remove_dir_all(&directory).ok();
    fs::create_dir_all(&directory)?;
    eprintln!("Unpacking FRR 10 and BIRD 3 into the build directory.");
    script(&directory, &steps)?;
    Ok(fs::write(directory.join("recipe"), recipe)?)
}
