//! What can be told of the hosts' image before a launch: whether it will run our programs.

use std::collections::BTreeSet;

use anyhow::{Context, bail, ensure};
use object::LittleEndian;
use object::elf::{FileHeader64, VER_FLG_WEAK};
use object::read::elf::{FileHeader, ProgramHeader};

use crate::testbed::ssh::built_for;

/// Ubuntu 24.04's.
const GLIBC: [u32; 2] = [2, 39];

/// Programs of Ubuntu's cloud image that a system's commands are likely to begin with.
const PROGRAMS: &str = "awk bash busybox cat chrt curl dash echo env false gawk grep head ionice \
    nc netcat nice nohup openssl perl prlimit python3 python3.12 sed setsid sh sleep ss stdbuf \
    sudo tail tar taskset test timeout true wget xargs";

/// The first boot installs these when they are needed.
pub const REDIS: [&str; 2] = ["redis-server", "redis-cli"];

/// Fails unless the default image has these programs of outside systems.
pub fn check_programs(needed: &[(&str, String)]) -> anyhow::Result<()> {
    let mut problems = BTreeSet::new();
    for (system, program) in needed {
        let in_folder = |folder| program.strip_prefix(folder);
        let name = ["/usr/bin/", "/bin/"].into_iter().find_map(in_folder);
        let name = name.unwrap_or(program);
        if !PROGRAMS.split(' ').chain(REDIS).any(|known| known == name) {
            problems.insert(format!(
                "`systems.{system}` runs `{program}`, which Ubuntu 24.04 is not known to have; \
                 list a Linux build of it under `systems.{system}.files`, which uploads it, or \
                 name an image that has it under `ec2.images`"
            ));
        }
    }
    ensure!(problems.is_empty(), Vec::from_iter(problems).join("\n"));
    Ok(())
}

/// Fails if a file is a program that hosts of this `uname -sm` cannot load. Only the default
/// image's C library is known.
pub fn check_binary(content: &[u8], system: &str, is_default: bool) -> anyhow::Result<()> {
    let Some(target) = built_for(content) else {
        return Ok(());
    };
    ensure!(
        target == system,
        "it is for {target}, and the hosts are {system}"
    );
    if !is_default {
        return Ok(());
    }
    let (loader, glibc) = needs(content).context("it is damaged")?;
    if let Some(loader) =
        loader.filter(|path| !path.starts_with("/lib") || !path.contains("/ld-linux"))
    {
        bail!("it needs the loader {loader}, which Ubuntu 24.04 lacks");
    }
    let ([major, minor], [our_major, our_minor]) = (glibc, GLIBC);
    ensure!(
        glibc <= GLIBC,
        "it needs glibc {major}.{minor}, and Ubuntu 24.04 has {our_major}.{our_minor}"
    );
    Ok(())
}

/// A program's loader, and the newest glibc of which it needs a symbol. A static one needs neither.
fn needs(content: &[u8]) -> object::Result<(Option<String>, [u32; 2])> {
    let header = FileHeader64::<LittleEndian>::parse(content)?;
    let (mut loader, mut glibc) = (None, [0, 0]);
    for segment in header.program_headers(LittleEndian, content)? {
        let path = segment.interpreter(LittleEndian, content)?;
        loader = loader.or(path.map(|path| String::from_utf8_lossy(path).into()));
    }
    let sections = header.sections(LittleEndian, content)?;
    let Some((mut libraries, link)) = sections.gnu_verneed(LittleEndian, content)? else {
        return Ok((loader, glibc));
    };
    let strings = sections.strings(LittleEndian, content, link)?;
    while let Some((_, mut versions)) = libraries.next()? {
        while let Some(version) = versions.next()? {
            if !version.vna_flags.get(LittleEndian).contains(VER_FLG_WEAK) {
                let name = version.name(LittleEndian, strings)?;
                glibc = glibc.max(glibc_version(name).unwrap_or_default());
            }
        }
    }
    Ok((loader, glibc))
}

fn glibc_version(symbol_version: &[u8]) -> Option<[u32; 2]> {
    let name = str::from_utf8(symbol_version).ok()?;
    let mut numbers = name.strip_prefix("GLIBC_")?.split('.');
    Some([numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_damaged_program_never_panics(
            damage in prop::collection::vec((0..4096usize, any::<u8>()), 0..32),
            cut in prop::option::of(0..4096usize),
        ) {
            let mut content = std::fs::read("/bin/sh").unwrap();
            let system = built_for(&content).unwrap_or("Darwin arm64");
            damage.into_iter().for_each(|(place, byte)| content[place] = byte);
            content.truncate(cut.unwrap_or(usize::MAX));
            let refusal = check_binary(&content, system, true).err();
            prop_assert!(refusal.is_none_or(|refusal| refusal.to_string().starts_with("it ")));
        }
    }
}
