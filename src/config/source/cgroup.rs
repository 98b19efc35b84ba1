//! The memory limit of this process's cgroup. For CPUs, `available_parallelism` reads the quota itself.

use std::path::Path;

/// Version 1 writes "no limit" as a number near 2^63.
const UNLIMITED: u64 = 1 << 50;

type Files<'a> = &'a dyn Fn(&Path) -> Option<String>;

/// In bytes, and no more than the machine has. `None` without a limit, or without Linux.
pub fn memory_limit() -> Option<u64> {
    limit_in(&|path| std::fs::read_to_string(path).ok())
}

fn limit_in(read: Files<'_>) -> Option<u64> {
    let groups = read("/proc/self/cgroup".as_ref())?;
    let mounts = read("/proc/self/mountinfo".as_ref())?;
    let mut limits = Vec::new();
    for (mount_point, group) in mounts.lines().filter_map(|mount| locate(mount, &groups)) {
        for level in group.ancestors() {
            let file = |name| read(&mount_point.join(level).join(name));
            let plain = ["memory.max", "memory.high", "memory.limit_in_bytes"].into_iter().filter_map(file);
            limits.extend(plain.filter_map(|text| text.trim().parse::<u64>().ok()));
            // Version 1 also tells of the ancestors that a container cannot see.
            limits.extend(file("memory.stat").and_then(|text| field(&text, "hierarchical_memory_limit")));
        }
    }
    let limit = limits.into_iter().min().filter(|limit| *limit < UNLIMITED)?;
    let installed = read("/proc/meminfo".as_ref()).and_then(|text| field(&text, "MemTotal:"));
    Some(installed.map_or(limit, |kibibytes| limit.min(kibibytes.saturating_mul(1024))))
}

/// If this line of `mountinfo` is a hierarchy that can limit our memory: where it is, and our group below that.
fn locate<'a>(mount: &'a str, groups: &'a str) -> Option<(&'a Path, &'a Path)> {
    let (place, filesystem) = mount.split_once(" - ")?;
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let is_unified = match filesystem.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => true,
        ["cgroup", _, options] if has_memory(options) => false,
        _ => return None,
    };
    let group = groups.lines().find_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let limits_memory = if is_unified { controllers.is_empty() } else { has_memory(controllers) };
        limits_memory.then_some(group)
    })?;
    let mut place = place.split(' ').skip(3);
    // `mountinfo` escapes a backslash, which systemd's names have, and `cgroup` does not.
    let root = place.next()?.replace("\\134", "\\");
    let mount_point = place.next()?;
    Some((Path::new(mount_point), Path::new(group).strip_prefix(root).ok()?))
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    const V2: &str = "30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate";
    const V1: &str = "37 36 0:33 /docker/a\\134x2db /sys/fs/cgroup/cpu ro - cgroup cgroup rw,cpu\n\
                      40 36 0:36 /docker/a\\134x2db /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory";
    const V1_GROUPS: &str = "5:cpu,cpuacct:/other\n4:memory:/docker/a\\x2db\n0::/";

    /// `files` are below /sys/fs/cgroup, on a machine with 1 MiB.
    fn limit(mounts: &str, groups: &str, files: &[(&str, &str)]) -> Option<u64> {
        let process = [
            ("/proc/self/mountinfo", mounts),
            ("/proc/self/cgroup", groups),
            ("/proc/meminfo", "MemTotal:       1024 kB\n"),
        ];
        limit_in(&|path| {
            let mut all = process.iter().chain(files);
            all.find(|(name, _)| Path::new("/sys/fs/cgroup").join(name) == path).map(|file| file.1.into())
        })
    }

    #[test]
    fn version_2_takes_the_lowest_limit_on_the_way_up() {
        assert_eq!(limit(V2, "0::/", &[("memory.max", "4096\n")]), Some(4096));
        assert_eq!(limit(V2, "0::/", &[("memory.max", "4096\n"), ("memory.high", "2048\n")]), Some(2048));
        let nested = [("a/b/memory.max", "max\n"), ("a/memory.max", "4096\n"), ("c/memory.max", "1\n")];
        assert_eq!(limit(V2, "0::/a/b", &nested), Some(4096));
        assert_eq!(limit(V2, "0::/", &[("memory.max", "max\n")]), None);
    }

    #[test]
    fn version_1_is_found_below_the_root_of_its_mount() {
        let unlimited = ("memory/memory.limit_in_bytes", "9223372036854771712\n");
        assert_eq!(limit(V1, V1_GROUPS, &[("memory/memory.limit_in_bytes", "4096\n")]), Some(4096));
        assert_eq!(limit(V1, V1_GROUPS, &[unlimited]), None);
        let inherited = ("memory/memory.stat", "cache 0\nhierarchical_memory_limit 8192\n");
        assert_eq!(limit(V1, V1_GROUPS, &[unlimited, inherited]), Some(8192));
    }

    #[test]
    fn a_limit_is_no_more_than_the_machine_has() {
        assert_eq!(limit(V2, "0::/", &[("memory.max", "99999999\n")]), Some(1 << 20));
    }
}
