//! How much memory this process can have. Only Linux says.

use std::{fs, path::Path};

/// Returns the least of the machine's memory, the limits of the process's cgroups, and its limit on data.
pub(super) fn available_bytes() -> Option<u64> {
    let read = |path: &Path| fs::read_to_string(path).ok();
    let number_after = |file: &str, label: &str| {
        read(Path::new(file))?
            .lines()
            .find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse::<u64>().ok())
    };
    let machine = number_after("/proc/meminfo", "MemTotal:").map(|kib| kib << 10);
    let data = number_after("/proc/self/limits", "Max data size");
    let cgroups = read(Path::new("/proc/self/cgroup")).unwrap_or_default();
    cgroup_limits(&cgroups, read).into_iter().chain(machine).chain(data).min()
}

/// Returns the limits of the cgroups in `list`, and of all above them. Version 2 names no controller.
fn cgroup_limits(list: &str, read: impl Fn(&Path) -> Option<String>) -> Vec<u64> {
    let mut limits = Vec::new();
    for line in list.lines() {
        let (root, file, group) = match Vec::from_iter(line.splitn(3, ':'))[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        let limit = |group: &Path| read(&Path::new(root).join(group).join(file))?.trim().parse::<u64>().ok();
        limits.extend(Path::new(group.trim_start_matches('/')).ancestors().filter_map(limit));
    }
    limits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limits_of_both_versions_of_cgroups_and_of_their_parents_count() {
        let read = |path: &Path| match path.to_str().unwrap() {
            "/sys/fs/cgroup/pod/weir/memory.max" => Some("max\n".into()),
            "/sys/fs/cgroup/pod/memory.max" => Some("4096\n".into()),
            "/sys/fs/cgroup/memory/memory.limit_in_bytes" => Some("8192\n".into()),
            _ => None,
        };
        assert_eq!(cgroup_limits("0::/pod/weir\n", read), [4096]);
        assert_eq!(cgroup_limits("5:cpu:/pod\n4:memory:/docker/abc\n", read), [8192]);
    }
}
