//! What a server asks of the operating system at its start, and how a command that it runs is spared those changes.

use std::sync::OnceLock;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, rlim_t, setrlimit};

/// macOS reports no hard limit, and may refuse more than this.
const FALLBACK_FILE_LIMIT: rlim_t = 10_240;

/// The soft limit on open files that this process inherited, once it has been raised.
static INHERITED_FILE_LIMIT: OnceLock<rlim_t> = OnceLock::new();
/// Whether this process inherited huge pages as disabled, once it has disabled them itself.
#[cfg(target_os = "linux")]
static INHERITED_HUGE_PAGES_DISABLED: OnceLock<bool> = OnceLock::new();

/// The usual soft limit of 1024 only serves programs that call `select`.
pub fn raise_file_limit() {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    if soft == RLIM_INFINITY {
        return;
    }
    INHERITED_FILE_LIMIT.get_or_init(|| soft);
    let raise = |limit| setrlimit(Resource::RLIMIT_NOFILE, limit, hard);
    if let Err(error) = raise(hard).or_else(|_| raise(soft.max(FALLBACK_FILE_LIMIT))) {
        tracing::warn!("cannot raise the limit on open files above {soft}: {error}");
    }
}

/// A huge page is resident whole, so idle buffers and the allocator's free space would all count as used.
pub fn disable_huge_pages() {
    #[cfg(target_os = "linux")]
    if let Ok(was_disabled) = nix::sys::prctl::get_thp_disable() {
        INHERITED_HUGE_PAGES_DISABLED.get_or_init(|| was_disabled);
        let _ = nix::sys::prctl::set_thp_disable(true);
    }
}

/// Undoes `disable_huge_pages`, for a process whose children would inherit the setting.
fn restore_huge_pages() {
    #[cfg(target_os = "linux")]
    if let Some(&was_disabled) = INHERITED_HUGE_PAGES_DISABLED.get() {
        let _ = nix::sys::prctl::set_thp_disable(was_disabled);
    }
}

/// Calls `spawn` under the settings that this process inherited, so that its child inherits the same.
pub fn as_at_start<T>(spawn: impl FnOnce() -> T) -> T {
    restore_huge_pages();
    if let (Some(&soft), Ok((_, hard))) = (INHERITED_FILE_LIMIT.get(), getrlimit(Resource::RLIMIT_NOFILE)) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, soft, hard);
    }
    let spawned = spawn();
    raise_file_limit();
    disable_huge_pages();
    spawned
}
