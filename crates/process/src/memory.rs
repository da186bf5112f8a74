//! How much memory this process may use, and how much it does. Only Linux tells all of that.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

/// A bound on this process's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct MemoryLimit {
    pub bytes: u64,
    /// What sets it, as in "this machine's memory".
    pub source: &'static str,
}

impl MemoryLimit {
    /// The lowest that applies, if any is known.
    pub fn lowest() -> Option<Self> {
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let limits = [
            (
                kilobytes("/proc/meminfo", "MemTotal:"),
                "this machine's memory",
            ),
            (
                of_cgroups(Path::new("/sys/fs/cgroup"), &groups),
                "the cgroup's memory limit",
            ),
            (
                getrlimit(Resource::As).current,
                "the limit on address space (`ulimit -v`)",
            ),
            (
                getrlimit(Resource::Data).current,
                "the limit on data (`ulimit -d`)",
            ),
        ];
        let known = |(bytes, source): (Option<u64>, _)| bytes.map(|bytes| Self { bytes, source });
        limits.into_iter().filter_map(known).min()
    }
}

/// The bytes that this process has in memory or in swap.
pub fn memory_used() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    Some(field(&status, "VmRSS:")? + field(&status, "VmSwap:").unwrap_or(0))
}

/// glibc reserves 64 MiB of address space for each thread. Under a limit on that, many cores
/// would leave nothing for the work. Call this before starting threads.
#[allow(unsafe_code)]
pub fn spare_address_space() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if getrlimit(Resource::As).current.is_some() {
        // SAFETY: it takes only numbers, and locks what it changes.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}

fn kilobytes(file: &str, name: &str) -> Option<u64> {
    field(&fs::read_to_string(file).ok()?, name)
}

fn field(text: &str, name: &str) -> Option<u64> {
    let value = text.lines().find_map(|line| line.strip_prefix(name))?;
    let kilobytes: u64 = value.split_whitespace().next()?.parse().ok()?;
    Some(kilobytes << 10)
}

/// The lowest limit of the `groups`, as `/proc/self/cgroup` lists them, and of those above them.
fn of_cgroups(root: &Path, groups: &str) -> Option<u64> {
    let limit = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, files): (_, &[_]) = match controllers {
            // Past `memory.high` the kernel slows a process to a crawl.
            "" => ("", &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (controllers, &["memory.limit_in_bytes"])
            }
            _ => return None,
        };
        let folders = Path::new(group.trim_start_matches('/')).ancestors();
        let paths = folders.flat_map(|folder| files.iter().map(move |file| folder.join(file)));
        let read = |path| fs::read_to_string(root.join(mount).join(path)).ok();
        let texts = paths.filter_map(read);
        texts.filter_map(|text| text.trim().parse().ok()).min()
    };
    groups.lines().filter_map(limit).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_of_a_cgroup_and_its_parents_counts_in_both_versions() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("a/b/memory.max", "max\n"),
            ("a/memory.max", "3000\n"),
            ("memory.max", "5000\n"),
            ("memory/c/memory.limit_in_bytes", "2000\n"),
        ] {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let limit = |groups| of_cgroups(root.path(), groups);
        assert_eq!(limit("0::/a/b\n"), Some(3000));
        // A container sees its own group as the root.
        assert_eq!(limit("0::/of/the/host\n"), Some(5000));
        assert_eq!(limit("4:memory:/c\n1:cpu:/\n"), Some(2000));
        assert_eq!(limit("1:cpu:/c\n"), None);
    }
}
